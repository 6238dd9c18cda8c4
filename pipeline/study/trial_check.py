"""The contrast of two of a domain's rules, beside the result of the trial whose arms they follow."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..domain import Row, Trial
from ..domains import domain_of_results
from .conclusions import Tables, is_guess
from .prepared import Study

_TRIAL_COLUMNS = ("trial_difference", "trial_low", "trial_high")


class TrialCheck(NamedTuple):
    """What the records say of the trial's question."""

    contrast: Row
    trial: Trial | None
    """None where the patients are not known to be real."""

    @property
    def disagrees(self) -> bool:
        """Whether the two intervals have no value in common."""
        if self.trial is None or is_guess(self.contrast):
            return False
        return bool(
            self.contrast["difference_low"] > self.trial.high or self.contrast["difference_high"] < self.trial.low
        )


def with_trial(contrasts: pd.DataFrame, study: Study, *, real: bool) -> pd.DataFrame:
    """Marks the row that stands for the trial's result and, if the patients are `real`, gives it that result."""
    trial = study.domain.trial
    ours = study.domain.rules(study.schema, study.settings.preset)
    replaced = {*study.settings.rules, *study.plugins.rules}
    if trial is None or not {trial.policy, trial.reference} <= set(ours) - replaced:
        return contrasts
    arms = (contrasts["method"] == trial.policy) & (contrasts["reference"] == trial.reference)
    outcome = next((name for name in trial.outcomes if (arms & (contrasts["outcome"] == name)).any()), "")
    marked = (arms & (contrasts["outcome"] == outcome)).to_numpy(dtype=bool)
    figures = zip(_TRIAL_COLUMNS, (trial.difference, trial.low, trial.high), strict=True)
    return contrasts.assign(trial_check=marked, **{name: np.where(marked & real, x, np.nan) for name, x in figures})


def trial_check(tables: Tables) -> TrialCheck | None:
    contrasts = tables.get("contrasts")
    if contrasts is None or "trial_check" not in contrasts or not contrasts["trial_check"].any():
        return None
    [row] = contrasts[contrasts["trial_check"]].to_dict("records")
    return TrialCheck(row, domain_of_results(tables).trial if pd.notna(row["trial_difference"]) else None)
