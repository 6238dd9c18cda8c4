"""The rewards and the deaths in other pipelines' sepsis tables."""

import numpy as np

from polar_core.data import Bools, Floats

from ...tables.files.cells import Column
from ...tables.making.outcomes import trajectory_values
from ...tables.making.panel import Panel
from ...tables.names import count, listing, quote

MAX_SOFA = 24
_MAX_ORGAN = 4
_DEATHS = {"died_in_hospital": "died_in_hosp", "died_within_90_days": "mortality_90d"}
_DIED_AT_THE_END = ("died_within_48h_of_out_time", "died_in_hosp")


def add_rewards(panel: Panel, prefix: str, sofa: Column, chosen: str) -> None:
    sheet = panel.sheet
    index = np.column_stack([stage.index for stage in panel.stages])
    scores = {"next_sofa": sofa.values, "current_sofa": sofa.values}
    needs = prefix + "MeanBP", prefix + "max_dose_vaso"
    if sheet.has(*needs):
        pressure, dose = (panel.cells.numbers(str(sheet.find(name))).values for name in needs)
        scores["next_sofa_five_organs"] = five = sofa.values - _circulation(pressure, dose)
        scores["next_sofa_no_pressor"] = five + _circulation(pressure, np.zeros_like(dose))
    elif chosen not in scores:
        raise sheet.error(f"the reward {chosen} needs the columns {listing(needs)}. Add them, or choose next_sofa.")

    ended, died = _ends(panel)
    for name, values in scores.items():
        score = Column(sofa.name, 0.0 - values, sofa.rows).take(index)
        bins = slice(None, -1) if name == "current_sofa" else slice(1, None)
        rewards = np.where(index[:, 1:] < 0, np.nan, score.values[:, bins])
        worst = _MAX_ORGAN * (name == "next_sofa_five_organs") - MAX_SOFA
        final = np.where(died, worst, score.values[np.arange(len(index)), (index >= 0).sum(axis=1) - 1])[ended]
        last = panel.lengths[ended] - 1
        at_last_decision = score.values[ended, last] if name == "current_sofa" else final
        rewards[ended, last] = at_last_decision + final * (panel.n_decisions - 1 - last)
        if name != chosen:
            panel.extra_rewards[name] = rewards
            continue
        for stage, reward, rows in zip(panel.stages, rewards.T, score.rows[:, bins].T, strict=False):
            stage.reward = Column(sofa.name, reward, rows)
    panel.reward = chosen
    deaths = {name: _of_each_stay(panel, source) for name, source in _DEATHS.items()}
    panel.deaths = {name: values for name, values in deaths.items() if np.isin(values, (0, 1)).any()}
    survival = sheet.find("r:reward") or sheet.find("reward")
    sheet.notes.append(
        f"The reward is {chosen}."
        + (f" The table's own {quote(survival)}, which stands for survival, is not used." if survival else "")
    )


def _ends(panel: Panel) -> tuple[Bools, Bools]:
    """Whose bins stop early for good, and who of them died. Scores that just stopped would make death the best."""
    sheet = panel.sheet
    ended = ~panel.stages[-1].reached & (panel.lengths > 0)
    if panel.lost is not None:
        ended &= ~panel.lost
    terminal = sheet.settings.early_end == "terminal" or sheet.settings.censored
    if not terminal or not ended.any():
        return np.zeros_like(ended), np.zeros_like(ended)
    panel.ends_priced = True
    if source := next(filter(sheet.has, _DIED_AT_THE_END), None):
        died = _of_each_stay(panel, source) == 1
    elif source := sheet.find("r:reward"):
        died = _of_each_stay(panel, source) < 0
    else:
        sheet.warnings.append(
            f"The table does not tell who died, so all {count(ended.sum(), 'stay')} that end early keep their last "
            f"score for each remaining stage, as after a discharge. Add the column {quote(_DIED_AT_THE_END[0])}."
        )
        return ended, np.zeros_like(ended)
    sheet.notes.append(
        f"Of the stays that end early, the {(ended & died).sum():,} who died by {quote(source)} get the worst score "
        "for each remaining stage. The others keep their last."
    )
    return ended, died


def _of_each_stay(panel: Panel, name: str) -> Floats:
    if not (source := panel.sheet.find(name)):
        return np.full(len(panel.ids), np.nan)
    return trajectory_values(panel, Column(source, panel.cells.numbers_or_unknown(source), panel.sheet.rows))[0]


def _circulation(pressure: Floats, dose: Floats) -> Floats:
    """The circulation's part of SOFA, as those pipelines score it."""
    return np.select([dose > 0.1, dose > 0, pressure < 65, pressure < 70], [4.0, 3.0, 2.0, 1.0], 0.0)
