"""The methods that POLAR is compared with, as learners. Their policies predict with NumPy alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from polar_core.baselines.boosted import fit_boosted_q
from polar_core.baselines.dtr import fit_dtr_q, fit_dtrreg
from polar_core.baselines.milo import fit_milo
from polar_core.baselines.policies import always, uniform
from polar_core.blinding import Blinded, blinded, hides_columns
from polar_core.data import Trajectories
from polar_core.nuisance.behaviour import fit_behaviour
from polar_core.nuisance.support import WithinSupport, fit_support
from polar_core.protocols import Policy
from polar_core.threads import one_thread

__all__ = ["BASELINES", "Baseline", "fit_baseline"]


@dataclass(frozen=True)
class Baseline:
    """The learner called `name` among `BASELINES`."""

    name: str
    behaviour: Policy | None = None
    """The fitted behaviour policy of the training data. The methods that need one fit it when it is left out."""
    no_treatment: Sequence[int] | None = None
    """The index of the action that does nothing, for each stage; by default the first."""
    within_support: bool = True
    """Whether a learned policy keeps to the actions that such patients got."""

    def __post_init__(self) -> None:
        if self.name not in BASELINES:
            raise ValueError(f"expected one of {', '.join(BASELINES)}, got {self.name!r}")

    def fit(self, data: Trajectories, *, seed: int) -> Policy:
        if self.name == "uniform":
            return uniform(data.n_actions)
        if self.name == "no_treatment":
            actions = [0] * data.n_stages if self.no_treatment is None else self.no_treatment
            return always(actions, data.action_coordinates)
        if not data.observed(0).any():
            raise ValueError(f"{self.name} needs at least one trajectory with a known reward")
        policy = self._learn(data, seed)
        return Blinded(policy, data.adjust_only or ()) if hides_columns(data) else policy

    def _learn(self, data: Trajectories, seed: int) -> Policy:
        visible = blinded(data)

        def behaviour() -> Policy:
            if self.name == "imitation" and hides_columns(data):  # it decides, where the others only adjust
                return fit_behaviour(visible, seed=seed)
            return self.behaviour or fit_behaviour(data, seed=seed)

        learn = _LEARNED[self.name]
        support = fit_support(visible, seed=seed) if self.within_support else None
        if support is None or not support.bars_any:
            return learn(data, seed, behaviour)
        # Earlier decisions must not count on a later action that the policy will not take.
        allowed = tuple(support.open_actions(visible.histories(stage)) for stage in range(data.n_stages))
        return WithinSupport(learn(replace(data, allowed=allowed), seed, behaviour), support)


def _fit_ddqn(data: Trajectories, seed: int) -> Policy:
    from polar_core.baselines.ddqn import fit_ddqn  # it imports torch, which takes seconds

    with one_thread():
        return fit_ddqn(data, seed=seed)


def _fit_mopo(data: Trajectories, seed: int) -> Policy:
    from polar_core.baselines.mopo import fit_mopo  # likewise

    with one_thread():
        return fit_mopo(data, seed=seed)


# Each gets the data, the seed, and a function that gives the behaviour policy.
_LEARNED: dict[str, Callable[[Trajectories, int, Callable[[], Policy]], Policy]] = {
    "dtr_q": lambda data, seed, behaviour: fit_dtr_q(data),
    "dtrreg": lambda data, seed, behaviour: fit_dtrreg(data, behaviour()),
    "boosted_q": lambda data, seed, behaviour: fit_boosted_q(data, seed=seed),
    "ddqn": lambda data, seed, behaviour: _fit_ddqn(data, seed),
    "mopo": lambda data, seed, behaviour: _fit_mopo(data, seed),
    "milo": lambda data, seed, behaviour: fit_milo(data, behaviour(), seed=seed),
    "imitation": lambda data, seed, behaviour: behaviour(),
}
BASELINES = (*_LEARNED, "uniform", "no_treatment")


def fit_baseline(
    name: str,
    data: Trajectories,
    *,
    seed: int,
    behaviour: Policy | None = None,
    no_treatment: Sequence[int] | None = None,
    within_support: bool = True,
) -> Policy:
    """Fit one of `BASELINES` to data that are scaled to [0, 1] and hold no NaN. The policy is storable."""
    return Baseline(name, behaviour, no_treatment, within_support).fit(data, seed=seed)
