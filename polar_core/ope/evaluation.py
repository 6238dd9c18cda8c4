"""Every estimator for many policies on one set of trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from polar_core.data import Floats, Ints, Trajectories, patient_folds
from polar_core.ope.estimators import ESTIMATORS, Estimate, Weights, mean, model_estimates, sampling_estimates
from polar_core.ope.q_models import fit_q_values
from polar_core.scaling import Scaling
from polar_core.settings import EvaluationSettings


@dataclass(frozen=True)
class Evaluation:
    """For R rewards, P policies and E estimates: the `ESTIMATORS`, then the check on `fqe`.

    The check is `wdr` with weights capped at sqrt(n), after Ionides (2008). It moves away from `fqe` as far as the Q
    models are wrong for patients who were treated as the policy would.
    Influences are summed within each of G clusters.
    """

    values: Floats
    """Shape (R, P, E); NaN where undefined."""
    influence: Floats
    """Shape (R, P, E, G)."""
    observed: Floats
    """Shape (R,): the clinicians' mean return."""
    observed_influence: Floats
    """Shape (R, G)."""
    weights: Weights
    capped_weights: Weights
    """Both of shape (P, K, n)."""


def taken(probabilities: Sequence[Floats], actions: Ints) -> Floats:
    """From per-stage (..., n, A) to the probability of each action taken, (..., K, n)."""
    rows = np.arange(len(actions))
    return np.stack([stage[..., rows, chosen] for stage, chosen in zip(probabilities, actions.T, strict=True)], axis=-2)


def evaluate_policies(
    data: Trajectories,
    probabilities: Sequence[Floats],
    settings: EvaluationSettings,
    *,
    seed: int,
    rewards: Floats | None = None,
    clusters: Ints | None = None,
    n_clusters: int | None = None,
) -> Evaluation:
    """Evaluate policies, given per stage as (P, n, A), on raw `data` that has `propensities`.

    `rewards` (R, n, K) replaces the data's own. `clusters` (n,) are the independent units: by default the patients.
    """
    if data.propensities is None:
        raise ValueError("expected propensities: known ones, or those of `cross_fitted_probabilities`")
    rewards = data.rewards[None] if rewards is None else rewards
    clusters = data.groups if clusters is None else clusters
    by_stage = rewards.transpose(0, 2, 1)[:, None].astype(np.float64)
    weights = Weights.from_probabilities(taken(probabilities, data.actions), data.propensities.T, settings.clip)
    folds = patient_folds(data.groups, settings.q_folds, np.random.default_rng(seed))
    q = fit_q_values(Scaling.fit(data).apply(data), probabilities, rewards, folds)
    estimates = sampling_estimates(weights, by_stage) | model_estimates(weights, by_stage, q.q_taken, q.v)
    estimates["fqe"] = Estimate(estimates["fqe"].value, estimates["fqe"].influence + q.model_influence)
    n = len(data)
    capped_weights = Weights(np.minimum(weights.log, np.log(n) / 2))
    check = model_estimates(capped_weights, by_stage, q.q_taken, q.v)["wdr"]
    ordered = [*(estimates[name] for name in ESTIMATORS), check]
    members = csr_array((np.ones(n), (clusters, np.arange(n))), shape=(n_clusters or int(clusters.max()) + 1, n))

    def clustered(influence: Floats) -> Floats:
        return (members @ influence.reshape(-1, n).T).T.reshape(*influence.shape[:-1], members.shape[0])

    observed = mean(by_stage[:, 0].sum(axis=1))
    return Evaluation(
        values=np.stack([estimate.value for estimate in ordered], axis=-1),
        influence=np.stack([clustered(estimate.influence) for estimate in ordered], axis=-2),
        observed=observed.value,
        observed_influence=clustered(observed.influence),
        weights=weights,
        capped_weights=capped_weights,
    )
