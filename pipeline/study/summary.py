"""The tables of verdicts: each estimate averaged over the splits, with its interval and what follows from it."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from polar_core.ope import ESTIMATORS, PRIMARY_ESTIMATOR, Estimates, estimator_interval, verdict
from polar_core.ope.assessment import Margins
from polar_core.ope.sensitivity import STRENGTHS, strength_to_erase
from polar_core.ope.verdict import Difference, Findings, held

from ..domains import domain_of_results
from .columns import (
    CONFOUNDER_COLUMNS,
    DIFFERENCE,
    OUTCOME_COLUMNS,
    PER_OUTCOME,
    SECOND,
    SENSITIVITY_COLUMNS,
    SUBGROUP_COLUMNS,
    SUMMARY_COLUMNS,
    VALUE,
    typed,
)
from .findings import Pooled, bounds_of, split_mean
from .methods import Label
from .prepared import Study
from .split import SplitResult
from .subgroups import subgroup_rows
from .wording.verdicts import NO_INTERVAL, UNDEFINED, confounder_to_erase


def verdict_tables(study: Study, splits: Sequence[SplitResult]) -> dict[str, pd.DataFrame]:
    """The tables summary, outcomes, sensitivity, subgroups and confounders. Any of the last three may have no rows."""
    pooled = _pooled(study, splits)
    outcomes = _outcomes_table(pooled, splits)
    return {
        "summary": summary_table(outcomes),
        "outcomes": outcomes,
        "sensitivity": typed(list(_sensitivity_rows(pooled)), SENSITIVITY_COLUMNS),
        "subgroups": typed(list(subgroup_rows(pooled)), SUBGROUP_COLUMNS),
        "confounders": typed(study.diagnostics.get("confounders", []), CONFOUNDER_COLUMNS),
    }


def labels_of(result: SplitResult) -> list[Label]:
    """The policies, in the order of every array's axis for them."""
    return [Label._make(label) for label in result.evaluation.values.axes["policy"]]  # type: ignore[arg-type]


def outcomes_table(study: Study, splits: Sequence[SplitResult]) -> pd.DataFrame:
    """One row per outcome, method, c and estimator."""
    return _outcomes_table(_pooled(study, splits), splits)


def summary_table(outcomes: pd.DataFrame) -> pd.DataFrame:
    """The reward's rows of `outcomes_table`, with those of the domain's second outcome beside them."""
    names = outcomes["outcome"][0], domain_of_results({"outcomes": outcomes}).second_outcome or ""
    reward, second = (outcomes[outcomes["outcome"] == name].reset_index(drop=True) for name in names)
    return typed(reward.join(second[list(PER_OUTCOME)].add_suffix(SECOND)), SUMMARY_COLUMNS)


def _pooled(study: Study, splits: Sequence[SplitResult]) -> Pooled:
    return Pooled(study, [split.evaluation for split in splits], labels_of(splits[0]))


def _outcomes_table(pooled: Pooled, splits: Sequence[SplitResult]) -> pd.DataFrame:
    study, rows = pooled.study, []
    shared = {
        "test_patients": pooled.patients,
        "patients_needed": splits[0].evaluation.patients_needed,
        "confidence": study.settings.evaluation.confidence,
        "in_sample": study.in_sample,
        "domain": study.domain.name,
    }
    for r, outcome in enumerate(study.outcomes):
        own = [row for p in range(len(pooled.labels)) for row in _policy_rows(pooled, splits, r, p)]
        about = {"outcome": outcome.name, "unit": outcome.unit, "better": outcome.better, **shared}
        rows += [about | row for row in (*own, _clinician_row(pooled, r))]
    published = study.domain.published_values(study.settings.preset)
    for row in rows:
        if row["outcome"] == study.outcomes[0].name and row["estimator"] in ("wis", "mean"):
            row["published_value"] = published.get(cast(Label, (row["method"], row["c"])))
    return typed(rows, OUTCOME_COLUMNS)


def _findings(pooled: Pooled, r: int, p: int) -> Findings:
    low, high = bounds_of(pooled.study.outcomes[r])
    usual = held(float(pooled.observed.value[r]), (low, high))
    findings = pooled.findings(pooled.everyone.at(r, p, 0), r, pooled.study.settings.evaluation.confidence)
    return findings._replace(reach=(low - usual, high - usual))


