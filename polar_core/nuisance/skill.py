"""The clinicians' skill that the models have not learned yet.

Clinicians tend to choose what suits the patient. Where the models miss part of the reason, they overrate every other
action, and so every policy that overrules a choice. With b the behaviour model and f the plain frequencies:

    preference(h, a) = log(b(a | h) / f(a)), less its mean over the clinicians' choices at h
    worth            = the slope of the outcome on the preference for the action taken
    late             = 2 (the log likelihood of b - that of a model with a quarter as many patients), for each decision

`late` is the variance of the preference that the last three quarters of the patients taught. Without them, each
overruled decision would have been overrated by worth * late.
"""

from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.least_squares import ridge

__all__ = ["Skill", "frequencies_of", "log_likelihood"]

_PENALTY = 1.0
"""As much as one row, which serves a preference that hardly varies."""


class Skill(NamedTuple):
    """At the m decisions of one stage."""

    preference: Floats
    """Shape (m,): for the action taken."""
    mean_preference: Floats
    """Shape (m,): what was taken from it."""
    late: float

    @classmethod
    def of(cls, behaviour: Floats, small: Floats, scored: Bools, actions: Ints, weights: Floats | None) -> "Skill":
        """`small` has the probabilities of the `scored` rows, by a model that was fitted to the others."""
        frequencies = frequencies_of(actions, behaviour.shape[1], weights)
        preferences = np.log(behaviour.clip(1e-6) / frequencies)
        mean = (behaviour * preferences).sum(axis=1)
        decisions = actions[scored], None if weights is None else weights[scored]
        # A small model that does worse than plain frequencies has only learned nothing.
        earlier = max(log_likelihood(small, *decisions), log_likelihood(frequencies[scored], *decisions))
        late = 2 * max(log_likelihood(behaviour[scored], *decisions) - earlier, 0)
        return cls(preferences[np.arange(len(actions)), actions] - mean, mean, late)

    def overrating(self, target: Floats, known: Bools, adjusters: Floats) -> float:
        """worth * late, in the unit of the `target`. `adjusters` (m, d) hold the action, and the patient's outlook."""
        if not self.late or not known.any():
            return 0.0
        design = np.column_stack([self.preference, self.mean_preference, adjusters])[known].astype(np.float64)
        worth = ridge(design - design.mean(axis=0), target[known] - target[known].mean(), _PENALTY)[0]
        return float(worth * self.late)


def frequencies_of(actions: Ints, n_actions: int, weights: Floats | None) -> Floats:
    """Shape (m, A): a behaviour model that ignores the history."""
    counts = np.bincount(actions, weights, n_actions) + 0.5
    return np.tile(counts / counts.sum(), (len(actions), 1)).astype(np.float32)


def log_likelihood(probabilities: Floats, actions: Ints, weights: Floats | None) -> float:
    """The mean over the decisions."""
    return float(np.average(np.log(probabilities[np.arange(len(actions)), actions].clip(1e-6)), weights=weights))
