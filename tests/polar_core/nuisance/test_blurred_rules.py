"""The border of a rule that the behaviour model sees blurred, and what a policy may do behind it."""

import numpy as np
import pytest
from scipy.special import expit

from polar_core.nuisance.blurred_rules import eligible_shares
from polar_core.ope.calibration import Calibrator

N = 3000
TWO = np.eye(2)
NOTHING = np.zeros((N, 2), dtype=bool)


def care(seed, *, spared=0.0, blur=0.0, slope=1):
    """The clinicians' fitted chances of a drug, which a rule withholds from the least sick, and their actions."""
    rng = np.random.default_rng(seed)
    sickness = rng.normal(size=N)
    is_spared = sickness < np.quantile(sickness, spared)
    actions = 1 * ((rng.random(N) < expit(slope * sickness)) & ~is_spared)
    fitted = expit(slope * (sickness + blur * rng.normal(size=N)))
    return np.column_stack([1 - fitted, fitted]), actions, is_spared


def eligible(behaviour, actions):
    return eligible_shares(behaviour, NOTHING, actions, TWO, np.ones(N, dtype=bool))


def unsupported_share(behaviour, actions, assigned):
    calibrator = Calibrator(behaviour, actions, NOTHING, eligible=eligible(behaviour, actions))
    unsupported = calibrator.calibrate(assigned, assigned).unsupported
    return 0 if unsupported is None else unsupported.sum() / N


@pytest.mark.parametrize("blur", [0, 0.15, 0.3])
def test_the_share_that_a_rule_spares_is_found_however_blurred(blur):
    everybody = np.tile([0.0, 1.0], (N, 1))
    found = [unsupported_share(*care(seed, spared=0.1, blur=blur)[:2], everybody) for seed in range(20)]
    assert np.median(found) == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize("slope", [1, 2, 2.5])
def test_a_chance_that_falls_smoothly_seldom_has_a_border(slope):
    assert sum((eligible(*care(seed, blur=0.2, slope=slope)[:2])[:, 1] < 1).any() for seed in range(100)) <= 8


def test_a_policy_that_keeps_a_sharp_rule_is_supported():
    wards = [care(seed, spared=0.1) for seed in range(20)]
    shares = [unsupported_share(behaviour, actions, TWO[1 * ~is_spared]) for behaviour, actions, is_spared in wards]
    # Just past the border one patient in five gets the drug, so the empty run is about four too long.
    assert np.mean(shares) * N < 8


def test_a_table_that_is_sorted_by_action_has_no_border():
    assert (eligible(np.full((N, 2), 0.5), np.arange(N) // (N // 2)) == 1).all()


@pytest.mark.parametrize("often", [0.5, 0.05])
def test_the_same_change_made_less_often_is_unsupported_in_proportion(often):
    behaviour, actions, _ = care(0, spared=0.05, blur=0.3)
    everybody = np.tile([0.0, 1.0], (N, 1))
    whole = unsupported_share(behaviour, actions, everybody)
    assert whole > 0.01
    assert unsupported_share(behaviour, actions, often * everybody) == pytest.approx(often * whole, rel=0.05)
