import json
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipeline.simulation import jobs, run_job, write_simulation
from pipeline.simulation.output import collect, summarise
from pipeline.simulation.published import published_values
from pipeline.simulation.settings import METHODS, simulation_settings
from pipeline.simulation.work import data_set
from tests.pipeline.simulation.tabular import tabular_values

pytestmark = pytest.mark.filterwarnings("error", "ignore:.torch.jit.script. is deprecated")  # raised by GPyTorch


def run(**overrides):
    settings = simulation_settings(**overrides)
    return settings, [run_job(job) for job in jobs(settings)]


def summary_of(**overrides):
    settings, results = run(**overrides)
    return summarise(settings, collect(results)).set_index("label")


def test_jobs_cover_every_repetition_once():
    work = jobs(simulation_settings(reps=23))
    done = [(job.settings.p, job.settings.n, rep, m) for job in work for rep in job.reps for m in job.settings.methods]
    assert len(done) == len(set(done)) == 15 * 23 * len(METHODS)
    assert len({job.key for job in work}) == len({job.name for job in work}) == len(work)
    assert pickle.loads(pickle.dumps(work)) == work


def test_a_key_changes_with_what_changes_the_result_and_nothing_else():
    def keys(**overrides):
        return [job.key for job in jobs(simulation_settings(**{"p": 0.75, "n": 50, "reps": 10, **overrides}))]

    polar, baselines = keys()
    assert {polar, baselines} < set(keys(p=(0.55, 0.75), reps=30))
    for change in ({"c": 1}, {"dynamics": "gp"}, {"iterations": 3}):
        assert set(keys(**change)) & {polar, baselines} == {baselines}
    for change in ({"seed": 1}, {"behaviour": "exact"}, {"reward": "printed"}, {"n": 51}, {"p": 0.7}):
        assert not set(keys(**change)) & {polar, baselines}


def test_a_value_does_not_depend_on_the_rest_of_the_study():
    alone = collect(run(p=0.75, n=200, reps=2, methods="dtr_q")[1])
    among = collect(run(p=(0.55, 0.75), n=200, reps=3, methods="milo,dtr_q")[1])
    same = among.query("p == 0.75 and rep < 2 and method == 'dtr_q'").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, same)
    assert alone["value"].nunique() == 2


def test_the_files_of_a_small_study(tmp_path):
    out = tmp_path / "résultats [1]"
    settings, results = run(p=0.75, n=50, reps=2)
    table = write_simulation(settings, results[::-1], out)
    assert list(table.columns) == ["p", "n", "c=0", "c=5", "c=10", "c=50", "c=100", *METHODS[1:]]
    assert list(table.iloc[0][["p", "n", "uniform"]]) == ["0.75", "50", "0.494"]

    with (out / "values.parquet").open("rb") as file:
        stored = pq.read_table(file)
    assert stored.column_names == ["p", "n", "rep", "method", "c", "iteration", "value"]
    assert stored["c"].null_count == stored["iteration"].null_count == 2 * 8
    assert json.loads(stored.schema.metadata[b"polar_sepsis"])["format_version"] == 3
    values = stored.to_pandas()
    assert len(values) == len(values.drop_duplicates(stored.column_names[:-1])) == 2 * (5 * 21 + 8)
    np.testing.assert_allclose(values.query("iteration == 0")["value"], 0.494, atol=1e-3)
    assert table["c=50"][0] == f"{values.query('c == 50 and iteration == 20')['value'].mean():.3f}"
    for name in ("value-by-iteration.png", "value-by-n.png"):
        assert (out / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("methods", ["polar", "uniform"])
def test_figures_of_one_repetition_of_one_method(methods, tmp_path):
    settings, results = run(p=1, n=2, c=0.5, reps=1, iterations=1, methods=methods, reward="printed")
    assert write_simulation(settings, results, tmp_path).shape == (1, 3)


def test_the_smallest_and_most_one_sided_data_suit_every_method():
    assert summary_of(p=1, n=2, reps=1, behaviour="exact", dynamics="gp")["value"].between(0.02, 0.96).all()


def test_polar_matches_the_published_values_at_large_n():
    summary = summary_of(p=0.75, n=5000, reps=4, methods="polar")
    np.testing.assert_allclose(summary["value"], summary["published"], atol=0.03)


def test_pessimism_helps_when_the_behaviour_is_narrow():
    values = summary_of(p=0.95, n=50, reps=8, c=(0, 50), methods="polar")["value"]
    assert values["c=50"] > values["c=0"] + 0.05


def test_polar_agrees_with_an_exact_tabular_solution_of_the_same_model():
    cell = {"p": 0.95, "n": 200, "reps": 5, "methods": "polar"}
    exact = [
        tabular_values(data_set(simulation_settings(), 0.95, 200, rep)[0], (0, 5, 10, 50, 100)) for rep in range(5)
    ]
    np.testing.assert_allclose(summary_of(**cell)["value"], np.mean(exact, axis=0), atol=0.015)


def test_gp_dynamics_find_a_near_optimal_policy_in_large_data():
    assert summary_of(p=0.75, n=20000, reps=1, methods="polar", dynamics="gp")["value"].min() > 0.9


def test_published_values_are_shown_only_where_they_compare():
    assert len(published_values(simulation_settings())) == 150
    assert len(published_values(simulation_settings(dynamics="gp"))) == 75
    assert not published_values(simulation_settings(behaviour="exact"))
