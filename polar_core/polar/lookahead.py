"""One step of the model from the critic's histories of one stage, for every action."""

from dataclasses import dataclass, replace

import numpy as np

from polar_core.data import Floats, Histories, Trajectories
from polar_core.dynamics.model import Uncertainty
from polar_core.dynamics.recorded import RecordedTransitions
from polar_core.dynamics.repeats import RepeatedStates, distinct_states
from polar_core.features import RecentHistory
from polar_core.polar.sieve import Design
from polar_core.polar.world import World, flattened
from polar_core.settings import PolarSettings
from polar_core.terms import Terms

# These limit the cost. With the default `n_histories`, a stage has 1,200 histories for 25 actions, and up to 4,000.
_ROLLOUTS_PER_HISTORY = 75
_FEWEST = 2  # times `n_histories`
_MOST = 10
_MAX_FLOATS = 8_000_000
_MAX_REPEATS = 14  # of one patient's history
_MIN_HISTORIES = 50


@dataclass(frozen=True)
class ValueFunctions:
    """V of one stage, for several policies."""

    inputs: RecentHistory
    terms: Terms
    states: RepeatedStates | None
    coefficients: Floats
    """Shape (..., L)."""
    ceiling: float
    """No value is above it."""

    def __call__(self, histories: Histories) -> Floats:
        """Shape (..., n)."""
        values = Design.of(self.inputs(histories), self.terms, self.states).values(self.coefficients)
        return np.minimum(values, np.float32(self.ceiling), out=values)


@dataclass(frozen=True)
class Lookahead:
    """Arrays have shape (A, m), for m histories."""

    histories: Histories
    weights: Floats
    """Shape (m,), with a mean of 1."""
    rewards: Floats
    uncertainty: Uncertainty
    going_on: Floats
    successors: Floats
    """Shape (m, A, d): one draw of each next state. It is empty at the last stage, and with `recorded` states."""
    recorded: RecordedTransitions | None

    @property
    def reached(self) -> Histories:
        """The next histories: one for each action and history, or else one for each recorded state."""
        n_actions, m = self.rewards.shape
        if self.recorded is not None:
            return self.histories.extend(np.zeros(m, dtype=int), self.recorded.states)
        repeated = self.histories.take(np.tile(np.arange(m), n_actions))
        return repeated.extend(np.repeat(np.arange(n_actions), m), flattened(self.successors.transpose(1, 0, 2)))

    @property
    def gamma(self) -> Floats:
        """If usual care follows."""
        return _by_action(self.uncertainty.gamma())

    def gamma_before(self, next_values: Floats) -> Floats:
        """If a policy with these `next_values` follows."""
        return _by_action(self.uncertainty.gamma(next_values.T))

    def next_values(self, later: ValueFunctions) -> Floats:
        """E V(h') of those who go on, shape (..., A, m)."""
        values = later(self.reached)
        shape = (*values.shape[:-1], *self.rewards.shape)
        if self.recorded is not None:
            values = self.recorded.expected(values.reshape(-1, values.shape[-1]))
        return values.reshape(shape)

    def expected(self, later: ValueFunctions) -> Floats:
        """P(goes on | h, a) x E V(h'), shape (..., A, m)."""
        return self.next_values(later) * self.going_on


def look_ahead(
    world: World, data: Trajectories, stage: int, settings: PolarSettings, rng: np.random.Generator
) -> Lookahead:
    recorded = world.dynamics.recorded
    if recorded is None:
        histories = _drawn_histories(world, data, stage, settings, rng)
        weights = np.ones(len(histories))
    else:
        histories = _in_each_state(data, stage, recorded.states, rng)
        weights = recorded.visits / recorded.visits.mean()
    actions = world.dynamics.all_actions(histories)
    last = stage + 1 == data.n_stages
    step = world.step(histories, actions, rng, states=not last and recorded is None)
    rewards = _by_action(step.rewards)
    return Lookahead(histories, weights, rewards, step.uncertainty, _by_action(step.going_on), step.states, recorded)


