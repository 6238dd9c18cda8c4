"""All that the splits of a study share, computed once."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pipeline.errors import InputError
from pipeline.settings import Settings
from pipeline.study.adjustment import with_adjusters
from pipeline.study.diagnostics import behaviour_diagnostics
from pipeline.study.truth import Truth
from pipeline.synthetic import Hospital
from pipeline.tables import TrajectoryTable
from pipeline.tables.schema import Schema
from polar_core.behaviour import cross_fitted_probabilities
from polar_core.data import Floats, Ints, Trajectories, patient_folds
from polar_core.ope.evaluation import taken
from polar_core.policy import HistoryBasis, TooLargeError

NO_PRESSOR = "next_sofa_no_pressor"
MIN_PATIENTS = 4

# Splits report influences summed over fixed random clusters of patients. Intervals lose almost nothing by it, and a
# split's result stays small and holds no patient's row.
MAX_CLUSTERS = 400


@dataclass(frozen=True)
class Study:
    """Holds patient rows."""

    data: Trajectories
    """Raw, with the propensities that evaluation uses, unless each split fits its own."""
    rewards: Floats
    """Shape (R, n, K): the study's reward, then where there is one the reward without SOFA's vasopressor term."""
    clusters: Ints
    schema: Schema
    settings: Settings
    diagnostics: dict[str, list[dict[str, Any]]]
    """The rows of behaviour.parquet and calibration.parquet."""
    truth: Truth | None

    def save(self, folder: Path) -> None:
        data = self.data
        arrays = {
            **{f"state-{k}": state for k, state in enumerate(data.states)},
            "actions": data.actions,
            "patients": data.groups,
            "propensities": data.propensities,
            "rewards": self.rewards,
            "clusters": self.clusters,
        }
        folder.mkdir(parents=True, exist_ok=True)
        for name, array in arrays.items():
            if array is not None:
                np.save(folder / f"{name}.npy", array, allow_pickle=False)
        description = {
            "n_states": len(data.states),
            "same_features": data.same_features,
            "schema": self.schema.model_dump(mode="json"),
            "settings": self.settings.model_dump(mode="json"),
            "diagnostics": self.diagnostics,
            "truth": self.truth,
        }
        (folder / "study.json").write_text(json.dumps(description), encoding="utf-8")

    @classmethod
    def open(cls, folder: Path) -> "Study":
        """The arrays are memory-mapped, so that the processes of one machine share them."""
        arrays = {file.stem: np.asarray(np.load(file, mmap_mode="r")) for file in folder.glob("*.npy")}
        description = json.loads((folder / "study.json").read_text(encoding="utf-8"))
        schema = Schema.model_validate(description["schema"])
        data = Trajectories(
            states=tuple(arrays[f"state-{k}"] for k in range(description["n_states"])),
            actions=arrays["actions"],
            rewards=arrays["rewards"][0],
            action_coordinates=tuple(stage.action_coordinates() for stage in schema.stages),
            patients=arrays["patients"],
            propensities=arrays.get("propensities"),
            same_features=description["same_features"],
        )
        settings, truth = Settings.model_validate(description["settings"]), description["truth"]
        return cls(
            data,
            arrays["rewards"],
            arrays["clusters"],
            schema,
            settings,
            description["diagnostics"],
            truth and Truth(*truth),
        )


def prepare_study(table: TrajectoryTable, settings: Settings, *, hospital: Hospital | None = None) -> Study:
    """Fit the behaviour model, and gather what `run_split` needs. `hospital` made the data, and knows the truth."""
    data = table.data if settings.split_by == "patient" else replace(table.data, patients=None)
    n_patients = int(data.groups.max()) + 1
    if n_patients < MIN_PATIENTS:
        raise InputError(
            f"{table.name}: {n_patients} patients cannot be split into a training and a test half. "
            f"Give data on at least {MIN_PATIENTS}, and on thousands for a result."
        )
    try:
        HistoryBasis.for_data(data, settings.polar)  # every run saves a POLAR policy, whatever its methods
    except TooLargeError as error:
        raise InputError(f"{table.name}: {error}") from None
    rewards = study_rewards(table, settings)
    with threadpool_limits(1):  # sums in another order would change the last digits
        data, diagnostics = with_propensities(replace(data, rewards=rewards[0]), table.schema, settings)
        truth = Truth.of(hospital, table.schema, settings) if hospital else None
    # Clusters hold whole patients even where splits do not.
    clusters = patient_folds(table.data.groups, MAX_CLUSTERS, np.random.default_rng(settings.seed))
    return Study(data, rewards, clusters, table.schema, settings, diagnostics, truth)


def study_rewards(table: TrajectoryTable, settings: Settings) -> Floats:
    own = table.data.rewards
    second = own if table.schema.reward == NO_PRESSOR else table.extra_rewards.get(NO_PRESSOR)
    rewards = np.array([own] if second is None else [own, second], dtype=np.float64)
    if not settings.scaling.rewards:
        return rewards
    span = np.ptp(rewards, axis=1, keepdims=True)
    return (rewards - rewards.min(axis=1, keepdims=True)) / np.where(span > 0, span, 1)


def with_propensities(
    data: Trajectories, schema: Schema, settings: Settings
) -> tuple[Trajectories, dict[str, list[dict[str, Any]]]]:
    """Cross-fit the behaviour model, unless the propensities are known or are to be fitted in sample."""
    if data.propensities is not None or settings.evaluation.behaviour != "cross_fitted":
        return data, {"behaviour": [], "calibration": []}
    modelled, frequencies = cross_fitted_probabilities(
        with_adjusters(data, schema), n_folds=settings.evaluation.behaviour_folds, seed=settings.seed
    )
    diagnostics = behaviour_diagnostics(modelled, frequencies, data.actions)
    return replace(data, propensities=taken(modelled, data.actions).T.copy()), diagnostics


def study_key(table: TrajectoryTable, settings: Settings, *, hospital: Hospital | None = None) -> str:
    """Changes whenever the result of a split may."""
    data = table.data
    shaping = settings.model_dump_json(exclude={"splits", "resources", "private_files"})
    digest = hashlib.sha256(f"{shaping}{table.schema.model_dump_json()}{hospital!r}{data.same_features}".encode())
    for array in (*data.states, data.actions, data.groups, data.propensities, study_rewards(table, settings)):
        digest.update(b"none" if array is None else repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
