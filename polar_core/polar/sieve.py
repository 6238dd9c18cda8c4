"""The default basis: linear splines of the history, and the products of them that the critic's targets call for."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from polar_core.caching import asked_once
from polar_core.data import Floats, Histories
from polar_core.dynamics.repeats import RepeatedStates
from polar_core.features import RecentHistory, Source
from polar_core.nuisance.term_search import select_terms
from polar_core.storage import storable
from polar_core.terms import CONSTANT, Terms

_MAX_TERMS = 90
_MAX_TARGETS = 5
_NEGLIGIBLE = 2e-3  # of the targets' variance


@storable
@dataclass(frozen=True)
class ChosenBasis:
    """The paper's Upsilon, with its own terms at each stage. The first is the constant."""

    inputs: RecentHistory
    terms: tuple[Terms, ...]
    states: tuple[RepeatedStates | None, ...]
    """For each stage, the states that have an indicator of their own."""

    @asked_once
    def __call__(self, histories: Histories) -> Floats:
        """Shape (n, L)."""
        return sieve_features(self.inputs(histories), self.terms[histories.stage], self.states[histories.stage])

    def sources(self, histories: Histories) -> list[tuple[Source, ...]]:
        """For each column at the stage of `histories`, all that it depends on."""
        stage, of_input = histories.stage, [*self.inputs.sources(histories), ()]
        latest = tuple(Source(stage, j) for j in range(histories.states[stage].shape[1]))
        products = [tuple(dict.fromkeys(of_input[i] + of_input[j])) for i, j in self.terms[stage].inputs]
        return products + [latest] * len(self.states[stage] or ())


def sieve_features(x: Floats, terms: Terms, states: RepeatedStates | None) -> Floats:
    features = terms.history_part(x)
    return features if states is None else np.hstack([features, states(x)[:, None] == np.arange(len(states))])


def choose_terms(x: Floats, targets: Floats) -> Terms:
    """Terms for many alike `targets` (T, n), from their leading principal components."""
    centred = targets - targets.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred.astype(np.float64) @ centred.T)
    if not x.size or variances[-1] <= 1e-12 * np.square(targets, dtype=np.float64).sum():
        return CONSTANT
    leading = np.flatnonzero(variances > _NEGLIGIBLE * variances.sum())[-_MAX_TARGETS:]
    components = centred.T @ axes[:, leading]
    return select_terms(x, np.ones((len(x), 1)), components, all_lines=False, max_added=_MAX_TERMS, smooth=_NEGLIGIBLE)


def projector(features: Floats, ridge: float) -> Floats:
    """Shape (n, L): values at the rows to coefficients. `ridge` shrinks each as a hundredth of a row would."""
    precise = features.astype(np.float64)
    gram = precise.T @ precise
    penalty = (
        0.01 * ridge * np.maximum(precise.var(axis=0), 1e-3 * (np.arange(len(gram)) > 0)) + 1e-6 * np.diag(gram) + 1e-9
    )
    inverse = cho_solve(cho_factor(gram + np.diag(penalty), check_finite=False), np.eye(len(gram)), check_finite=False)
    return (precise @ inverse).astype(np.float32)
