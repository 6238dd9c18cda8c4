"""Simulated stays as the trajectories that extraction would make of their tables. No code is shared with the SQL."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.data import Trajectories

from ..errors import InputError
from ..sepsis.features import ACTION_COORDINATES, CONTEXT, N_LEVELS, PUBLISHED_EDGES, dose_levels
from ..sepsis.outcomes import DEATHS
from ..sepsis.settings import CohortSettings
from .course import MAX_BINS, Course, Fates
from .physiology import Array
from .rewards import REWARDS, Reward

_DOSES = ("iv", "vp")


@dataclass(frozen=True)
class SyntheticCohort:
    """What extraction would give for the hospital's tables."""

    data: Trajectories
    """In clinical units, NaN where unknown."""
    edges: dict[str, list[float]]
    """The three dose edges of `iv` and of `vp`."""
    rewards: dict[str, Array]
    """Shape (n, K) under each definition of the reward, and for each death a 1 at the last decision taken."""
    context: dict[str, Array]
    """Shape (n, K) for each of `CONTEXT`."""
    dose_medians: dict[str, list[float]]
    """The median dose of each of the five levels."""


def make_cohort(courses: Iterable[Course], settings: CohortSettings) -> SyntheticCohort:
    """The stays of `courses` that the settings admit."""
    n_stages = settings.stages
    time_zero = settings.eligibility == "time_zero"
    blocks = []
    for number, course in enumerate(courses):
        admitted = course if time_zero else course.select(course.n_bins > n_stages)
        if len(admitted):
            blocks.append(_columns(admitted, settings) | {"block": np.full(len(admitted), number)})
    if not blocks:
        raise InputError(f"None of these stays lasts through {n_stages} decisions. Ask for more stays or fewer stages.")
    # Popping frees each block's column as soon as it is joined.
    stays = {name: np.concatenate([block.pop(name) for block in blocks]) for name in list(blocks[0])}

    edges = {dose: _edges(stays[f"positive_{dose}"], dose, settings) for dose in _DOSES}
    medians = {dose: _medians(stays[f"positive_{dose}"], edges[dose]) for dose in _DOSES}
    levels = {dose: dose_levels(np.nan_to_num(stays[f"action_{dose}_dose"]), edges[dose]) for dose in _DOSES}
    is_new_patient = (np.diff(stays["person"]) != 0) | (np.diff(stays["block"]) != 0)
    data = Trajectories(
        states=tuple(stays[f"state_{k}"] for k in range(n_stages + 1)),
        actions=N_LEVELS * levels["iv"] + levels["vp"],
        rewards=stays[settings.reward],
        action_coordinates=(ACTION_COORDINATES,) * n_stages,
        patients=np.append(0, np.cumsum(is_new_patient)),
        same_features=True,
        lengths=stays["lengths"] if time_zero else None,
        censored=stays["censored"] if time_zero else None,
    )
    rewards = {name: stays[name] for name in (*REWARDS, *DEATHS)}
    context = {name: stays[name] for name in CONTEXT}
    return SyntheticCohort(data, edges, rewards, context, medians)


class _Decisions(NamedTuple):
    """Which of its K decisions each stay took, and what followed the last."""

    lengths: Array
    ended: Array
    """By death or discharge."""
    censored: Array
    taken: Array
    """Shape (n, K)."""
    is_last: Array
    """Shape (n, K)."""


def _decisions(fates: Fates, n_stages: int) -> _Decisions:
    exit_at = np.where(fates.died | fates.discharged, fates.n_bins - 1, MAX_BINS)
    lengths = np.minimum(np.minimum(exit_at, fates.lost_at), n_stages)
    ended = exit_at == lengths
    censored = ~ended & (fates.lost_at == lengths)
    stage = np.arange(n_stages)
    return _Decisions(lengths, ended, censored, taken=stage < lengths[:, None], is_last=stage == lengths[:, None] - 1)


def _columns(course: Course, settings: CohortSettings) -> dict[str, Array]:
    """All that a cohort needs of one block."""
    n_stages = settings.stages
    decisions = _decisions(course.fates, n_stages)
    columns = {"person": course.fates.person, "lengths": decisions.lengths, "censored": decisions.censored}

    states = course.by_bin(lambda bin_: bin_.state(settings.features), n_stages + 1)
    completed = ~decisions.ended & ~decisions.censored
    has_state = np.column_stack([decisions.taken, completed])
    states[~has_state] = np.nan
    columns |= {f"state_{k}": states[:, k] for k in range(n_stages + 1)}

    columns |= {name: _rewards(course, decisions, reward) for name, reward in REWARDS.items()}
    columns |= {death: 1.0 * decisions.is_last * getattr(course.fates, death)[:, None] for death in DEATHS}
    return columns | _doses_and_context(course, decisions, settings)


def _rewards(course: Course, decisions: _Decisions, reward: Reward) -> Array:
    """Shape (n, K). The last decision before a death or a discharge carries the remaining stages too."""
    n_stages = decisions.taken.shape[1]
    scores = course.by_bin(lambda bin_: reward.of(bin_.chart.values), n_stages + 1)
    before = scores[:, :-1]
    after = scores[:, 1:]
    stages_left = n_stages - np.arange(n_stages)
    at_the_end = np.where(course.fates.died[:, None], reward.worst, before) * stages_left
    ends_here = decisions.is_last & decisions.ended[:, None]
    earned = np.where(ends_here, at_the_end, after if reward.after else before)
    is_known = decisions.taken & ~(decisions.is_last & decisions.censored[:, None])
    return 0.0 - np.where(is_known, earned, 0)  # a minus sign alone would give -0.0


def _doses_and_context(course: Course, decisions: _Decisions, settings: CohortSettings) -> dict[str, Array]:
    """The columns of `CONTEXT`, and all positive doses of each kind."""

    def extra(name: str, n_bins: int) -> Array:
        return course.by_bin(lambda bin_: bin_.extras()[name], n_bins)

    fates = course.fates
    n_whole_bins = fates.n_bins - (fates.died | fates.discharged)
    is_whole_bin = np.arange(MAX_BINS) < n_whole_bins[:, None]  # dose edges come from whole bins
    bins_of_actions = np.arange(settings.stages) + (settings.alignment == "causal")

    positive = {}
    context = {name: extra(name, settings.stages) for name in CONTEXT if not name.startswith("action_")}
    for dose in _DOSES:
        doses = extra(f"{dose}_dose", MAX_BINS)
        context[f"action_{dose}_dose"] = doses[:, bins_of_actions]
        positive[f"positive_{dose}"] = doses[is_whole_bin & (doses > 0)]
    return positive | {name: np.where(decisions.taken, values, np.nan) for name, values in context.items()}


def _edges(positive: Array, dose: str, settings: CohortSettings) -> list[float]:
    if len(positive) and settings.action_edges == "quartiles":
        return np.percentile(positive, [25, 50, 75]).round(6).tolist()  # rounded as in sql/cohort/dose_edges.sql
    return [float(edge) for edge in PUBLISHED_EDGES[dose]]


def _medians(positive: Array, edges: Sequence[float]) -> list[float]:
    """A level that nobody got stands at its lower edge."""
    levels = dose_levels(positive, edges)
    medians = []
    for level, lower_edge in enumerate([0.0, 0.0, *edges]):
        doses = positive[levels == level]
        medians.append(float(np.median(doses)) if len(doses) else lower_edge)
    return medians
