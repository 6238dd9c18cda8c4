"""Transport: policies learned from all of one population, judged on another."""

from dataclasses import replace

import numpy as np
import pandas as pd

from polar_core.threads import one_thread

from ..policies.beside import fitted_to
from ..policies.probabilities import MatchedTable, match_table
from ..policies.saved import SavedPolicy, sketch
from ..policies.size import check_enough
from ..rules.binding import bind, rule_warnings
from ..synthetic import Hospital
from ..synthetic.truth import Truth
from ..tables.files.forms import Source
from .population import Row, describe
from .prepared import Study, prepare_evaluation
from .results import judged_tables
from .split import judge, learn

_TRUTH_PATIENTS = 10_000


def match_population(study: Study, other: Source) -> MatchedTable:
    """Read `other` as the study's policies would, with its doses cut at the study's edges."""
    data = study.data
    settings = study.settings
    seen = sketch(data.histories(data.n_stages - 1))
    description = SavedPolicy(None, study.schema, settings.model_dump(mode="json"), seen)  # type: ignore[arg-type]
    matched = match_table(other, description, settings)
    check_enough(matched.table)
    for name, rule in study.rules.items():
        matched.table.warnings.extend(rule_warnings(bind(name, rule, study.schema, data), matched.decisions_taken()))
    return matched


def transport(
    study: Study, other: MatchedTable, hospital: Hospital | None = None
) -> tuple[dict[str, pd.DataFrame], list[Row]]:
    """The result tables on the other population, and its description. `hospital` made it, and knows the truth.

    The policies depend on `study` alone, and the nuisance models on `other` alone.
    """
    settings = study.settings
    with one_thread("sklearn"):
        policies = learn(study, np.ones(len(study.data), dtype=bool), seed=settings.seed).on_raw()
        there = prepare_evaluation(other.table, settings, study.plugins)
        learned = [label.method for label in policies if label.method not in {*study.rules, *study.plugins.fitted}]
        flattered = fitted_to(study.plugins.fitted, other.table.data)
        there = replace(there, in_sample=(*learned, *flattered) if other.table.in_sample else flattered)
        result = judge(there, {label: other.probabilities(p) for label, p in policies.items()}, seed=settings.seed)
        if truth := hospital and Truth.of(hospital, there.schema, settings, there.outcomes):
            gains = truth.gains(list(policies.values()), seed=settings.seed, n=_TRUTH_PATIENTS)
            there = replace(there, truth=truth)
            result = replace(result, true_gains=gains)
        return judged_tables(there, [result]), describe(there)
