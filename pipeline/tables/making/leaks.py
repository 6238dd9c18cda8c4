"""Signs in the numbers that a state column was recorded after the decision. Functions of arrays, which word nothing.

`features` has shape (n, d), with NaN for unknown. Each test is strict enough to pass an honest predictor, however
strong, so each also misses some columns that are not honest.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from polar_core.data import Bools, Floats, Ints

__all__ = ["Giveaway", "giveaways", "imbalanced", "never_varies_within", "rank_correlations", "restating"]

# Somers' D from which one column is taken to fix another. Normal variables reach it at a correlation of 0.9995.
_DETERMINES = 0.98
# Goodman and Kruskal's gamma, which a reward of few values needs besides: it is far easier to put in order. A normal
# variable that is cut in two reaches this at a correlation of 0.998.
_NEVER_CONTRADICTS = 0.997
_FEW_VALUES = 10
_ROWS_PER_CODE = 10  # below it, codes could sort the rewards by luck
_EXACT_FIT = 0.9999  # R squared: only rounding is left
# Rows beyond the commonest value, below which a perfect order can be luck.
_FEWEST_ROWS = 20
# A gap between two groups' rewards, in usual steps, beyond which they are two populations and not one that was cut.
_WIDEST_CUT = 20
# These limit the cost. A column or a pair that gives the reward away is far beyond the first two.
_SMALLEST_Z = 3
_SMALLEST_FIT = 0.02
_PAIR_COLUMNS = 300
_PAIRS_TRIED = 6
_FALSE_ALARM = 1e-4  # for each table, over all its columns


class Giveaway(NamedTuple):
    """One or two columns from which the reward can be read."""

    columns: tuple[int, ...]
    exact: bool
    """Whether they are the reward itself, in another unit at most."""


def rank_correlations(features: Floats, target: Floats) -> Floats:
    """Spearman's correlation of each column with the target, with an unknown value at the middle rank."""
    ranks = _centred_ranks(features)
    target_ranks = _centred_ranks(target[:, None])[:, 0]
    scale = np.linalg.norm(ranks, axis=0) * np.linalg.norm(target_ranks)
    return target_ranks @ ranks / np.where(scale > 0, scale, 1)


def giveaways(features: Floats, reward: Floats) -> list[Giveaway]:
    """The columns that fix the reward alone, by their values or by being unknown; then such pairs of the others."""
    if not _varies(reward):
        return []
    found = []
    associated = np.abs(rank_correlations(features, reward)) * np.sqrt(len(reward)) > _SMALLEST_Z
    for place, column in enumerate(features.T):
        unknown = np.isnan(column)
        if associated[place] and _gives_away(column[~unknown], reward[~unknown]):
            exact = unknown.mean() < 0.5 and _is_copy(column[~unknown], reward[~unknown])
            found.append(Giveaway((place,), bool(exact)))
        elif _is_code_for(column, reward) or (unknown.any() and _gives_away(1.0 * unknown, reward)):
            found.append(Giveaway((place,), False))
    named = {giveaway.columns[0] for giveaway in found}
    others = np.array([place for place in range(features.shape[1]) if place not in named])
    if len(others) > 1:
        for first, second in _promising_pairs(features[:, others], reward):
            pair = (int(others[first]), int(others[second]))
            if giveaway := _pair_giveaway(features[:, pair], reward, pair):
                found.append(giveaway)
    return found


def restating(features: Floats, actions: Ints, *, wholly: bool = False) -> list[int]:
    """The columns that have one value, or are unknown, for just those who got certain actions.

    That is true of the arm under another name, and of a dose that is 0 for the untreated. It is not true of a
    measurement with a threshold for treatment. `wholly`: only columns that tell every action from every other.
    """
    taken = np.unique(actions)
    members = actions[:, None] == taken
    found = []
    for place, column in enumerate(np.nan_to_num(features, nan=np.inf).T):
        first = column[members.argmax(axis=0)]
        if wholly:
            follows_action = np.array_equal(column, first[members.argmax(axis=1)])
            restates = follows_action and len(set(first)) == len(taken) and _varies(actions)
        else:
            restates = any(_marks_actions(column == value, members) for value in set(first))
        if restates:
            found.append(place)
    return found


