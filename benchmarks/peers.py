"""d3rlpy's discrete CQL and BCQ beside POLAR: the true share of the attainable gain in the kept-back worlds.

python -m benchmarks.peers

d3rlpy is no dependency of ours, and pins gymnasium: install it in an environment of its own. Each peer gets, for each
world and size, the setting and the number of steps that are truly best on a tuning seed. No user could tune so well.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.worlds.icu_sepsis import IcuSepsis
from benchmarks.worlds.learning import WORLDS
from polar_core.baselines.bases import standard_rewards
from polar_core.data import Floats, Histories, Trajectories
from polar_core.polar.learner import Polar
from polar_core.protocols import Policy, through
from polar_core.scaling import Scaling
from polar_core.threads import one_thread

CELLS = (("A3", 1000), ("A3", 8133), ("B3", 4000), ("C3", 5000), ("ICU-Sepsis", 8133))
GRID = {
    "cql": [{"alpha": alpha} for alpha in (0.01, 0.1, 1.0)],
    "bcq": [{"action_flexibility": flexibility} for flexibility in (0.03, 0.3)],
}
STEPS = (150, 400, 800, 1500)
BATCH, HIDDEN, LEARNING_RATE, WEIGHT_DECAY, TARGET_PERIOD = 256, [64, 64], 2e-3, 1e-3, 25
TUNING_SEED = 99
OURS = {"polar_cv": Polar()}


def observations(histories: Histories, coordinates: tuple[Floats, ...]) -> Floats:
    """The latest state, the last doses, all doses so far, and the stage: all that these worlds remember."""
    doses = np.zeros((histories.stage + 1, len(histories), coordinates[0].shape[1]))
    for k in range(histories.stage):
        doses[k + 1] = coordinates[k][histories.actions[:, k]] / coordinates[k].max()
    stage = np.tile(np.arange(len(coordinates)) == histories.stage, (len(histories), 1))
    return np.hstack([4 * histories.states[-1] - 2, doses[-1], doses.sum(axis=0), stage], dtype=np.float32)


@dataclass(frozen=True)
class PeerPolicy:
    algorithm: Any
    coordinates: tuple[Floats, ...]

    def probabilities(self, histories: Histories) -> Floats:
        return np.eye(len(self.coordinates[0]))[self.algorithm.predict(observations(histories, self.coordinates))]


def train(name: str, setting: dict[str, float], data: Trajectories, seed: int) -> Iterator[tuple[int, Policy]]:
    """The policy after each of `STEPS`. Batches are drawn here, since d3rlpy's own sampler takes most of its time."""
    import d3rlpy

    d3rlpy.seed(seed)
    stages, rng = range(data.n_stages), np.random.default_rng(seed)
    seen = np.array([observations(data.histories(k), data.action_coordinates) for k in stages])
    rewards, ends = standard_rewards(data).T, ~np.array([data.continues(k) for k in stages])
    known = np.argwhere([data.observed(k) for k in stages])
    algorithm = {"cql": d3rlpy.algos.DiscreteCQLConfig, "bcq": d3rlpy.algos.DiscreteBCQConfig}[name](
        batch_size=BATCH,
        gamma=1.0,
        learning_rate=LEARNING_RATE,
        optim_factory=d3rlpy.optimizers.AdamFactory(weight_decay=WEIGHT_DECAY),
        encoder_factory=d3rlpy.models.VectorEncoderFactory(HIDDEN),
        target_update_interval=TARGET_PERIOD,
        **setting,
    ).create()
    algorithm.create_impl(seen.shape[2:], data.n_actions[0])
    for step in range(1, STEPS[-1] + 1):
        k, rows = known[rng.integers(len(known), size=BATCH)].T
        action, reward, end = (part[k, rows, None].astype(np.float32) for part in (data.actions.T, rewards, ends))
        batch = d3rlpy.dataset.TransitionMiniBatch(
            observations=seen[k, rows],
            actions=action,
            rewards=reward,
            next_observations=seen[np.minimum(k + 1, stages[-1]), rows],
            next_actions=action,  # these algorithms do not use it
            terminals=end,
            intervals=np.ones_like(end),
            transitions=[],
        )
        if not step % TARGET_PERIOD or step == 1:
            algorithm.impl.modules.optim.optim.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / (STEPS[-1] + 1))
        algorithm.update(batch)
        if step in STEPS:
            yield step, PeerPolicy(algorithm, data.action_coordinates)


class Trial:
    """One sample of a world, and the true share that a policy learned from it wins."""

    def __init__(self, world: Any, n: int, seed: int) -> None:
        raw = world.sample(n, seed)
        self.world, self.scaling = world, Scaling.fit(raw)
        self.data = self.scaling.apply(raw)

    def share(self, policy: Policy) -> float:
        return self.world.gain(through(self.scaling.histories, policy), 3000)[0] / self.world.attainable_gain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=[*GRID, *OURS], default=[*GRID, *OURS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    given = parser.parse_args()
    for label, n in CELLS:
        world = WORLDS.get(label) or IcuSepsis()
        tuning, trials = Trial(world, n, TUNING_SEED), {seed: Trial(world, n, seed) for seed in given.seeds}
        for name in given.methods:
            start, chosen = time.process_time(), ""
            if name in OURS:
                shares = [trial.share(OURS[name].fit(trial.data, seed=seed)) for seed, trial in trials.items()]
            else:
                tried = [
                    (tuning.share(policy), steps, setting)
                    for setting in GRID[name]
                    for steps, policy in train(name, setting, tuning.data, TUNING_SEED)
                ]
                _, best, setting = max(tried, key=lambda each: each[0])
                chosen = f"{setting}, {best} steps"
                shares = [
                    trial.share(next(p for steps, p in train(name, setting, trial.data, seed) if steps == best))
                    for seed, trial in trials.items()
                ]
            result = f"{np.mean(shares):5.0%} ({min(shares):.0%} to {max(shares):.0%})"
            print(f"{label:10} {n:5} {name:9} {result}  {time.process_time() - start:.0f} CPU s  {chosen}", flush=True)


if __name__ == "__main__":
    with one_thread():
        main()
