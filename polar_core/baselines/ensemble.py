"""MOPO's model: an ensemble of networks, shared by all stages, from (state, action) to (reward, next state)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from polar_core.baselines.bases import action_basis, draw_rows, staged_state
from polar_core.baselines.decisions import Decisions, for_each_decision
from polar_core.baselines.networks import new_network, tensor, train
from polar_core.baselines.regression import ridge_with_constant
from polar_core.data import Floats, Ints, Trajectories

# One set of values serves all data, and none was searched over. The ensemble and the batch are small to limit cost.
MEMBERS = 4
HIDDEN = (48, 48)
BATCH = 128
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.3
LINEAR_PENALTY = 10.0
CHUNK = 2048
"""Rows at once, so that the hidden units stay in the processor's cache."""


class Prediction(NamedTuple):
    """The members' mean for each row, and their disagreement."""

    rewards: Floats
    goes_on: Floats
    """The chance that the trajectory does."""
    next_states: Floats
    disagreement: Floats
    """The members' standard deviation, over all outputs."""


@dataclass(frozen=True)
class Layout:
    """The inputs are a constant, the staged state and the action's contrasts.

    The outputs are the reward, whether the trajectory goes on (where some end early), and the next state on [-2, 2].
    """

    action_codes: tuple[Floats, ...]
    widths: tuple[int, ...]
    """The width of the state at each stage and after the last, which is 0: no decision depends on it."""
    some_end: bool

    @property
    def n_leading(self) -> int:
        """How many outputs come before the state."""
        return 2 if self.some_end else 1

    def next_state(self, stage: int) -> slice:
        """The outputs that hold the state after this stage."""
        return slice(self.n_leading, self.n_leading + self.widths[stage + 1])

    def inputs(self, stage: int, states: Floats, actions: Ints) -> Floats:
        constant = np.ones((len(states), 1), np.float32)
        staged = staged_state(states, stage, max(self.widths), len(self.action_codes))
        return np.hstack([constant, staged, self.action_codes[stage][actions]])

    def importance(self, stage: int) -> Floats:
        """Of each output. The reward counts as much as the whole next state, however wide, and so does going on."""
        width = self.widths[stage + 1]
        importance = np.zeros(self.n_leading + max(self.widths), np.float32)
        importance[: self.n_leading] = 0.5 if width else 1.0
        importance[self.next_state(stage)] = 0.5 / max(width, 1)
        return importance


@dataclass(frozen=True)
class Ensemble:
    """Each member is one shared linear map plus a network."""

    layout: Layout
    linear: Floats
    networks: nn.Module
    noise: Floats
    """Shape (K, outputs): the residuals' standard deviation."""

    def predict(self, stage: int, states: Floats, actions: Ints) -> Prediction:
        inputs = self.layout.inputs(stage, states, actions)
        importance = tensor(self.layout.importance(stage))
        means = inputs @ self.linear
        disagreement = np.empty(len(inputs), np.float32)
        for start in range(0, len(inputs), CHUNK):
            rows = slice(start, start + CHUNK)
            outputs = _outputs(self.networks, inputs[rows])
            mean = outputs.mean(dim=0)
            squares = outputs.sub_(mean).square_() @ importance
            means[rows] += mean.numpy()
            disagreement[rows] = (squares.sum(dim=0) / (MEMBERS - 1)).sqrt().numpy()
        goes_on = means[:, 1].clip(0, 1) if self.layout.some_end else np.ones(len(states), np.float32)
        next_states = (means[:, self.layout.next_state(stage)] + 2) / 4
        return Prediction(means[:, 0], goes_on, next_states, disagreement)

    def draw_noise(self, stage: int, n: int, rng: np.random.Generator) -> Floats:
        """For n next states."""
        scale = self.noise[stage, self.layout.next_state(stage)] / 4
        return rng.standard_normal((n, len(scale)), np.float32) * scale


