"""How each trajectory ends: after the last decision, early and for good, or by loss to follow-up."""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Ints, Trajectories

from ...errors import InputError
from ..names import count, quote
from .panel import Panel

_BIAS = "biases the results if leaving depends on health or treatment"
_FEW_AT_RISK = 10


@dataclass(frozen=True)
class Endings:
    """The trajectories in use."""

    keep: Ints
    """Their places in the panel."""
    lengths: Ints
    censored: Bools

    def at_risk(self, stage: int) -> Bools:
        return self.lengths > stage

    def observed(self, n_stages: int) -> Bools:
        """Shape (n, K): the decisions whose result is known."""
        return np.arange(n_stages) < (self.lengths - self.censored)[:, None]

    def at_last_decision(self, values: Floats, n_stages: int) -> Floats:
        """One value for each trajectory as (n, K), with 0 at all its other stages."""
        return np.where(np.arange(n_stages) == self.lengths[:, None] - 1, values[:, None], 0.0)


def find_endings(panel: Panel) -> Endings:
    """Refuse, or leave out, all incomplete trajectories that the settings do not explain."""
    sheet, settings = panel.sheet, panel.sheet.settings
    lengths, rewards = panel.lengths, written_rewards(panel)
    last = np.arange(panel.n_decisions) == lengths[:, None] - 1
    unknown = np.isnan(rewards) & _rewarded(rewards, lengths)
    short, unrewarded = lengths < panel.n_decisions, (unknown & last).any(axis=1)
    from_bins = panel.first_rows is not None  # there, we make the rewards, each from the next bin
    if from_bins:
        short |= ~panel.stages[-1].reached

    if settings.censored:
        lost = _marked(panel, settings.censored, lengths)
        if not from_bins:
            _refuse_known_rewards(panel, settings.censored, last & lost[:, None] & ~np.isnan(rewards), rewards)
    else:
        lost = (short | unrewarded) & (settings.early_end == "censored")
    if panel.lost is not None and settings.explains_ends:
        lost = lost | panel.lost
    unknown &= ~(last & lost[:, None])
    early = short & (not settings.explains_ends)
    incomplete = early | unknown.any(axis=1)
    if incomplete.any():
        _refuse_or_drop(panel, early, unknown & ~early[:, None])

    undecided = ~incomplete & (lengths == 0)
    keep = np.flatnonzero(~incomplete & ~undecided)
    if not len(keep):
        raise sheet.error("no trajectory has a first decision. Give each one its first state and action.")
    if undecided.any():
        sheet.warnings.append(f"Left out {count(undecided.sum(), 'trajectory')} without any decision.")
    if aside := int((np.nan_to_num(rewards) * last)[keep[lost[keep]]].any(axis=1).sum()):
        sheet.warnings.append(
            f"The last reward of {count(aside, 'trajectory')} lost to follow-up is set aside, as a loss is taken to "
            "follow an action. That biases the results if they left because of that reward."
        )
    return Endings(keep, lengths[keep], lost[keep])


def written_rewards(panel: Panel) -> Floats:
    """Shape (trajectories, decisions), with NaN where there is none."""
    nothing = np.full(len(panel.ids), np.nan)
    return np.column_stack([s.reward.values if s.reward else nothing for s in panel.stages[: panel.n_decisions]])


def _rewarded(rewards: Floats, lengths: Ints) -> Bools:
    """The decisions that a reward should follow. A table may give rewards at some stages, or at the ends alone."""
    stages, given = np.arange(rewards.shape[1]), ~np.isnan(rewards)
    going_on, last = stages < lengths[:, None] - 1, stages == lengths[:, None] - 1
    at_ends = (given & (going_on | last)).any(axis=0) | (stages == stages[-1])
    return (going_on & (given & going_on).any(axis=0)) | (last & at_ends)


