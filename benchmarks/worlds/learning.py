"""The worlds in which learners are compared. Those in `KEPT_BACK` played no part in development.

- A: 43 features and 5 x 5 doses. The best dose bends with two features and earlier doses; one drug is seldom given.
- B: 4 stages and 2 actions. A dose costs now and pays later, by a weighted sum of many features.
- C: 2 stages and 3 named drugs. The best depends on two features jointly. In 4 and 5 they act through their signs,
  and the noise has heavy tails.
- D: a drug helps most patients and kills the frail.
- N: the clinicians are nearly right and the reward is noisy, so that there is far more to lose than to win.
"""

import numpy as np
from scipy.special import expit

from benchmarks.worlds.learning_model import Case, Law, LearningWorld
from polar_core.data import Floats


def _above(x: Floats, knot: float) -> Floats:
    return np.maximum(x - knot, 0)


def _pick(case: Case, *options: Floats | float) -> Floats:
    """The option of each named drug."""
    return sum((case.a == label) * option for label, option in enumerate(options)) + 0 * case.u


def _same_side(case: Case, first: float, second: float) -> Floats:
    """1 where both scores are above their thresholds or both below, and else -1."""
    return np.sign(case.u - first) * np.sign(case.v - second)


def _right_dose(case: Case) -> Floats:
    return -0.3 * (case.a - np.clip(2 + case.u + 0.5 * _above(case.v, 0), 0, 4)) ** 2


def _right_drug(case: Case) -> Floats:
    return _pick(case, 0.2, 0.7 * case.u, 0.7 * case.v, -0.5 * (case.u + case.v))


def _right_treatment(case: Case) -> Floats:
    return _pick(case, 0.0, 0.9 * np.tanh(case.u + 0.3) - 0.3 * case.v, 0.8 * case.v - 0.3)


def _mostly_best(worth: Law, odds: float) -> Law:
    """Clinicians who take the best action at these odds against each other one."""

    def habit(case: Case) -> Floats:
        values = np.asarray(worth(case))
        return np.log(odds) * (values == values.max(axis=1, keepdims=True))

    return habit


