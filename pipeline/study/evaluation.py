"""The one way to judge policies: on the test half of a split, or on all of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from polar_core.data import Floats
from polar_core.nuisance.behaviour import forest_probabilities_in_sample
from polar_core.ope.decisions import known_rewards, sampling_evidence
from polar_core.ope.estimators import sampling_values
from polar_core.ope.evaluation import Evaluation, evaluate_policies, taken
from polar_core.scaling import Scaling
from polar_core.threads import one_thread

from ..small_cells import members_of
from .methods import Label
from .pairs import compared_pairs
from .prepared import Study, adjusted


def with_propensities(test: Study, *, seed: int) -> Study:
    """Where none were known or cross-fitted, the authors' forest gives them from these very rows."""
    data = test.data
    if data.propensities is not None:
        return test
    forest = forest_probabilities_in_sample(Scaling.fit(data, "minmax").apply(data), seed=seed)
    return replace(test, data=replace(data, propensities=taken(forest, data.actions).T))


def evaluate(test: Study, policies: Mapping[Label, Sequence[Floats]], *, seed: int) -> Evaluation:
    """Every estimator and outcome, for policies given as their probabilities at each stage of `test`."""
    with one_thread("sklearn"):
        return evaluate_policies(
            adjusted(with_propensities(test, seed=seed).data, test.schema),
            policies,
            test.settings.evaluation,
            seed=seed,
            outcomes=test.outcomes,
            adjustment=test.adjustment,
            clusters=test.clusters,
            n_clusters=test.n_clusters,
            subgroups=members_of(test.groups, test.cells, len(test.data)),
            pairs=compared_pairs(list(policies), test.settings.reference, test.domain.trial),
            q_model=test.plugins.models.q,
        )


def sampling_estimates(test: Study, chances: Floats) -> tuple[dict[str, Floats], Floats]:
    """By sampling estimator, the values (outcomes, P) of policies given as `chances` (P, K, n) of the actions taken.

    Also the ESS (P,) of the reward's weights. `test` has its propensities.
    """
    assert test.adjustment
    weights = {}
    values = []
    for outcome in test.outcomes:
        # Outcomes share their weights, unless only one of them is known for the lost.
        kind = outcome.known_if_censored and test.data.censored is not None
        if kind not in weights:
            uncensored = test.adjustment.uncensored
            weights[kind] = sampling_evidence(
                test.data, uncensored, outcome, chances, test.settings.evaluation.clip
            ).weights
        values.append(sampling_values(weights[kind], known_rewards(test.data, outcome)))
    by_name = {name: np.array([of_outcome[name] for of_outcome in values]) for name in values[0]}
    return by_name, next(iter(weights.values())).ess[:, -1]
