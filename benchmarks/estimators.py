"""Each estimator's bias, RMSE and coverage against the truth, on fresh synthetic cohorts of the paper's test size.

python -m benchmarks.estimators
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.hospital import PAPER_STAYS, hospital_table, in_parallel
from pipeline.settings import load_settings
from pipeline.study.adjustment import with_adjusters
from pipeline.study.learning import Label, learn, policy_labels
from pipeline.study.prepared import study_rewards, with_propensities
from pipeline.study.split import evaluated, one_thread
from pipeline.study.summary import summarise
from pipeline.study.truth import Truth
from pipeline.synthetic import Hospital
from polar_core.data import Floats, Histories, Policy
from polar_core.fitted import OnRawHistories
from polar_core.ope import ESTIMATORS
from polar_core.scaling import Scaling

# Fixed dose edges give a policy's actions the same meaning in every cohort.
SETTINGS = load_settings(
    overrides={
        "cohort": {"action_edges": "published"},
        "polar": {"c": [0, 10, 50]},
        "methods": ["polar", "dtr_q", "dtrreg", "ddqn", "mopo", "milo", "uniform", "no_treatment", "imitation"],
    }
)
KINDS = {"imitation": "near", "nudged": "near", "uniform": "far", "no_treatment": "far"}
TRUTH_PATIENTS = 40_000


@dataclass(frozen=True)
class Nudged:
    """Follows the clinicians three times out of four."""

    usual: Policy
    learned: Policy

    def probabilities(self, histories: Histories) -> Floats:
        return 0.75 * self.usual.probabilities(histories) + 0.25 * self.learned.probabilities(histories)


def study(training: int, *, cohorts: int, stays: int) -> pd.DataFrame:
    """Learn every policy from one cohort, and evaluate them on `cohorts` others."""
    with one_thread():
        table = hospital_table(Hospital(), stays, 1000 + training, SETTINGS)
        scaling = Scaling.fit(table.data)
        policies = learn(scaling.apply(table.data), SETTINGS, table.schema, seed=training).policies
        policies.append(Nudged(policies[-1], policies[1]))
        labels = [*policy_labels(SETTINGS, table.schema), Label("nudged")]
        truth = Truth.of(Hospital(), table.schema, SETTINGS)
        assert truth
        gains = truth.gains([OnRawHistories(scaling, policy) for policy in policies], seed=1, n=TRUTH_PATIENTS)
        summaries = []
        for cohort in range(cohorts):
            table = hospital_table(Hospital(), stays, 10_000 * (training + 1) + cohort, SETTINGS)
            test = with_propensities(table.data, table.schema, SETTINGS)[0]
            scaled = scaling.apply(test)
            stages = [scaled.histories(k) for k in range(test.n_stages)]
            probabilities = [np.array([policy.probabilities(histories) for policy in policies]) for histories in stages]
            adjusted, rewards = with_adjusters(test, table.schema), study_rewards(table, SETTINGS)
            result = evaluated(adjusted, probabilities, rewards, SETTINGS, seed=cohort)
            summaries.append(
                summarise(labels, [{**result, "true_gains": gains}], SETTINGS, clinician_truth=truth.clinician_values)
            )
    return pd.concat(summaries)


def scores(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A missing interval counts as not covering."""
    errors = results.assign(
        error=results["value"] - results["true_value"],
        covers=results["true_value"].between(results["ci_low"], results["ci_high"]),
        gain_covers=results["true_difference"].between(results["difference_low"], results["difference_high"]),
        gain_width=results["difference_high"] - results["difference_low"],
        estimator=pd.Categorical(results["estimator"], ESTIMATORS),
    )
    return errors.groupby(by, dropna=False, observed=True).agg(
        true_gain=("true_difference", "mean"),
        ess=("ess", "median"),
        bias=("error", "mean"),
        rmse=("error", lambda error: np.sqrt(np.square(error).mean())),
        value_coverage=("covers", "mean"),
        gain_coverage=("gain_covers", "mean"),
        gain_width=("gain_width", "median"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trainings", type=int, default=4, help="training cohorts")
    parser.add_argument("--cohorts", type=int, default=25, help="test cohorts for each")
    parser.add_argument("--stays", type=int, default=PAPER_STAYS // 2 + 1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--save", help="a parquet file for every estimate")
    options = parser.parse_args()
    work = partial(study, cohorts=options.cohorts, stays=options.stays)
    results = pd.concat(in_parallel(work, range(options.trainings), options.workers), ignore_index=True)
    if options.save:
        results.to_parquet(options.save)
    results = results[results["method"] != "clinician"].assign(policies=results["method"].map(KINDS).fillna("learned"))
    print(scores(results, ["policies", "estimator"]).round(2).to_string(), end="\n\n")
    print(scores(results[results["is_primary"]], ["estimator", "method", "c"]).round(2).to_string())


if __name__ == "__main__":
    main()
