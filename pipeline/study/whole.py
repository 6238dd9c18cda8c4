"""Work on all of the data at once: the policy that a run saves, and the value of a policy from elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.policy import TreatmentPolicy, sketch
from pipeline.settings import Settings
from pipeline.study.adjustment import with_adjusters
from pipeline.study.learning import Label
from pipeline.study.prepared import Study, study_rewards, with_propensities
from pipeline.study.split import evaluated, one_thread, with_forest_if_needed
from pipeline.study.summary import summarise
from pipeline.tables import TrajectoryTable
from polar_core.data import Floats
from polar_core.fitted import fit_policy


def write_policy(study: Study, folder: Path) -> None:
    """Save POLAR fitted to all the data, with c chosen by cross-validation."""
    settings, data = study.settings, study.data
    with one_thread():
        fitted = fit_policy(data, settings.polar, seed=settings.seed, scaling=settings.scaling.kind)
    stored = settings.model_dump(mode="json", exclude={"splits", "resources"})
    policy = TreatmentPolicy(fitted, study.schema, stored, sketch(data.histories(data.n_stages - 1)))
    policy.save(folder, private=settings.private_files)


def evaluate_probabilities(
    table: TrajectoryTable,
    probabilities: Sequence[Floats],
    settings: Settings,
    *,
    method: str = "policy",
    c: float | None = None,
) -> pd.DataFrame:
    """The summary table of one policy, given per stage as (n, A), on all of `table`."""
    rewards, seed = study_rewards(table, settings), settings.seed
    data = with_propensities(replace(table.data, rewards=rewards[0]), table.schema, settings)[0]
    data = with_adjusters(with_forest_if_needed(data, seed=seed), table.schema)
    result = evaluated(data, [np.asarray(stage)[None] for stage in probabilities], rewards, settings, seed=seed)
    return summarise([Label(method, c)], [result], settings)
