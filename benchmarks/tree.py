"""How much of POLAR's true gain on the clinicians `polar_tree` keeps, on both synthetic hospitals.

python -m benchmarks.tree
"""

import argparse

from benchmarks.hospital import PAPER_STAYS, hospital_table
from pipeline.policies.rules import rules
from pipeline.sepsis.domain import Sepsis
from pipeline.settings import load_settings
from pipeline.study.methods import Label
from pipeline.study.split import Learned
from pipeline.synthetic import Hospital
from polar_core.polar.learner import Polar
from polar_core.polar.tree import PolarTree
from polar_core.scaling import Scaling

HOSPITALS = {"default": (Hospital(), None), "with deaths": (Hospital(deaths=True), "trial")}


def true_gains(name: str, stays: int, seed: int, patients: int, *, show: bool) -> tuple[float, float]:
    """Those of `polar_cv` and of `polar_tree`, learned from half of the stays."""
    hospital, preset = HOSPITALS[name]
    settings = load_settings(preset=preset)
    table = hospital_table(hospital, stays // 2, seed, settings)
    closing = table.schema if settings.avoid_hazards else None
    raw = Sepsis().close_hazards_throughout(table.data, closing, table.context) if closing else table.data
    scaling, polar = Scaling.fit(raw), Polar(settings.polar)
    data = scaling.apply(raw)
    policies = {
        Label("polar_cv"): polar.fit(data, seed=seed),
        Label("polar_tree"): PolarTree(polar).fit(data, seed=seed),
    }
    if show:
        print(rules(policies[Label("polar_tree")], scaling, table.schema, raw).round(2).to_csv(index=False))
    usual, *values = (
        hospital.true_values(policy, edges=table.schema.dose_edges, n=patients, seed=seed, settings=settings.cohort)
        for policy in ("clinician", *Learned(scaling, policies, {}, {}, closing).on_raw().values())
    )
    return tuple((each[settings.cohort.reward] - usual[settings.cohort.reward]).mean() for each in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hospitals", nargs="+", choices=HOSPITALS, default=list(HOSPITALS))
    parser.add_argument("--stays", type=int, default=PAPER_STAYS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--patients", type=int, default=10_000, help="new patients on whom true values are measured")
    parser.add_argument("--show", action="store_true", help="print the trees")
    given = parser.parse_args()
    for name in given.hospitals:
        for seed in given.seeds:
            polar, tree = true_gains(name, given.stays, seed, given.patients, show=given.show)
            print(
                f"{name}, seed {seed}: polar_cv {polar:+.3f}, polar_tree {tree:+.3f}, kept {tree / polar:.0%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