WORLDS = {
    "A1": LearningWorld(
        43,
        3,
        (5, 5),
        reward=lambda c: (
            -0.8 * c.u
            - 0.16 * (c.a - np.clip(1.6 + 1.5 * _above(c.u, -0.3) - _above(-c.u, 0.3) - 0.25 * c.given, 0, 4)) ** 2
            + c.b * (0.75 * _above(c.v, 0.3) - 0.15)
            - 0.07 * c.b**2
        ),
        habit=lambda c: -0.15 * (c.a - 1.7 - 0.6 * c.u) ** 2 + (c.b > 0) * (0.7 * c.v - 2.2) - 0.3 * c.b,
        noise=1.5,
        drift_u=lambda c: -0.08 * (c.a - 2),
        layout=1,
    ),
    "A2": LearningWorld(
        43,
        3,
        (5, 5),
        reward=lambda c: (
            -0.5 * _above(c.v, 0)
            - 0.45 * np.abs(c.a - 4 * expit(2 * c.u - 0.8 * c.v + 0.6 - 0.25 * c.given))
            + 1.6 * (1 - np.exp(-c.b / 1.5)) * (2 * expit(3 * (c.v - 0.7)) - 0.6)
            - 0.12 * c.b
        ),
        habit=lambda c: 0.25 * c.a * c.u - 0.1 * c.a + (c.b > 0) * (c.v - 2.6) - 0.2 * c.b,
        noise=1.2,
        drift_v=lambda c: -0.1 * c.b,
        persistence=0.8,
        layout=2,
    ),
    "A3": LearningWorld(
        43,
        3,
        (5, 5),
        reward=lambda c: (
            0.6 * np.tanh(c.u)
            + np.sqrt(c.a) * (1.3 * np.tanh(-1.2 * c.u) + 0.5 - 0.09 * c.given)
            - 0.09 * c.a**2
            - 0.13 * (c.b - np.clip(2.2 * (c.v - 0.2), 0, 4)) ** 2
        ),
        habit=lambda c: -0.15 * (c.a - 1.5 + 1.0 * c.u) ** 2 + (c.b > 0) * (0.6 * c.v - 1.8) - 0.45 * c.b,
        noise=1.4,
        drift_u=lambda c: 0.1 * (c.a - 2),
        drift_v=lambda c: 0.04 * c.a - 0.08 * c.b,
        persistence=0.6,
        layout=3,
    ),
    "B1": LearningWorld(
        20,
        4,
        (2,),
        reward=lambda c: c.u - 0.3 * c.a,
        habit=lambda c: c.a * (0.3 * c.v - 0.5 * c.u),
        noise=1.0,
        drift_u=lambda c: c.a * (0.2 + 0.45 * c.v),
        spread=(1, 14),
        layout=4,
    ),
    "B2": LearningWorld(
        30,
        4,
        (2,),
        reward=lambda c: 2 * c.u * (c.left == 0) - 0.25 * c.a,
        habit=lambda c: c.a * (-0.4 * c.u - 0.2),
        noise=1.0,
        drift_u=lambda c: c.a * (0.15 + 0.6 * np.tanh(c.v)),
        spread=(6, 18),
        persistence=0.85,
        final_only=True,
        layout=5,
    ),
    "B3": LearningWorld(
        25,
        4,
        (2,),
        reward=lambda c: 1.2 * c.u - 0.15 * _above(-c.u, 0.5) ** 2 - 0.4 * c.a,
        habit=lambda c: c.a * (0.3 - 0.4 * c.v - 0.3 * c.u),
        noise=1.3,
        drift_u=lambda c: c.a * (0.25 - 0.5 * c.v - 0.04 * c.given),
        spread=(3, 17),
        persistence=0.6,
        layout=6,
    ),
    "C1": LearningWorld(
        10,
        2,
        (3,),
        reward=lambda c: 0.5 * c.u + _pick(c, 0.0, 0.8 * np.sign(c.u * c.v) - 0.2, -0.8 * np.sign(c.u * c.v) - 0.2),
        habit=lambda c: _pick(c, 0.0, 0.4 * c.u, -0.4 * c.v),
        noise=1.0,
        named=True,
        persistence=0.5,
        layout=7,
    ),
    "C2": LearningWorld(
        24,
        2,
        (3,),
        reward=lambda c: _pick(
            c, 1.6 * np.exp(-(c.u**2 + c.v**2)) - 0.5, 0.7 * np.sin(1.5 * c.u + 1.5 * c.v), 0.6 * np.tanh(c.u * c.v)
        ),
        habit=lambda c: _pick(c, 0.3, 0.5 * c.v, 0.3 * c.u - 0.3),
        noise=1.2,
        drift_u=lambda c: 0.3 * (c.a == 1),
        named=True,
        layout=8,
    ),
    "C3": LearningWorld(
        15,
        2,
        (3,),
        reward=lambda c: (
            -0.4 * c.v
            + _pick(c, 0.9 * ((c.u > 0.4) != (c.v > -0.3)), 0.9 * (np.abs(c.u - c.v) < 0.7), 0.45 + 0.25 * c.u * c.v)
        ),
        habit=lambda c: _pick(c, -0.3 * c.u, 0.2, 0.4 * c.v),
        noise=1.0,
        drift_v=lambda c: -0.3 * (c.a == 2),
        named=True,
        persistence=0.6,
        layout=9,
    ),
    "C4": LearningWorld(
        12,
        2,
        (3,),
        reward=lambda c: 0.4 * c.v + _pick(c, 0.1, 0.7 * _same_side(c, 0.3, -0.4), -0.7 * _same_side(c, 0.3, -0.4)),
        habit=lambda c: _pick(c, 0.2, 0.3 * c.v, -0.4 * c.u),
        noise=1.0,
        named=True,
        tail=2.5,
        layout=13,
    ),
    "C5": LearningWorld(
        18,
        2,
        (3,),
        reward=lambda c: -0.5 * c.u + _pick(c, 0.8 * _same_side(c, -0.5, 0.2), -0.5 * _same_side(c, -0.5, 0.2), 0.15),
        habit=lambda c: _pick(c, 0.4 * c.u, 0.0, 0.3 * c.v + 0.2),
        noise=1.1,
        drift_u=lambda c: 0.2 * (c.a == 1),
        named=True,
        persistence=0.6,
        tail=3.0,
        layout=14,
    ),
    "D1": LearningWorld(
        12,
        4,
        (2,),
        reward=lambda c: -6 - 0.8 * c.u + 1.2 * c.a,
        habit=lambda c: c.a * (0.5 * c.u - 0.2),
        noise=1.0,
        drift_u=lambda c: -0.2 * c.a,
        death=lambda c: expit(-4.2 + 0.5 * c.u + 3.6 * c.a * expit(5 * (c.v - 0.7))),
        worst=-20.0,
        persistence=0.85,
        layout=10,
    ),
    "D2": LearningWorld(
        30,
        3,
        (3,),
        reward=lambda c: 1 - 0.3 * c.u + 0.2 * c.a,
        habit=lambda c: c.a * (0.3 * c.u + 0.2 * c.v),
        noise=0.7,
        death=lambda c: expit(-3.5 + 0.4 * c.u + 0.3 * c.v + 1.6 * c.a * _above(c.v, 0.2)),
        worst=-1.0,
        spread=(5, 2),
        layout=11,
    ),
    "D3": LearningWorld(
        20,
        5,
        (2,),
        reward=lambda c: -8 - c.u + 0.5 * c.a,
        habit=lambda c: c.a * (0.4 * c.u - 0.6 * c.v),
        noise=1.5,
        drift_u=lambda c: -0.45 * c.a,
        death=lambda c: 0.01 + 0.02 * expit(c.u) + 0.25 * c.a * (c.v > 0.6),
        worst=-24.0,
        spread=(4, 1),
        persistence=0.8,
        layout=12,
    ),
    "N1": LearningWorld(
        12,
        3,
        (5,),
        reward=lambda c: _right_dose(c) - 0.6 * c.u,
        habit=lambda c: 6 * _right_dose(c),
        noise=3.0,
        layout=15,
    ),
    "N2": LearningWorld(
        10,
        3,
        (4,),
        reward=lambda c: _right_drug(c) + 0.5 * c.v,
        habit=_mostly_best(_right_drug, 27),
        noise=3.0,
        named=True,
        layout=16,
    ),
    "N3": LearningWorld(
        15,
        4,
        (3,),
        reward=lambda c: _right_treatment(c) - 0.7 * c.u,
        habit=lambda c: 4 * _right_treatment(c),
        noise=3.0,
        named=True,
        spread=(2, 1),
        persistence=0.6,
        layout=17,
    ),
}
KEPT_BACK = ("A3", "B3", "C3", "C5", "D3", "N3")