def never_varies_within(levels: Ints, actions: Ints) -> bool:
    """Whether all who share a level got one action, beyond what luck explains. Each row is an independent unit."""
    n_levels = len(np.unique(levels))
    n_pairs = len(np.unique(np.column_stack([levels, actions]), axis=0))
    commonest_share = np.bincount(actions).max() / len(actions)
    # By luck, each row after its level's first repeats that action with a chance of at most the commonest share.
    chance = commonest_share ** (len(levels) - n_levels)
    return bool(n_pairs == n_levels and chance < _FALSE_ALARM**2 and len(levels) >= 2 * n_levels)


def imbalanced(features: Floats, actions: Ints, groups: Ints, propensities: Floats | None = None) -> list[int]:
    """The columns whose values, or whose being unknown, differ between the arms of a trial by more than luck allows.

    With x a column's centred ranks, the score of row i for the arm a is x_i (1[a_i = a] / p_i - 1), where p_i is the
    chance of that row's action. Its mean is 0 if the column was known before the lot was drawn. The scores are summed
    within `groups`, to S_g, and z = sum(S_g) / sqrt(sum(S_g^2)) is held against Bonferroni's limit.
    """
    taken, places, counts = np.unique(actions, return_inverse=True, return_counts=True)
    chances = (counts / len(actions))[places] if propensities is None else propensities
    n_columns = features.shape[1]
    groups = np.unique(groups, return_inverse=True)[1]
    ranks = _centred_ranks(np.hstack([features, np.isnan(features)]))
    largest = np.zeros(2 * n_columns)
    for action in taken[counts >= _FEWEST_ROWS]:
        scores = ranks * ((actions == action) / chances - 1)[:, None]
        sums = np.zeros((groups.max() + 1, 2 * n_columns))
        np.add.at(sums, groups, scores)
        spread = np.linalg.norm(sums, axis=0)
        largest = np.maximum(largest, np.abs(sums.sum(axis=0)) / np.where(spread > 0, spread, 1))
    n_tests = max(1, int(ranks.any(axis=0).sum()) * len(taken))
    beyond = largest > stats.norm.isf(_FALSE_ALARM / (2 * n_tests))
    return np.flatnonzero(beyond[:n_columns] | beyond[n_columns:]).tolist()


def _centred_ranks(features: Floats) -> Floats:
    known = ~np.isnan(features)
    ranks = stats.rankdata(np.where(known, features, np.inf), axis=0)
    return np.where(known, ranks - (known.sum(axis=0) + 1) / 2, 0.0)


def _varies(values: Floats | Ints) -> bool:
    return len(values) - np.unique(values, return_counts=True)[1].max(initial=0) >= _FEWEST_ROWS


def _is_code_for(column: Floats, reward: Floats) -> bool:
    """Whether each of a column's few values goes with one reward, in any order, as a place of discharge does."""
    codes, first, places = np.unique(np.nan_to_num(column, nan=np.inf), return_index=True, return_inverse=True)
    return len(codes) * _ROWS_PER_CODE <= len(reward) and np.array_equal(reward[first][places], reward)


def _marks_actions(marked: Bools, members: Bools) -> bool:
    """Whether each action's patients are all marked or all unmarked, with enough of both."""
    n_marked = marked @ members.astype(np.int64)
    return bool(((n_marked == 0) | (n_marked == members.sum(axis=0))).all() and _varies(marked.astype(np.int64)))


def _untied_share(values: NDArray[Any]) -> float:
    """Of all pairs of rows."""
    counts = np.unique(values, return_counts=True)[1].astype(np.float64)
    return float(1 - (counts * (counts - 1)).sum() / (len(values) * (len(values) - 1.0)))


def _somers_d(column: Floats, reward: Floats) -> tuple[float, float]:
    """How surely the column orders two rows with different rewards; and the reward, two that differ in the column.

    Both come from Kendall's tau-b, which SciPy finds in n log n steps: tau_b = (C - D) / sqrt(U_column U_reward).
    """
    tau = abs(stats.kendalltau(column, reward, method="asymptotic").statistic)
    ratio = np.sqrt(_untied_share(column) / _untied_share(reward))
    return tau * ratio, tau / ratio


