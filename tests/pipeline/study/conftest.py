import pytest

from benchmarks.hospital import hospital_table
from pipeline.settings import load_settings
from pipeline.study import prepare_study, run_split, write_results
from pipeline.synthetic import Hospital

QUICK = {"iterations": 4, "n_histories": 40, "gp": {"inducing_points": 16, "steps": 5}}


@pytest.fixture(scope="package")
def study():
    methods = ["polar", "polar_cv", "dtr_q", "uniform", "no_treatment", "imitation"]
    settings = load_settings(overrides={"methods": methods, "polar": QUICK})
    return prepare_study(hospital_table(Hospital(), 700, 0, settings), settings, hospital=Hospital())


@pytest.fixture(scope="package")
def splits(study):
    return [run_split(study, split) for split in range(3)]


@pytest.fixture(scope="package")
def folder(study, splits, tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    write_results(study, splits, out)
    return out
