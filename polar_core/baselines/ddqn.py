"""Double Q-learning (van Hasselt, Guez and Silver, 2016) on the current state, from a fixed set of transitions."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from polar_core.baselines.bases import (
    action_basis,
    candidate_actions,
    draw_rows,
    staged_state,
    taken_actions,
    weights_of,
)
from polar_core.baselines.decisions import Decisions, for_each_decision
from polar_core.baselines.networks import new_network, tensor, train
from polar_core.baselines.policies import GreedyNetworkPolicy
from polar_core.blinding import blinded, hides_columns
from polar_core.data import Bools, Floats, Histories, Ints, Trajectories

# One set of values serves all data, and none was searched over. The network and the batch are small to limit cost.
HIDDEN = (64, 32)
BATCH = 256
TARGET_PERIOD = 20
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.5
# An action's effect is small beside a state's value, so the outputs that give it are scaled down, and learn slowly.
CONTRAST_SCALE = 0.3
SINGLE_ACTION_SCALE = 0.1


class DuellingNetwork(nn.Module):
    """Q(s, a) = the state's value + the action's contrasts + a small effect of that single action, for each stage."""

    def __init__(self, n_inputs: int, heads: Floats, rng: np.random.Generator) -> None:
        super().__init__()
        n_stages, n_outputs, _ = heads.shape
        layers = new_network((n_inputs, *HIDDEN, n_stages * n_outputs), rng)
        self.hidden = nn.Sequential(*list(layers)[:-1])
        self.last: Any = layers[-1]
        self.heads = tensor(heads)

    def forward(self, inputs: Tensor, stages: Tensor) -> Tensor:
        """Shape (n, A), for the stage with the most actions."""
        n_stages, _, n_actions = self.heads.shape
        every_stage = nn.functional.linear(self.hidden(inputs), *self._last_layer_with_heads())
        rows = torch.arange(len(inputs)) * n_stages + stages
        return every_stage.view(-1, n_actions).index_select(0, rows)

    def policy(self, taken: tuple[Bools, ...]) -> GreedyNetworkPolicy:
        """The same function in NumPy."""
        hidden = [layer for layer in self.hidden if isinstance(layer, nn.Linear)]
        layers: list[tuple[Tensor, Tensor]] = [(layer.weight, layer.bias) for layer in hidden]
        weight, bias = self._last_layer_with_heads()
        is_action = np.arange(self.heads.shape[2]) < np.array([len(actions) for actions in taken])[:, None]
        without_padding = torch.from_numpy(is_action.ravel())
        layers.append((weight[without_padding], bias[without_padding]))
        weights = tuple(weight.detach().numpy().T.copy() for weight, _ in layers)
        biases = tuple(bias.detach().numpy() for _, bias in layers)
        return GreedyNetworkPolicy(weights, biases, taken)

    def _last_layer_with_heads(self) -> tuple[Tensor, Tensor]:
        """Its weight and bias. Applying the heads to these takes less time than applying them to each row."""
        n_stages, n_outputs, _ = self.heads.shape
        affine = torch.column_stack([self.last.weight, self.last.bias]).view(n_stages, n_outputs, -1)
        folded = torch.bmm(self.heads.mT, affine).flatten(end_dim=1)
        return folded[:, :-1], folded[:, -1]


def fit_ddqn(data: Trajectories, *, seed: int) -> GreedyNetworkPolicy:
    """Move Q(s, a) towards r + Q_target(s', argmax_a' Q(s', a')), without discounting.

    Where columns are hidden from the policy, a second network learns Q from the visible ones, and picks a'.
    """
    rng = np.random.default_rng(seed)
    width = max(state.shape[1] for state in data.states[: data.n_stages])
    taken = taken_actions(data)
    decisions = Decisions.of(data)

    def network_inputs(histories: Histories) -> Floats:
        return staged_state(histories.states[-1], histories.stage, width, data.n_stages)

    def closed_actions(histories: Histories) -> Bools:
        closed = ~candidate_actions(histories, taken[histories.stage])
        return np.pad(closed, [(0, 0), (0, max(data.n_actions) - closed.shape[1])], constant_values=True)

    inputs = tensor(for_each_decision(data, network_inputs))
    visible = tensor(for_each_decision(blinded(data), network_inputs)) if hides_columns(data) else inputs
    closed = torch.from_numpy(for_each_decision(data, closed_actions))
    stages = torch.from_numpy(decisions.stages)

    observed = np.flatnonzero(decisions.observed)
    steps = _n_steps(len(observed), data.n_stages, width)
    batch_size = min(BATCH, len(observed))
    weights = weights_of(data, decisions.trajectories[observed])
    batches = observed[draw_rows(rng, len(observed), (steps, batch_size), weights)]

    online = DuellingNetwork(inputs.shape[1], _duelling_heads(data), rng)
    chooser = deepcopy(online) if hides_columns(data) else online

    def losses() -> Iterator[Tensor]:
        for start in range(0, steps, TARGET_PERIOD):
            period = batches[start : start + TARGET_PERIOD]
            goes_on = decisions.continues[period]
            following = torch.from_numpy(decisions.successors[period[goes_on]])
            # The target network is the online one as it is now, so all that it will say can be computed at once.
            with torch.no_grad():
                target_q = online(inputs.index_select(0, following), stages[following])
            counts = goes_on.sum(axis=1).tolist()
            yield from map(loss_of, period, following.split(counts), target_q.split(counts))

    def loss_of(batch: Ints, following: Tensor, target_q: Tensor) -> Tensor:
        with torch.no_grad():
            scores = chooser(visible.index_select(0, following), stages.index_select(0, following))
            best = scores.masked_fill_(closed.index_select(0, following), -torch.inf).argmax(dim=1, keepdim=True)
        returns = decisions.rewards[batch]
        returns[decisions.continues[batch]] += target_q.gather(1, best).numpy()[:, 0]

        rows = torch.from_numpy(batch)
        q = online(inputs.index_select(0, rows), stages.index_select(0, rows))
        of_taken = q.gather(1, torch.from_numpy(decisions.actions[batch, None]))
        loss = nn.functional.mse_loss(of_taken, tensor(returns[:, None]))
        if chooser is online:
            return loss
        return loss + nn.functional.mse_loss(chooser(visible[rows], stages[rows]), q.detach())

    train(nn.ModuleList([online, chooser]), losses(), steps=steps, rate=LEARNING_RATE, decay=WEIGHT_DECAY)
    return chooser.policy(taken)


def _n_steps(n_transitions: int, n_stages: int, width: int) -> int:
    """Two target updates a stage carry a reward back. Then come 16 passes over the data, within a limit of cost."""
    return 2 * TARGET_PERIOD * n_stages + int(min(16 * n_transitions / BATCH, 300 + 10 * width, 1500))


def _duelling_heads(data: Trajectories) -> Floats:
    """The fixed map from each stage's outputs to its Q, shape (K, outputs, A), padded with zeros."""
    by_stage = []
    for coordinates in data.action_coordinates:
        n_actions = len(coordinates)
        contrasts = action_basis(coordinates).T
        parts = [np.ones((1, n_actions)), CONTRAST_SCALE * contrasts]
        if len(contrasts) < n_actions - 1:
            parts.append(SINGLE_ACTION_SCALE * np.eye(n_actions))
        by_stage.append(np.vstack(parts))
    heads = np.zeros((data.n_stages, max(map(len, by_stage)), max(data.n_actions)), np.float32)
    for padded, head in zip(heads, by_stage, strict=True):
        padded[: head.shape[0], : head.shape[1]] = head
    return heads
