"""A second behaviour model, for a choice among many treatments that form no grid of doses.

Each of many labels is rare, so a search for terms finds few that stand out, and misses most of what guides the choice.
This model selects nothing. It is a multinomial kernel regression on the latest state, and stages that are alike share
it. `blend` then weighs the two models by their held-out predictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from polar_core.data import Bools, Floats, Ints, Trajectories
from polar_core.features import softmax
from polar_core.least_squares import gram_matrix
from polar_core.nuisance.behaviour import is_grid
from polar_core.nuisance.skill import frequencies_of, log_likelihood
from polar_core.scaling import FeatureScaling
from polar_core.terms import with_constant

__all__ = ["KernelBehaviour", "blend", "stages_with_many_labels"]

_FEW_LABELS = 3
"""The search for terms serves so many."""
_MIN_ROWS = 200
_PENALTIES = (30.0, 5.0, 1.0, 0.25)
_CONSTANT_PENALTY = 0.01
"""It keeps the constant of a label that nobody got finite."""
_SMOOTHING = 0.02
"""This share of each probability is the label's plain frequency, as in `choice.py`."""

# These limit cost.
_MAX_ROWS = 15_000
_CENTRES = 150
_LEAST_VARIANCE = 1e-5
_SOLVER = {"maxiter": 25, "ftol": 1e-5}


def stages_with_many_labels(raw: Trajectories) -> list[Sequence[int]]:
    """The sets of stages that share a model."""
    coordinates = raw.action_coordinates
    stages = [k for k, table in enumerate(coordinates) if len(table) > _FEW_LABELS and not is_grid(table)]
    stages = [k for k in stages if raw.at_risk(k).any() and raw.states[k].shape[1]]
    alike = raw.same_features and all(np.array_equal(each, coordinates[0]) for each in coordinates)
    runs: list[Sequence[int]] = [stages] if alike else [[k] for k in stages]
    return [run for run in runs if sum(raw.at_risk(k).sum() for k in run) >= _MIN_ROWS]


class KernelBehaviour:
    """Of some stages that are alike, with the trajectories at risk in each as its `rows`."""

    def __init__(self, raw: Trajectories, stages: Sequence[int], rows: Sequence[Ints]) -> None:
        self.raw = raw
        self.stages = stages
        self.ends = np.cumsum([len(at_risk) for at_risk in rows])
        self.trajectories = np.concatenate(rows)
        self.stage_of = np.repeat(stages, [len(at_risk) for at_risk in rows])
        self.states = np.vstack([raw.states[k][at_risk] for k, at_risk in zip(stages, rows, strict=True)])

        self.learned = np.random.default_rng(stages[0]).permutation(len(self.states))[:_MAX_ROWS]
        self.basis = _Basis.fit(self.states[self.learned])
        patients = self.trajectories[self.learned]
        actions = raw.actions[patients, self.stage_of[self.learned]]
        weights = raw.relative_weights[patients]
        self.model = _Multinomial(self._design(self.learned), actions, weights, raw.n_actions[stages[0]])

    def probabilities(self, divisions: Sequence[tuple[Bools, Bools]]) -> list[Floats]:
        """For each stage, shape (m, A), and 0 in rows that no division scores.

        A division says which of the n trajectories to learn from, and which to score. The first sets the penalty.
        """
        patients = self.trajectories[self.learned]
        penalty = self.model.best_penalty(divisions[0][0][patients])
        probabilities = np.zeros((len(self.states), self.model.n_labels), dtype=np.float32)
        for train, scored in divisions:
            coefficients = self.model.fit(train[patients], penalty)
            places = np.flatnonzero(scored[self.trajectories])
            for block in np.split(places, range(_MAX_ROWS, len(places), _MAX_ROWS)) if len(places) else ():
                probabilities[block] = self.model.predict(self._design(block), coefficients)
        return np.split(probabilities, self.ends[:-1])

    def _design(self, places: Ints) -> Floats:
        """The stage and the label before it let habits differ between stages."""
        stage = self.stage_of[places]
        is_later = stage > self.stages[0]
        before = self.raw.actions[self.trajectories[places], stage - is_later]
        labels = (before[:, None] == np.arange(self.raw.n_actions[self.stages[0]])) & is_later[:, None]
        timing = np.column_stack([is_later, stage / max(self.stages[-1], 1)])
        return np.hstack([self.basis(self.states[places]), labels, timing], dtype=np.float32)


