"""Finding the curves, thresholds and interactions that a regression needs, by forward selection.

The search follows Friedman's multivariate adaptive regression splines (1991), with steps as well, since clinical
scores and protocols have thresholds. Once the terms are chosen a model is linear in its target, so one factorisation
serves any number of policies.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import maximum_filter1d
from scipy.special import chdtri

from polar_core.data import Floats, Ints
from polar_core.terms import LINE, STEP, Terms, factor_values, input_columns

Triple = tuple[int, int, int]
"""Two factors of a `_Dictionary`, the larger index first, and an action column. Index 0 is the constant in each."""

_KNOT_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_SAMPLE = 1500  # rows that suffice to place knots and to size candidates
_ACTIVE_INPUTS = 36
_PARENTS = 12
_PRODUCTS_PER_ROUND = 72
_STEPS_PER_ROUND = 48
_STEP_BINS = 1024
_ROWS_PER_TERM = 12
_MIN_SUPPORT = 15
_FALSE_POSITIVE_RATE = 5e-4


class _Dictionary:
    """The factors on offer: the constant, a line per input, then outward-facing hinges and steps as they are found."""

    def __init__(self, columns: Floats) -> None:
        self.columns = columns
        self.factors = [(-1, 0.0, LINE)] + [
            (j, mean, LINE) for j, mean in enumerate(columns[:-1].mean(axis=1).tolist())
        ]
        self.values = list(self._evaluate(self.factors))

    def add(self, factors: list[tuple[int, float, float]]) -> Ints:
        self.factors += factors
        self.values += list(self._evaluate(factors))
        return np.arange(len(self.factors) - len(factors), len(self.factors))

    def add_hinges(self, inputs: Ints) -> Ints:
        hinges = []
        for j, ordered in zip(inputs.tolist(), np.sort(self.columns[inputs][:, _sample(self.columns)]), strict=True):
            knots = {float(ordered[int(level * (len(ordered) - 1))]): level for level in _KNOT_QUANTILES}
            inner = [(knot, level) for knot, level in knots.items() if ordered[0] < knot < ordered[-1]]
            hinges += [(j, knot, -1.0 if level < 0.5 else 1.0) for knot, level in inner]
        return self.add(hinges)

    def products(self, triples: list[Triple], actions: Floats) -> Floats:
        result = np.empty((len(triples), actions.shape[1]), dtype=np.float32)
        for row, (first, second, action) in zip(result, triples, strict=True):
            np.multiply(self.values[first], actions[action], out=row)
            if second:
                row *= self.values[second]
        return result

    def terms(self, triples: list[Triple]) -> Terms:
        table, indices = np.array(self.factors), np.array(triples)
        inputs, knots, shapes = table[indices[:, :2]].transpose(2, 0, 1)
        return Terms(inputs.astype(int), knots.copy(), shapes.copy(), indices[:, 2])

    def _evaluate(self, factors: list[tuple[int, float, float]]) -> Floats:
        inputs, knots, shapes = np.reshape(factors, (-1, 3)).T
        return factor_values(self.columns, inputs.astype(int), knots, shapes)


def _sample(rows: Floats) -> slice:
    return slice(None, None, max(1, rows.shape[1] // _SAMPLE))


class _StepFinder:
    """Looks for jumps in residuals along inputs in [0, 1]. A jump is a corner in the residuals' running sum."""

    _REACHES = (4, 32)

    def __init__(self, columns: Floats, inputs: Ints) -> None:
        self.inputs, self.bins = inputs, (np.clip(columns[inputs], 0, 1) * (_STEP_BINS - 1)).astype(np.intp)
        below = self._running_sums(None)
        sizes = below * (1 - below / columns.shape[1])
        usable = (sizes >= _MIN_SUPPORT) & (np.diff(below, axis=1, prepend=0) > 0)
        nearby = [np.roll(below, -reach, axis=1) - np.roll(below, reach, axis=1) for reach in self._REACHES]
        self.precisions = [usable / np.maximum(sizes, 1)]
        self.precisions += [4 * (usable & (rows >= _MIN_SUPPORT)) / np.maximum(rows, 1) for rows in nearby]

    def _running_sums(self, values: Floats | None) -> Floats:
        sums = [np.bincount(bins, values, _STEP_BINS) for bins in self.bins]
        return np.cumsum(np.reshape(sums, (-1, _STEP_BINS)), axis=1, dtype=np.float32)

    def best(self, residuals: Floats) -> list[tuple[int, float, float]]:
        """The most promising steps, for residuals (T, n) of unit variance."""
        sums = np.array([self._running_sums(row) for row in residuals.astype(np.float64)])
        chords = [(np.roll(sums, reach, axis=2) + np.roll(sums, -reach, axis=2)) / 2 for reach in self._REACHES]
        score = np.max(
            [np.square(sums - c).sum(axis=0) * p for c, p in zip([0, *chords], self.precisions, strict=True)], axis=0
        )
        peaks = np.flatnonzero((score > 1) & (score >= maximum_filter1d(score, 9, axis=1)))
        rows, bins = np.divmod(peaks[np.argsort(-score.ravel()[peaks])[:_STEPS_PER_ROUND]], _STEP_BINS)
        return [
            (j, (edge + 1) / (_STEP_BINS - 1), STEP)
            for j, edge in zip(self.inputs[rows].tolist(), bins.tolist(), strict=True)
        ]


