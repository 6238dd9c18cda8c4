"""The default basis: linear splines of the history, and the products of them that the critic's targets call for."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from polar_core.blinding import HiddenColumns, blinded_histories
from polar_core.caching import asked_once
from polar_core.data import Floats, Histories, Ints
from polar_core.dynamics.repeats import RepeatedStates
from polar_core.features import HistoryPart, RecentHistory
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.term_search import select_terms
from polar_core.storage import storable
from polar_core.terms import CONSTANT, Terms

_MAX_TERMS = 90  # limits the cost
_NEGLIGIBLE = 2e-3  # of the targets' variance


@storable
@dataclass(frozen=True)
class ChosenBasis:
    """The paper's Upsilon, with its own terms at each stage. The first is the constant."""

    inputs: RecentHistory
    terms: tuple[Terms, ...]
    states: tuple[RepeatedStates | None, ...]
    """For each stage, the states that have an indicator of their own."""
    hidden: HiddenColumns | None = None
    """The columns of each state that it does not see."""

    @asked_once
    def __call__(self, histories: Histories) -> Floats:
        """Shape (n, L)."""
        x = self.inputs(blinded_histories(histories, self.hidden))
        features = self.terms[histories.stage].history_part(x)
        states = self.states[histories.stage]
        return features if states is None else np.hstack([features, states(x)[:, None] == np.arange(len(states))])

    def sources(self, histories: Histories) -> list[tuple[HistoryPart, ...]]:
        """For each column at the stage of `histories`, all that it depends on."""
        stage = histories.stage
        of_input = [*self.inputs.sources(histories), ()]
        latest = tuple(HistoryPart(stage, j) for j in range(histories.states[stage].shape[1]))
        products = [tuple(dict.fromkeys(of_input[i] + of_input[j])) for i, j in self.terms[stage].inputs]
        return products + [latest] * len(self.states[stage] or ())


@dataclass(frozen=True)
class Design:
    """A basis at m histories. Indicators of states are held as each history's state number, which saves much work."""

    features: Floats
    """Shape (m, L)."""
    state_numbers: Ints | None = None
    n_states: int = 0

    @classmethod
    def of(cls, x: Floats, terms: Terms, states: RepeatedStates | None) -> "Design":
        return cls(terms.history_part(x)) if states is None else cls(terms.history_part(x), states(x), len(states))

    def values(self, coefficients: Floats) -> Floats:
        """Coefficients (..., L + M) to values (..., m)."""
        flat = coefficients.reshape(-1, coefficients.shape[-1])
        n_features = self.features.shape[1]
        values = flat[:, :n_features] @ self.features.T
        if self.state_numbers is not None:
            values += np.pad(flat[:, n_features:], [(0, 0), (0, 1)])[:, self.state_numbers]
        return values.reshape(*coefficients.shape[:-1], len(self.features))


def ridge_penalties(features: Floats, gram: Floats, ridge: float) -> Floats:
    """`ridge` shrinks each coefficient as a hundredth of a row would. A trace of the diagonal allows for rounding."""
    variances = np.maximum(features.var(axis=0), 1e-3)
    variances[0] = 0  # the constant is free
    return 0.01 * ridge * variances + 1e-6 * np.diag(gram) + 1e-9


class Projection:
    """Least squares on a design.

    The indicators of states take only what the other features leave, so that those serve any state that has none.
    """

    def __init__(self, design: Design, weights: Floats, ridge: float) -> None:
        self.design = design
        features = design.features.astype(np.float64)
        gram = gram_matrix(features, weights)
        factor = RidgeFactor(gram, ridge_penalties(features, gram, ridge))
        self._onto_features = ((features * weights[:, None]) @ factor.inverse()).astype(np.float32)
        self._state_means = None
        if (numbers := design.state_numbers) is not None:
            shares = (weights / np.bincount(numbers, weights)[numbers]).astype(np.float32)
            shape = (design.n_states + 1, len(numbers))
            self._state_means = csr_array((shares, (numbers, np.arange(len(numbers)))), shape=shape)[:-1]

    def __call__(self, values: Floats) -> Floats:
        """Values (..., m) to coefficients (..., L + M)."""
        flat = values.reshape(-1, values.shape[-1])
        coefficients = flat @ self._onto_features
        if self._state_means is not None:
            residuals = flat - coefficients @ self.design.features.T
            coefficients = np.hstack([coefficients, (self._state_means @ residuals.T).T])
        return coefficients.reshape(*values.shape[:-1], -1)


def choose_terms(x: Floats, targets: Floats, n_components: int) -> Terms:
    """Terms for many alike `targets` (T, n), from their leading principal components."""
    centred = targets - targets.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(gram_matrix(centred.T, precise=True))
    if not x.size or variances[-1] <= 1e-12 * np.square(targets, dtype=np.float64).sum():
        return CONSTANT
    leading = np.flatnonzero(variances > _NEGLIGIBLE * variances.sum())[-n_components:]
    components = centred.T @ axes[:, leading]
    return select_terms(x, np.ones((len(x), 1)), components, all_linear=False, max_added=_MAX_TERMS, smooth=_NEGLIGIBLE)
