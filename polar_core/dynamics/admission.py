"""Which blocks of candidate terms join the additive GP: those whose log evidence exceeds their complexity penalty."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polar_core.candidate_terms import Term
from polar_core.data import Floats, Ints
from polar_core.dynamics.evidence import WEIGHTS, log_evidence
from polar_core.least_squares import RidgeFactor, RidgePath

MIN_PENALTY = 1.5
"""The log evidence that is asked of a block whose inputs are known to matter. Tuned in worlds A to D."""


class Block(NamedTuple):
    """Terms that are admitted together, and then form a family."""

    terms: tuple[Term, ...]
    penalty: float
    """The log evidence that it must gain: the log of the number of its rivals."""
    screening_score: float = np.inf
    """A quick guess of its log evidence."""


def admit(
    blocks: Sequence[Block], places: Sequence[Ints], information: Floats, scores: Floats
) -> Iterator[tuple[int, Floats]]:
    """The number of each block that is worth its penalty, best first, with its starting weights.

    `places` are each block's rows of `information` and `scores`: F'F and F'y / sigma of the candidates, less what the
    present model explains.
    """
    waiting = list(range(len(blocks)))
    taken = np.zeros(len(scores), dtype=bool)
    while waiting:
        offers = {}
        for index in waiting:
            rows = places[index]
            if not taken[rows].any():
                evidence, weights = _best_weights(information[np.ix_(rows, rows)], scores[rows])
                profit = evidence - max(blocks[index].penalty, MIN_PENALTY)
                if profit > 0:
                    offers[index] = (profit, weights)
        if not offers:
            return
        best = max(offers, key=lambda index: offers[index][0])
        weights = offers[best][1]
        yield best, weights

        waiting = [index for index in offers if index != best]
        rows = places[best]
        taken[rows] = True
        overlap = RidgeFactor(information[np.ix_(rows, rows)], 1 / weights).solve(information[rows]).T
        scores = scores - overlap @ scores[rows]
        information = information - overlap @ information[rows]


def _best_weights(information: Floats, scores: Floats) -> tuple[float, Floats]:
    """The log evidence of one block, with its weights: all alike, or one term ahead of the others."""
    path = RidgePath(information)
    alike = log_evidence(path.eigenvalues, path.rotated(scores)).sum(axis=0)
    single = log_evidence(np.diag(information).clip(0), scores) - np.log(len(scores))
    weights = np.full(len(scores), WEIGHTS[alike.argmax()])
    if single.max() <= alike.max():
        return alike.max(), weights
    term, weight = np.unravel_index(single.argmax(), single.shape)
    weights /= 10
    weights[term] = WEIGHTS[weight]
    return single.max(), weights