def blend(first: Floats, second: Floats, actions: Ints, weights: Floats | None) -> Floats:
    """b = f (first / f)^u (second / f)^v, scaled to a sum of 1, where f are the plain frequencies.

    Both models' probabilities (m, A) are held out. The powers u and v, from 0 to 1.5, are the most likely ones.
    """
    shares = np.full(len(actions), 1 / len(actions)) if weights is None else weights / weights.sum()
    frequencies = frequencies_of(actions, first.shape[1], weights)[0].astype(np.float64)
    evidence = np.log(np.stack([first, second]).clip(1e-6) / frequencies)
    taken = np.arange(len(actions)), actions

    def blended(powers: Floats) -> Floats:
        return softmax(np.log(frequencies) + np.tensordot(powers, evidence, 1))

    def loss_and_gradient(powers: Floats) -> tuple[float, Floats]:
        probabilities = blended(powers)
        excess = (evidence * probabilities).sum(axis=-1) - evidence[:, taken[0], taken[1]]
        return -float(np.log(probabilities[taken].clip(1e-30)) @ shares), excess @ shares

    powers = minimize(loss_and_gradient, np.full(2, 0.5), jac=True, bounds=[(0, 1.5)] * 2, method="L-BFGS-B").x
    return ((1 - _SMOOTHING) * blended(powers) + _SMOOTHING * frequencies).astype(np.float32)


@dataclass(frozen=True)
class _Basis:
    """A state's standardised features, and Nystroem's features of a Gaussian kernel on them."""

    scaling: FeatureScaling
    scaler: Any
    kernel: Any

    @classmethod
    def fit(cls, states: Floats) -> "_Basis":
        from sklearn.kernel_approximation import Nystroem
        from sklearn.preprocessing import StandardScaler

        scaling = FeatureScaling.fit(states, "robust")
        scaler = StandardScaler()
        inputs = scaler.fit_transform(_scaled(scaling, states))
        # Two typical patients then have a kernel of 1 / e.
        width = 2 * max(inputs.var(axis=0).sum(), 1)
        return cls(scaling, scaler, Nystroem(gamma=1 / width, n_components=_CENTRES, random_state=0).fit(inputs))

    def __call__(self, states: Floats) -> Floats:
        inputs = self.scaler.transform(_scaled(self.scaling, states))
        return np.hstack([inputs / np.sqrt(inputs.shape[1]), self.kernel.transform(inputs)])


def _scaled(scaling: FeatureScaling, states: Floats) -> Floats:
    return np.hstack([scaling.apply(states), np.isnan(states)], dtype=np.float32)


class _Multinomial:
    """Logistic regressions with a ridge penalty, on parts of one design.

    Along the design's principal axes the curvature is known in advance. So the solver takes a tenth of the steps that
    scikit-learn's does.
    """

    def __init__(self, design: Floats, actions: Ints, weights: Floats, n_labels: int) -> None:
        self.actions = actions
        self.weights = weights.astype(np.float32)
        self.n_labels = n_labels
        self.centre = design.mean(axis=0)
        variances, axes = np.linalg.eigh(gram_matrix(design - self.centre) / len(design))
        self.axes = axes[:, variances > _LEAST_VARIANCE].astype(np.float32)
        self.variances = np.append(1, variances[variances > _LEAST_VARIANCE])
        self.design = self._rotated(design)

    def fit(self, train: Bools, penalty: float) -> Floats:
        """The coefficients, shape (A, p)."""
        design = self.design[train]
        weights = self.weights[train]
        taken = self.actions[train], np.arange(len(design))
        penalties = np.append(_CONSTANT_PENALTY, np.full(design.shape[1] - 1, penalty))
        scales = (weights.sum() * self.variances / self.n_labels + penalties) ** -0.5

        def loss_and_gradient(scaled: Floats) -> tuple[float, Floats]:
            coefficients = scaled.reshape(self.n_labels, -1) * scales
            residuals = softmax(coefficients.astype(np.float32) @ design.T, axis=0)
            loss = -np.log(residuals[taken].clip(1e-30), dtype=np.float64) @ weights
            residuals[taken] -= 1
            gradient = (residuals * weights) @ design + penalties * coefficients
            return float(loss + (penalties * np.square(coefficients)).sum() / 2), (gradient * scales).ravel()

        start = np.zeros(self.n_labels * len(scales))
        best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=_SOLVER).x
        return (best.reshape(self.n_labels, -1) * scales).astype(np.float32)

    def predict(self, design: Floats, coefficients: Floats) -> Floats:
        return softmax(self._rotated(design) @ coefficients.T)

    def best_penalty(self, train: Bools) -> float:
        """By the likelihood of the other rows."""
        if train.all():
            return _PENALTIES[0]

        def held_out(penalty: float) -> float:
            probabilities = softmax(self.design[~train] @ self.fit(train, penalty).T)
            return log_likelihood(probabilities, self.actions[~train], self.weights[~train])

        return max(_PENALTIES, key=held_out)

    def _rotated(self, design: Floats) -> Floats:
        return with_constant((design - self.centre) @ self.axes)