def _by_action(values: Floats) -> Floats:
    """Shape (m, A) to (A, m)."""
    return np.ascontiguousarray(values.T, dtype=np.float32)


def _training_histories(data: Trajectories, stage: int, count: int, rng: np.random.Generator) -> Histories:
    """So many of the stage's histories, each about as often as its sampling weight asks."""
    rows = rng.permutation(np.flatnonzero(data.at_risk(stage)))
    if not len(rows):  # nobody got this far, so any history will do
        middle = tuple(np.full((count, state.shape[1]), 0.5, dtype=np.float32) for state in data.states[: stage + 1])
        return Histories(middle, np.zeros((count, stage), dtype=int))
    if data.weights is not None:
        cumulative = data.weights[rows].cumsum()
        rows = rng.permutation(rows[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])])
    return data.histories(stage).take(np.resize(rows, count))


def _drawn_histories(
    world: World, data: Trajectories, stage: int, settings: PolarSettings, rng: np.random.Generator
) -> Histories:
    """Training histories, and as many that the model reaches from the stage before by actions drawn at random.

    The second half shows the critic what a policy meets that strays from usual care. It is left out where actions are
    closed, since only a recorded history says which.
    """
    n_actions = data.n_actions[stage]
    n_at_risk = int(data.at_risk(stage).sum())
    multiple = int(np.clip(_ROLLOUTS_PER_HISTORY // n_actions, _FEWEST, _MOST))
    wanted = settings.n_histories * settings.n_rollouts * multiple
    affordable = min(_MAX_FLOATS // (n_actions * settings.iterations), _MAX_REPEATS * n_at_risk)
    count = max(min(wanted, affordable), _MIN_HISTORIES)
    histories = _training_histories(data, stage, count, rng)
    if stage and n_at_risk and (histories.allowed is None or histories.allowed.all()):
        half = slice(count // 2, None)
        before = Histories(histories.states[:-1], histories.actions[:, :-1]).take(half)
        histories.actions[half, -1] = rng.integers(data.n_actions[stage - 1], size=len(before))
        means = world.dynamics.next_states(before, histories.actions[half, -1:])
        histories.states[-1][half] = world.dynamics.sample(stage - 1, means, rng, noise=world.noise)[:, 0]
    repeated = world.dynamics.repeated_states(stage)
    if repeated is None or not n_at_risk:
        return histories
    # Each repeated state needs a history, also one that was met at other stages only.
    alike = range(data.n_stages) if data.same_features else [stage]
    seen = np.concatenate([data.states[k][data.at_risk(k)] for k in alike])
    examples = seen[np.unique(repeated(seen), return_index=True)[1]]
    histories = histories.take(np.append(np.arange(count), rng.integers(count, size=len(examples))))
    return replace(histories, states=(*histories.states[:-1], np.concatenate([histories.states[-1][:count], examples])))


def _in_each_state(data: Trajectories, stage: int, states: Floats, rng: np.random.Generator) -> Histories:
    """A history that ends in each of `states`. Its past matters only for which actions are open.

    It is a recorded one if there is any, and else the past of another patient.
    """
    histories = _training_histories(data, stage, len(states), rng)
    recorded = data.histories(stage).take(data.at_risk(stage))
    numbers = distinct_states(np.concatenate([states, recorded.states[-1]]))[1]
    example = np.full(len(numbers), -1)
    example[numbers[len(states) :]] = np.arange(len(recorded))
    example = example[numbers[: len(states)]]
    met = example >= 0
    examples = recorded.take(example[met])
    for state, of_examples in zip(histories.states, examples.states, strict=True):
        state[met] = of_examples
    histories.actions[met] = examples.actions
    if histories.allowed is not None and examples.allowed is not None:
        histories.allowed[met] = examples.allowed
    return replace(histories, states=(*histories.states[:-1], states))
