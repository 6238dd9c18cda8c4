"""Rules of treatment whose border the behaviour model sees only blurred.

Where a complex rule spares some patients from an action, a fitted model ranks most of them lowest, but mixes the rest
with patients who do get the action. Those exceptions would pass for overlap. So rank the n patients by their fitted
chance of the action, and let N(t) count those who got it among the first t:

    1. The empty run is e = max over t of  t - sqrt(n) N(t). It has to be too long for chance.
    2. A border is a t from e to 4 e, if the action is no longer scarce among the next t patients. Take the most
       abrupt: where N(t) is least likely, were the action half as common before t as among those.
    3. That must be unlikely. N(t) must also be at most half of what the logistic trend of the later patients gives,
       beyond chance, or the choice is only steep. Then take it that the rule spares all but some of the first t, and
       that those get the action as often as the next t do. Their share is

           eligible = N(t) / (N(2 t) - N(t))

A chance that falls smoothly has no abrupt border. Where the model sees a rule sharply, t is the empty run, and nobody
in it is eligible.
"""

import numpy as np
from scipy.special import bdtr, ndtri, pdtr

from polar_core.data import Bools, Floats, Ints
from polar_core.nuisance.support import SCARCE_BELOW, action_sets

__all__ = ["eligible_shares"]

# These are judgements, settled on the development worlds of benchmarks/verdicts.py and on the catheter study.
_LEAST_MISSING = 9.0
"""So many in the empty run would have got the action, at its rate among all patients."""
_BORDERS = np.geomspace(1, 4, 9)
"""In lengths of the empty run."""
_LEVEL = 0.05


def eligible_shares(behaviour: Floats, never: Bools, actions: Ints, coordinates: Floats, counted: Bools) -> Floats:
    """Shape (m, A): the share of such patients whom no rule seems to spare from the action. Mostly it is 1.

    Args:
        behaviour: Shape (m, A): the clinicians' probabilities, each from a model that has not seen its row.
        never: Shape (m, A): what `support.py` has found. Those patients are ranked first.
        actions: Shape (m,): those taken.
        coordinates: Of the A actions.
        counted: Shape (m,): the decisions that are independent of each other.
    """
    eligible = np.ones(behaviour.shape, dtype=np.float32)
    taken = np.bincount(actions, minlength=len(coordinates)) > 0
    if taken.sum() < 2:
        return eligible
    for members in action_sets(coordinates, taken):
        chances = behaviour[:, members].sum(axis=1) - never[:, members].all(axis=1)
        order = np.argsort(chances[counted])
        ranked = chances[counted][order]
        border, share = _border(ranked, members[actions[counted][order]])
        if border:
            inside = np.ix_(chances <= ranked[border - 1], members)
            eligible[inside] = np.minimum(eligible[inside], share)
    return eligible


def _border(ranked: Floats, got: Bools) -> tuple[int, float]:
    """t and the eligible share, from the chances in rising order, and whether each patient got the action."""
    n = len(got)
    ranks = np.arange(n + 1)
    # Patients with equal chances have no order, so they share what they got.
    ends = np.concatenate([[0], np.flatnonzero(np.diff(ranked)) + 1, [n]])
    counts = np.interp(ranks, ends, np.append(0, got.cumsum())[ends])

    empty_run = (ranks - np.sqrt(n) * counts).max()
    if empty_run < np.sqrt(n) / 2 or empty_run * got.mean() < _LEAST_MISSING:
        return 0, 1.0
    borders = (empty_run * _BORDERS).astype(int)
    before = counts[borders.clip(max=n)]
    after = counts[(2 * borders).clip(max=n)] - before
    is_border = (2 * borders <= n) & (after >= SCARCE_BELOW * got.mean() * borders)
    chance = np.where(is_border, bdtr(before.round(), (before + after).round().astype(int), 1 / 3), 1)
    best = chance.argmin()
    if chance[best] >= _LEVEL:
        return 0, 1.0
    expected = _expected_by_trend(got, borders[best])
    if before[best] > expected / 2 or pdtr(before[best].round(), expected) >= _LEVEL / 2:
        return 0, 1.0
    return borders[best], before[best] / after[best]


def _expected_by_trend(got: Bools, border: int) -> float:
    """How many before the border would get the action, by a logistic regression on the normal scores of the ranks."""
    from sklearn.linear_model import LogisticRegression

    if got[border:].all():
        return border
    scores = ndtri((np.arange(len(got)) + 0.5) / len(got))[:, None]
    trend = LogisticRegression().fit(scores[border:], got[border:])
    return float(trend.predict_proba(scores[:border])[:, 1].sum())
