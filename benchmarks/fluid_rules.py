"""The contrast of `less_fluid` against `more_fluid` on the hospital with deaths, beside its true value.

python -m benchmarks.fluid_rules [--runs 10] [--stays 8000] [--first-seed 0]

Each run judges the two rules on all stays of a new hospital. The truth is that of 10,000 simulated patients.
"""

import argparse

import pandas as pd

from benchmarks.hospital import hospital_table
from pipeline.policies.probabilities import answers_of
from pipeline.policies.stated import rule_policies, stated_rules
from pipeline.rules.binding import decisions_taken
from pipeline.sepsis.outcomes import REWARD_OF_OUTCOME
from pipeline.settings import load_settings
from pipeline.study.methods import Label
from pipeline.study.prepared import study_outcomes
from pipeline.study.results import evaluation_tables
from pipeline.synthetic import Hospital

_PATIENTS_FOR_TRUTH = 10_000


def run(seed: int, stays: int, patients_for_truth: int = _PATIENTS_FOR_TRUTH) -> pd.DataFrame:
    """The rows of contrasts.parquet, with the truth. That depends on the run's own dose edges."""
    settings = load_settings(preset="trial", overrides={"seed": seed})
    hospital = Hospital(deaths=True)
    table = hospital_table(hospital, stays, seed, settings)
    policies = rule_policies(stated_rules(settings, table.schema), table)
    histories = [histories for histories, _ in decisions_taken(table.data)]
    answers = {
        Label(name): answers_of(policy, table.schema.action_labels, histories, table.data).in_order_of(table)
        for name, policy in policies.items()
    }
    contrasts = evaluation_tables(table, answers, settings)["contrasts"]

    outcomes = study_outcomes(table, settings)
    less, more = (
        hospital.true_values(
            policy, edges=table.schema.dose_edges, n=patients_for_truth, seed=seed, settings=settings.cohort
        )
        for policy in policies.values()
    )
    truth = {
        outcome.name: (less[name] - more[name]).mean()
        for outcome in outcomes
        if (name := REWARD_OF_OUTCOME[outcome.name])
    }
    return contrasts.assign(truth=contrasts["outcome"].map(truth).astype(float))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--stays", type=int, default=8000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    rows = pd.concat(run(arguments.first_seed + number, arguments.stays) for number in range(arguments.runs))
    rows["covers"] = (rows["difference_low"] <= rows["truth"]) & (rows["truth"] <= rows["difference_high"])
    rows["half-width"] = (rows["difference_high"] - rows["difference_low"]) / 2
    summary = rows.groupby("outcome", sort=False).agg(
        truth=("truth", "mean"),
        estimate=("difference", "mean"),
        sd=("difference", "std"),
        half_width=("half-width", "median"),
        covers=("covers", "sum"),
        causes=("cause", lambda causes: causes.value_counts().to_dict()),
    )
    print(summary.round(4).to_string())


if __name__ == "__main__":
    main()
