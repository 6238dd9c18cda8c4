import numpy as np
import torch

from polar_core.baselines import fit_baseline
from polar_core.baselines.bases import staged_state
from polar_core.baselines.ddqn import DuellingNetwork
from polar_core.baselines.networks import new_network, tensor, train
from polar_core.data import Histories, Trajectories


def test_each_member_learns_its_own_function():
    rng = np.random.default_rng(0)
    x = tensor(rng.uniform(-1, 1, (2, 200, 1)))
    y = torch.stack([x[0].abs(), -x[1]])
    networks = new_network((1, 16, 1), rng, members=2)
    train(networks, ((networks(x) - y).square().mean() for _ in range(150)), steps=150, rate=0.03, decay=0)
    assert (networks(x) - y).abs().mean() < 0.03


def test_the_stored_policy_chooses_as_the_network_does():
    rng = np.random.default_rng(0)
    n_actions = (3, 5)
    network = DuellingNetwork(4, rng.normal(size=(2, 4, 5)), rng)
    network.last.weight.data = tensor(rng.normal(size=(8, 32)))
    policy = network.policy(tuple(np.ones(size, bool) for size in n_actions))
    states = rng.random((100, 2))
    for stage, size in enumerate(n_actions):
        q = network(tensor(staged_state(states, stage, 2, 2)), torch.full((100,), stage))[:, :size]
        chosen = policy.probabilities(Histories((states,) * (stage + 1), np.zeros((100, stage), int))).argmax(axis=1)
        assert chosen.tolist() == q.argmax(dim=1).tolist() and len(set(chosen)) > 1


def test_a_fit_neither_needs_nor_changes_the_state_of_the_callers_torch():
    rng = np.random.default_rng(0)
    data = Trajectories((rng.random((30, 2)),), rng.integers(2, size=(30, 1)), rng.random((30, 1)), (np.eye(2),))
    before = torch.get_rng_state()
    with torch.no_grad():
        for name in ("ddqn", "mopo"):
            fit_baseline(name, data, seed=0)
    assert torch.equal(torch.get_rng_state(), before)
