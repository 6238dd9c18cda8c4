"""contrasts.parquet: one policy against another, with a paired interval, its own margins and a verdict."""

from collections.abc import Iterator, Sequence
from typing import Any

from polar_core.ope.assessment import Assessment
from polar_core.ope.verdict import Findings, verdict

from .columns import DIFFERENCE, margin_columns
from .findings import CLINICIANS, Pooled, split_mean
from .methods import Label
from .split import SplitResult
from .wording.verdicts import reason


def contrast_rows(pooled: Pooled, splits: Sequence[SplitResult]) -> Iterator[dict[str, Any]]:
    """One for each outcome and pair."""
    study = pooled.study
    assessments = Assessment.average([evaluation.contrasts for evaluation in pooled.evaluations])
    pairs = [(Label._make(policy), Label._make(reference)) for policy, reference in pooled.evaluations[0].pairs]
    true_gains = split_mean(split.true_gains for split in splits) if study.truth else None

    for r, outcome in enumerate(study.outcomes):
        compared = {pair: pooled.findings(assessments.at(r, c, 0), r, *pair) for c, pair in enumerate(pairs)}
        if CLINICIANS.method in study.settings.reference:
            compared |= {(label, CLINICIANS): pooled.gain_findings(r, p) for p, label in enumerate(pooled.labels)}
        for (policy, reference), findings in compared.items():
            row = {
                "outcome": outcome.name,
                "unit": outcome.unit,
                "better": outcome.better,
                **policy._asdict(),
                "reference": reference.method,
                "reference_c": reference.c,
                **_judged(pooled.with_second_opinions(findings, pooled.differences(r, policy, reference))),
            }
            if true_gains is not None:
                truth = {CLINICIANS: 0.0, **dict(zip(pooled.labels, true_gains[r], strict=True))}
                row["true_difference"] = truth[policy] - truth[reference]
            yield row


def _judged(findings: Findings) -> dict[str, Any]:
    result = verdict(findings)
    return {
        **dict(zip(DIFFERENCE, findings.difference, strict=True)),
        **result._asdict(),
        "reason": reason(result.cause, findings, subject="one of the two policies"),
        **margin_columns(findings),
        "confidence": findings.confidence,
    }
