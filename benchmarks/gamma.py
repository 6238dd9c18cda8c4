"""Whether Gamma is the uncertainty about the mean reward: how it falls with n, and how often it bounds the error.

python -m benchmarks.gamma
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.worlds.learning import WORLDS
from benchmarks.worlds.learning_model import Case, LearningWorld
from polar_core.data import Floats
from polar_core.dynamics import fit_dynamics
from polar_core.scaling import Scaling
from polar_core.settings import PolarSettings
from polar_core.threads import one_thread

SIZES = (500, 2000, 8000)


def measure(world: LearningWorld, n: int, seed: int) -> dict[str, float]:
    """At the last decision of new patients, where no next state counts.

    The clinicians here never take the last action, nor its top dose.
    """
    last = world.levels[-1] - 1

    def habit(case: Case) -> Floats:
        return world.habit(case) - 1e3 * ((case.b if len(world.levels) > 1 else case.a) == last)

    own = replace(world, habit=habit) if last > 1 else world
    raw, new = own.sample(n, seed), own.sample(1000, seed + 10**5)
    scaling, rows = Scaling.fit(raw), np.arange(len(new))
    dynamics = fit_dynamics(scaling.apply(raw), PolarSettings(), seed=seed)
    histories = scaling.histories(new.histories(new.n_stages - 1))
    prediction = dynamics.mean(histories, dynamics.all_actions(histories), states=False)
    errors = np.abs(prediction.rewards - world.expected_rewards(new.histories(new.n_stages - 1)))
    bounded = errors <= 1.96 * prediction.uncertainty * dynamics.noise_scale
    found = {"Gamma": prediction.uncertainty[rows, new.actions[:, -1]], "bounded": bounded[rows, new.actions[:, -1]]}
    if last > 1:
        found |= {"Gamma, never taken": prediction.uncertainty[:, -1], "bounded, never taken": bounded[:, -1]}
    return {name: float(values.mean()) for name, values in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", default=["A3", "C3"], choices=[name for name in WORLDS if name < "D"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    with one_thread("sklearn", "torch"):
        cells = [(name, n, seed) for name in options.worlds for n in SIZES for seed in range(100, 100 + options.seeds)]
        rows = [{"world": name, "n": n, **measure(WORLDS[name], n, seed)} for name, n, seed in cells]
    print(pd.DataFrame(rows).groupby(["world", "n"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
