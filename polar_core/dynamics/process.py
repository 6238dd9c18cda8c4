"""The default regression of the next state and the reward: additive GPs for what matters, linear ones for the rest."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from polar_core.data import Floats, Ints
from polar_core.dynamics.additive import AdditiveGP
from polar_core.dynamics.additive_fit import fit_additive
from polar_core.dynamics.evidence import best_ratios
from polar_core.dynamics.rows import Rows, weighted_mean
from polar_core.features import action_features
from polar_core.least_squares import RidgePath, gram_matrix
from polar_core.settings import GPSettings
from polar_core.storage import storable

# These limit the cost, and were tuned in worlds A and B.
_FEW_FEATURES = 3  # so few are each a score
_SCORE_SHARE = 0.3  # of the variance of the next state's worth: a feature with more is a score
_REST_SHARE = 0.15  # likewise for the weighted sum of all other features
_SCORE_ROWS = 12_000  # that the kernel of a score is sought on

_RATIOS = np.logspace(-6, 2, 17)
_HISTORY_EVIDENCE = 5.0  # the log evidence for which a feature's linear kernel looks beyond the latest state


@storable
@dataclass(frozen=True)
class StateModel:
    """The mean of the next state."""

    persistence: Floats
    """Each feature's slope on its own last value; empty where the features change."""
    slopes: Floats
    by_action: Floats
    """With the two above, a GP with a linear kernel for each feature; shapes (inputs, d) and (A, d)."""
    directions: Floats
    """Shape (d, J), orthonormal: the scores of the next state that later rewards depend on."""
    scores: tuple[AdditiveGP, ...]
    """Along `directions`, these take the place of the linear kernel."""
    uses_history: bool = True

    def mean(self, x: Floats, actions: Ints) -> Floats:
        """Shape (n, B, d)."""
        change = self.by_action[actions] + (x[:, : len(self.slopes)] @ self.slopes)[:, None]
        for direction, score in zip(self.directions.T, self.scores, strict=True):
            change += (score.mean(x, actions) - change @ direction)[:, :, None] * direction
        if len(self.persistence):
            change += (x[:, : len(self.persistence)] * self.persistence)[:, None]
        return change


@storable
@dataclass(frozen=True)
class Process:
    """Its outputs are the next state and, last, the reward."""

    reward: AdditiveGP
    states: StateModel
    confidence_width: float
    """How many standard deviations make a band that holds everywhere at once."""

    @property
    def leading(self) -> AdditiveGP:
        """The reward, or else the first score where the reward is all but known."""
        return next(gp for gp in (self.reward, *self.states.scores) if gp.covariance is not None)

    @property
    def n_parameters(self) -> float:
        return self.leading.n_parameters

    @property
    def uses_history(self) -> bool:
        return self.reward.uses_history or self.states.uses_history

    def mean(self, x: Floats, actions: Ints, outputs: slice = slice(None)) -> Floats:
        """Shape (n, B, T)."""
        if outputs == slice(-1):
            return self.states.mean(x, actions)
        rewards = self.reward.mean(x, actions)[:, :, None]
        if outputs == slice(-1, None):
            return rewards
        return np.concatenate([self.states.mean(x, actions), rewards], axis=2)[:, :, outputs]

    def uncertainty(self, x: Floats, actions: Ints) -> Floats:
        return self.leading.uncertainty(x, actions)


def fit_state_model(
    moves: Rows,
    successors: Floats,
    *,
    worth: Floats | None,
    same_features: bool,
    settings: GPSettings,
    rng: np.random.Generator,
    like: StateModel | None,
) -> StateModel:
    """`worth` is the later return's slope on each feature of the `successors`. Without it there are no scores."""
    width = successors.shape[1]
    persistence = np.zeros(0, dtype=np.float32)
    if same_features and len(successors) > 1:
        latest = moves.x[:, :width] - moves.x[:, :width].mean(axis=0)
        persistence = ((latest * successors).sum(axis=0) / (np.square(latest).sum(axis=0) + 1e-3)).astype(np.float32)
        successors = successors - moves.x[:, :width] * persistence
    directions = like.directions if like else _directions(successors, worth)
    scores = tuple(
        fit_additive(
            moves, y, settings, rng, with_gamma=j == 0, search_rows=_SCORE_ROWS, like=like.scores[j] if like else None
        )
        for j, y in enumerate((successors @ directions).T)
    )
    slopes, by_action, uses_history = _linear_kernel(moves, successors)
    uses_history = uses_history or any(score.uses_history for score in scores)
    return StateModel(persistence, slopes, by_action, directions, scores, uses_history)


