"""The check against a published trial, in words."""

from collections.abc import Iterator

from ...domain import Domain
from ...domains import domain_of_results
from ..conclusions import Tables, is_guess
from ..trial_check import TrialCheck, trial_check
from .names import outcome_name
from .numbers import difference
from .verdicts import OBSTACLES


def trial_paragraphs(tables: Tables) -> list[str]:
    """One, or none where the run has no such check."""
    check = trial_check(tables)
    return [" ".join(_sentences(check, domain_of_results(tables)))] if check else []


def _sentences(check: TrialCheck, domain: Domain) -> Iterator[str]:
    row = check.contrast
    pair = f"{row['method']} against {row['reference']}"
    outcome = outcome_name(row["outcome"], domain)
    if is_guess(row):
        yield f"For {pair}, the difference in {outcome} cannot be told: {OBSTACLES[row['cause']]}."
    else:
        yield f"For {pair}, {outcome} differs by {difference(row)}."
    if (trial := check.trial) is None:
        return
    found = {"difference": trial.difference, "difference_low": trial.low, "difference_high": trial.high, "unit": "risk"}
    yield f"The trial {trial.name} ({trial.source}) {trial.design}."
    yield f"There, {trial.measure} differed by {difference(found)}."
    yield "This is no replication: patients, timing and doses differ."
    if check.disagrees:
        yield "Yet the two intervals do not overlap. That suggests confounding, which would mislead every policy here."
    else:
        yield "Yet a gap of about ten points would suggest confounding, which would mislead every policy here."