def _marked(panel: Panel, name: str, lengths: Ints) -> Bools:
    """Who the column marks as lost within the study's decisions."""
    sheet = panel.sheet
    trajectories = panel.trajectory_of_row
    column = sheet.require(name, "Add it, or correct table.censored.")
    marks = panel.cells.flags(column, "Write 1 for a patient lost to follow-up, and 0 or nothing otherwise.")
    marks = marks & (trajectories >= 0)
    marked = np.bincount(trajectories[marks], minlength=len(panel.ids))
    throughout = marked == np.bincount(trajectories[trajectories >= 0], minlength=len(panel.ids))
    for number, stage in enumerate(panel.stages[: panel.n_decisions]):
        following = panel.stages[number + 1 : number + 2]
        goes_on = following[0].acted if following else np.zeros_like(throughout)
        if (wrong := stage.reached & marks[stage.index] & goes_on & ~throughout).any():
            raise sheet.error(
                f"the patient is marked as lost to follow-up, yet a later decision follows "
                f"({count(wrong.sum(), 'trajectory')} in all). Write 1 only on the last row of those who were lost.",
                column=column,
                row=sheet.rows[stage.index[wrong]].min(),
            )
    beyond = np.zeros_like(throughout)  # those who were lost only after the decisions in use
    if len(panel.stages) > panel.n_decisions:
        closing, final = panel.stages[panel.n_decisions], panel.stages[panel.n_decisions - 1]
        beyond = closing.acted | (closing.reached & ~marks[final.index])
    return (marked > 0) & ~beyond & (lengths > 0)


def _refuse_known_rewards(panel: Panel, name: str, given: Bools, rewards: Floats) -> None:
    """The marks may be the wrong way round, or stand for a death. A 0 before the last stage only holds a place."""
    given = given & ((rewards != 0) | (np.arange(panel.n_decisions) == panel.n_decisions - 1))
    if given.any():
        raise _reward_error(
            panel,
            given,
            f"{quote(name)} marks this patient as lost to follow-up after the last action, yet its reward is given "
            f"({count(given.any(axis=1).sum(), 'trajectory')} in all). Mark with 1 only those who were lost, not "
            "those who were observed, died or were discharged, and leave their last reward empty.",
        )


def _reward_error(panel: Panel, where: Bools, problem: str) -> InputError:
    stage = int(where.any(axis=0).argmax())
    column = panel.stages[stage].reward
    row = (column and column.first_row(where[:, stage])) or _last_rows(panel)[where[:, stage]].min()
    return panel.sheet.error(problem, column=column.name if column else None, row=row)


def _last_rows(panel: Panel) -> Ints:
    if panel.first_rows is not None:
        return panel.first_rows
    return panel.sheet.rows[np.max([stage.index for stage in panel.stages], axis=0)]


def _refuse_or_drop(panel: Panel, early: Bools, unknown: Bools) -> None:
    """One message for all, whether they lack decisions (`early`) or rewards (`unknown`, by stage)."""
    sheet, unrewarded = panel.sheet, unknown.any(axis=1)
    incomplete = early | unrewarded
    share = f"{incomplete.sum():,} of {count(len(incomplete), 'trajectory')}"
    ends = f"{panel.shortfall}, short of the {count(panel.n_decisions, 'decision')} of the study"
    stages = np.flatnonzero(unknown.any(axis=0)) + 1
    reward = f"the reward of stage {stages[0]}" if len(stages) == 1 else "a reward"
    if not unrewarded.any():
        problem = f"{share} {ends}"
    elif not early.any():
        problem = f"{reward} is missing in {share}"
    else:
        problem = f"{share} are incomplete: {early.sum():,} {ends}, and {unrewarded.sum():,} lack {reward}"
    if sheet.settings.drop_incomplete and not incomplete.all():
        sheet.warnings.append(
            f"Left out, as --drop-incomplete asks: {problem}. The results describe only patients who stayed, which "
            f"{_BIAS}. To keep them, see --early-end and table.censored."
        )
        return

    at_the_end = (unknown & (np.arange(panel.n_decisions) == panel.lengths[:, None] - 1)).any()
    marking = "mark them with 1 in the column that table.censored names"
    cures = {
        "Fill in those that were recorded.": not early.any(),
        "If they ended for good, as by death or discharge, pass --early-end terminal.": early.any(),
        f"If they were lost to follow-up, pass --early-end censored; if only some were, {marking}.": (
            (early.any() or at_the_end) and not sheet.settings.censored
        ),
        f"If they were lost to follow-up, {marking}.": at_the_end and sheet.settings.censored,
        "If they went on untreated, give that a label, such as 'none'.": early.any() and panel.first_rows is None,
        "Or set table.stages to use fewer stages.": early.any(),
        f"--drop-incomplete leaves them out, which {_BIAS}.": not incomplete.all(),
    }
    message = f"{problem}; this row is in the first. {' '.join(cure for cure, fits in cures.items() if fits)}"
    if not early.any():
        raise _reward_error(panel, unknown, message)
    raise sheet.error(message, row=_last_rows(panel)[incomplete].min())


