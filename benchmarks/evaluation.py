"""CPU time of the evaluation, beside that of another release.

POLAR_OBERST_MDP=FILE python -m benchmarks.evaluation [--code FOLDER_OF_RELEASE_0_2]

Each release is timed in a process of its own, so the functions here import it only when they run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

N_POLICIES = 17
TEST_ROWS = 8132
"""Both as in a split of the default study."""


def time_split(stays: int) -> float:
    """The least of three times. With fewer than the paper's `stays`, patients are repeated to fill the test half."""
    from benchmarks.hospital import hospital_table
    from pipeline.settings import load_settings
    from pipeline.study import prepare_study
    from pipeline.study.evaluation import evaluate
    from pipeline.study.methods import Label
    from pipeline.synthetic import Hospital

    settings = load_settings()
    study = prepare_study(hospital_table(Hospital(), stays, 0, settings), settings)
    test = study.take(np.arange(TEST_ROWS) % len(study.data))
    rng = np.random.default_rng(0)
    labels = [Label("polar_cv"), *(Label("polar", float(c)) for c in range(1, N_POLICIES))]
    policies = {
        label: [rng.dirichlet(np.full(size, 0.1), TEST_ROWS).astype(np.float32) for size in test.data.n_actions]
        for label in labels
    }
    seconds = []
    for _ in range(3):
        start = time.process_time()
        evaluate(test, policies, seed=0)
        seconds.append(time.process_time() - start)
    return min(seconds)


def save_oberst(path: Path) -> None:
    from benchmarks.worlds.oberst import Oberst

    world = Oberst(20)
    data = world.sample(8000, 0)
    assert data.lengths is not None
    best = [world.optimal.probabilities(data.histories(k)) for k in range(data.n_stages)]
    np.savez(path, states=data.states, actions=data.actions, rewards=data.rewards, lengths=data.lengths, best=best)


def time_oberst(path: Path) -> float:
    """With the fitting of all its models."""
    from polar_core.data import Trajectories
    from polar_core.ope import evaluate_policies
    from polar_core.settings import EvaluationSettings

    with np.load(path) as stored:
        arrays = dict(stored)
    steps = tuple(arrays["states"]), arrays["actions"], arrays["rewards"], (np.eye(8),) * 20
    data = Trajectories(*steps, same_features=True, lengths=arrays["lengths"])
    start = time.process_time()
    evaluate_policies(data, {"best": arrays["best"]}, EvaluationSettings(), seed=0)
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--code", help="the checkout of another release")
    parser.add_argument("--stays", type=int, default=4000, help="to fit the split's shared models to")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(f"a split: {time_split(options.stays):.2f} s; Oberst, 20 stages: {time_oberst(options.measure):.1f} s")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "oberst.npz")
        save_oberst(path)
        for code in filter(None, [str(Path(__file__).parents[1]), options.code]):
            print(code, flush=True)
            command = [sys.executable, "-B", "-P", __file__, "--measure", str(path), "--stays", str(options.stays)]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": code, "OMP_NUM_THREADS": "1"}, check=True)


if __name__ == "__main__":
    main()
