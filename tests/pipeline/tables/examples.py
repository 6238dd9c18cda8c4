"""Small made-up tables, and comparing what is read from them."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.reading import read_trajectories
from pipeline.sepsis import features as sepsis
from pipeline.tables import TableSettings


def trial(n=12, seed=0):
    """Two stages and a closing row. The state grows, has gaps and categories; the reward comes at the end."""
    rng = np.random.default_rng(seed)
    rows = []
    for number in range(n):
        key = {"id": 99_995 + number, "patient_id": f"P{number // 2:02}"}
        first = {
            "Größe (cm)": round(rng.normal(170, 9), 1),
            "site": ["Zürich", "St. Mary's, north", "Besançon"][number % 3],
            "score": np.nan if number == 3 else round(rng.normal(), 4),
            "action": ["drug A", "placebo"][number % 2],
            "propensity": 0.5,
        }
        second = {
            "score": round(rng.normal(), 4),
            "responded": number % 4 > 1,
            "action": ["stay", "switch", "None"][number % 3],
            "reward": round(rng.normal(5, 2), 2),
            "propensity": 0.25,
        }
        closing = {"score": round(rng.normal(), 4)}
        rows += [key | {"stage": stage} | cells for stage, cells in enumerate((first, second, closing), 1)]
    return pd.DataFrame(rows)


def sepsis_bins(n=30, n_bins=6, seed=0):
    """A row for each stay and bin, with the AI Clinician's columns."""
    rng = np.random.default_rng(seed)
    size = n * n_bins
    frame = pd.DataFrame({name: rng.uniform(1, 100, size).round(2) for name in rng.permutation(sepsis.FEATURES)})
    frame.insert(0, "bloc", np.tile(np.arange(1, n_bins + 1), n))
    frame.insert(1, "icustayid", np.repeat(np.arange(n) * 7.0 + 3, n_bins))
    frame.insert(2, "charttime", 7_245_486_000 + frame["icustayid"] * 1000 + frame["bloc"] * 14_400)
    frame["SOFA"] = rng.integers(4, 20, size).astype(float)
    frame["input_4hourly"] = (rng.uniform(1, 900, size) * (rng.random(size) < 0.8)).round(1)
    frame["max_dose_vaso"] = (rng.uniform(0.01, 0.9, size) * (rng.random(size) < 0.5)).round(3)
    for outcome in ("died_in_hosp", "mortality_90d", "died_within_48h_of_out_time"):
        frame[outcome] = np.repeat(rng.integers(0, 2, n), n_bins)
    return frame


def read(source, cohort=None, **settings):
    return read_trajectories(source, table=TableSettings(**settings), cohort=cohort)


def refusal(source, **settings):
    with pytest.raises(InputError) as caught:
        read(source, **settings)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def assert_same_data(actual, expected):
    assert len(actual.states) == len(expected.states)
    for ours, theirs in zip(actual.states, expected.states, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    for ours, theirs in zip(actual.action_coordinates, expected.action_coordinates, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    for name in ("actions", "rewards", "patients", "propensities", "lengths", "censored"):
        np.testing.assert_array_equal(getattr(actual, name), getattr(expected, name))


def assert_same(actual, expected):
    assert_same_data(actual.data, expected.data)
    assert actual.ids.tolist() == expected.ids.tolist()
    assert actual.schema.model_dump_json().casefold() == expected.schema.model_dump_json().casefold()
