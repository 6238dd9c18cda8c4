"""One split: learn on half of the patients, and evaluate on the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from pipeline.settings import Settings
from pipeline.study.adjustment import with_adjusters
from pipeline.study.learning import Learned, learn
from pipeline.study.prepared import Study
from polar_core.behaviour import forest_probabilities_in_sample
from polar_core.data import Bools, Floats, Ints, Trajectories, patient_folds
from polar_core.fitted import OnRawHistories
from polar_core.ope.estimators import SAMPLING_ESTIMATORS, Weights, sampling_estimates
from polar_core.ope.evaluation import evaluate_policies, taken
from polar_core.ope.verdict import patients_needed
from polar_core.polar import PolarFit
from polar_core.scaling import Scaling

Arrays = dict[str, NDArray[Any]]


def one_thread() -> threadpool_limits:
    """Workers fill the cores already, and a fixed order of summation keeps results the same on any number of them.

    The limit reaches only libraries that are loaded, so the learners' are loaded first.
    """
    import sklearn.linear_model  # noqa: F401
    import torch

    torch.set_num_threads(1)
    return threadpool_limits(1)


def evaluation_half(study: Study, split: int) -> tuple[Bools, int]:
    """Which rows a split evaluates on, and the seed of all its other random choices."""
    rng = np.random.default_rng([study.settings.seed, split])
    return patient_folds(study.data.groups, 2, rng) == 1, int(rng.integers(1, 2**31))


def learn_split(study: Study, split: int) -> tuple[Scaling, Learned]:
    """The half of a split that never looks at the test rows, unless `scaling.before_split` says so."""
    settings, (in_test, seed) = study.settings, evaluation_half(study, split)
    train = replace(study.data.take(~in_test), propensities=None)
    scaling = Scaling.fit(study.data if settings.scaling.before_split else train, settings.scaling.kind)
    return scaling, learn(scaling.apply(train), settings, study.schema, seed=seed)


def run_split(study: Study, split: int) -> Arrays:
    """The aggregate results of one split, which depend on the study and the split's number alone."""
    settings, (in_test, seed) = study.settings, evaluation_half(study, split)
    with one_thread():
        scaling, learned = learn_split(study, split)
        test, rewards = study.data.take(in_test), study.rewards[:, in_test]
        scaled = scaling.apply(test)
        probabilities = [
            np.array(
                [policy.probabilities(scaled.histories(k)) for policy in learned.policies], dtype=np.float32
            ).reshape(-1, len(test), n_actions)
            for k, n_actions in enumerate(test.n_actions)
        ]
        test = with_forest_if_needed(test, seed=seed)
        clusters = study.clusters[in_test]
        result = evaluated(
            with_adjusters(test, study.schema),
            probabilities,
            rewards,
            settings,
            seed=seed,
            clusters=clusters,
            n_clusters=int(study.clusters.max()) + 1,
        )
        result["split"] = np.array(split)
        result["chosen_c"] = np.array(np.nan if learned.chosen_c is None else learned.chosen_c)
        for k, stage in enumerate(probabilities):
            observed = np.bincount(test.actions[:, k], minlength=stage.shape[2]) / len(test)
            result[f"shares_{k}"] = np.vstack([stage.mean(axis=1, dtype=np.float64), observed])
        if learned.polar and "polar" in settings.methods:
            result |= _learning_curves(
                learned.polar, replace(scaled, propensities=test.propensities), rewards, settings
            )
        if study.truth:
            result["true_gains"] = study.truth.gains([OnRawHistories(scaling, p) for p in learned.policies], seed=seed)
    return result


def with_forest_if_needed(test: Trajectories, *, seed: int) -> Trajectories:
    if test.propensities is not None:
        return test
    forest = forest_probabilities_in_sample(Scaling.fit(test, "minmax").apply(test), seed=seed)
    return replace(test, propensities=taken(forest, test.actions).T)


def evaluated(
    test: Trajectories,
    probabilities: Sequence[Floats],
    rewards: Floats,
    settings: Settings,
    *,
    seed: int,
    clusters: Ints | None = None,
    n_clusters: int | None = None,
) -> Arrays:
    """Every estimator for the policies (P, n, A), as the arrays that `summarise` averages."""
    evaluation = evaluate_policies(
        test, probabilities, settings.evaluation, seed=seed, rewards=rewards, clusters=clusters, n_clusters=n_clusters
    )
    return {
        "values": evaluation.values,
        "influence": evaluation.influence.astype(np.float32),
        "observed": evaluation.observed,
        "observed_influence": evaluation.observed_influence.astype(np.float32),
        "ess": evaluation.weights.ess,
        "largest_share": evaluation.weights.largest_share,
        "capped_ess": evaluation.capped_weights.ess[:, -1],
        "n_trajectories": np.array(len(test)),
        "patients_needed": np.array(patients_needed(sum(state.shape[1] for state in test.states[: test.n_stages]))),
        "n_patients": np.array(test.groups.max() + 1),
    }


def _learning_curves(polar: PolarFit, test: Trajectories, rewards: Floats, settings: Settings) -> Arrays:
    """The sampling estimators for every c and every iteration but the last, which is evaluated in full."""
    assert test.propensities is not None
    by_stage = rewards.transpose(0, 2, 1)[:, None]
    values, ess = [], []
    for probabilities in polar.probabilities_of_actions_taken(test)[:, :-1]:
        weights = Weights.from_probabilities(probabilities, test.propensities.T, settings.evaluation.clip)
        estimates = sampling_estimates(weights, by_stage)
        values.append(np.stack([estimates[name].value for name in SAMPLING_ESTIMATORS], axis=-1))
        ess.append(weights.ess[:, -1])
    return {"curve_values": np.stack(values, axis=1), "curve_ess": np.array(ess)}