class _ProductFinder:
    """Scores every product of a parent term and one more factor against the residuals."""

    def __init__(self, dictionary: _Dictionary, factors: Ints) -> None:
        self.factors = factors
        self.values = np.array([dictionary.values[i] for i in factors])
        self.sampled = self.values[:, _sample(self.values)].copy()

    def scores(self, parents: Floats, residuals: Floats) -> Floats:
        """Shape (parents, factors), for factors whose first is the constant."""
        matches = (residuals[:, None] * parents).reshape(-1, parents.shape[1]) @ self.values.T
        weights = np.square(parents[:, _sample(parents)])
        overlap, energy = weights @ self.sampled.T, weights @ np.square(self.sampled).T
        beyond_parent = np.maximum(energy - overlap**2 / (energy[:, :1] + 1e-12), 0.01 * energy)
        fit = np.square(matches).reshape(len(residuals), len(parents), -1).sum(axis=0)
        return np.where(beyond_parent > 0, fit / (beyond_parent + 1e-12), 0) * weights.shape[1] / parents.shape[1]

    def pairs(self, dictionary: _Dictionary, residuals: Floats) -> list[Triple]:
        """The best lines, and the best products of two inputs' factors even if neither matters alone."""
        n_inputs = len(dictionary.columns) - 1
        lines = self.values[1 : n_inputs + 1]
        lines = lines / (np.linalg.norm(lines, axis=1, keepdims=True) + 1e-9)
        best = np.argsort(-np.square(lines @ residuals.T).sum(axis=1))[:_STEPS_PER_ROUND]
        worst = residuals[np.square(residuals).sum(axis=1).argmax()]
        scores = np.triu(np.abs((lines * worst) @ lines.T), 1)
        owners, triples = (
            np.array([dictionary.factors[i][0] for i in self.factors]),
            [(j + 1, 0, 0) for j in best.tolist()],
        )
        for i, j in zip(*np.unravel_index(np.argsort(-scores, axis=None)[:2], scores.shape), strict=True):
            first, second = self.factors[owners == i].tolist(), self.factors[owners == j].tolist()
            triples += [(max(a, b), min(a, b), 0) for a in first for b in second]
        return triples

    def best(self, parents: list[Triple], scores: Floats, known: set[Triple]) -> list[Triple]:
        rows, columns = np.unravel_index(np.argsort(-scores, axis=None)[: 3 * _PRODUCTS_PER_ROUND], scores.shape)
        pairs = zip((parents[row] for row in rows), self.factors[columns].tolist(), strict=True)
        triples = dict.fromkeys((max(first, new), min(first, new), action) for (first, _, action), new in pairs)
        return [triple for triple in triples if triple not in known][:_PRODUCTS_PER_ROUND]


