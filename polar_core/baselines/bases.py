"""How the baselines see states, actions and rewards. Stored policies depend on the order of these columns."""

import numpy as np

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.features import history_matrix
from polar_core.open_actions import narrowed

KNOTS = (0.25, 0.5, 0.75)


def one_hot(indices: Ints, size: int) -> Floats:
    return np.eye(size, dtype=np.float32)[indices]


def linear_features(state: Floats) -> Floats:
    """A constant and the centred state."""
    return np.column_stack([np.ones(len(state), np.float32), state.astype(np.float32) - 0.5])


def state_features(state: Floats) -> Floats:
    """`linear_features`, then a bend at each knot: an additive piecewise-linear spline."""
    state = state.astype(np.float32)
    return np.hstack([linear_features(state), *(np.abs(state - knot) - 0.25 for knot in KNOTS)])


def history_features(histories: Histories, n_actions: tuple[int, ...], window: int | None = None) -> Floats:
    """`state_features` of the latest state, then the earlier states and one-hot earlier actions."""
    tables = [np.eye(size, dtype=np.float32) for size in n_actions]
    return history_matrix(
        histories, tables, latest=state_features, expand=lambda state: state.astype(np.float32) - 0.5, window=window
    )


def column_groups(width: int, n_columns: int) -> tuple[slice, slice, slice]:
    """Where `history_features` holds the latest state (of `width` features), its bends, and the past."""
    past = 1 + width * (1 + len(KNOTS))
    return slice(1, 1 + width), slice(1 + width, past), slice(past, n_columns)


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
    centred = coordinates - coordinates.mean(axis=0)
    spread = np.abs(centred).max(axis=0, initial=0)
    centred = centred[:, spread > 0] / spread[spread > 0]
    if centred.size == 0:
        return np.zeros((len(coordinates), 0), np.float32)
    terms = np.hstack([centred, centred**2])
    vectors, sizes, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    basis = vectors[:, sizes > 1e-5 * sizes[0]]
    return (basis * np.sqrt(len(basis) / basis.shape[1])).astype(np.float32)


def taken_actions(data: Trajectories) -> tuple[Bools, ...]:
    """For each stage, the actions with a known reward. Nothing is known of the others, so they are a last resort."""
    counts = (np.bincount(data.actions[data.observed(k), k], minlength=size) for k, size in enumerate(data.n_actions))
    return tuple(count >= min(count.max(), 1) for count in counts)


def open_actions(histories: Histories, taken: Bools) -> Bools:
    """Shape (n, A): what a baseline chooses from."""
    return narrowed(histories.allowed, np.broadcast_to(taken, (len(histories), len(taken))))


def best_open(values: Floats, histories: Histories, taken: Bools) -> Floats:
    """Each row's highest value among `open_actions`."""
    return np.where(open_actions(histories, taken), values, -np.inf).max(axis=1)


def standard_rewards(data: Trajectories) -> Floats:
    """Rewards less their stage's mean, over the largest stage's spread; 0 where unknown.

    Neither changes which policy is best, because a trajectory that ends pays the means of its missing stages at once.
    """
    centred, means, spread = np.zeros(data.rewards.shape), 0.0, 0.0
    for stage in reversed(range(data.n_stages)):
        rows = data.observed(stage)
        if rows.any():
            rewards = data.rewards[rows, stage].astype(np.float64)
            own = rewards - rewards.mean() if np.ptp(rewards) > 0 else np.zeros(len(rewards))
            centred[rows, stage] = own - means * ~data.continues(stage)[rows]
            means, spread = means + rewards.mean(), max(spread, centred[rows, stage].std())
    return centred / (spread or 1.0)