def _policy_rows(pooled: Pooled, splits: Sequence[SplitResult], r: int, p: int) -> Iterator[dict[str, Any]]:
    study, label, evaluations = pooled.study, pooled.labels[p], pooled.evaluations
    outcome, confidence, findings = study.outcomes[r], study.settings.evaluation.confidence, _findings(pooled, r, p)
    per_split = [e.values.sel(outcome=outcome.name, policy=label) for e in evaluations]
    differences = [v - e.observed.sel(outcome=outcome.name) for v, e in zip(per_split, evaluations, strict=True)]
    values, gains = (_with_intervals(Estimates.average(each), confidence) for each in (per_split, differences))
    # The value has the same allowances as the gain.
    value, own = values[PRIMARY_ESTIMATOR], gains[PRIMARY_ESTIMATOR]
    allowance = findings.sampling + findings.models + findings.positivity - (own.high - own.value)
    values[PRIMARY_ESTIMATOR] = Difference(value.value, value.low - allowance, value.high + allowance)
    gains[PRIMARY_ESTIMATOR] = findings.difference
    policy = {
        **label._asdict(),
        **_judgement(pooled, findings._replace(others={name: gains[name] for name in ("wdr", "wis")}), r, p),
        "capped_ess": min(findings.ess),
        "unsupported_share": findings.unsupported_share,
        **{f"margin_{name}": getattr(findings, name) for name in Margins._fields},
    }
    if chosen := [split.chosen_c[label] for split in splits if split.chosen_c and label in split.chosen_c]:
        policy["chosen_c"] = pd.Series(chosen).mode()[0]
    if study.truth:
        gain = float(split_mean(split.true_gains[r, p] for split in splits if split.true_gains is not None))
        policy |= {"true_value": study.truth.clinician_values[r] + gain, "true_difference": gain}
    spreads = pd.DataFrame(np.array([split.value for split in per_split]), columns=list(ESTIMATORS))
    deviations, counts = spreads.std(), spreads.count()
    split_errors = pd.DataFrame(np.array([split.value for split in differences]), columns=list(ESTIMATORS)).sem()
    for name, value in values.items():
        weights = [evaluation.weights_of(name) for evaluation in evaluations]
        yield {
            **policy,
            **{column: held(number, bounds_of(outcome)) for column, number in zip(VALUE, value, strict=True)},
            **{column: held(number, findings.reach) for column, number in zip(DIFFERENCE, gains[name], strict=True)},
            "estimator": name,
            "is_primary": name == PRIMARY_ESTIMATOR,
            "ess": float(split_mean(each.ess[p, -1] for each in weights)),
            "largest_share": float(split_mean(each.largest_share[p, -1] for each in weights)),
            "mean_weight": float(split_mean(each.mean[p, -1] for each in weights)),
            "split_sd": deviations[name],
            "split_error": split_errors[name],
            "splits": counts[name],
            "null_reason": UNDEFINED if np.isnan(value.value) else NO_INTERVAL if np.isnan(value.low) else None,
        }


def _judgement(pooled: Pooled, findings: Findings, r: int, p: int) -> dict[str, Any]:
    """The verdict, and for a "better" the hidden confounder that would erase it."""
    result = verdict(findings)
    if result.verdict != "better":
        return result._asdict()
    room = min(abs(findings.difference.low), abs(findings.difference.high))
    strength = strength_to_erase(room, pooled.confounding_losses[r, p])
    strongest = next(iter(pooled.study.diagnostics.get("confounders", [])), None)
    reason = f"{result.reason}. {confounder_to_erase(strength, strongest)}"
    return result._asdict() | {"reason": reason, "confounding_to_erase": strength}


def _with_intervals(estimates: Estimates, confidence: float) -> dict[str, Difference]:
    return {
        name: Difference(float(estimates.sel(estimator=name).value), *estimator_interval(estimates, name, confidence))
        for name in ESTIMATORS
    }


def _clinician_row(pooled: Pooled, r: int) -> dict[str, Any]:
    study, outcome = pooled.study, pooled.study.outcomes[r]
    mean, n = pooled.observed.sel(outcome=outcome.name), float(split_mean(e.n_trajectories for e in pooled.evaluations))
    numbers = (mean.value, *mean.interval(study.settings.evaluation.confidence))
    return {
        **Label("clinician")._asdict(),
        **{column: held(float(number), bounds_of(outcome)) for column, number in zip(VALUE, numbers, strict=True)},
        **dict.fromkeys(DIFFERENCE, 0.0),
        **({"true_value": study.truth.clinician_values[r], "true_difference": 0.0} if study.truth else {}),
        "estimator": "mean",
        "is_primary": True,
        "splits": len(pooled.evaluations),
        "ess": n,
        "capped_ess": n,
        "largest_share": 1 / n,
        "mean_weight": 1.0,
        "unsupported_share": 0.0,
        "split_sd": pd.Series([float(e.observed.value[r]) for e in pooled.evaluations]).std(),
    }


def _sensitivity_rows(pooled: Pooled) -> Iterator[dict[str, Any]]:
    for r, outcome in enumerate(pooled.study.outcomes):
        sign = 1 if outcome.better == "higher" else -1
        for p, label in enumerate(pooled.labels):
            findings = _findings(pooled, r, p)
            for strength, loss in zip(STRENGTHS, pooled.confounding_losses[r, p], strict=True):
                worst = findings._replace(gain=findings.gain - sign * loss).difference
                row = {"outcome": outcome.name, **label._asdict(), "confounding": strength}
                yield (
                    row | dict(zip(DIFFERENCE, worst, strict=True)) | {"limit": worst.low if sign > 0 else worst.high}
                )
