"""All stages' decisions as one table, for the networks, which serve every stage."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polar_core.baselines.bases import standard_rewards
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories


@dataclass(frozen=True)
class Decisions:
    """One entry for each decision that was taken, stage after stage."""

    stages: Ints
    trajectories: Ints
    actions: Ints
    rewards: Floats
    """The `standard_rewards`."""
    observed: Bools
    continues: Bools
    successors: Ints
    """The place of the same trajectory's next decision. It means nothing unless that `continues`."""

    @classmethod
    def of(cls, data: Trajectories) -> "Decisions":
        def by_stage(rows_at: Callable[[int], Bools]) -> Bools:
            return np.array([rows_at(stage) for stage in range(data.n_stages)])

        at_risk = by_stage(data.at_risk)
        stages, trajectories = np.nonzero(at_risk)
        places = at_risk.cumsum().reshape(at_risk.shape) - 1
        return cls(
            stages,
            trajectories,
            actions=data.actions[trajectories, stages].astype(np.int64),
            rewards=standard_rewards(data)[trajectories, stages],
            observed=by_stage(data.observed)[at_risk],
            continues=by_stage(data.continues)[at_risk],
            successors=places[(stages + 1) % data.n_stages, trajectories],
        )


def for_each_decision(data: Trajectories, encode: Callable[[Histories], NDArray[Any]]) -> NDArray[Any]:
    """What `encode` makes of each stage's histories, in the order of `Decisions`."""
    return np.concatenate([encode(data.histories(stage).take(data.at_risk(stage))) for stage in range(data.n_stages)])
