"""Step 1 of Algorithm 1, fitting the dynamics: which stages share a regression, and on which rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Trajectories
from polar_core.dynamics.action_columns import traits_from_states
from polar_core.dynamics.end_kinds import GOES_ON, kinds_of_end
from polar_core.dynamics.endings import Endings, fit_endings
from polar_core.dynamics.gp import fit_gp
from polar_core.dynamics.habit import fit_habit
from polar_core.dynamics.inputs import AdditiveInputs, Inputs
from polar_core.dynamics.linear import fit_ridge
from polar_core.dynamics.memory import history_matters
from polar_core.dynamics.model import Dynamics, LocalError, Regression
from polar_core.dynamics.process import Process, fit_process, fit_state_model
from polar_core.dynamics.prognosis import fit_prognosis
from polar_core.dynamics.recorded import fit_recorded, states_recur
from polar_core.dynamics.rows import Encoder, Rows, alike_stages, observed, shares_features, stacked, stacked_rows
from polar_core.dynamics.transition import Transition, fit_transition
from polar_core.features import RecentHistory, action_features, are_labels
from polar_core.settings import PolarSettings

# The reward's share of the marginal likelihood that the plain GP's kernel is learned on; the next state has the rest.
_REWARD_IMPORTANCE = 0.8
_ALIKE = 1.6  # the ratio of two stages' spreads of reward up to which they may share a regression
_NOISE_ROWS = 2000  # limits the cost
# So many recorded states count as similar, for the local error. Tuned on ICU-Sepsis and Oberst's simulator.
_SIMILAR_STATES = 160
_MIN_NOISE = 0.05  # of the return's spread: it keeps the unit finite where the history fixes the rewards


def fit_dynamics(
    data: Trajectories, settings: PolarSettings, *, seed: int, known_reward: bool = False, like: Dynamics | None = None
) -> Dynamics:
    """Fit every stage of scaled data, on the decisions whose outcome is known.

    With `known_reward` only the states are modelled, the closing one included. Dynamics that were fitted `like` these,
    to more of the same data, give a warm start: their inputs and additive kernels are kept.
    """
    if known_reward and len(data.states) == data.n_stages:
        raise ValueError("a known reward function needs the closing state")
    fitting = _Fitting(data, settings, seed, known_reward, like)
    return fitting.additive() if settings.dynamics == "gp" and settings.gp.mean == "linear" else fitting.plain()


class _Sample(NamedTuple):
    """The ordinary decisions of some stages."""

    rows: Rows
    rewards: Floats
    moved: Bools
    """Which of them have a next state."""
    successors: Floats


class _Fitting:
    """One training set, with what all its models share."""

    def __init__(
        self, data: Trajectories, settings: PolarSettings, seed: int, known_reward: bool, like: Dynamics | None
    ) -> None:
        self.data = data
        self.settings = settings
        self.seed = seed
        self.known_reward = known_reward
        self.like = like
        self.rng = np.random.default_rng([seed, data.n_stages])
        self.kinds = kinds_of_end(data)
        self.ordinary = observed(data) & (self.kinds == GOES_ON)
        self.shared = settings.gp.share_stages and shares_features(data) and not known_reward
        window = settings.window if settings.inputs == "history" else 1
        self.recent = RecentHistory.for_data(data, window, aligned=self.shared)
        self.same_actions = alike_stages(data, lambda first, stage: self.shared)
        self.same_rewards = alike_stages(data, lambda first, stage: self.shared and self._rewards_alike(first, stage))

    def additive(self) -> Dynamics:
        """The default model."""
        data = self.data
        like = self.like
        if like is None:
            tabular = self._is_tabular()
            recent = replace(self.recent, window=1) if tabular else self.recent
            habit = None if self.known_reward else fit_habit(data, min(recent.window, 2))
            inputs = AdditiveInputs.for_data(data, recent, habit)
            runs = self.same_rewards
        else:
            assert isinstance(like.inputs, AdditiveInputs)
            tabular = like.recorded is not None and bool(data.at_risk(1).any())
            inputs = like.inputs
            serving = np.array([transition.regression for transition in like.transitions])
            runs = [np.flatnonzero(serving == index).tolist() for index in range(len(like.regressions))]
        traits = self._traits(inputs)
        endings = self._endings(inputs, traits)

        regressions = []
        transitions: list[Transition] = []
        for index, stages in enumerate(runs):
            sample = self._sample(inputs, stages, traits[stages[0]])
            warm_start = like.regressions[index] if like else None
            assert warm_start is None or isinstance(warm_start, Process)
            regressions.append(self._fit_process(sample, stages, tabular, warm_start))
            transition = _transition(regressions[-1], index, sample)
            transitions += [self._with_value_noise(transition, stage) for stage in stages]
        if self.known_reward:
            noise = max(transition.reward_noise for transition in transitions)
            return Dynamics(
                tuple(regressions), tuple(transitions), inputs, self.settings.penalty, self._unit(noise), endings
            )

        recorded = next_value = None
        if tabular:
            warm_starts = (like.recorded, like.next_value) if like and like.recorded and like.next_value else None
            recorded, next_value = fit_recorded(data, inputs, traits[0], self.settings.gp, self.rng, warm_starts)
            transitions[:-1] = [replace(transition, value_noise=next_value.noise) for transition in transitions[:-1]]
        errors = fit_prognosis(data).errors
        return Dynamics(
            regressions=tuple(regressions),
            transitions=tuple(transitions),
            inputs=inputs,
            penalty=self.settings.penalty,
            noise_scale=self._unit(_root_mean_square(errors[self.ordinary])),
            endings=endings,
            local_error=self._local_error(min(_SIMILAR_STATES / len(recorded.states), 1) if recorded else 1),
            next_value=next_value,
            recorded=recorded,
        )

    def plain(self) -> Dynamics:
        """One of the paper's two models: a ridge regression, or a GP with one stationary kernel."""
        data = self.data
        settings = self.settings
        endings = self._endings(AdditiveInputs.for_data(data, self.recent, None), [None] * data.n_stages)
        closed = len(data.states) > data.n_stages
        shared = settings.dynamics == "gp" and self.shared and closed and len(self.same_rewards) == 1
        learned = settings.dynamics == "gp" and settings.gp.steps > 0
        tables = tuple(
            action_features(table) if learned else table.astype(np.float32) for table in data.action_coordinates
        )
        inputs = Inputs(tables, settings.inputs == "history", shared, self.recent.window + 1)
        regressions = []
        transitions: list[Transition] = []
        for index, stages in enumerate(alike_stages(data, lambda first, stage: shared)):
            sample = self._sample(inputs, stages)
            regressions.append(self._fit_plain(sample, stages[0]))
            transitions += [_transition(regressions[-1], index, sample)] * len(stages)
        noise = max(transition.reward_noise for transition in transitions)
        return Dynamics(tuple(regressions), tuple(transitions), inputs, settings.penalty, self._unit(noise), endings)

    def _is_tabular(self) -> bool:
        """Whether one table of recorded states can serve all stages."""
        if not self.shared or len(self.same_actions) > 1 or self.settings.histories != "training":
            return False
        if not states_recur(self.data):
            return False
        return self.recent.window == 1 or not history_matters(self.data, self.kinds, self.recent)

    def _rewards_alike(self, first: int, stage: int) -> bool:
        """Unless their spreads clearly differ, as where all is paid at the end."""
        rewards = [self.data.rewards[self.ordinary[:, k], k] for k in (first, stage)]
        fewest = min(map(len, rewards))
        if fewest < 10:
            return True
        low, high = sorted(float(values.std()) for values in rewards)
        return high <= low * _ALIKE * np.exp(3 / np.sqrt(fewest))

    def _sample(self, inputs: Encoder, stages: list[int], traits: Floats | None = None) -> _Sample:
        data = self.data
        rows = replace(stacked_rows(data, inputs, stages, self.ordinary), traits=traits)
        rewards = stacked(data.rewards, stages, self.ordinary) * float(not self.known_reward)
        if stages[0] + 1 == data.n_stages and not self.known_reward:  # no later decision needs the next state
            return _Sample(rows, rewards, np.ones(len(rows), dtype=bool), np.zeros((len(rows), 0), dtype=np.float32))
        followed = [stage for stage in stages if stage + 1 < len(data.states)]
        moved = np.repeat(np.isin(stages, followed), self.ordinary[:, stages].sum(axis=0))
        successors = np.concatenate([data.states[stage + 1][self.ordinary[:, stage]] for stage in followed])
        return _Sample(rows, rewards, moved, successors)

    def _traits(self, inputs: AdditiveInputs) -> list[Floats | None]:
        """For each stage. A warm start has them in its kernels."""
        traits: list[Floats | None] = []
        for stages in self.same_actions:
            found = None
            if self.like is None and are_labels(self.data.action_coordinates[stages[0]]):
                sample = self._sample(inputs.recent, stages)
                found = traits_from_states(sample.rows.take(sample.moved), sample.successors)
            traits += [found] * len(stages)
        return traits

    def _endings(self, inputs: AdditiveInputs, traits: Sequence[Floats | None]) -> Endings | None:
        def rows_of(stages: Sequence[int], used: Bools) -> Rows:
            return replace(stacked_rows(self.data, inputs, stages, used), traits=traits[stages[0]])

        like = self.like.endings if self.like else None
        return fit_endings(self.data, self.kinds, inputs, rows_of, self.same_actions, self.settings.gp, self.rng, like)

    def _fit_process(self, sample: _Sample, stages: list[int], tabular: bool, like: Process | None) -> Process:
        states = fit_state_model(
            sample.rows.take(sample.moved),
            sample.successors,
            worth=None if tabular else self._worth(stages, sample.successors.shape[1]),
            same_features=self.data.same_features,
            settings=self.settings.gp,
            rng=self.rng,
            like=like.states if like else None,
        )
        return fit_process(
            sample.rows,
            sample.rewards,
            states,
            settings=self.settings.gp,
            delta=self.settings.delta,
            rng=self.rng,
            like=like,
        )

    def _fit_plain(self, sample: _Sample, stage: int) -> Regression:
        rows = sample.rows
        settings = self.settings
        y = np.column_stack([sample.successors, sample.rewards]).astype(np.float64)
        weights = None if rows.weights is None else rows.precisions
        if settings.dynamics == "linear" or not len(y):
            return fit_ridge(
                rows.x,
                rows.actions,
                y,
                n_actions=rows.n_actions,
                ridge=settings.linear.ridge,
                delta=settings.delta,
                weights=weights,
            )
        # Of the next state's importance, half is spread equally and half by what each feature is worth.
        worth = np.square(self._worth([stage], y.shape[1] - 1)) * y[:, :-1].var(axis=0)
        relevance = (worth / (worth.sum() + 1e-300) + 1 / max(len(worth), 1)) / 2
        return fit_gp(
            rows.x,
            rows.actions,
            y,
            coordinates=rows.coordinates,
            importance=np.append((1 - _REWARD_IMPORTANCE) * relevance, _REWARD_IMPORTANCE),
            settings=settings.gp,
            stage=stage,
            delta=settings.delta,
            rng=np.random.default_rng([self.seed, stage]),
            weights=weights,
        )

    def _worth(self, stages: list[int], width: int) -> Floats:
        """How the later return changes with each feature of the next state, on average over `stages`."""
        earlier = [k for k in stages if k + 1 < self.data.n_stages and self.ordinary[:, k].any()]
        if not earlier:
            return np.zeros(width)
        slopes = fit_prognosis(self.data).slopes
        return np.average([slopes[k + 1] for k in earlier], axis=0, weights=self.ordinary[:, earlier].sum(axis=0))

    def _with_value_noise(self, transition: Transition, stage: int) -> Transition:
        if self.known_reward:
            return transition
        worth = self._worth([stage], len(transition.noise_root))
        return replace(transition, value_noise=float(np.linalg.norm(transition.noise_root @ worth)))

    def _local_error(self, share: float) -> LocalError:
        """This `share` of the decisions counts as similar to any one."""
        known = observed(self.data)
        weights = self.data.relative_weights
        effective_share = 1 / np.square(weights).mean()
        decisions = [known[:, stages].sum() * effective_share for stages in self.same_actions for _ in stages]
        noise = _root_mean_square(fit_prognosis(self.data).errors[known])
        return LocalError(noise, tuple(float(share * count) for count in decisions))

    def _unit(self, noise: float) -> float:
        returns = np.where(observed(self.data), self.data.rewards, 0).sum(axis=1)
        return max(noise, _MIN_NOISE * float(returns.std())) or 1.0


def _root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.square(values).sum() / max(len(values), 1)))


def _transition(regression: Regression, index: int, sample: _Sample) -> Transition:
    """The law of the residuals."""
    stride = len(sample.successors) // _NOISE_ROWS + 1 if isinstance(regression, Process) else 1
    used = np.flatnonzero(sample.moved)[::stride]
    moves = sample.rows.take(used)
    y = np.column_stack([sample.successors[::stride], sample.rewards[used]]).astype(np.float64)
    residuals = y - regression.mean(moves.x, moves.actions[:, None])[:, 0]
    share_unfitted = max(1 - regression.n_parameters / max(len(sample.rows), 1), 0.1)
    covariance = (
        residuals.T @ (residuals * moves.precisions[:, None]) / (share_unfitted * max(moves.precisions.sum(), 1))
    )
    return fit_transition(index, covariance, sample.successors)
