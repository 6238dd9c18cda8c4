"""One policy from raw trajectories, with all that it needs to be applied to new patients."""

from dataclasses import dataclass, replace

import numpy as np

from polar_core.blinding import blinded, blinded_histories
from polar_core.caching import cached_per_data
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.dynamics import Dynamics
from polar_core.nuisance.behaviour import fit_behaviour
from polar_core.nuisance.support import SupportModel, fit_support
from polar_core.polar.learner import Polar
from polar_core.polar.policy import HistoryBasis
from polar_core.polar.selection import AgainstUsualCare
from polar_core.protocols import AnyPolicy, Learner, ModifiedPolicy, Policy, ask, through
from polar_core.scaling import Scaling
from polar_core.settings import ScalingKind
from polar_core.storage import storable

__all__ = ["FittedPolicy", "fit_policy", "polar_behind"]

# Wide margins, so that new patients of the same hospital are almost never flagged.
_RANGE_MARGIN = 0.25
_DISTANCE_MARGIN = 1.5
_FAMILIAR_WINDOW = 3  # limits the cost


@storable
@dataclass(frozen=True)
class FamiliarRegion:
    """Where one stage's training histories lie: a box for single features, an ellipsoid for their combinations."""

    low: Floats
    high: Floats
    centre: Floats
    whitening: Floats
    radius: float

    @classmethod
    def fit(cls, x: Floats) -> "FamiliarRegion":
        x = x if len(x) else np.full((1, x.shape[1]), 0.5)
        centre = x.mean(axis=0)
        covariance = (x - centre).T @ (x - centre) / len(x)
        shrinkage = (0.02 + x.shape[1] / len(x)) * np.maximum(np.diag(covariance), 0.01)
        variances, axes = np.linalg.eigh(covariance + np.diag(shrinkage))
        whitening = axes / np.sqrt(variances)
        radius = _DISTANCE_MARGIN * np.quantile(np.linalg.norm((x - centre) @ whitening, axis=1), 0.99)
        low, high = np.quantile(x, [0.001, 0.999], axis=0) if x.size else (centre, centre)
        return cls(low - _RANGE_MARGIN, high + _RANGE_MARGIN, centre, whitening.astype(np.float32), float(radius))

    def excludes(self, x: Floats) -> Bools:
        distance = np.linalg.norm((x - self.centre) @ self.whitening, axis=1)
        return (distance > self.radius) | ((x < self.low) | (x > self.high)).any(axis=1)


@storable
@dataclass(frozen=True)
class FittedPolicy:
    """Any learner's policy on raw histories, in which NaN is unknown."""

    c: float | None
    """None for a method that does not rest on POLAR, as are `dynamics`."""
    scaling: Scaling
    policy: AnyPolicy
    dynamics: Dynamics | None
    familiar: tuple[FamiliarRegion, ...]
    seen: SupportModel | None = None
    window: int | None = None
    """How many of the latest states `familiar` looks at. None: all."""
    clinicians: Policy | None = None
    """For a modified policy, the fitted clinicians. They propose an action where none is given."""
    unscaled: bool = False
    """Whether `policy` takes raw histories, as a clinical rule does."""
    hidden: tuple[tuple[int, ...], ...] | None = None
    """The training data's `adjust_only`."""
    against_usual_care: AgainstUsualCare | None = None
    """How POLAR fared in its cross-validation. None for other methods, and with too few patients."""

    @property
    def on_raw(self) -> AnyPolicy:
        """The policy, or the modified policy, for raw histories."""
        return self.policy if self.unscaled else through(self.scaling.histories, self.policy)

    def probabilities(self, histories: Histories, proposed: Ints | None = None) -> Floats:
        """Shape (n, A). A modified policy starts from each row's `proposed` action, which is negative for none."""
        answer = ask(self.on_raw, histories).astype(np.float64)
        if self.clinicians is not None:
            proposals = self.clinicians.probabilities(self._visible(histories)).astype(np.float64)
            if proposed is not None:
                given = proposed >= 0
                proposals[given] = np.eye(proposals.shape[1])[proposed[given]]
            answer = np.einsum("np,npa->na", proposals, answer)
        return answer / answer.sum(axis=1, keepdims=True)

    def uncertainty(self, histories: Histories) -> Floats | None:
        """Gamma for every action, (n, A). None without dynamics."""
        if self.dynamics is None:
            return None
        return self.dynamics.uncertainty(self.scaling.histories(histories))

    def unsupported(self, histories: Histories) -> Bools | None:
        """The actions that such patients (almost) never got, (n, A). None for a policy of release 0.1."""
        if self.seen is None:
            return None
        return self.seen.unsupported(self._visible(histories))

    def unfamiliar(self, histories: Histories) -> Bools:
        """Which histories lie far from all that the policy was fitted to, (n,)."""
        states = _unclipped(self.scaling, histories, self.window, self.hidden)
        return self.familiar[histories.stage].excludes(states)

    def _visible(self, histories: Histories) -> Histories:
        return blinded_histories(self.scaling.histories(histories), self.hidden)


def fit_policy(
    data: Trajectories, learner: Learner, *, seed: int = 0, scaling: ScalingKind = "robust", unscaled: bool = False
) -> FittedPolicy:
    """Scale raw `data` and fit `learner`, which gets the raw data if it is `unscaled`.

    POLAR gives the policy its c and its dynamics. So does a learner that holds a `Polar` as its attribute `polar`.
    """
    polar = polar_behind(learner)
    if polar:
        HistoryBasis.for_data(data, polar.settings)  # refuses what is too large, before any work
    fitted_scaling, scaled = _scaled(data, scaling)
    policy = learner.fit(data if unscaled else scaled, seed=seed)

    familiar = []
    for stage in range(data.n_stages):
        histories = data.histories(stage).take(data.at_risk(stage))
        familiar.append(FamiliarRegion.fit(_unclipped(fitted_scaling, histories, _FAMILIAR_WINDOW, data.adjust_only)))
    return FittedPolicy(
        c=polar.pessimism(scaled, seed=seed) if polar else None,
        scaling=fitted_scaling,
        policy=policy,
        dynamics=replace(polar.fit_grid(scaled, seed=seed).dynamics, recorded=None) if polar else None,
        familiar=tuple(familiar),
        seen=fit_support(blinded(scaled), seed=seed),
        window=_FAMILIAR_WINDOW,
        clinicians=fit_behaviour(blinded(scaled), seed=seed) if isinstance(policy, ModifiedPolicy) else None,
        unscaled=unscaled,
        hidden=data.adjust_only,
        against_usual_care=learner.against_usual_care(scaled, seed=seed) if isinstance(learner, Polar) else None,
    )


@cached_per_data
def _scaled(data: Trajectories, kind: ScalingKind) -> tuple[Scaling, Trajectories]:
    """Always the same objects, so that several policies from one table share their fits."""
    scaling = Scaling.fit(data, kind)
    return scaling, scaling.apply(data)


def polar_behind(learner: Learner) -> Polar | None:
    """The POLAR that a learner is, or rests on."""
    return learner if isinstance(learner, Polar) else getattr(learner, "polar", None)


def _unclipped(
    scaling: Scaling, histories: Histories, window: int | None, hidden: tuple[tuple[int, ...], ...] | None
) -> Floats:
    """The latest states side by side, scaled but not held to [0, 1]."""
    states = tuple(stage.unclipped(state) for stage, state in zip(scaling.stages, histories.states, strict=False))
    visible = blinded_histories(replace(histories, states=states), hidden).states
    return np.hstack(visible[-(window or 0) :])