def _gives_away(column: Floats, reward: Floats) -> bool:
    """Whether the reward is a rising or falling function of the column, or the column is the reward cut into bands."""
    if not (_varies(column) and _varies(reward)):
        return False
    fixes_reward, follows_reward = _somers_d(column, reward)
    if fixes_reward >= _DETERMINES:
        return len(np.unique(reward)) > _FEW_VALUES or _gamma(column, reward, fixes_reward) >= _NEVER_CONTRADICTS
    return follows_reward > 1 - 1e-9 and _cuts_through(column, reward)


def _gamma(column: Floats, reward: Floats, somers_d: float) -> float:
    """(C - D) / (C + D): as Somers' D, among the pairs of rows that differ in both."""
    in_either = _untied_share(column + 1j * reward)
    in_both = _untied_share(column) + _untied_share(reward) - in_either
    return somers_d * _untied_share(reward) / in_both


def _cuts_through(bands: Floats, reward: Floats) -> bool:
    """Whether the bands meet where rewards are dense. An honest column with a huge effect leaves a gap there."""
    values, first = np.unique(reward, return_index=True)
    steps = np.diff(values)
    at_cuts = steps[np.diff(bands[first]) != 0]
    return bool(np.median(at_cuts) <= _WIDEST_CUT * np.median(steps))


def _is_copy(column: Floats, reward: Floats) -> bool:
    return min(_somers_d(column, reward)) > 1 - 1e-9 or np.corrcoef(column, reward)[0, 1] ** 2 > _EXACT_FIT


def _promising_pairs(features: Floats, reward: Floats) -> Iterator[tuple[int, int]]:
    """The pairs whose linear regression fits best, and those that gain most over their better half.

    Each pair is fitted to the rows that know both. With r the correlations among x, z and the reward y,
    R^2 = (r_xy^2 + r_zy^2 - 2 r_xy r_zy r_xz) / (1 - r_xz^2).
    """
    y = (reward - reward.mean())[:, None]
    columns = np.argsort(-np.abs(rank_correlations(features, y[:, 0])), kind="stable")[:_PAIR_COLUMNS]
    known = 1.0 * ~np.isnan(features[:, columns])
    x = np.nan_to_num(features[:, columns])
    x = known * (x - x.sum(axis=0) / np.maximum(known.sum(axis=0), 1))

    n = known.T @ known  # entry [i, j] of each matrix is taken over the rows that know columns i and j
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_x = x.T @ known / n
        mean_y = (known * y).T @ known / n
        sd_x = np.sqrt((x**2).T @ known / n - mean_x**2)
        sd_y = np.sqrt((known * y**2).T @ known / n - mean_y**2)
        r_xy = ((x * y).T @ known / n - mean_x * mean_y) / (sd_x * sd_y)
        r_xz = (x.T @ x / n - mean_x * mean_x.T) / (sd_x * sd_x.T)
        fit = (r_xy**2 + r_xy.T**2 - 2 * r_xy * r_xy.T * r_xz) / (1 - r_xz**2)
    usable = np.triu(
        np.isfinite(fit) & (fit > _SMALLEST_FIT) & (n >= 2 * _FEWEST_ROWS) & (np.abs(r_xz) < 1 - 1e-12), k=1
    )
    pairs = np.argwhere(usable)
    gain = fit - np.maximum(r_xy**2, r_xy.T**2)
    best = [np.argsort(-score[usable], kind="stable")[:_PAIRS_TRIED] for score in (fit, gain)]
    for first, second in pairs[np.unique(np.concatenate(best))]:
        yield int(columns[first]), int(columns[second])


def _pair_giveaway(pair: Floats, reward: Floats, places: tuple[int, ...]) -> Giveaway | None:
    """Tries what people derive an outcome from: a difference, a ratio, a product, and any weighted sum."""
    known = ~np.isnan(pair).any(axis=1)
    first, second = pair[known].T
    reward = reward[known]
    centred = pair[known] - pair[known].mean(axis=0)
    weighted_sum = centred @ np.linalg.lstsq(centred, reward - reward.mean(), rcond=None)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        combinations = (first - second, first / second, first * second, weighted_sum)
    for combined in combinations:
        finite = np.isfinite(combined)
        if _gives_away(combined[finite], reward[finite]):
            return Giveaway(places, bool(known.mean() > 0.5 and _is_copy(combined[finite], reward[finite])))
    return None
