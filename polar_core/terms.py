"""Finding the curves and interactions that a regression needs, by forward selection.

In the manner of Friedman's multivariate adaptive regression splines (1991), a term is a product of up to two lines,
hinges or steps in the inputs and one function of the action. Steps matter since clinical scores and protocols have
thresholds. Once the terms are chosen a model is linear in its target, so
that one factorisation serves any number of policies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from polar_core.data import Floats, Ints
from polar_core.storage import storable

_KNOT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_ROUNDS = 6
_STEP = 2.0
_STEP_BINS = 1024
_STEPS_PER_ROUND = 96
_PARENTS = 16
_SHORTLIST = 112
_ROWS_PER_TERM = 12
_MIN_SUPPORT = 15
_FALSE_POSITIVE_RATE = 5e-4


@storable
@dataclass(frozen=True)
class Terms:
    """p terms. Each is hinge(x[inputs[0]]) * hinge(x[inputs[1]]) * (column `action` of an action table)."""

    inputs: Ints
    """Shape (p, 2); -1 is the constant 1."""
    knots: Floats
    """Shape (p, 2)."""
    signs: Floats
    """Shape (p, 2): the factor is max(0, sign * (x - knot)), x - knot for sign 0, and x >= knot for sign 2."""
    action: Ints
    """Shape (p,). Column 0 of the action table is the constant 1."""

    def history_part(self, x: Floats) -> Floats:
        """The terms without their action factor, (n, p)."""
        columns = np.concatenate([x.T, np.ones((1, len(x)))], dtype=np.float32)
        product = _hinges(columns, self.inputs[:, 0], self.knots[:, 0], self.signs[:, 0])
        paired = self.inputs[:, 1] >= 0
        product[paired] *= _hinges(columns, self.inputs[paired, 1], self.knots[paired, 1], self.signs[paired, 1])
        return product.T

    def bent_inputs(self) -> Ints:
        """The inputs that enter otherwise than as a straight line of their own, most important first."""
        straight = (self.inputs[:, 1] < 0) & (self.signs[:, 0] == 0) & (self.action == 0)
        return np.array([i for i in dict.fromkeys(self.inputs[~straight].ravel().tolist()) if i >= 0], dtype=int)


def with_constant(action_table: Floats) -> Floats:
    """An action table as `Terms` expects it."""
    return np.column_stack([np.ones(len(action_table)), action_table]).astype(np.float32)


def _hinges(columns: Floats, inputs: Ints, knots: Floats, signs: Floats) -> Floats:
    values = columns[inputs]
    values -= knots[:, None]
    values *= np.where(signs == 0, 1, signs).astype(np.float32)[:, None]
    steps = values[signs == _STEP] >= 0
    np.maximum(values, np.where(signs == 0, -np.inf, 0).astype(np.float32)[:, None], out=values)
    values[signs == _STEP] = steps
    return values


def _dictionary(x: Floats) -> tuple[Ints, Floats, Floats]:
    """Input, knot and sign of each factor on offer: the constant, a line per input, then outward-facing hinges."""
    factors = [(-1, 0.0, 0.0)] + [(j, mean, 0.0) for j, mean in enumerate(x.mean(axis=0))]
    ordered = np.sort(x[:: max(1, len(x) // 2000)].T, axis=1)
    for j, column in enumerate(ordered):
        knots = {column[int(level * (len(column) - 1))]: level for level in _KNOT_QUANTILES}
        factors += [
            (j, knot, -1.0 if level < 0.5 else 1.0) for knot, level in knots.items() if column[0] < knot < column[-1]
        ]
    inputs, knots_, signs = zip(*factors, strict=True)
    return np.array(inputs), np.array(knots_, dtype=np.float32), np.array(signs, dtype=np.float32)


class _StepFinder:
    """Looks for jumps in residuals along each input in [0, 1]: they are where the running sum turns."""

    def __init__(self, columns: Floats) -> None:
        self.bins = (np.clip(columns, 0, 1) * (_STEP_BINS - 1)).astype(np.int16)
        self.below = below = self._running_sums(None)
        self.sizes = below * (1 - below / columns.shape[1])
        self.sizes[self.sizes < _MIN_SUPPORT] = np.inf

    def _running_sums(self, values: Floats | None) -> Floats:
        sums = [np.bincount(bins, values, _STEP_BINS) for bins in self.bins]
        return np.cumsum(np.reshape(sums, (-1, _STEP_BINS)), axis=1, dtype=np.float64)

    def best(self, residuals: Floats) -> tuple[Ints, Floats]:
        """The inputs and knots of the most promising steps, for residuals (T, n) of unit variance."""
        sums = np.array([self._running_sums(row) for row in residuals.astype(np.float64)])
        # A jump is a corner in the running sum, which stands out from the chord over its neighbourhood.
        score = np.square(sums).sum(axis=0) / self.sizes
        for reach in (4, 32):
            chord = (np.roll(sums, reach, axis=2) + np.roll(sums, -reach, axis=2)) / 2
            rows = np.roll(self.below, -reach, axis=1) - np.roll(self.below, reach, axis=1)
            corner = 4 * np.square(sums - chord).sum(axis=0) / np.where(rows >= _MIN_SUPPORT, rows, np.inf)
            score = np.maximum(score, np.where(np.isfinite(self.sizes), corner, 0))
        score[np.diff(self.below, axis=1, prepend=0) == 0] = 0
        score[score < maximum_filter1d(score, 9, axis=1)] = 0
        order = np.argsort(-score, axis=None)[:_STEPS_PER_ROUND]
        inputs, bins = np.unravel_index(order[score.ravel()[order] > 0], score.shape)
        return inputs, ((bins + 1) / (_STEP_BINS - 1)).astype(np.float32)


def select_terms(
    x: Floats,
    action_columns: Floats,
    targets: Floats,
    *,
    all_lines: bool = True,
    max_added: int = 100,
    controls: Floats | None = None,
) -> Terms:
    """Choose terms that explain `targets` (n, T) from `x` (n, d) and `action_columns` (n, r), whose first is all 1.

    Every action column is a term from the start, and with `all_lines` so is every input. Each round scores all
    products of a promising term with one more factor against the residuals, then adds from the best of them, one at a
    time, while the gain is more than chance would give. `controls` (n, q) are adjusted for, and are no terms.
    """
    n, n_actions = action_columns.shape
    inputs, knots, signs = _dictionary(x)
    columns = np.concatenate([x.T, np.ones((1, n))], dtype=np.float32)
    smooth = _hinges(columns, inputs, knots, signs)
    squares, step_finder = np.square(smooth), _StepFinder(columns[:-1])
    factors = list(smooth)
    actions = np.ascontiguousarray(action_columns.T, dtype=np.float32)
    targets = (targets - targets.mean(axis=0)).astype(np.float32)

    def evaluate(triples: Ints) -> Floats:
        return np.array([factors[i] * factors[j] * actions[r] for i, j, r in triples]).reshape(len(triples), n)

    chosen = [(0, 0, r) for r in range(n_actions)]
    if all_lines:
        chosen += [(j + 1, 0, 0) for j in range(x.shape[1])]
    n_fixed, limit = len(chosen), min(len(chosen) + max_added, n // _ROWS_PER_TERM)
    n_controls = 0 if controls is None else controls.shape[1]
    design = evaluate(np.array(chosen))
    if controls is not None:
        design = np.concatenate([controls.T, design], dtype=np.float32)
    gram = (design @ design.T).astype(np.float64)
    for _ in range(_ROUNDS):
        if len(chosen) >= limit:
            break
        factor = cho_factor(gram + np.diag(1e-4 * np.diag(gram) + 1e-6), check_finite=False)
        weights = cho_solve(factor, design @ targets, check_finite=False)
        residuals = targets.T - weights.T.astype(np.float32) @ design
        noise = np.square(residuals).sum(axis=1) / (n - len(chosen))
        varies = noise > 1e-7 * targets.var(axis=0) + 1e-20
        if not varies.any():
            break
        residuals = residuals[varies] / np.sqrt(noise[varies, None])

        strength = np.square(weights[:, varies] / np.sqrt(noise[varies])).sum(axis=1) * np.diag(gram)
        strength = strength[n_controls:]
        parents = chosen[:n_actions] + [chosen[i] for i in _open_parents(chosen, strength, n_fixed)]
        shortlist = _shortlist(np.array(parents), evaluate(np.array(parents)), smooth, squares, residuals, chosen)
        step_inputs, step_knots = step_finder.best(residuals)
        step_signs = np.full(len(step_inputs), _STEP, dtype=np.float32)
        shortlist = np.concatenate([shortlist, np.outer(len(factors) + np.arange(len(step_inputs)), [1, 0, 0])])
        factors += list(_hinges(columns, step_inputs, step_knots, step_signs))
        inputs, knots, signs = np.r_[inputs, step_inputs], np.r_[knots, step_knots], np.r_[signs, step_signs]
        candidates = evaluate(shortlist)
        cross, own = (design @ candidates.T).astype(np.float64), (candidates @ candidates.T).astype(np.float64)
        # A term that rests on a handful of rows would extrapolate wildly.
        energy = np.square(candidates)
        supported = np.diag(own) ** 2 > _MIN_SUPPORT * np.einsum("ij,ij->i", energy, energy)
        added = _forward(
            own - cross.T @ cho_solve(factor, cross, check_finite=False),
            (candidates @ residuals.T).astype(np.float64),
            floor=np.where(supported, 3e-3 * np.diag(own), np.inf),
            most=limit - len(chosen),
        )
        if not added:
            break
        chosen += [tuple(triple) for triple in shortlist[added].tolist()]
        design = np.concatenate([design, candidates[added]])
        gram = np.block([[gram, cross[:, added]], [cross[:, added].T, own[np.ix_(added, added)]]])
    triples = np.array(chosen)
    pairs = triples[:, :2]
    return Terms(inputs[pairs], knots[pairs], signs[pairs], triples[:, 2])


def _open_parents(chosen: list[tuple[int, int, int]], strength: Floats, n_fixed: int) -> list[int]:
    """The strongest terms with room for another factor: half from those that selection added."""
    ranked = [i for i in np.argsort(-strength).tolist() if chosen[i][0] and not chosen[i][1]]
    added = [i for i in ranked if i >= n_fixed][: _PARENTS // 2 if len(ranked) > _PARENTS else None]
    return added + [i for i in ranked if i not in added][: _PARENTS - len(added)]


def _shortlist(
    parents: Ints,
    values: Floats,
    factors: Floats,
    squares: Floats,
    residuals: Floats,
    chosen: list[tuple[int, int, int]],
) -> Ints:
    """The products of a parent and a factor that correlate best with the residuals, as (factor, factor, action)."""
    n_parents, n = values.shape
    stacked = np.concatenate([(residuals[:, None] * values).reshape(-1, n), np.square(values)]) @ factors.T
    matches, overlap = stacked[:-n_parents].reshape(len(residuals), n_parents, -1), stacked[-n_parents:]
    energy = np.square(values) @ squares.T
    beyond_parent = energy - overlap**2 / (energy[:, :1] + 1e-12)
    score = np.square(matches).sum(axis=0) / (np.maximum(beyond_parent, 0.01 * energy) + 1e-12)
    order = np.argsort(-score, axis=None)[: 4 * _SHORTLIST]
    triples: dict[tuple[int, int, int], None] = {}
    known = set(chosen)
    for parent, factor in zip(*np.unravel_index(order, score.shape), strict=True):
        first, _, action = parents[parent].tolist()
        triple = (max(first, int(factor)), min(first, int(factor)), action)
        if triple not in known:
            triples[triple] = None
    return np.array(list(triples)[:_SHORTLIST], dtype=int).reshape(-1, 3)


def _forward(gram: Floats, matches: Floats, *, floor: Floats, most: int) -> list[int]:
    """Forward selection on a Gram matrix, for targets of unit noise. Candidates with less than `floor` left are out."""
    threshold = chdtri(matches.shape[1], _FALSE_POSITIVE_RATE)
    added: list[int] = []
    while len(added) < most and len(gram):
        left = np.diag(gram)
        gain = np.where(left > floor, np.square(matches).sum(axis=1) / np.maximum(left, 1e-30), 0)
        best = int(gain.argmax())
        if gain[best] < threshold:
            break
        added.append(best)
        share = gram[:, best] / gram[best, best]
        matches = matches - np.outer(share, matches[best])
        gram = gram - np.outer(share, gram[best])
    return added
