"""The fitted model of every stage: mean, sample and uncertainty, whichever regression stands behind it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polar_core.caching import sharing_answers
from polar_core.data import Floats, Histories, Ints
from polar_core.dynamics.additive import AdditiveGP
from polar_core.dynamics.endings import Endings, EndRisk
from polar_core.dynamics.gp import GaussianProcess
from polar_core.dynamics.habit import Habit
from polar_core.dynamics.inputs import AdditiveInputs, Inputs
from polar_core.dynamics.linear import RidgeRegression
from polar_core.dynamics.process import Process
from polar_core.dynamics.recorded import RecordedTransitions
from polar_core.dynamics.repeats import RepeatedStates
from polar_core.dynamics.transition import Transition
from polar_core.features import RecentHistory
from polar_core.storage import storable

Regression = Process | GaussianProcess | RidgeRegression
KnownReward = Callable[[Histories, Ints, Floats], Floats]
"""(histories, actions (n,), next states (n, d)) -> rewards (n,)."""
KnownNoise = Callable[[np.random.Generator, tuple[int, ...]], Floats]
"""(generator, shape) -> draws of the transition noise."""


class Prediction(NamedTuple):
    """For n histories and B candidate actions each."""

    states: Floats
    """Shape (n, B, d)."""
    rewards: Floats
    """Shape (n, B), with those of ending."""
    uncertainty: Floats
    """Gamma, shape (n, B)."""
    going_on: Floats
    """Shape (n, B): the chance that the trajectory does not end here. `states` are those of going on."""


@dataclass(frozen=True)
class Uncertainty:
    """Gamma in its parts, since what an end gains or costs depends on the policy that would follow."""

    without_ends: Floats
    """The variance of what a decision earns, over the square of `noise_scale`."""
    ends: list[EndRisk]
    noise_scale: float
    penalty: str
    confidence_width: float

    def gamma(self, next_values: Floats | None = None) -> Floats:
        """Shape (n, B), as are the `next_values` of those who go on. Without them, usual care follows."""
        variance = self.without_ends + sum(end.variance(next_values) for end in self.ends) / self.noise_scale**2
        if self.penalty == "variance":
            return variance
        return np.sqrt(variance) * (self.confidence_width if self.penalty == "theory" else 1)


class Outlook(NamedTuple):
    """A `Prediction` for any later policy."""

    states: Floats
    rewards: Floats
    uncertainty: Uncertainty
    going_on: Floats


@storable
@dataclass(frozen=True)
class LocalError:
    """What the kernels cannot express at one history and action.

    Only the similar patients who got that action could reveal it, and they are few where the action is unusual:

        variance = noise^2 / (1 + neighbours x b(a | h))
    """

    noise: float
    """The standard deviation of what one decision earns, with its ends."""
    neighbours: tuple[float, ...]
    """For each stage, how many decisions count as similar."""

    def variance(self, usual: Floats, stage: int) -> Floats:
        return self.noise**2 / (1 + self.neighbours[stage] * usual)


@storable
@dataclass(frozen=True)
class Dynamics:
    """P_hat, r_hat and Gamma. `actions` is always (n, B): B candidates for each history."""

    regressions: tuple[Regression, ...]
    """Their outputs are the next state and, last, the reward."""
    transitions: tuple[Transition, ...]
    inputs: Inputs | AdditiveInputs | RecentHistory
    penalty: str
    noise_scale: float
    """The noise in what one decision earns: the natural unit of a difference in value."""
    endings: Endings | None = None
    local_error: LocalError | None = None
    next_value: AdditiveGP | None = None
    recorded: RecordedTransitions | None = None
    """Where next states are recorded ones: the GP of their value, and the transitions. Only the first is stored."""

    @property
    def habit(self) -> Habit | None:
        return self.inputs.habit if isinstance(self.inputs, AdditiveInputs) else None

    @property
    def uses_history(self) -> bool:
        """Whether any model looks further back than the latest state."""
        endings = self.endings.endings if self.endings else ()
        if any(ending.log_odds.uses_history or ending.reward.uses_history for ending in endings):
            return True
        return any(not isinstance(model, Process) or model.uses_history for model in self.regressions)

    def mean(self, histories: Histories, actions: Ints, *, states: bool = True) -> Prediction:
        """The expected next state and reward, with Gamma if usual care follows. Leaving out the states saves time."""
        means, rewards, uncertainty, going_on = self.outlook(histories, actions, states=states)
        return Prediction(means, rewards, uncertainty.gamma(), going_on)

    def outlook(self, histories: Histories, actions: Ints, *, states: bool) -> Outlook:
        regression = self._regression(histories.stage)
        with sharing_answers():
            x = self.inputs(histories)
            outputs = slice(None) if states else slice(-1, None)
            mean = regression.mean(x, actions, outputs)
            rewards = mean[:, :, -1]
            going_on = np.ones(actions.shape, dtype=np.float32)
            ends: list[EndRisk] = []
            if self.endings is not None:
                rewards, going_on, ends = self.endings.apply(histories, actions, rewards)
            without_ends = self._relative_variance(histories, actions, going_on)
        uncertainty = Uncertainty(without_ends, ends, self.noise_scale, self.penalty, regression.confidence_width)
        return Outlook(mean[:, :, :-1], rewards, uncertainty, going_on)

    def _relative_variance(self, histories: Histories, actions: Ints, going_on: Floats) -> Floats:
        """Gamma^2 without the ends: of the reward, of the next state's worth, and of the local error."""
        regression = self._regression(histories.stage)
        transition = self.transitions[histories.stage]
        x = self.inputs(histories)
        if transition.value_noise is None or not isinstance(regression, Process):
            return np.square(regression.uncertainty(x, actions))  # one kernel serves all outputs
        variance = np.zeros(actions.shape, dtype=np.float32)
        if regression.reward.covariance is not None:
            variance += np.square(regression.reward.noise * regression.reward.uncertainty(x, actions))
        next_state = self.next_value or next(iter(regression.states.scores), None)
        if next_state is not None and transition.value_noise:
            variance += np.square(transition.value_noise * next_state.uncertainty(x, actions))
        variance *= np.square(going_on)
        if self.local_error is not None and self.habit is not None:
            usual = np.take_along_axis(self.habit.probabilities(histories), actions, axis=1)
            variance += self.local_error.variance(usual, histories.stage)
        return variance / self.noise_scale**2

    def next_states(self, histories: Histories, actions: Ints) -> Floats:
        """The expected next states alone, (n, B, d)."""
        return self._regression(histories.stage).mean(self.inputs(histories), actions, slice(-1))

    def repeated_states(self, stage: int) -> RepeatedStates | None:
        """The states of this stage in which an action has its own effect, if there are any."""
        regression = self._regression(stage)
        outputs = (regression.reward, *regression.states.scores) if isinstance(regression, Process) else ()
        effects = (gp.state_effects for gp in outputs if gp.state_effects)
        return next((effect.states for effect in effects if effect.variance.any()), None)

    def sample(self, stage: int, means: Floats, rng: np.random.Generator, *, noise: KnownNoise | None = None) -> Floats:
        """Next states in [0, 1] around `means` (n, B, d). A row's candidates share one draw, to be compared fairly."""
        if noise is None:
            return self.transitions[stage].sample(means, rng)
        return np.clip(means + noise(rng, (len(means), means.shape[2]))[:, None], 0, 1).astype(np.float32)

    def uncertainty(self, histories: Histories) -> Floats:
        """Gamma for every action, (n, A)."""
        return self.mean(histories, self.all_actions(histories), states=False).uncertainty

    def all_actions(self, histories: Histories) -> Ints:
        tables = self.inputs.action_tables if isinstance(self.inputs, Inputs) else self.inputs.doses
        n_actions = len(tables[histories.stage])
        return np.broadcast_to(np.arange(n_actions), (len(histories), n_actions))

    def _regression(self, stage: int) -> Regression:
        return self.regressions[self.transitions[stage].regression]
