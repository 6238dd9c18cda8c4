"""`polar_anchored`: POLAR's advantages, applied to the clinicians' choices as far as other patients can confirm."""

from dataclasses import dataclass, field, replace

import numpy as np

from polar_core.anchored.critic import UsualCareCritic, fit_critic
from polar_core.anchored.held_out import HeldOut
from polar_core.anchored.policy import AnchoredPolicy, Grounds
from polar_core.anchored.tilt import Tilt, nearness_of
from polar_core.blinding import blinded
from polar_core.caching import cached_per_data
from polar_core.data import Bools, Floats, Trajectories
from polar_core.dynamics.habit import fit_habit
from polar_core.polar.learner import Polar
from polar_core.polar.selection import means_and_errors

__all__ = ["Anchored"]

# A strength is a tilt's slope times the spread of the advantages. These five were tuned on benchmarks/anchored.py.
_STRENGTHS = 0.2 * 1.5 ** np.arange(9)
_CAP = 3.0
_THRESHOLD = 0.25  # times the model's uncertainty of a typical decision
_STANDARD_ERRORS = 2.0
_LEAST_EFFECTIVE_SHARE = 0.5
# More effective patients than this are not asked for, since they already give a risk of 10% within one point.
_AMPLE_PATIENTS = 5000

_PATH = ((0.25, _CAP), (0.8, _CAP), (3.0, _CAP), (12.0, 10.0))
"""The strength and the cap of the points that the report draws between usual care and POLAR."""


@dataclass(frozen=True)
class Anchored:
    """It shares the dynamics, the bases and the folds of `polar`."""

    polar: Polar = field(default_factory=Polar)

    def fit(self, data: Trajectories, *, seed: int) -> AnchoredPolicy:
        """Of the tilts that leave enough effective patients, the one whose held-out gain has the best lower limit.

        Changing nothing is among them, with a limit of exactly 0.
        """
        critic, policy = _fit_to_all(data, self.polar, seed)
        held_out = self._held_out(data, policy.grounds, seed)
        if not held_out or not critic.spread > 0:
            return policy
        best_limit = 0.0
        for strength in _STRENGTHS:
            tilt = _tilt(critic, strength, _CAP)
            scores = np.zeros(len(data))
            weights = np.ones(len(data))
            for rows, fold in held_out:
                scores[rows], weights[rows] = fold.scores_and_weights(tilt, policy.nearness)
            if _effective_patients(weights) < min(_LEAST_EFFECTIVE_SHARE * len(data), _AMPLE_PATIENTS):
                break  # a stronger tilt leaves fewer still
            (gain,), (error,) = means_and_errors(scores[None], data)
            if gain - _STANDARD_ERRORS * error > best_limit:
                best_limit = gain - _STANDARD_ERRORS * error
                policy = replace(policy, tilt=tilt)
        return policy

    def path(self, data: Trajectories, *, seed: int) -> list[AnchoredPolicy]:
        """The same policy at a few fixed strengths, from near usual care to near POLAR."""
        critic, policy = _fit_to_all(data, self.polar, seed)
        return [replace(policy, tilt=_tilt(critic, strength, cap)) for strength, cap in _PATH]

    def _held_out(self, data: Trajectories, grounds: Grounds, seed: int) -> list[tuple[Bools, HeldOut]]:
        """For each of POLAR's folds, its rows, and what a critic that was fitted to the others says of them."""
        validation = self.polar.cross_validation(data, seed=seed)
        c = self.polar.pessimism(data, seed=seed)
        clinicians = fit_habit(data)
        # Choosing among tilts needs fewer rollouts than the final critic does.
        settings = self.polar.settings.model_copy(update={"n_histories": (self.polar.settings.n_histories + 1) // 2})
        folds = []
        for number, fit in enumerate(validation.fits):
            rows = np.asarray(validation.folds == number)
            critic = fit_critic(fit, data.take(~rows), clinicians, settings, c=c, seed=seed)
            theirs = replace(grounds, critic=critic.pessimistic)
            folds.append((rows, HeldOut(data.take(rows), critic, theirs, clinicians)))
        return folds


@cached_per_data
def _fit_to_all(data: Trajectories, polar: Polar, seed: int) -> tuple[UsualCareCritic, AnchoredPolicy]:
    """The critic, and its policy before any tilt."""
    fit = polar.fit_grid(data, seed=seed)
    critic = fit_critic(fit, data, fit_habit(data), polar.settings, c=polar.pessimism(data, seed=seed), seed=seed)
    grounds = Grounds(critic.pessimistic, fit_habit(blinded(data)), data.adjust_only)
    return critic, AnchoredPolicy(grounds, Tilt(), tuple(map(nearness_of, data.action_coordinates)))


def _tilt(critic: UsualCareCritic, strength: float, cap: float) -> Tilt:
    if not critic.spread > 0:
        return Tilt()
    return Tilt(float(strength / critic.spread), _THRESHOLD * critic.uncertainty, cap)


def _effective_patients(weights: Floats) -> float:
    return float(weights.sum() ** 2 / max(np.square(weights).sum(), 1e-300))
