"""The behaviour model for many labels, and the clinicians' skill that it learns late."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

from polar_core.data import Outcome, Trajectories
from polar_core.nuisance.adjustment import fit_adjustment
from polar_core.nuisance.many_labels import _Multinomial, blend
from polar_core.nuisance.skill import Skill, log_likelihood
from tests.polar_core.worlds import draw

LABELS = 12


def test_the_solver_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(600, 8)) * np.geomspace(1, 0.05, 8)).astype(np.float32)
    actions = draw(softmax(design @ rng.normal(size=(8, 5)), axis=1), rng)
    weights = rng.uniform(0.5, 1.5, 600)
    model = _Multinomial(design, actions, weights, 5)
    ours = model.predict(design, model.fit(np.ones(600, dtype=bool), 2.0))
    theirs = LogisticRegression(C=0.5, tol=1e-8, max_iter=1000).fit(design, actions, weights).predict_proba(design)
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_many_weak_reasons_for_many_labels_are_learned():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 6))
    true = softmax(np.abs(x @ rng.normal(size=(6, LABELS))) / 2, axis=1)
    actions = draw(true, rng)
    data = Trajectories((x,), actions[:, None], rng.normal(size=(1500, 1)), (np.eye(LABELS),))
    fitted = fit_adjustment(data, [Outcome("reward", data.rewards)], n_folds=5, seed=0).behaviour[0]
    frequencies = np.tile(true.mean(axis=0), (1500, 1))
    ours, best, plain = (log_likelihood(each, actions, None) for each in (fitted, true, frequencies))
    assert ours - plain > 0.5 * (best - plain)


def test_the_blend_follows_the_model_that_is_right():
    rng = np.random.default_rng(0)
    true, noise = softmax(rng.normal(size=(2, 5000, LABELS)), axis=2)
    actions = draw(true, rng)
    for pair in ((true, noise), (noise, true)):
        assert np.abs(blend(*pair, actions, None) - true).mean() < 0.005


@pytest.mark.parametrize("worth", [2.0, 0.0])
def test_the_overrating_is_the_true_bias_of_the_small_model(worth):
    rng = np.random.default_rng(0)
    n = 40_000
    early, late = rng.normal(size=(2, n, LABELS)) * 0.4
    true = softmax(early + late, axis=1)
    small = softmax(early, axis=1)
    actions = draw(true, rng)
    outcomes = worth * (early + late)
    target = outcomes[np.arange(n), actions] + rng.normal(size=n)

    # Weighting by the small model overrates a uniform choice by this much.
    weights = true / small
    bias = (weights * outcomes).sum() / weights.sum() - outcomes.mean()
    everybody = np.ones(n, dtype=bool)
    skill = Skill.of(true, small, everybody, actions, None)
    assert skill.overrating(target, everybody, np.zeros((n, 0))) == pytest.approx(bias, abs=0.03)
