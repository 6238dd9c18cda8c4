"""The textbook peers of the primary estimator: cross-fitted AIPW, and DoubleML where it is installed."""

from typing import NamedTuple

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from polar_core.data import Floats, Trajectories

_LEAST_CHANCE = 0.01
"""Fitted probabilities are raised to this, as DoubleML does by default."""


class PeerEstimate(NamedTuple):
    difference: float
    half_width: float


def _inputs(data: Trajectories, stage: int) -> Floats:
    """The history, standardised, with unknown values filled in and flagged."""
    earlier = [np.eye(data.n_actions[k])[data.actions[:, k]] for k in range(stage)]
    history = np.hstack([*data.states[: stage + 1], *earlier])
    return make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler()).fit_transform(history)


def _scores(data: Trajectories, arm: int, seed: int) -> Floats:
    """Each patient's doubly robust score of always taking `arm`, by a logistic and a ridge model at each stage."""
    inputs = [_inputs(data, stage) for stage in range(data.n_stages)]
    scores = np.zeros(len(data))
    for train, _ in KFold(5, shuffle=True, random_state=seed).split(scores):
        in_train = np.isin(np.arange(len(data)), train)
        target = np.zeros(len(data))
        for stage in reversed(range(data.n_stages)):
            x = inputs[stage]
            at_risk = data.at_risk(stage)
            target = np.where(data.continues(stage), target, 0) + data.rewards[:, stage]
            took = at_risk & (data.actions[:, stage] == arm)
            followed = took & data.observed(stage)
            chance = np.ones(len(data))
            for event, among in ((took, at_risk), (followed, took)):
                rows = among & in_train
                if not event[rows].all():
                    chance *= LogisticRegression(max_iter=1000).fit(x[rows], event[rows]).predict_proba(x)[:, 1]
            rows = followed & in_train
            q = RidgeCV(np.geomspace(0.1, 1e4, 11)).fit(x[rows], target[rows]).predict(x)
            target = q + followed * (target - q) / chance.clip(_LEAST_CHANCE)
        scores[~in_train] = target[~in_train]
    return scores


def aipw(data: Trajectories, arm: int, other: int, seed: int) -> PeerEstimate:
    """Always `arm` minus always `other`, in five folds. Over several stages it is the sequential form."""
    scores = _scores(data, arm, seed) - _scores(data, other, seed)
    return PeerEstimate(float(scores.mean()), float(1.96 * scores.std(ddof=1) / np.sqrt(len(scores))))


def double_ml(data: Trajectories, arm: int, other: int, seed: int) -> PeerEstimate:
    """The same for one stage, by DoubleML's interactive model with random forests, among those in either arm."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    rows = np.isin(data.actions[:, 0], (arm, other))
    treated = 1.0 * (data.actions[rows, 0] == arm)
    table = DoubleMLData.from_arrays(_inputs(data, 0)[rows], data.rewards[rows, 0], treated)
    forest = {"n_estimators": 100, "min_samples_leaf": 5, "max_features": "sqrt", "random_state": seed}
    np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global generator)
    model = DoubleMLIRM(table, RandomForestRegressor(**forest), RandomForestClassifier(**forest)).fit()
    return PeerEstimate(float(model.coef[0]), float(1.96 * model.se[0]))