def fit_ensemble(data: Trajectories, rng: np.random.Generator) -> Ensemble:
    """Train each member on the transitions of all stages, from a bootstrap sample of the independent units."""
    decisions = Decisions.of(data)
    before_last = decisions.observed & (decisions.stages < data.n_stages - 1)
    widths = (*(state.shape[1] for state in data.states[: data.n_stages]), 0)
    layout = Layout(_action_codes(data), widths, some_end=not decisions.continues[before_last].all())
    inputs = for_each_decision(
        data, lambda h: layout.inputs(h.stage, h.states[-1], decisions.actions[decisions.stages == h.stage])
    )
    targets, importance = _targets(data, decisions, layout)
    weights = data.relative_weights[decisions.trajectories]

    # The linear part is solved outright, which spares the networks thousands of steps spent learning to copy a state.
    linear = np.zeros((inputs.shape[1], targets.shape[1]), np.float32)
    for outputs, rows in [
        (slice(1), decisions.observed),
        (slice(1, layout.n_leading), before_last),
        (slice(layout.n_leading, None), decisions.continues),
    ]:
        linear[:, outputs] = ridge_with_constant(inputs[rows], targets[rows, outputs], LINEAR_PENALTY, weights[rows])
    residuals = targets - inputs @ linear

    observed = np.flatnonzero(decisions.observed)
    steps = _n_steps(len(observed), max(widths))
    units = data.groups[decisions.trajectories[observed]]
    shape = steps, min(BATCH, len(observed))
    batches = np.stack([observed[_bootstrap(units, weights[observed], shape, rng)] for _ in range(MEMBERS)], axis=1)
    networks = new_network((inputs.shape[1], *HIDDEN, targets.shape[1]), rng, members=MEMBERS)

    def loss_of(rows: Ints) -> Tensor:
        errors = networks(tensor(inputs[rows])) - tensor(residuals[rows])
        return (tensor(importance[rows]) * errors * errors).sum()

    train(networks, map(loss_of, batches), steps=steps, rate=LEARNING_RATE, decay=WEIGHT_DECAY)

    noise = np.zeros((data.n_stages, targets.shape[1]), np.float32)
    for stage in np.unique(decisions.stages[decisions.continues]):
        rows = rng.permutation(np.flatnonzero((decisions.stages == stage) & decisions.continues))[:CHUNK]
        squares = np.square(_outputs(networks, inputs[rows]).numpy() - residuals[rows]).mean(axis=0)
        noise[stage] = np.sqrt(np.average(squares, axis=0, weights=weights[rows]))
    return Ensemble(layout, linear, networks, noise)


def _outputs(networks: nn.Module, inputs: Floats) -> Tensor:
    """Shape (members, n, outputs)."""
    with torch.no_grad():
        return networks(tensor(inputs).expand(MEMBERS, -1, -1))


def _targets(data: Trajectories, decisions: Decisions, layout: Layout) -> tuple[Floats, Floats]:
    """What followed each decision, and the importance of each output, which is 0 where there is nothing to learn."""
    importance = np.array([layout.importance(stage) for stage in range(data.n_stages)])[decisions.stages]
    importance[~decisions.continues, layout.n_leading :] = 0
    targets = np.zeros_like(importance)
    targets[:, 0] = decisions.rewards
    if layout.some_end:
        targets[:, 1] = decisions.continues
        importance[decisions.stages == data.n_stages - 1, 1] = 0
    for stage in range(data.n_stages - 1):
        rows = (decisions.stages == stage) & decisions.continues
        targets[rows, layout.next_state(stage)] = 4 * data.states[stage + 1][data.continues(stage)] - 2
    return targets, importance


def _bootstrap(units: Ints, weights: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Ints:
    """Rows drawn by their weights, from one bootstrap sample of the `units` that they belong to."""
    distinct, unit_of_row = np.unique(units, return_inverse=True)
    times_drawn = np.bincount(rng.integers(len(distinct), size=len(distinct)), minlength=len(distinct))
    return draw_rows(rng, len(units), shape, weights * times_drawn[unit_of_row])


def _n_steps(n_transitions: int, width: int) -> int:
    """A few for any data, and then 8 passes over them, within a limit of cost."""
    return 80 + int(min(8 * n_transitions / BATCH, 200 + 4 * width, 600))


def _action_codes(data: Trajectories) -> tuple[Floats, ...]:
    """Each stage's action contrasts, padded to one width."""
    bases = []
    for coordinates in data.action_coordinates:
        basis = action_basis(coordinates)
        # Coordinates that tell no two actions apart leave them plain labels.
        bases.append(basis if basis.shape[1] else action_basis(np.eye(len(coordinates))))
    width = max(basis.shape[1] for basis in bases)
    return tuple(np.pad(basis, [(0, 0), (0, width - basis.shape[1])]) for basis in bases)
