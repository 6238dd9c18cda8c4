import numpy as np

from polar_core.nuisance.term_search import select_terms
from polar_core.terms import STEP, with_constant


def test_finds_a_threshold_a_curve_and_an_interaction_among_many_inputs():
    rng = np.random.default_rng(0)
    x, actions = (
        rng.random((6000, 60)).astype(np.float32),
        with_constant(np.array([[0], [1]]))[rng.integers(2, size=6000)],
    )
    truth = (x[:, 3] > 0.37) + 4 * (x[:, 11] - 0.5) ** 2 + 2 * actions[:, 1] * x[:, 50]
    y = truth + 0.3 * rng.standard_normal(6000)
    terms = select_terms(x, actions, y[:, None])
    design = terms.history_part(x) * actions[:, terms.action]
    assert np.std(design @ np.linalg.lstsq(design, y)[0] - truth) < 0.07
    assert np.abs(terms.knots[(terms.inputs == 3) & (terms.shapes == STEP)] - 0.37).min() < 0.002
    assert 50 in terms.inputs[terms.action == 1]


def test_adds_few_terms_to_noise():
    rng = np.random.default_rng(0)
    terms = select_terms(rng.random((3000, 20)), np.ones((3000, 1)), rng.standard_normal((3000, 1)))
    assert len(terms.action) <= 21 + 5
