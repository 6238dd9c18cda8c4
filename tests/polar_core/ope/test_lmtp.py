"""`sdr` against lmtp 1.5.3 in R, on the same rows. benchmarks/lmtp_cases.py says how to make its figures again."""

import numpy as np
import pytest

from benchmarks.lmtp_cases import CASES, RULES, shifted, simulate, simulate_doses
from polar_core.ope.evaluation import evaluate_policies
from polar_core.settings import EvaluationSettings

# The estimate and its standard error.
LMTP = {
    ("complete", "always"): (0.6542, 0.0398),
    ("complete", "if_severe"): (0.6383, 0.0342),
    ("censored", "always"): (0.6806, 0.0439),
    ("censored", "if_severe"): (0.6311, 0.0392),
    ("doses", 1): (1.1513, 0.0477),
    ("doses", -1): (0.5622, 0.0518),
}


@pytest.mark.parametrize("case", CASES)
def test_sdr_agrees_with_lmtp(case):
    data = simulate(case)
    policies = {name: [np.eye(2)[1 * rule(state[:, 0])] for state in data.states] for name, rule in RULES.items()}
    values = evaluate_policies(data, policies, EvaluationSettings(), seed=0).values
    for name in RULES:
        ours, (estimate, error) = values.sel(outcome="reward", policy=name, estimator="sdr"), LMTP[case, name]
        low, high = ours.interval()
        assert ours.value == pytest.approx(estimate, abs=error / 2)
        assert (high - low) / 3.92 == pytest.approx(error, rel=0.2)

    followed = data.observed(1) & data.actions.all(axis=1)
    assert abs(data.rewards[followed, 1].mean() - LMTP[case, "always"][0]) > 0.3, "the case needs adjustment"


def test_a_shift_of_the_dose_agrees_with_lmtp():
    data = simulate_doses()
    policies = {step: [shifted(step)] * data.n_stages for step in (1, -1)}
    values = evaluate_policies(data, policies, EvaluationSettings(), seed=0).values
    for step in policies:
        ours = values.sel(outcome="reward", policy=step, estimator="sdr")
        estimate, error = LMTP["doses", step]
        assert ours.value == pytest.approx(estimate, abs=error / 2)
        assert np.linalg.norm(ours.influence) == pytest.approx(error, rel=0.2)
