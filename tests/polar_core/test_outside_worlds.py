"""The truths of the published worlds agree with their own samples, and with their authors' figures."""

from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.worlds.chemotherapy import Chemotherapy
from benchmarks.worlds.episodes import Episodes
from benchmarks.worlds.icu_sepsis import IcuSepsis
from benchmarks.worlds.learning import WORLDS
from benchmarks.worlds.oberst import Oberst


@dataclass
class Switch:
    """Keeps the clinician's choice, or with the chance `share` takes the action of `policy`."""

    policy: object
    share: float

    def modified_probabilities(self, histories):
        theirs = self.policy.probabilities(histories)
        return (1 - self.share) * np.eye(theirs.shape[1]) + self.share * theirs[:, None]


@pytest.mark.parametrize(("n_stages", "usual", "best"), [(5, 0.035, 0.233), (20, 0.051, 0.448)])
def test_oberst_has_its_known_values(oberst_mdp, n_stages, usual, best):
    world = Oberst(n_stages)
    assert world.clinician_value == pytest.approx(usual, abs=6e-4)
    assert world.exact_value(world.optimal) == pytest.approx(best, abs=6e-4)
    returns = world.sample(10_000, 0).rewards.sum(axis=1)
    assert returns.mean() == pytest.approx(usual, abs=3 * returns.std() / 100)
    half = Switch(world.optimal, 0.5)
    gain, error = world.gain(half, 3000)
    assert gain == pytest.approx(world.exact_value(half) - world.clinician_value, abs=3 * error)


@pytest.mark.parametrize("world", [Episodes(), Chemotherapy()], ids=["episodes", "chemotherapy"])
def test_sampled_returns_match_the_computed_value(world):
    returns = world.sample(40_000, 0).rewards.sum(axis=1)
    assert returns.mean() == pytest.approx(world.clinician_value, abs=3 * returns.std() / 200)


@pytest.mark.parametrize("world", [Episodes(), WORLDS["N2"], IcuSepsis()], ids=["episodes", "N2", "ICU-Sepsis"])
def test_propensities_are_the_clinicians_and_keeping_their_choice_gains_nothing(world):
    data = world.sample(300, 0, propensities=True)
    data = data.take(data.at_risk(1))
    chances = world.clinicians.probabilities(data.histories(1))[np.arange(len(data)), data.actions[:, 1]]
    np.testing.assert_allclose(chances, data.propensities[:, 1])
    assert world.gain(Switch(world.clinicians, 0.0), 300)[0] == pytest.approx(0, abs=1e-9)
