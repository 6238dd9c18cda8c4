"""The tables of verdicts: each estimate averaged over the splits, with its interval and what follows from it."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from polar_core.ope import ESTIMATORS, PRIMARY_ESTIMATOR, verdict
from polar_core.ope.sensitivity import STRENGTHS, strength_to_erase
from polar_core.ope.verdict import Difference, Findings, held

from ..domains import domain_of_results
from .columns import (
    CONFOUNDER_COLUMNS,
    CONTRAST_COLUMNS,
    DIFFERENCE,
    OUTCOME_COLUMNS,
    PER_OUTCOME,
    SECOND,
    SENSITIVITY_COLUMNS,
    SUBGROUP_COLUMNS,
    SUMMARY_COLUMNS,
    VALUE,
    margin_columns,
    typed,
)
from .contrasts import contrast_rows
from .findings import CLINICIANS, Pooled, split_mean
from .methods import Label
from .prepared import Study
from .split import SplitResult
from .subgroups import subgroup_rows
from .wording.verdicts import NO_INTERVAL, UNDEFINED, confounder_to_erase, reason


def verdict_tables(study: Study, splits: Sequence[SplitResult]) -> dict[str, pd.DataFrame]:
    """The tables summary and outcomes, and four that may have no rows."""
    pooled = _pooled(study, splits)
    outcomes = _outcomes_table(pooled, splits)
    return {
        "summary": summary_table(outcomes),
        "outcomes": outcomes,
        "contrasts": typed(list(contrast_rows(pooled, splits)), CONTRAST_COLUMNS),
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
    study = pooled.study
    shared = {
        "test_patients": pooled.patients,
        "patients_needed": splits[0].evaluation.patients_needed,
        "confidence": study.settings.evaluation.confidence,
        "domain": study.domain.name,
        "randomised": study.schema.randomised,
    }
    rows = []
    for r, outcome in enumerate(study.outcomes):
        about = {"outcome": outcome.name, "unit": outcome.unit, "better": outcome.better, **shared}
        for p in range(len(pooled.labels)):
            of_policy = about | _policy_columns(pooled, splits, r, p)
            rows += [of_policy | row for row in _estimator_rows(pooled, r, p)]
        rows.append(about | _clinician_row(pooled, r))
    published = study.domain.published_values(study.settings.preset)
    for row in rows:
        row["leads"] = row["method"] == study.settings.lead
        if row["outcome"] == study.outcomes[0].name and row["estimator"] in ("wis", "mean"):
            row["published_value"] = published.get(cast(Label, (row["method"], row["c"])))
    return typed(rows, OUTCOME_COLUMNS)


def _policy_columns(pooled: Pooled, splits: Sequence[SplitResult], r: int, p: int) -> dict[str, Any]:
    """What is the same in the rows of all estimators, beside the verdict."""
    study = pooled.study
    label = pooled.labels[p]
    columns: dict[str, Any] = {
        **label._asdict(),
        "in_sample": label.method in study.in_sample,
        "changed_share": float(split_mean(evaluation.changed_share[p] for evaluation in pooled.evaluations)),
    }
    if chosen := [split.chosen_c[label] for split in splits if split.chosen_c and label in split.chosen_c]:
        columns["chosen_c"] = pd.Series(chosen).mode()[0]
    if study.truth:
        gain = float(split_mean(split.true_gains[r, p] for split in splits if split.true_gains is not None))
        columns |= {"true_value": study.truth.clinician_values[r] + gain, "true_difference": gain}
    return columns


def _estimator_rows(pooled: Pooled, r: int, p: int) -> Iterator[dict[str, Any]]:
    label = pooled.labels[p]
    outcome = pooled.study.outcomes[r]
    estimates = pooled.values.sel(outcome=outcome.name, policy=label)
    differences = pooled.differences(r, label)
    findings = pooled.with_second_opinions(pooled.gain_findings(r, p), differences)
    judgement = _judgement(pooled, findings, r, p)
    by_split = pd.DataFrame([evaluation.values.value[r, p] for evaluation in pooled.evaluations], columns=[*ESTIMATORS])
    deviations = by_split.std()
    counts = by_split.count()
    split_errors = by_split.sub([evaluation.observed.value[r] for evaluation in pooled.evaluations], axis=0).sem()

    for name in ESTIMATORS:
        value = pooled.with_interval(estimates, name)
        gain = pooled.with_interval(differences, name)
        if name == PRIMARY_ESTIMATOR:
            # The value has the same allowances as the gain.
            below, above = (distance - (gain.high - gain.value) for distance in findings.distances)
            value = Difference(value.value, value.low - below, value.high + above)
            gain = findings.difference
        # An estimate beyond the returns seen shows that its estimator has failed, so only a verdict's is held.
        is_held = name == PRIMARY_ESTIMATOR or outcome.bounds is not None
        weights = [evaluation.weights_of(name) for evaluation in pooled.evaluations]
        yield {
            **judgement,
            **dict(zip(VALUE, _within(value, pooled.ranges[r], value_too=is_held), strict=True)),
            **dict(zip(DIFFERENCE, _within(gain, findings.reach, value_too=is_held), strict=True)),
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


def _within(estimate: Difference, bounds: tuple[float, float], *, value_too: bool = True) -> Difference:
    """With its limits inside the bounds, as far as they can be and still hold the value."""
    value = held(estimate.value, bounds) if value_too else estimate.value
    return Difference(value, min(held(estimate.low, bounds), value), max(held(estimate.high, bounds), value))


def _judgement(pooled: Pooled, findings: Findings, r: int, p: int) -> dict[str, Any]:
    """The verdict with its grounds, and for a "better" the hidden confounder that would erase it."""
    result = verdict(findings)
    columns = {**result._asdict(), "reason": reason(result.cause, findings), **margin_columns(findings)}
    if result.verdict == "better" and not pooled.study.schema.randomised:
        room = min(abs(findings.difference.low), abs(findings.difference.high))
        strength = strength_to_erase(room, pooled.confounding_losses[r, p])
        strongest = next(iter(pooled.study.diagnostics.get("confounders", [])), None)
        columns["confounding_to_erase"] = strength
        columns["reason"] += f". {confounder_to_erase(strength, strongest)}"
    return columns


def _clinician_row(pooled: Pooled, r: int) -> dict[str, Any]:
    study = pooled.study
    mean = pooled.observed.sel(outcome=study.outcomes[r].name)
    value = Difference(float(mean.value), *map(float, mean.interval(study.settings.evaluation.confidence)))
    ess = float(split_mean(evaluation.sample_ess for evaluation in pooled.evaluations))
    return {
        **CLINICIANS._asdict(),
        **dict(zip(VALUE, _within(value, pooled.ranges[r]), strict=True)),
        **dict.fromkeys(DIFFERENCE, 0.0),
        **({"true_value": study.truth.clinician_values[r], "true_difference": 0.0} if study.truth else {}),
        "estimator": "mean",
        "is_primary": True,
        "in_sample": bool(study.in_sample),
        "splits": len(pooled.evaluations),
        "ess": ess,
        "capped_ess": ess,
        "largest_share": 1 / ess,
        "mean_weight": 1.0,
        "unsupported_share": 0.0,
        "changed_share": 0.0,
        "split_sd": pd.Series([float(evaluation.observed.value[r]) for evaluation in pooled.evaluations]).std(),
    }


def _sensitivity_rows(pooled: Pooled) -> Iterator[dict[str, Any]]:
    if pooled.study.schema.randomised:  # nothing hidden can have guided a lot
        return
    for r, outcome in enumerate(pooled.study.outcomes):
        sign = 1 if outcome.better == "higher" else -1
        for p, label in enumerate(pooled.labels):
            findings = pooled.gain_findings(r, p)
            for strength, loss in zip(STRENGTHS, pooled.confounding_losses[r, p], strict=True):
                worst = findings._replace(gain=findings.gain - sign * loss).difference
                yield {
                    "outcome": outcome.name,
                    **label._asdict(),
                    "confounding": strength,
                    **dict(zip(DIFFERENCE, worst, strict=True)),
                    "limit": worst.low if sign > 0 else worst.high,
                }
