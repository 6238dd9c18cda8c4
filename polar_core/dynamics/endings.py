"""The chance that a trajectory ends after an action, and what it then earns.

An end can carry a large terminal reward, as when a death is charged for every remaining stage. In one regression with
the ordinary rewards, a few of those would drown all else. So ends get their own models, and of two kinds, since what
makes a death likelier seldom makes a discharge so.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.dynamics.additive import AdditiveGP
from polar_core.dynamics.additive_fit import fit_additive
from polar_core.dynamics.end_kinds import BAD_END, OTHER_END, paid_per_stage_left
from polar_core.dynamics.inputs import AdditiveInputs
from polar_core.dynamics.prognosis import fit_prognosis
from polar_core.dynamics.rows import Rows, observed, stacked
from polar_core.features import RecentHistory
from polar_core.settings import GPSettings
from polar_core.storage import storable


@storable(renamed={"stakes": "gaps"})
@dataclass(frozen=True)
class Ending:
    """One kind of end, over stages that are alike."""

    kind: int
    stages: tuple[int, ...]
    log_odds: AdditiveGP
    """Given that no end of an earlier kind came."""
    reward: AdditiveGP
    per_stage_left: bool
    """Whether `reward` is earned for this and each remaining stage, or once."""
    gaps: Floats
    """For each of `stages`, how far such an end typically is from the forecast return."""


class EndRisk(NamedTuple):
    """What not knowing the chance of one kind of end means for the return. Arrays have shape (n, B)."""

    deviation: Floats
    """The posterior standard deviation of the chance."""
    extra_reward: Floats
    """The reward of the end, less that of going on."""
    usual_gap: float

    def variance(self, next_values: Floats | None) -> Floats:
        """By the delta method. The end forgoes the `next_values` of some policy, or else those of usual care."""
        stake = self.usual_gap if next_values is None else self.extra_reward - next_values
        return np.square(stake * self.deviation)


@storable
@dataclass(frozen=True)
class Endings:
    inputs: AdditiveInputs | RecentHistory
    endings: tuple[Ending, ...]

    def apply(self, histories: Histories, actions: Ints, rewards: Floats) -> tuple[Floats, Floats, list[EndRisk]]:
        """From the `rewards` (n, B) of going on: the expected rewards, the chance of going on, and each end's risk."""
        x = self.inputs(histories)
        stages_left = len(self.inputs.doses) - histories.stage
        going_on = np.ones_like(rewards)
        terminal_rewards = np.zeros_like(rewards)
        risks = []
        for ending in self.endings:
            if histories.stage not in ending.stages:
                continue
            chance = going_on * expit(ending.log_odds.mean(x, actions))
            reward = ending.reward.mean(x, actions) * (stages_left if ending.per_stage_left else 1)
            terminal_rewards += chance * reward
            going_on -= chance
            deviation = chance * going_on * ending.log_odds.noise * ending.log_odds.uncertainty(x, actions)
            risks.append(EndRisk(deviation, reward - rewards, ending.gaps[ending.stages.index(histories.stage)]))
        return terminal_rewards + going_on * rewards, going_on, risks


def fit_endings(
    data: Trajectories,
    kinds: Ints,
    inputs: AdditiveInputs,
    rows_of: Callable[[Sequence[int], Bools], Rows],
    runs: Sequence[Sequence[int]],
    settings: GPSettings,
    rng: np.random.Generator,
    like: Endings | None,
) -> Endings | None:
    """A model for each kind of end in each of `runs` that has any. The lost are left out: theirs is no end."""
    exposed = observed(data)
    warm_starts = {(ending.kind, ending.stages[0]): ending for ending in like.endings} if like else {}
    endings = []
    for kind in (BAD_END, OTHER_END):
        for run in runs:
            # An end that the last stage's rewards do not reveal is part of going on there.
            stages = tuple(k for k in run if k + 1 < data.n_stages or (kinds[:, k] == kind).any())
            if (kinds[:, stages] == kind).any():
                warm_start = warm_starts.get((kind, stages[0]))
                rows = rows_of(stages, exposed)
                endings.append(_fit_ending(data, kinds, kind, stages, rows, exposed, settings, rng, warm_start))
        exposed = exposed & (kinds != kind)
    return Endings(inputs, tuple(endings)) if endings else None


def _fit_ending(
    data: Trajectories,
    kinds: Ints,
    kind: int,
    stages: tuple[int, ...],
    rows: Rows,
    exposed: Bools,
    settings: GPSettings,
    rng: np.random.Generator,
    like: Ending | None,
) -> Ending:
    ended = stacked(kinds, stages, exposed) == kind
    log_odds = fit_additive(
        rows, ended, settings, rng, binary=True, with_gamma=True, like=like.log_odds if like else None
    )

    rewards = stacked(data.rewards, stages, exposed)[ended]
    stages_left = data.n_stages - np.array(stages)
    left_at_end = np.repeat(stages_left, exposed[:, stages].sum(axis=0))[ended]
    per_stage_left = like.per_stage_left if like else paid_per_stage_left(rewards, left_at_end)
    paid = rewards / left_at_end if per_stage_left else rewards
    reward = fit_additive(rows.take(ended), paid, settings, rng, like=like.reward if like else None)

    multiples = stages_left if per_stage_left else np.ones(len(stages))
    errors = (fit_prognosis(data).errors[:, stages] / multiples)[kinds[:, stages] == kind]
    return Ending(kind, stages, log_odds, reward, per_stage_left, (abs(errors.mean()) * multiples).astype(np.float32))
