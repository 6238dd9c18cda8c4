"""POLAR on a 20 x 20 grid of states, with exact Q-functions: no rollouts, no splines, and no code of the learner.

`python -m tests.pipeline.simulation.tabular` prints its mean values over the study's own data sets.
"""

import numpy as np
from scipy.special import softmax

from pipeline.simulation.settings import simulation_settings
from pipeline.simulation.work import data_set
from polar_core.simulation.world import TRANSITIONS

SIZE = 20
MIDDLES = (np.arange(SIZE) + 0.5) / SIZE
EDGES = np.array([-np.inf, *np.arange(1, SIZE) / SIZE, np.inf])
X, Y = (axis.ravel() for axis in np.meshgrid(MIDDLES, MIDDLES, indexing="ij"))
PHI = np.array([np.ones_like(X), X, Y])


def solver(matrices):
    """The function from a policy and penalties to Q in this model; all are shaped (stage, action, cell, c)."""
    z = np.clip((EDGES - (matrices @ PHI)[..., None]) / 0.8 + 0.5, 0, 1)
    cells = np.diff(3 * z**2 - 2 * z**3)
    moves = (cells[:2, :, 0, :, :, None] * cells[:2, :, 1, :, None, :]).reshape(2, 2, SIZE**2, SIZE**2)
    closing = cells[2] @ MIDDLES
    reward = 3.8 * (np.cos(np.pi * X) + 2 * np.cos(np.pi * Y) + closing[:, 0] + 2 * closing[:, 1] - 1.37)

    def action_values(policy, penalties):
        q = -penalties
        q[2] += reward[..., None]
        for stage in (1, 0):
            q[stage] += moves[stage] @ (policy[stage + 1] * q[stage + 1]).sum(axis=0)
        return q

    return action_values


TRUE_ACTION_VALUES = solver(TRANSITIONS)


def tabular_values(data, c):
    matrices, gamma = np.zeros((3, 2, 2, 3)), np.zeros((3, 2, SIZE**2))
    for stage, action in np.ndindex(3, 2):
        rows = data.actions[:, stage] == action
        phi = np.column_stack([np.ones(rows.sum()), data.states[stage][rows]])
        inverse = np.linalg.inv(phi.T @ phi + 0.1 * np.eye(3))
        matrices[stage, action] = data.states[stage + 1][rows].T @ phi @ inverse
        gamma[stage, action] = np.sqrt((PHI * (inverse @ PHI)).sum(axis=0))
    model, penalties = solver(matrices), gamma[..., None] * c
    logits = np.zeros_like(penalties)
    for _ in range(20):
        logits += model(softmax(logits, axis=1), penalties)
    policy = softmax(logits, axis=1)
    return (policy * TRUE_ACTION_VALUES(policy, 0 * penalties))[0].sum(axis=0).mean(axis=0)


if __name__ == "__main__":
    settings = simulation_settings()
    print("p, n, and the mean value at c =", settings.c)
    for p in reversed(settings.p):
        for n in settings.n:
            values = [tabular_values(data_set(settings, p, n, rep)[0], settings.c) for rep in range(settings.reps)]
            print(p, n, np.mean(values, axis=0).round(3), flush=True)
