"""How each trajectory ends: after the last decision, early and for good, or by loss to follow-up."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polar_core.data import Bools, Floats, Ints, Trajectories

from ...errors import InputError
from ..names import count, quote
from .panel import Panel

_BIAS = "biases the results if leaving depends on health or treatment"
_FEW_AT_RISK = 10  # as few as a whole table may have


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
    sheet = panel.sheet
    settings = sheet.settings
    lengths = panel.lengths
    rewards = written_rewards(panel)
    is_last = np.arange(panel.n_decisions) == lengths[:, None] - 1

    # 1. What each trajectory lacks: decisions, or rewards.
    unknown = np.isnan(rewards) & _rewarded(rewards, lengths)
    lacks_last_reward = (unknown & is_last).any(axis=1)
    short = lengths < panel.n_decisions
    from_bins = panel.first_rows is not None  # there, we make the rewards, each from the next bin
    if from_bins:
        short |= ~panel.stages[-1].reached

    # 2. Who was lost to follow-up.
    if settings.censored:
        lost = _marked(panel, settings.censored, lengths)
        if not from_bins:
            _refuse_known_rewards(panel, settings.censored, is_last & lost[:, None] & ~np.isnan(rewards), rewards)
    else:
        lost = (short | lacks_last_reward) & (settings.early_end == "censored")
    if panel.lost is not None and settings.explains_ends:
        lost = lost | panel.lost

    # 3. What that leaves unexplained.
    unknown &= ~(is_last & lost[:, None])
    early = short & (not settings.explains_ends)
    incomplete = early | unknown.any(axis=1)
    if incomplete.any():
        _refuse_or_drop(panel, early, unknown & ~early[:, None])

    # 4. Who is in.
    undecided = ~incomplete & (lengths == 0)
    keep = np.flatnonzero(~incomplete & ~undecided)
    if not len(keep):
        raise sheet.error("no trajectory has a first decision. Give each one its first state and action.")
    if undecided.any():
        sheet.warnings.append(f"Left out {count(undecided.sum(), 'trajectory')} without any decision.")
    has_last_reward = (is_last & (np.nan_to_num(rewards) != 0)).any(axis=1)
    if set_aside := int((lost & has_last_reward)[keep].sum()):
        sheet.warnings.append(
            f"The last reward of {count(set_aside, 'trajectory')} lost to follow-up is set aside, as a loss is taken "
            "to follow an action. That biases the results if they left because of that reward."
        )
    return Endings(keep, lengths[keep], lost[keep])


def written_rewards(panel: Panel) -> Floats:
    """Shape (trajectories, decisions), with NaN where there is none."""
    nothing = np.full(len(panel.ids), np.nan)
    return np.column_stack([s.reward.values if s.reward else nothing for s in panel.stages[: panel.n_decisions]])


def _rewarded(rewards: Floats, lengths: Ints) -> Bools:
    """The decisions that a reward should follow. A table may give rewards at some stages, or at the ends alone."""
    stages = np.arange(rewards.shape[1])
    given = ~np.isnan(rewards)
    going_on = stages < lengths[:, None] - 1
    is_last = stages == lengths[:, None] - 1
    rewards_those_who_go_on = (given & going_on).any(axis=0)
    rewards_those_who_end = (given & (going_on | is_last)).any(axis=0) | (stages == stages[-1])
    return (going_on & rewards_those_who_go_on) | (is_last & rewards_those_who_end)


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
        closing = panel.stages[panel.n_decisions]
        final = panel.stages[panel.n_decisions - 1]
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
    sheet = panel.sheet
    unrewarded = unknown.any(axis=1)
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

    message = f"{problem}; this row is in the first. {' '.join(_cures(panel, early, unknown))}"
    if not early.any():
        raise _reward_error(panel, unknown, message)
    raise sheet.error(message, row=_last_rows(panel)[incomplete].min())


def _cures(panel: Panel, early: Bools, unknown: Bools) -> Iterator[str]:
    """Those that fit what the trajectories lack."""
    has_marks = bool(panel.sheet.settings.censored)
    is_last = np.arange(panel.n_decisions) == panel.lengths[:, None] - 1
    lacks_last_reward = (unknown & is_last).any()
    marking = "mark them with 1 in the column that table.censored names"
    if early.any():
        yield "If they ended for good, as by death or discharge, pass --early-end terminal."
    else:
        yield "Fill in those that were recorded."
    if not has_marks and (early.any() or lacks_last_reward):
        yield f"If they were lost to follow-up, pass --early-end censored; if only some were, {marking}."
    if has_marks and lacks_last_reward:
        yield f"If they were lost to follow-up, {marking}."
    if early.any() and panel.first_rows is None:
        yield "If they went on untreated, give that a label, such as 'none'."
    if early.any():
        yield "Or set table.stages to use fewer stages."
    if not (early | unknown.any(axis=1)).all():
        yield f"--drop-incomplete leaves them out, which {_BIAS}."


def cut_at_endings(panel: Panel, endings: Endings) -> None:
    """Nothing after a trajectory's last decision is state, apart from the closing state of those who completed."""
    reach = np.zeros(len(panel.ids), dtype=np.int64)
    reach[endings.keep] = endings.lengths + ((endings.lengths == panel.n_decisions) & ~endings.censored)
    for number, stage in enumerate(panel.stages):
        stage.index = np.where(number < reach, stage.index, -1)


def describe_endings(panel: Panel, endings: Endings, data: Trajectories) -> None:
    """Count the ends, and warn of those that would mislead a learner."""
    sheet = panel.sheet
    n_stages = data.n_stages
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
    unrewarded = ended & np.isnan(written_rewards(panel)[endings.keep]).all(axis=1)
    if unrewarded.any():
        sheet.warnings.append(
            f"{count(unrewarded.sum(), 'trajectory')} ended early without any reward, and so earned nothing. If "
            "the outcome is unknown instead, use --early-end censored or table.censored."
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
    cost = 0.0
    advantage = 0.0
    for stage in range(data.n_stages - 1):
        ending = ended & data.at_risk(stage) & ~data.continues(stage)
        going_on = followed & data.continues(stage)
        if ending.any() and going_on.any():
            after_this_stage = data.rewards[going_on, stage + 1 :].sum(axis=1).mean()
            from_this_stage = data.rewards[going_on, stage:].sum(axis=1).mean()
            cost -= ending.sum() * after_this_stage
            advantage += (data.rewards[ending, stage] - from_this_stage).sum()
    return cost > 0 and advantage > 0
