"""Contributions add up to the log-odds, and go to the features that earned them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polar_core.data import Histories
from polar_core.features import HistoryPart
from polar_core.polar.explanation import NO_RIVAL, explain
from polar_core.polar.policy import HistoryBasis, SoftmaxPolicy


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 999), st.lists(st.integers(0, 6), min_size=1, max_size=3), st.integers(1, 4), st.booleans())
def test_contributions_add_up_to_the_log_odds(seed, widths, size, per_action_history):
    rng, stage = np.random.default_rng(seed), len(widths) - 1
    everyone = Histories(tuple(rng.random((31, d), np.float32) for d in widths), rng.integers(size, size=(31, stage)))
    allowed = (rng.random((30, size)) < 0.6) | np.eye(size, dtype=bool)[rng.integers(size, size=30)]
    histories, reference = replace(everyone.take(slice(30)), allowed=allowed), everyone.take(slice(30, None))
    basis = HistoryBasis(4, 2, (np.eye(size, dtype=np.float32),) * 3, per_action_history)
    theta = rng.normal(size=(size, basis(reference).shape[1])).astype(np.float32)
    policy = SoftmaxPolicy(basis, (theta,) * 3, None)

    found, probabilities = explain(policy, histories, reference), policy.probabilities(histories)
    np.testing.assert_array_equal(found.action, probabilities.argmax(axis=1))
    np.testing.assert_array_equal(found.rival == NO_RIVAL, allowed.sum(axis=1) == 1)
    with np.errstate(divide="ignore"):
        ranked = np.log(np.sort(np.column_stack([probabilities, np.zeros(30)]), axis=1))
    total = found.baseline + found.together + found.contributions.sum(axis=1)
    np.testing.assert_allclose(total, ranked[:, -1] - ranked[:, -2], atol=1e-3)


class Products:
    """The columns 1, a, a b, and one of all six features."""

    def __call__(self, histories):
        x = histories.states[0]
        return np.column_stack([np.ones(len(x)), x[:, 0], x[:, 0] * x[:, 1], x.prod(axis=1)])

    hidden = None

    def sources(self, histories):
        every = tuple(HistoryPart(0, j) for j in range(6))
        return [(), every[:1], every[:2], every]


def test_a_product_is_shared_by_its_shapley_values():
    policy = SoftmaxPolicy(Products(), (np.array([[0.0, 0, 0, 0], [1, 2, 3, 4]]),), None)
    patient, typical = (
        Histories((np.array([[a, b, 1, 1, 1, 1]]),), np.zeros((1, 0), int)) for a, b in [(0.9, 0.7), (0.5, 0.1)]
    )
    found = explain(policy, patient, typical)
    assert found.sources == (HistoryPart(0, 0), HistoryPart(0, 1))
    assert found.contributions[0] == pytest.approx([2 * 0.4 + 3 * 0.4 * (0.7 + 0.1) / 2, 3 * 0.6 * (0.9 + 0.5) / 2])
    assert found.together[0] == pytest.approx(4 * (0.63 - 0.05))
    assert found.baseline[0] == pytest.approx(1 + 2 * 0.5 + 7 * 0.05)
