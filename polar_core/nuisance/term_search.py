"""Finding the curves, thresholds and interactions that a regression needs, by forward selection.

The search follows Friedman's multivariate adaptive regression splines (1991), with steps as well, since clinical
scores and protocols have thresholds. Once the terms are chosen a model is linear in its target, so one factorisation
serves any number of policies.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri

from polar_core.candidate_terms import ONE, CandidateTerms, Term, as_terms
from polar_core.data import Floats, Ints
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.term_screening import MIN_SUPPORT, finders, linear_factors
from polar_core.terms import Terms, input_columns

_PARENTS = 12
"""Terms whose products are scored in a round. It limits cost."""
_ROWS_PER_TERM = 12
"""With fewer, a regression follows noise."""
_FALSE_POSITIVE_RATE = 5e-4
"""Of one candidate. Among the thousands that are screened, a few then enter by chance, which costs little."""
_LEAST_NEW = 3e-3
"""The share of a candidate's squares that the chosen terms must leave unexplained, above single precision's error."""


def select_terms(
    x: Floats,
    action_columns: Floats,
    targets: Floats,
    *,
    all_linear: bool = True,
    max_added: int = 80,
    rounds: int = 6,
    smooth: float = 0.0,
    patients: Ints | None = None,
) -> Terms:
    """Choose terms that explain `targets` (n, T) from `x` (n, d) and `action_columns` (n, r), whose first is all 1.

    Every action column is a term from the start, and with `all_linear` so is every input. Each round shortlists
    products and steps that match the residuals, then adds them one at a time while they gain more than chance would.

    `smooth` is for targets of one unit and with little noise, such as a model's predictions. Each then counts by its
    size, the search ends once this share of their variance is left, and it tries all pairs of inputs too.

    With `patients` (n,), rows of one patient count only as far as they are new evidence for a term.
    """
    n, n_actions = action_columns.shape
    candidates = CandidateTerms(input_columns(x), np.ascontiguousarray(action_columns.T, dtype=np.float32))
    linear = linear_factors(candidates.columns)
    chosen = [Term(ONE, ONE, action) for action in range(n_actions)]
    chosen += map(Term, linear if all_linear else [])
    n_fixed = len(chosen)
    limit = n_fixed + min(max_added, (n - n_fixed) // _ROWS_PER_TERM)
    if n_fixed >= limit:
        return as_terms(chosen)

    spread = np.sqrt(targets.var(axis=0).mean()) if smooth else targets.std(axis=0)
    spread = np.where(np.ptp(targets, axis=0) > 0, spread, np.inf)
    targets = ((targets - targets.mean(axis=0)) / spread).astype(np.float32)
    has_repeats = patients is not None and len(np.unique(patients)) < n
    design = np.empty((limit, n), dtype=np.float32)
    design[:n_fixed] = candidates.values(chosen)
    gram = gram_matrix(design[:n_fixed].T)
    screens = None
    for _ in range(rounds):
        # 1. Fit the terms so far.
        current = design[: len(chosen)]
        factor = RidgeFactor(gram, 1e-4 * np.diag(gram) + 1e-6)
        coefficients = factor.solve(current @ targets)
        residuals = targets.T - coefficients.T.astype(np.float32) @ current
        noise = np.square(residuals).sum(axis=1) / (n - len(chosen))
        if smooth:
            noise = np.full_like(noise, noise.mean())
        varies = noise > max(smooth, 1e-7)
        if not varies.any():
            break
        residuals = residuals[varies] / np.sqrt(noise[varies, None])
        strength = np.square(coefficients[:, varies] / np.sqrt(noise[varies])).sum(axis=1) * np.diag(gram)

        # 2. Shortlist the products and steps that match the residuals.
        screens = screens or finders(candidates, linear, residuals, strength[n_actions:n_fixed])
        products, steps = screens
        parents = [*range(n_actions), *_open_parents(chosen, strength, n_fixed)]
        scores = products.scores(current[parents], residuals)
        shortlist = products.best([chosen[place] for place in parents], scores, set(chosen)) + steps.best(residuals)
        if smooth:
            shortlist = [term for term in dict.fromkeys(shortlist + products.pairs(residuals)) if term not in chosen]

        # 3. Add them one at a time, each by what it explains beside all that were chosen before it.
        values = candidates.values(shortlist)
        cross = (current @ values.T).astype(np.float64)
        among = gram_matrix(values.T)
        projection = factor.solve(cross)
        design_effects: Floats = np.ones(len(values))
        if patients is not None and has_repeats:
            design_effects = _design_effects(values - projection.T.astype(np.float32) @ current, residuals, patients)
        fourth_powers = np.array([squares @ squares for squares in map(np.square, values)])
        is_supported = np.diag(among) ** 2 > MIN_SUPPORT * fourth_powers
        added = _forward(
            among - cross.T @ projection,
            (values @ residuals.T).astype(np.float64),
            design_effects=design_effects,
            floor=np.where(is_supported, _LEAST_NEW * np.diag(among), np.inf),
            most=limit - len(chosen),
        )
        design[len(chosen) : len(chosen) + len(added)] = values[added]
        chosen += [shortlist[place] for place in added]
        if not added or len(chosen) == limit:
            break
        gram = np.block([[gram, cross[:, added]], [cross[:, added].T, among[np.ix_(added, added)]]])
    return as_terms(chosen)


def _open_parents(chosen: list[Term], strength: Floats, n_fixed: int) -> list[int]:
    """The places of the strongest terms with room for another factor: half from those that selection added."""
    ranked = [i for i in np.argsort(-strength).tolist() if chosen[i].first != ONE and chosen[i].second == ONE]
    added = [i for i in ranked if i >= n_fixed][: _PARENTS // 2 if len(ranked) > _PARENTS else None]
    return added + [i for i in ranked if i not in added][: _PARENTS - len(added)]


def _design_effects(values: Floats, residuals: Floats, patients: Ints) -> Floats:
    """For each candidate, the variance of its score with patients as the unit, over that with rows; at least 1."""
    membership = csr_array((np.ones(len(patients), dtype=np.float32), (patients, np.arange(len(patients)))))
    by_patient = np.zeros(len(values))
    by_row = np.zeros(len(values))
    for of_target in residuals:
        scores = values * of_target
        by_patient += np.square(membership @ scores.T).sum(axis=0)
        by_row += np.square(scores).sum(axis=1)
    return np.maximum(by_patient / (by_row + 1e-30), 1)


def _forward(gram: Floats, moments: Floats, *, design_effects: Floats, floor: Floats, most: int) -> list[int]:
    """Forward selection on a Gram matrix, for targets of unit noise. Candidates with less than `floor` left are out."""
    threshold = chdtri(moments.shape[1], _FALSE_POSITIVE_RATE)
    added: list[int] = []
    while len(added) < most and len(gram):
        left = np.diag(gram)
        gain = np.where(left > floor, np.square(moments).sum(axis=1) / np.maximum(left * design_effects, 1e-30), 0)
        best = int(gain.argmax())
        if gain[best] < threshold:
            break
        added.append(best)
        share = gram[:, best] / gram[best, best]
        moments = moments - np.outer(share, moments[best])
        gram = gram - np.outer(share, gram[best])
    return added
