"""Small versions of `benchmarks.learners`, in the worlds that served development."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.hospital import Fixed
from benchmarks.learners import measure
from benchmarks.worlds.learning import WORLDS
from polar_core.polar.learner import Polar
from polar_core.protocols import through
from polar_core.scaling import Scaling


@pytest.mark.parametrize("name", [name for name in WORLDS if name < "D"])
def test_no_constant_policy_wins_much(name):
    world = WORLDS[name]
    gains = [world.gain(Fixed(row), 300)[0] for row in np.eye(np.prod(world.levels))]
    assert max(gains) < 0.4 * world.attainable_gain


@pytest.mark.parametrize(
    ("name", "n", "share"), [("A1", 1000, 85), ("B1", 2000, 90), ("C1", 3000, 80), ("D1", 2000, 85)]
)
def test_polar_wins_most_of_the_attainable_gain(name, n, share):
    assert measure(name, n, 0, ["polar"]).set_index("method").loc["polar_cv", "share"] > share


@pytest.mark.parametrize("c", [0.0, 50.0])
def test_dying_early_is_no_escape_from_negative_rewards_or_from_the_penalty(c):
    """The drug does nothing but kill."""
    world = replace(
        WORLDS["D1"], reward=lambda case: -6 - case.u, drift_u=lambda case: 0, death=lambda case: case.a / 8
    )
    raw = world.sample(1000, 0)
    scaling = Scaling.fit(raw)
    policy = through(scaling.histories, Polar(c=c).fit(scaling.apply(raw), seed=0))
    assert world.gain(policy, 1000)[0] > 0.95 * world.attainable_gain > 0
