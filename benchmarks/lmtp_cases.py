"""Cases on which `sdr` is compared with R's lmtp. tests/polar_core/ope/test_lmtp.py keeps lmtp's figures.

python -m benchmarks.lmtp_cases FOLDER && Rscript benchmarks/lmtp.R FOLDER
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks.worlds.simulated import draw
from polar_core.data import Bools, Floats, Trajectories

N = 4000
N_DOSES = 4
CASES = ("complete", "censored")
RULES: dict[str, Callable[[Floats], Bools]] = {
    "always": lambda severity: np.ones(len(severity), bool),
    "if_severe": lambda severity: severity > 0,
}


def simulate(case: str, n: int = N, rule: str | None = None) -> Trajectories:
    """The sicker are treated more often, gain more by it, and are lost more often. Under a `rule` nobody is lost."""
    rng = np.random.default_rng(2023)
    severity, frailty = rng.normal(size=(2, n))
    states, actions, lost, outcome = [], [], [], rng.normal(size=n) - 0.5 * frailty
    for _ in range(2):
        usual = rng.random(n) < expit(0.2 + 0.7 * severity + 0.3 * frailty)
        treated = RULES[rule](severity) if rule else usual
        states.append(np.column_stack([severity, frailty]))
        actions.append(treated.astype(int))
        lost.append((rng.random(n) < expit(-2 + 0.8 * severity + 0.4 * treated)) & (case == "censored" and not rule))
        outcome += -severity + treated * (0.2 + 0.5 * severity)
        severity = 0.7 * severity - 0.4 * treated + rng.normal(0, 0.7, n)
    censored = lost[0] | lost[1]
    rewards = np.column_stack([np.zeros(n), np.where(censored, 0, outcome)])
    states[1][lost[0]], actions[1][lost[0]] = np.nan, 0
    ends = {"lengths": 2 - lost[0], "censored": censored} if censored.any() else {}
    return Trajectories(tuple(states), np.column_stack(actions), rewards, (np.eye(2),) * 2, **ends)


def simulate_doses(n: int = N, step: int | None = None) -> Trajectories:
    """Four doses over three stages, with loss. With a `step`, each dose is shifted by that, and nobody is lost."""
    rng = np.random.default_rng(2024)
    severity, frailty = rng.normal(size=(2, n))
    outcome = rng.normal(size=n) - 0.5 * frailty
    states, actions, losses = [], [], []
    for _ in range(3):
        usual = softmax(np.outer(0.3 * severity + 0.1 * frailty, np.arange(N_DOSES)), axis=1)
        dose = (draw(usual, rng.random(n)) + (step or 0)).clip(0, N_DOSES - 1)
        states.append(np.column_stack([severity, frailty]))
        actions.append(dose)
        losses.append((rng.random(n) < expit(-2.8 + 0.6 * severity + 0.1 * dose)) & (step is None))
        outcome += dose * (0.1 + 0.1 * severity)
        severity = 0.7 * severity - 0.15 * dose + rng.normal(0, 0.7, n)
    censored = np.any(losses, axis=0)
    lengths = np.where(censored, np.argmax(losses, axis=0) + 1, 3)
    rewards = np.column_stack([np.zeros((n, 2)), np.where(censored, 0, outcome - severity)])
    doses = (np.arange(N_DOSES)[:, None] * 1.0,) * 3
    return Trajectories(tuple(states), np.column_stack(actions), rewards, doses, lengths=lengths, censored=censored)


def shifted(step: int, n: int = N) -> Floats:
    """The modified policy's probabilities at any stage."""
    changes = np.eye(N_DOSES)[(np.arange(N_DOSES) + step).clip(0, N_DOSES - 1)]
    return np.broadcast_to(changes, (n, N_DOSES, N_DOSES))


def main() -> None:
    for case, data in ({case: simulate(case) for case in CASES} | {"doses": simulate_doses()}).items():
        last = data.n_stages - 1
        columns = {"frailty": data.states[0][:, 1], "y": np.where(data.observed(last), data.rewards[:, last], np.nan)}
        for stage in range(data.n_stages):
            columns[f"severity_{stage + 1}"] = np.where(data.at_risk(stage), data.states[stage][:, 0], np.nan)
            columns[f"a_{stage + 1}"] = np.where(data.at_risk(stage), data.actions[:, stage], np.nan)
            columns[f"seen_{stage + 1}"] = data.observed(stage).astype(int)
        pd.DataFrame(columns).to_csv(Path(sys.argv[1], f"{case}.csv"), index=False)


if __name__ == "__main__":
    main()
