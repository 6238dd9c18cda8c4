"""Ends of known kinds, hidden in the rewards as real tables hide them."""

import numpy as np
import pytest

from polar_core.data import Trajectories
from polar_core.dynamics.end_kinds import BAD_END, GOES_ON, OTHER_END, kinds_of_end

N, K = 1500, 4
STAGES_LEFT = np.arange(K, 0, -1)


def with_ends(ordinary, bad, good):
    """Each argument gives rewards (N, K) from standard normal noise. Returns the data and the true kinds."""
    rng = np.random.default_rng(0)
    kinds = rng.choice([GOES_ON, BAD_END, OTHER_END], (N, K), p=[0.85, 0.05, 0.1])
    lengths = np.where(kinds.any(axis=1), (kinds > 0).argmax(axis=1) + 1, K)
    kinds[np.arange(K) >= lengths[:, None]] = GOES_ON
    noise = rng.standard_normal((N, K))
    rewards = np.choose(kinds, [law(noise) + 0 * noise for law in (ordinary, bad, good)])
    states = tuple(rng.random((N, 2)) for _ in range(K))
    data = Trajectories(states, rng.integers(2, size=(N, K)), rewards, (np.eye(2),) * K, lengths=lengths)
    return data, kinds


@pytest.mark.parametrize(
    "laws",
    [
        (lambda e: 0, lambda e: -1, lambda e: 1),
        (lambda e: -4 + e, lambda e: -64 + e, lambda e: 62 + e),
        (lambda e: -8 + e, lambda e: -24 * STAGES_LEFT, lambda e: 0),
        (lambda e: 1e-9 * e, lambda e: -1e-7, lambda e: 1e-7),
    ],
    ids=["paid at the end alone", "a cure and an adverse event", "a score for each remaining stage", "a tiny unit"],
)
def test_both_kinds_are_found_at_every_stage(laws):
    data, kinds = with_ends(*laws)
    np.testing.assert_array_equal(kinds_of_end(data), kinds)


def test_a_discharge_that_keeps_the_score_is_no_bad_end_and_cannot_show_at_the_last_stage():
    data, kinds = with_ends(lambda e: -8 + e, lambda e: -24 * STAGES_LEFT, lambda e: (-8 + e / 4) * STAGES_LEFT)
    kinds[kinds[:, -1] == OTHER_END, -1] = GOES_ON
    np.testing.assert_array_equal(kinds_of_end(data), kinds)


def test_a_final_payment_to_all_survivors_is_no_end():
    data, kinds = with_ends(lambda e: STAGES_LEFT == 1, lambda e: -1, lambda e: 1)
    kinds[kinds[:, -1] == OTHER_END, -1] = GOES_ON
    np.testing.assert_array_equal(kinds_of_end(data), kinds)
