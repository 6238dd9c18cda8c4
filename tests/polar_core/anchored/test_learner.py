from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.special import expit

from polar_core import storage
from polar_core.anchored.held_out import HeldOut
from polar_core.anchored.learner import Anchored, _fit_to_all
from polar_core.anchored.tilt import Tilt
from polar_core.data import Histories, Trajectories
from polar_core.protocols import ask

BOTH = (np.eye(2), np.eye(2))


@dataclass(frozen=True)
class Trap:
    """A first treatment costs 0.4, and pays 2 only if the second follows it, which the clinicians seldom give.

    A second treatment also pays `effect` x (x - 0.5) by itself.
    """

    effect: float = 4.0

    def chance(self, histories):
        x = histories.states[-1][:, 0]
        return expit(2 * x - 1) if histories.stage == 0 else np.full(len(x), 0.05)

    def probabilities(self, histories):
        return np.column_stack([1 - self.chance(histories), self.chance(histories)])

    def sample(self, n, seed, policy=None):
        rng = np.random.default_rng(seed)
        states = rng.random((2, n, 1), dtype=np.float32)
        actions = np.zeros((n, 2), dtype=int)
        for k in range(2):
            histories = Histories(tuple(states[: k + 1]), actions[:, :k])
            chances = self.probabilities(histories)
            if policy:
                chances = np.einsum("np,npa->na", chances, ask(policy, histories))
            actions[:, k] = rng.random(n) < chances[:, 1]
        first, second = actions.T
        rewards = np.column_stack([-0.4 * first, 2 * first * second + self.effect * (states[1, :, 0] - 0.5) * second])
        noise = rng.normal(0, 0.5, (n, 2))
        return Trajectories(tuple(states), actions, rewards + states[:, :, 0].T + noise, BOTH, same_features=True)

    def gain(self, policy):
        return (
            self.sample(100_000, 9, policy).rewards.sum(axis=1).mean() - self.sample(100_000, 9).rewards.sum(1).mean()
        )


@pytest.fixture(scope="module")
def trained():
    data = Trap().sample(3000, 0)
    return data, Anchored().fit(data, seed=0)


def test_it_knows_that_the_later_decisions_stay_the_clinicians(trained):
    data, policy = trained
    first = data.histories(0)
    assert Anchored().polar.fit(data, seed=0).probabilities(first)[:, 1].mean() > 0.8
    # Under usual care the first treatment is worth -0.4 + 2 x 0.05.
    assert np.diff(policy.grounds(first)[1]).mean() == pytest.approx(-0.3, abs=0.1)
    assert policy.modified_probabilities(first)[:, 0, 1].max() == 0
    assert Trap().gain(policy) > 0.05


def test_the_held_out_scores_give_the_true_gain_even_from_a_wrong_model(trained):
    data, policy = trained
    policy = replace(policy, tilt=Tilt(2.0, 0.0, 3.0))
    wrong = _fit_to_all(replace(data, rewards=-data.rewards), Anchored().polar, 0)[0]
    held_out = HeldOut(Trap().sample(60_000, 1), wrong, replace(policy.grounds, clinicians=Trap()), Trap())
    scores, weights = held_out.scores_and_weights(policy.tilt, policy.nearness)
    truth = Trap().gain(replace(policy, grounds=replace(policy.grounds, clinicians=Trap())))
    assert scores.mean() == pytest.approx(truth, abs=3 * scores.std() / 60_000**0.5 + 0.004)
    assert weights.mean() == pytest.approx(1, abs=0.015)


def test_where_nothing_can_be_learned_it_changes_nothing():
    still = []
    for seed in range(6):
        data = Trap().sample(400, seed)
        data = replace(data, rewards=data.states[0] + np.random.default_rng(seed + 50).normal(size=(400, 2)))
        policy = Anchored().fit(data, seed=seed)
        still.append((policy.modified_probabilities(data.histories(1)) == np.eye(2)).all())
    assert sum(still) >= 5


def confounded(seed, effect):
    """Patients with u = 1 get the treatment more often, and do better with or without it. The state does not show u."""
    rng = np.random.default_rng(seed)
    x = rng.random((1500, 1), dtype=np.float32)
    u = 1.0 * (rng.random((1500, 1)) < 0.5)
    actions = (rng.random((1500, 1)) < 0.3 + 0.4 * u).astype(int)
    rewards = x + 2 * u + effect * actions + rng.normal(0, 0.5, (1500, 1))
    return Trajectories((x,), actions, rewards, (np.eye(2),), confounders=(u,))


@pytest.mark.parametrize("seed", range(3))
def test_it_does_not_take_a_known_confounder_for_an_effect(seed):
    assert not Anchored().fit(replace(confounded(seed, 0), confounders=None), seed=0).changes_nothing
    assert Anchored().fit(confounded(seed, 0), seed=0).changes_nothing
    assert not Anchored().fit(confounded(seed, 0.5), seed=0).changes_nothing


def test_it_never_changes_to_a_closed_action(trained):
    data, policy = trained
    histories = data.histories(1)
    assert policy.modified_probabilities(histories)[:, 0, 1].max() > 0
    closed = replace(histories, allowed=np.tile([True, False], (len(data), 1)))
    assert not policy.modified_probabilities(closed)[:, 0, 1].any()


def test_it_does_not_decide_on_a_column_for_adjustment():
    data = Trap().sample(1500, 0)
    noise = np.random.default_rng(1).random((1500, 1), dtype=np.float32)
    data = replace(data, states=tuple(np.hstack([state, noise]) for state in data.states), adjust_only=((0,), (0,)))
    policy = Anchored().fit(data, seed=0)
    histories = data.histories(1)
    unknown = replace(histories, states=tuple(np.hstack([0 * noise + np.nan, noise]) for _ in range(2)))
    assert not policy.changes_nothing
    assert np.array_equal(policy.modified_probabilities(histories), policy.modified_probabilities(unknown))


def test_the_path_moves_ever_further_and_the_policy_can_be_stored(trained, tmp_path):
    data, policy = trained
    histories = data.histories(0)
    kept = [point.modified_probabilities(histories)[:, 1, 1].mean() for point in Anchored().path(data, seed=0)]
    assert kept[0] > kept[1] > max(kept[2:])
    storage.save(policy, tmp_path)
    assert np.array_equal(
        storage.load(tmp_path).modified_probabilities(histories), policy.modified_probabilities(histories)
    )
