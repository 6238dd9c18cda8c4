"""The methods that POLAR is compared with, behind one function. Their policies predict with NumPy alone."""

from collections.abc import Sequence

from polar_core.baselines.ddqn import fit_ddqn
from polar_core.baselines.dtr import fit_dtr_q, fit_dtrreg
from polar_core.baselines.milo import fit_milo
from polar_core.baselines.mopo import fit_mopo
from polar_core.baselines.policies import always, uniform
from polar_core.data import Policy, Trajectories

__all__ = ["BASELINES", "fit_baseline"]

BASELINES = ("dtr_q", "dtrreg", "ddqn", "mopo", "milo", "uniform", "no_treatment", "imitation")
NEED_BEHAVIOUR = frozenset({"dtrreg", "milo", "imitation"})


def fit_baseline(
    name: str,
    data: Trajectories,
    *,
    seed: int,
    behaviour: Policy | None = None,
    no_treatment: Sequence[int] | None = None,
) -> Policy:
    """Fit one of `BASELINES` to data that are scaled to [0, 1] and hold no NaN. The policy is storable.

    `behaviour` is the fitted behaviour policy of these data; the methods that need one fit it when it is left out.
    `no_treatment` is the index of the action that does nothing, for each stage; by default the first.
    """
    if name not in BASELINES:
        raise ValueError(f"expected one of {', '.join(BASELINES)}, got {name!r}")
    if name == "uniform":
        return uniform(data.n_actions)
    if name == "no_treatment":
        return always([0] * data.n_stages if no_treatment is None else no_treatment, data.n_actions)
    if len(data) == 0:
        raise ValueError(f"{name} needs at least one trajectory")
    if name == "dtr_q":
        return fit_dtr_q(data)
    if name == "ddqn":
        return fit_ddqn(data, seed=seed)
    if name == "mopo":
        return fit_mopo(data, seed=seed)
    if behaviour is None:
        from polar_core.behaviour import fit_behaviour

        behaviour = fit_behaviour(data, seed=seed)
    if name == "dtrreg":
        return fit_dtrreg(data, behaviour)
    if name == "milo":
        return fit_milo(data, behaviour, seed=seed)
    return behaviour