def select_terms(
    x: Floats,
    action_columns: Floats,
    targets: Floats,
    *,
    all_lines: bool = True,
    max_added: int = 80,
    rounds: int = 6,
    smooth: float = 0.0,
    patients: Ints | None = None,
) -> Terms:
    """Choose terms that explain `targets` (n, T) from `x` (n, d) and `action_columns` (n, r), whose first is all 1.

    Every action column is a term from the start, and with `all_lines` so is every input. Each round shortlists
    products and steps that match the residuals, then adds them one at a time while they gain more than chance would.

    `smooth` is for targets of one unit and with little noise, such as a model's predictions. Each then counts by its
    size, the search ends once this share of their variance is left, and it tries all pairs of inputs too.

    With `patients` (n,), rows of one patient count only as far as they are new evidence for a term.
    """
    (n, n_inputs), n_actions = x.shape, action_columns.shape[1]
    dictionary, actions = _Dictionary(input_columns(x)), np.ascontiguousarray(action_columns.T, dtype=np.float32)
    spread = np.sqrt(targets.var(axis=0).mean()) if smooth else targets.std(axis=0)
    targets = ((targets - targets.mean(axis=0)) / np.where(np.ptp(targets, axis=0) > 0, spread, np.inf)).astype(
        np.float32
    )
    chosen = [(0, 0, r) for r in range(n_actions)] + [(j + 1, 0, 0) for j in range(n_inputs * all_lines)]
    n_fixed = len(chosen)
    limit = n_fixed + min(max_added, (n - n_fixed) // _ROWS_PER_TERM)
    if n_fixed >= limit:
        return dictionary.terms(chosen)
    design = np.empty((limit, n), dtype=np.float32)
    design[:n_fixed] = dictionary.products(chosen, actions)
    gram = (design[:n_fixed] @ design[:n_fixed].T).astype(np.float64)
    finders = None
    for _ in range(rounds):
        current = design[: len(chosen)]
        factor = cho_factor(gram + np.diag(1e-4 * np.diag(gram) + 1e-6), check_finite=False)
        weights = cho_solve(factor, current @ targets, check_finite=False)
        residuals = targets.T - weights.T.astype(np.float32) @ current
        noise = np.square(residuals).sum(axis=1) / (n - len(chosen))
        noise = np.full_like(noise, noise.mean()) if smooth else noise
        varies = noise > max(smooth, 1e-7)
        if not varies.any():
            break
        residuals = residuals[varies] / np.sqrt(noise[varies, None])
        strength = np.square(weights[:, varies] / np.sqrt(noise[varies])).sum(axis=1) * np.diag(gram)
        finders = finders or _finders(dictionary, actions, residuals, strength[n_actions:n_fixed])
        products, steps = finders

        rows = [*range(n_actions), *_open_parents(chosen, strength, n_fixed)]
        shortlist = products.best([chosen[i] for i in rows], products.scores(current[rows], residuals), set(chosen))
        shortlist += [(i, 0, 0) for i in dictionary.add(steps.best(residuals)).tolist()]
        if smooth:
            shortlist = [t for t in dict.fromkeys(shortlist + products.pairs(dictionary, residuals)) if t not in chosen]
        candidates = dictionary.products(shortlist, actions)
        cross, own = (current @ candidates.T).astype(np.float64), (candidates @ candidates.T).astype(np.float64)
        # A term that rests on a handful of rows would extrapolate wildly.
        fourth_powers = np.array([energy @ energy for energy in map(np.square, candidates)])
        overlap = cho_solve(factor, cross, check_finite=False)
        repetition: Floats = np.ones(len(candidates))
        if patients is not None and len(np.unique(patients)) < n:
            repetition = _design_effects(candidates - overlap.T.astype(np.float32) @ current, residuals, patients)
        added = _forward(
            own - cross.T @ overlap,
            (candidates @ residuals.T).astype(np.float64),
            repetition=repetition,
            floor=np.where(np.diag(own) ** 2 > _MIN_SUPPORT * fourth_powers, 3e-3 * np.diag(own), np.inf),
            most=limit - len(chosen),
        )
        design[len(chosen) : len(chosen) + len(added)] = candidates[added]
        chosen += [shortlist[i] for i in added]
        if not added or len(chosen) == limit:
            break
        gram = np.block([[gram, cross[:, added]], [cross[:, added].T, own[np.ix_(added, added)]]])
    return dictionary.terms(chosen)


def _finders(
    dictionary: _Dictionary, actions: Floats, residuals: Floats, line_strength: Floats
) -> tuple[_ProductFinder, _StepFinder]:
    """Any input may enter a product as a line. Hinges and steps are sought only along the most promising ones."""
    lines = np.arange(len(dictionary.columns))
    active = lines[:-1]
    if len(active) > _ACTIVE_INPUTS:
        bends = np.square(np.array(dictionary.values[1:]))
        bends -= bends.mean(axis=1, keepdims=True)
        promise = np.square(bends @ residuals.T).sum(axis=1) / (np.einsum("ij,ij->i", bends, bends) + 1e-12)
        promise += _ProductFinder(dictionary, lines).scores(actions, residuals)[:, 1:].max(axis=0)
        active = np.argsort(-(promise + (line_strength if len(line_strength) else 0)))[:_ACTIVE_INPUTS]
    factors = np.concatenate([lines, dictionary.add_hinges(active)])
    return _ProductFinder(dictionary, factors), _StepFinder(dictionary.columns, active)


def _open_parents(chosen: list[Triple], strength: Floats, n_fixed: int) -> list[int]:
    """The strongest terms with room for another factor: half from those that selection added."""
    ranked = [i for i in np.argsort(-strength).tolist() if chosen[i][0] and not chosen[i][1]]
    added = [i for i in ranked if i >= n_fixed][: _PARENTS // 2 if len(ranked) > _PARENTS else None]
    return added + [i for i in ranked if i not in added][: _PARENTS - len(added)]


def _design_effects(candidates: Floats, residuals: Floats, patients: Ints) -> Floats:
    """For each candidate, the variance of its score with patients as the unit, over that with rows; at least 1."""
    order = np.argsort(patients, kind="stable")
    scores, firsts = (candidates[:, None] * residuals)[..., order], np.unique(patients[order], return_index=True)[1]
    by_patient = np.square(np.add.reduceat(scores, firsts, axis=2)).sum(axis=(1, 2))
    return np.maximum(by_patient / (np.square(scores).sum(axis=(1, 2)) + 1e-30), 1)


def _forward(gram: Floats, matches: Floats, *, repetition: Floats, floor: Floats, most: int) -> list[int]:
    """Forward selection on a Gram matrix, for targets of unit noise. Candidates with less than `floor` left are out."""
    threshold = chdtri(matches.shape[1], _FALSE_POSITIVE_RATE)
    added: list[int] = []
    while len(added) < most and len(gram):
        left = np.diag(gram)
        gain = np.where(left > floor, np.square(matches).sum(axis=1) / np.maximum(left * repetition, 1e-30), 0)
        best = int(gain.argmax())
        if gain[best] < threshold:
            break
        added.append(best)
        share = gram[:, best] / gram[best, best]
        matches = matches - np.outer(share, matches[best])
        gram = gram - np.outer(share, gram[best])
    return added
