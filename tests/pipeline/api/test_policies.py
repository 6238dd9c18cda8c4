"""Fitting, saving, recommending and evaluating, as a user of the Python functions and the commands meets them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline import api
from pipeline.api import commands
from pipeline.errors import InputError
from pipeline.mimic import extract
from pipeline.runs.manifest import new_manifest, write_manifest
from pipeline.sepsis import features as sepsis
from pipeline.settings import load_settings
from pipeline.synthetic import write_hospital
from tests.pipeline.studies import clinicians, optimum, two_stage
from tests.pipeline.tables.examples import read, sepsis_bins
from tests.pipeline.tables.test_layouts import MAPPING, WIDE

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.api.DataWarning")

QUICK = {"polar": {"dynamics": "linear", "iterations": 5, "n_histories": 100}}
TRAINING, HELD_OUT = two_stage(clinicians, 400, seed=0)[0], two_stage(clinicians, 300, seed=1)[0]
FEW = HELD_OUT[HELD_OUT["id"] < 5].reset_index(drop=True)
DOCS = Path(__file__).parents[3] / "docs" / "your-own-data.md"


@pytest.fixture(scope="module")
def policy():
    return api.fit(TRAINING, c=1, settings=QUICK)


@pytest.fixture
def saved(policy, tmp_path):
    policy.save(tmp_path / 'the "fit" [é]' / "policy")
    return tmp_path / 'the "fit" [é]' / "policy"


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def test_a_new_process_gives_the_same_probabilities_without_heavy_imports(tmp_path):
    policy = api.fit(TRAINING, c=1, settings={"polar": {"iterations": 3, "gp": {"steps": 2, "inducing_points": 16}}})
    policy.save(tmp_path / "policy")
    FEW.iloc[::-1, ::-1].rename(columns=str.upper).assign(spare="x").to_csv(tmp_path / "new.csv", index=False)
    script = (
        "import sys; from pipeline.api import commands; commands.recommend_to_file('policy', 'new.csv', 'out.parquet');"
        "sys.exit(str({'torch', 'sklearn', 'prefect'} & set(sys.modules) or '') or 0)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), api.recommend(policy, FEW))


def test_a_patient_part_way_through_gets_the_same_advice(policy):
    whole = api.recommend(policy, FEW)
    assert whole.groupby(["id", "stage"])["probability"].sum().to_numpy() == pytest.approx(1)
    assert whole["action"][:5].tolist() == ["drug", "surgery", "therapy", "continue", "intensify"]
    assert (whole["uncertainty"] > 0).all()

    part = FEW[(FEW["stage"] == 1) | (FEW["id"] > 2)].drop(columns="reward")
    part.loc[part["stage"] == part.groupby("id")["stage"].transform("max"), "action"] = None
    expected = whole[(whole["stage"] == 1) | (whole["id"] > 2)].reset_index(drop=True)
    pd.testing.assert_frame_equal(api.recommend(policy, part), expected, rtol=1e-4)
    newcomer = FEW.loc[[0], ["id", "stage", "severity", "sex", "age"]]
    pd.testing.assert_frame_equal(api.recommend(policy, newcomer), whole[:3], rtol=1e-4)


@pytest.mark.parametrize(
    ("cell", "message", "stages"),
    [
        ({"age": 21_900}, "far from the policy's training data", [1, 2]),
        ({"sex": "other"}, "'sex' has a category that the policy has never seen", [1, 2]),
        ({"action": "diet"}, "does not know the action 'diet'", [2]),
    ],
)
def test_strange_histories_are_marked(policy, cell, message, stages):
    table = FEW.copy()
    table.loc[2, list(cell)] = list(cell.values())
    with pytest.warns(api.DataWarning, match=message):
        advice = api.recommend(policy, table)
    assert advice.query("unfamiliar")[["id", "stage"]].drop_duplicates().to_numpy().tolist() == [[2, s] for s in stages]


def test_tables_that_do_not_suit_the_policy(policy):
    assert "needs the column 'marker', which the table lacks. The nearest is 'markr'" in refusal(
        api.recommend, policy, FEW.rename(columns={"marker": "markr"})
    )
    assert "column 'age', row 1: 'old' is not a number" in refusal(api.recommend, policy, FEW.assign(age="old"))
    assert "Use its labels: 'drug', 'surgery', 'therapy'" in refusal(api.recommend, policy, FEW.assign(action=1))
    assert "the action of stage 1 is missing" in refusal(api.recommend, policy, FEW.drop(columns="action"))
    one_stage = HELD_OUT.query("stage == 1").assign(reward=1)
    assert "the table has 1 stage, and the policy has 2" in refusal(api.evaluate, one_stage, policy)


def test_what_cannot_be_fitted():
    assert "at least 10 are needed" in refusal(api.fit, FEW)
    assert "no choice to learn" in refusal(api.fit, TRAINING.assign(action="drug"))
    assert "c cannot be -1" in refusal(api.fit, TRAINING, c=-1)
    assert "Did you mean `table.ignore`" in refusal(api.fit, TRAINING, settings={"table": {"ignor": ["age"]}})


def test_a_policy_remembers_how_its_table_was_mapped():
    policy = api.fit(WIDE, c=1, settings=QUICK | {"table": {"wide": MAPPING | {"patient_id": None}}})
    whole = api.recommend(policy, WIDE)
    baseline = api.recommend(policy, WIDE[["id", "Größe (cm).1", "site.1", "score.1"]])
    pd.testing.assert_frame_equal(baseline, whole.query("stage == 1").reset_index(drop=True))


def test_another_pipelines_table_is_cut_and_aligned_as_the_policys_own():
    bins = sepsis_bins(40)
    policy = api.fit(bins, c=1, settings=QUICK | {"cohort": {"alignment": "same_bin"}})
    whole, few = api.recommend(policy, bins), api.recommend(policy, bins[:8])  # the second stay has two bins
    pd.testing.assert_frame_equal(few, whole[: 5 * 25], rtol=1e-3, atol=1e-6)
    assert "alignment same_bin" in " ".join(few.attrs["notes"])


def rewrite(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new))


DAMAGE = {
    "later format": (lambda f: rewrite(f / "policy.json", b'"format_version": ', b'"format_version": 9'), "Upgrade"),
    "edited label": (lambda f: rewrite(f / "policy.json", b"surgery", b"placebo"), "damaged"),
    "cut-off arrays": (lambda f: (f / "arrays.npz").write_bytes((f / "arrays.npz").read_bytes()[:-9]), "damaged"),
    "missing model": (lambda f: (f / "model.json").unlink(), "model.json is missing"),
    "not JSON": (lambda f: (f / "policy.json").write_text("[1"), "damaged"),
    "other JSON": (lambda f: (f / "policy.json").write_text("[1]"), "damaged"),
    "absent": (shutil.rmtree, "no such folder"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_policy_is_refused(saved, damage):
    spoil, message = DAMAGE[damage]
    spoil(saved)
    assert message in refusal(api.load_policy, saved)
    assert refusal(api.load_policy, saved).startswith(str(saved))


def test_a_saved_policy_is_private_plain_data_that_survives_other_line_ends(saved, policy):
    assert all(path.stat().st_mode & 0o077 == 0 for path in (saved, *saved.iterdir()))
    assert json.loads((saved / "policy.json").read_text())["format_version"] == 3
    for name in ("policy.json", "model.json"):
        rewrite(saved / name, b"\n", b"\r\n")
    assert api.load_policy(saved.parent).schema == policy.schema


def test_a_policy_and_its_recommendations_get_the_same_values(policy, tmp_path):
    summary = api.evaluate(HELD_OUT, policy)
    commands.recommend_to_file(policy, HELD_OUT, tmp_path / "advice.csv")
    again = api.evaluate(HELD_OUT, tmp_path / "advice.csv")
    assert {"is", "wis", "pdis", "wpdis", "dr", "wdr", "fqe", "mean"} <= set(summary["estimator"])
    assert summary.attrs["verdict"]
    np.testing.assert_allclose(again["value"], summary["value"], rtol=1e-4)


def always(first, second):
    choices = HELD_OUT[["id", "stage"]].assign(probability=1.0)
    return choices.assign(action=np.where(choices["stage"] == 1, first, second))


def test_anyones_probabilities_give_the_importance_sampling_formula():
    trial = two_stage(lambda table, labels, habit, merit: np.full(habit.shape, 1 / len(labels)), 300, seed=1)[0]
    table = trial.assign(propensity=np.where(trial["stage"] == 1, 1 / 3, 1 / 2))
    summary = api.evaluate(table, always("Surgery", "continue").sample(frac=1, random_state=0)).set_index("estimator")
    followed = table.groupby("id")["action"].agg(" ".join) == "surgery continue"
    returns = table.groupby("id")["reward"].sum()
    assert summary.loc["is", "value"] == pytest.approx((6 * followed * returns).mean())
    assert summary.loc["wis", "value"] == pytest.approx(returns[followed].mean())


def test_faults_of_a_table_of_probabilities():
    good = always("drug", "continue")
    halved = good.assign(probability=good["probability"].where(good.index != 3, 0.5))
    for probabilities, message in [
        (halved, "column 'probability', row 4: the probabilities of this row's id and stage sum to 0.5, not 1"),
        (good.assign(probability=100), "row 1: 100 is not a probability"),
        (good.drop(3), "no probabilities at stage 1 for 1 trajectory, the first in row 4"),
        (pd.concat([good, good[:1]]), "row 601: it repeats the id, stage and action of row 1"),
        (always("0", "1"), "Use the same labels in both"),
        (HELD_OUT, "there is no column 'probability'"),
    ]:
        assert message in refusal(api.evaluate, HELD_OUT, probabilities)


def test_actions_that_only_one_side_has(policy, tmp_path):
    table = HELD_OUT.replace({"action": {"therapy": "diet"}})
    warnings = " ".join(commands.evaluate_to_folder(table, policy, tmp_path).warnings)
    assert "'therapy', which nobody in the table received" in warnings
    assert "does not know the action 'diet'" in warnings


def test_judging_a_policy_on_its_own_rows_is_warned_of(policy, tmp_path):
    def warned(table, judged=policy):
        return " ".join(commands.evaluate_to_folder(table, judged, tmp_path).warnings)

    assert "fitted to all of these" in warned(TRAINING.assign(id=9999 - TRAINING["id"]))
    mixed = pd.concat([TRAINING.query("id >= 300"), HELD_OUT])
    assert 15 < int(re.search(r"fitted to about (\d+)%", warned(mixed))[1]) < 35
    assert "fitted to" not in warned(two_stage(optimum, 100, seed=2)[0])
    commands.recommend_to_file(policy, TRAINING, tmp_path / "advice.parquet")
    assert "fitted to some or all" in warned(TRAINING, tmp_path / "advice.parquet")


def test_results_replace_their_own_kind_in_a_shared_folder(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for _ in range(2):
        commands.fit_to_folder(TRAINING, tmp_path, c=1, settings=QUICK)
        commands.evaluate_to_folder(HELD_OUT.query("id < 40"), tmp_path / "policy", tmp_path)
        for name in ("advice.csv", "advice.parquet"):
            commands.recommend_to_file(tmp_path / "policy", FEW, tmp_path / name)
            assert (tmp_path / name).stat().st_mode & 0o077 == 0
    names = {"notes.txt", "policy", "summary.parquet", "outcomes.parquet", "advice.csv", "advice.parquet"}
    left = {path.name for path in tmp_path.iterdir()}
    assert left == names | {
        f"{name}.parquet" for name in commands.evaluate_to_folder(HELD_OUT, tmp_path, tmp_path).files
    }


def test_nothing_else_is_replaced(saved, tmp_path):
    out, run = tmp_path / "out", tmp_path / "run"
    shutil.copytree(saved, out / "policy")
    shutil.copytree(saved, run / "policy")
    write_manifest(run, new_manifest("run"))
    (out / "policy" / "notes.txt").write_text("mine")
    FEW.to_parquet(out / "summary.parquet")
    FEW.to_csv(out / "table.csv", index=False)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    assert "something other than a saved policy" in refusal(commands.fit_to_folder, TRAINING, out)
    assert "not written by polar evaluate" in refusal(commands.evaluate_to_folder, HELD_OUT, saved, out)
    assert "not written by polar recommend" in refusal(commands.recommend_to_file, saved, FEW, out / "table.csv")
    assert "not written by polar recommend" in refusal(commands.recommend_to_file, saved, FEW, out / "summary.parquet")
    assert "results of polar run" in refusal(commands.fit_to_folder, TRAINING, run)
    assert "results of polar run" in refusal(commands.evaluate_to_folder, HELD_OUT, saved, run)
    assert "is a saved policy" in refusal(commands.recommend_to_file, saved, FEW, saved / "advice.csv")
    assert "a folder is needed" in refusal(commands.fit_to_folder, TRAINING, out / "table.csv" / "fit")
    assert "is a folder" in refusal(commands.recommend_to_file, saved, FEW, out)
    assert ".csv or .parquet" in refusal(commands.recommend_to_file, saved, FEW, out / "advice.xlsx")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("source", ["hospital", "demo"])
def test_an_extraction_needs_no_renaming(source, tmp_path, request):
    folder = request.getfixturevalue("mimic_demo") if source == "demo" else tmp_path / "hospital"
    if source == "hospital":
        write_hospital(folder, stays=60)
    settings = load_settings(overrides=QUICK)
    n_stays = extract(folder, tmp_path / "cohort", settings.cohort, cache=tmp_path / "cache", threads=1).n_stays
    table = tmp_path / "cohort" / "trajectories.parquet"

    policy = commands.fit_to_folder(table, tmp_path, c=5, settings=settings).files["policy"]
    advice = api.recommend(policy, table)
    summary = pd.read_parquet(commands.evaluate_to_folder(table, policy, tmp_path).files["summary"])

    edges = json.loads((tmp_path / "cohort" / "cohort.json").read_text())["dose_edges"]
    assert api.load_policy(policy).schema.features == (sepsis.FEATURES,) * 4
    assert len(advice) == n_stays * 3 * 25
    assert advice.loc[20, ["fluid", "vasopressor"]].tolist() == [f"{edges['iv'][2]:g} mL/4 h or more", "none"]
    assert summary["value_no_pressor"].notna().any()


def test_the_wide_mapping_of_the_docs(tmp_path):
    (tmp_path / "trial.toml").write_text(re.search(r"```toml\n(.*?)```", DOCS.read_text("utf-8"), flags=re.DOTALL)[1])
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.normal(size=30) for name in ("age", "bmi", "bmi_month4", "outcome")})
    table = table.assign(subject=range(30), sex=["f", "m"] * 15, A1=["diet", "coach", "diet"] * 10, A2=[-1, 1] * 15)
    policy = api.fit(table, c=1, settings=load_settings(tmp_path / "trial.toml", overrides=QUICK))
    assert policy.schema.action_labels == (("coach", "diet"), (-1, 1))


def test_the_ragged_table_of_the_docs(tmp_path):
    (tmp_path / "t.csv").write_text(re.search(r"```csv\n(.*?)```", DOCS.read_text("utf-8"), flags=re.DOTALL)[1])
    data = read(tmp_path / "t.csv", censored="lost").data
    assert (data.lengths.tolist(), data.censored.tolist()) == ([2, 1, 2], [False, False, True])
