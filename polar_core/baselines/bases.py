"""How the baselines see states, actions and rewards. Stored policies depend on the order of these columns."""

from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.features import history_matrix
from polar_core.open_actions import narrowed

KNOTS = (0.25, 0.5, 0.75)
"""Evenly spaced over a scaled feature's range. They are part of the stored format."""


def one_hot(indices: Ints, size: int) -> Floats:
    return np.eye(size, dtype=np.float32)[indices]


def centred(state: Floats) -> Floats:
    """From [0, 1] to [-0.5, 0.5]."""
    return state.astype(np.float32) - 0.5


def linear_features(state: Floats) -> Floats:
    """A constant and the centred state."""
    return np.column_stack([np.ones(len(state), np.float32), centred(state)])


def state_features(state: Floats) -> Floats:
    """`linear_features`, then the distance from each knot, roughly centred: an additive piecewise-linear spline."""
    state = state.astype(np.float32)
    spline_terms = [np.abs(state - knot) - 0.25 for knot in KNOTS]
    return np.hstack([linear_features(state), *spline_terms])


def history_features(histories: Histories, n_actions: tuple[int, ...], window: int | None = None) -> Floats:
    """`state_features` of the latest state, then the earlier states and one-hot earlier actions."""
    tables = [np.eye(size, dtype=np.float32) for size in n_actions]
    return history_matrix(histories, tables, latest=state_features, expand=centred, window=window)


class HistoryColumns(NamedTuple):
    """Where `history_features` holds what."""

    state: slice
    spline_terms: slice
    past: slice

    @classmethod
    def of(cls, state_width: int, n_columns: int) -> "HistoryColumns":
        first_spline_term = 1 + state_width
        first_of_past = first_spline_term + state_width * len(KNOTS)
        return cls(
            slice(1, first_spline_term), slice(first_spline_term, first_of_past), slice(first_of_past, n_columns)
        )


def staged_state(state: Floats, stage: int, width: int, n_stages: int) -> Floats:
    """The input of a network that serves every stage: the state in [-2, 2], padded to `width`, and the stage."""
    inputs = np.zeros((len(state), width + n_stages), np.float32)
    inputs[:, : state.shape[1]] = 4 * state - 2
    inputs[:, width + stage] = 1
    return inputs


def action_basis(coordinates: Floats) -> Floats:
    """Orthogonal contrasts (A, r) that span the coordinates and their squares, so that near doses share strength.

    Plain labels get all A - 1 contrasts. Rows have a mean squared length of 1.
    """
    deviations = coordinates - coordinates.mean(axis=0)
    spread = np.abs(deviations).max(axis=0, initial=0)
    doses = deviations[:, spread > 0] / spread[spread > 0]
    if doses.size == 0:
        return np.zeros((len(coordinates), 0), np.float32)
    terms = np.hstack([doses, doses**2])
    vectors, singular_values, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    basis = vectors[:, singular_values > 1e-5 * singular_values[0]]  # the others are rounding errors
    return (basis * np.sqrt(len(basis) / basis.shape[1])).astype(np.float32)


def taken_actions(data: Trajectories) -> tuple[Bools, ...]:
    """For each stage, the actions with a known reward, or all if there is none. The others are a last resort."""
    stages = []
    for stage, n_actions in enumerate(data.n_actions):
        counts = np.bincount(data.actions[data.observed(stage), stage], minlength=n_actions)
        stages.append((counts > 0) | (not counts.any()))
    return tuple(stages)


def candidate_actions(histories: Histories, taken: Bools) -> Bools:
    """Shape (n, A): what a baseline chooses from."""
    return narrowed(histories.allowed, np.broadcast_to(taken, (len(histories), len(taken))))


def value_of_choice(q: Floats, scores: Floats, candidates: Bools) -> Floats:
    """Each row's `q` at the candidate with the highest score. Where the scores are `q` itself, that is its maximum."""
    chosen = np.where(candidates, scores, -np.inf).argmax(axis=1)
    return q[np.arange(len(q)), chosen]


def weights_of(data: Trajectories, rows: Bools | Ints) -> Floats | None:
    """The sampling weights of these trajectories, with a mean of 1 over all. None where the data have none."""
    return None if data.weights is None else data.relative_weights[rows]


def draw_rows(rng: np.random.Generator, n_rows: int, shape: int | tuple[int, ...], weights: Floats | None) -> Ints:
    """Row numbers drawn with replacement, in proportion to their weights."""
    if weights is None:
        return rng.integers(n_rows, size=shape)
    return rng.choice(n_rows, size=shape, p=weights / weights.sum())


def standard_rewards(data: Trajectories) -> Floats:
    """Rewards less their stage's mean, over the largest stage's spread; 0 where unknown.

    Neither changes which policy is best, because a trajectory that ends pays the means of its missing stages at once.
    """
    deviations = np.zeros(data.rewards.shape)
    later_means = 0.0
    spread = 0.0
    for stage in reversed(range(data.n_stages)):
        rows = data.observed(stage)
        if not rows.any():
            continue
        rewards = data.rewards[rows, stage].astype(np.float64)
        if np.ptp(rewards) > 0:  # or rounding in the mean would pass for a signal
            deviations[rows, stage] = rewards - rewards.mean()
        deviations[rows & ~data.continues(stage), stage] -= later_means
        later_means += rewards.mean()
        spread = max(spread, deviations[rows, stage].std())
    return deviations / (spread or 1.0)