def fit_process(
    rows: Rows,
    rewards: Floats,
    states: StateModel,
    *,
    settings: GPSettings,
    delta: float,
    rng: np.random.Generator,
    like: Process | None,
) -> Process:
    # A reward that is known, or fixed by the action, says nothing of how sure the model is.
    by_action = np.bincount(rows.actions, rewards) / np.bincount(rows.actions).clip(1)
    uncertain = not len(rewards) or (rewards - by_action[rows.actions]).std() > 1e-9 * np.abs(rewards).max()
    leads = uncertain or not states.scores
    reward = fit_additive(
        rows, rewards, settings, rng, is_reward=True, with_gamma=leads, like=like.reward if like else None
    )
    n_coefficients = len((reward if leads else states.scores[0]).coefficients)
    return Process(reward, states, float(np.sqrt(chdtri(n_coefficients, delta))))


def _directions(changes: Floats, worth: Floats | None) -> Floats:
    """Each of a few features; of many, those that matter most and then the weighted sum of the rest."""
    identity = np.eye(changes.shape[1], dtype=np.float32)
    if worth is None or len(changes) < 2:
        return identity[:, :0]
    importance = np.square(worth) * changes.var(axis=0)
    ranked = np.argsort(-importance)
    if len(worth) <= _FEW_FEATURES:
        return identity[:, ranked]
    chief = ranked[importance[ranked] > _SCORE_SHARE * importance.sum()]
    rest = np.where(np.isin(range(len(worth)), chief), 0, worth)
    if (changes @ rest).var() <= _REST_SHARE * (changes @ worth).var():
        return identity[:, chief]
    return np.column_stack([identity[:, chief], rest / np.linalg.norm(rest)]).astype(np.float32)


def _linear_kernel(rows: Rows, y: Floats) -> tuple[Floats, Floats, bool]:
    """Slopes (inputs, d) and levels (A, d), and whether any output uses the history.

    Each output has the weight with the most evidence, and sees earlier states and actions only if that adds to it.
    """
    layout = rows.layout
    table = action_features(rows.coordinates)
    x = np.hstack([rows.x[:, : layout.width], table[rows.actions]])
    level = weighted_mean(y, rows.weights)
    if len(x) < 2 or not y.size or not x.size:
        return (
            np.zeros((layout.width, y.shape[1]), np.float32),
            np.tile(level, (len(table), 1)).astype(np.float32),
            False,
        )
    centre = weighted_mean(x, rows.weights).astype(np.float32)
    x -= centre
    y = (y - level).astype(np.float32)
    if rows.weights is not None:
        roots = np.sqrt(rows.precisions).astype(np.float32)[:, None]
        x *= roots
        y *= roots
    gram = gram_matrix(x)
    gram += np.diag(1e-5 * np.diag(gram) + 1e-9)  # for the rounding of float32
    with_targets = (x.T @ y).astype(np.float64)
    squares = np.square(y).sum(axis=0, dtype=np.float64)

    def fit(used: Ints) -> tuple[Floats, Floats]:
        path = RidgePath(gram[np.ix_(used, used)])
        ratios, evidence = best_ratios(path, with_targets[used], squares, rows.precisions.sum(), _RATIOS)
        slopes = np.zeros(with_targets.shape)
        slopes[used] = path.solve(with_targets[used], 1 / ratios)
        return slopes, evidence

    every_input = np.arange(len(gram))
    with_history, evidence_with = fit(every_input)
    without, evidence_without = fit(np.setdiff1d(every_input, [*layout.older_states, *layout.doses]))
    remembers = evidence_with > evidence_without + _HISTORY_EVIDENCE
    slopes = np.where(remembers, with_history, without)
    of_inputs, of_actions = np.split(slopes, [layout.width])
    by_action = level - centre @ slopes + table @ of_actions
    return of_inputs.astype(np.float32), by_action.astype(np.float32), bool(remembers.any())