def cut_at_endings(panel: Panel, endings: Endings) -> None:
    """Nothing after a trajectory's last decision is state, apart from the closing state of those who completed."""
    reach = np.zeros(len(panel.ids), dtype=np.int64)
    reach[endings.keep] = endings.lengths + ((endings.lengths == panel.n_decisions) & ~endings.censored)
    for number, stage in enumerate(panel.stages):
        stage.index = np.where(number < reach, stage.index, -1)


def describe_endings(panel: Panel, endings: Endings, data: Trajectories) -> None:
    """Count the ends, and warn of those that would mislead a learner."""
    sheet, n_stages = panel.sheet, data.n_stages
    ended = (endings.lengths < n_stages) & ~endings.censored
    if not (ended | endings.censored).any():
        return
    sheet.notes.append(
        f"Of the trajectories, {(~ended & ~endings.censored).sum():,} were followed to the last stage, "
        f"{ended.sum():,} ended early for good and {endings.censored.sum():,} were lost to follow-up."
    )
    if thin := [stage for stage in range(1, n_stages) if data.observed(stage).sum() < _FEW_AT_RISK]:
        sheet.warnings.append(
            f"From stage {thin[0] + 1} on, fewer than {_FEW_AT_RISK} trajectories are left to learn from."
        )
    if not ended.any() or panel.ends_priced:
        return
    if (bare := ended & np.isnan(written_rewards(panel)[endings.keep]).all(axis=1)).any():
        sheet.warnings.append(
            f"{count(bare.sum(), 'trajectory')} ended early without any reward, and so earned nothing. If the outcome "
            "is unknown instead, use --early-end censored or table.censored."
        )
    if _ending_pays(data, ended):
        are_bad = "are losses" if sheet.settings.reward_better == "lower" else "are negative"
        sheet.warnings.append(
            f"Rewards {are_bad} and stop when a trajectory ends, so ending early looks good, and a policy would "
            "seek it even if it means death. Add what the remaining stages are worth to the last reward: for a death, "
            "the worst reward for each."
        )


def _ending_pays(data: Trajectories, ended: Bools) -> bool:
    """Whether going on costs, and those who end are better off for it than those who go on from the same stage."""
    followed = np.ones(len(data), dtype=bool) if data.censored is None else ~data.censored
    cost = advantage = 0.0
    for stage in range(data.n_stages - 1):
        ending, going_on = ended & data.at_risk(stage) & ~data.continues(stage), followed & data.continues(stage)
        if ending.any() and going_on.any():
            cost -= ending.sum() * data.rewards[going_on, stage + 1 :].sum(axis=1).mean()
            advantage += (data.rewards[ending, stage] - data.rewards[going_on, stage:].sum(axis=1).mean()).sum()
    return cost > 0 and advantage > 0
