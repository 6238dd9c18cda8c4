"""Ends, losses and closed actions through `fit`, `recommend` and `evaluate`; codes, times and spreadsheets too."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pipeline import api
from pipeline.api import commands
from pipeline.errors import InputError
from pipeline.policies.lineup import line_up
from pipeline.settings import load_settings
from tests.pipeline.tables.examples import sepsis_bins

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.api.DataWarning")

QUICK = {"polar": {"dynamics": "linear", "iterations": 3, "n_histories": 100}}
TABLE = {"censored": "lost", "allowed": "open", "outcomes": {"died": {"better": "lower"}}, "groups": ["sex"]}
USUAL = load_settings()


def clinic(n, seed):
    """A fifth die after the first decision, and a tenth are lost. The drug is best, and closed to the allergic."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(n):
        allergic, died = rng.random() < 0.3, int(rng.random() < 0.2)
        for stage in (1, 2)[: 2 - died]:
            action, lost = "rest" if allergic or rng.random() < 0.5 else "drug", int(rng.random() < 0.1 and not died)
            reward = np.nan if lost else (action == "drug") + rng.normal(1, 0.3)
            rows.append((number, stage, rng.normal(), "fm"[number % 2], action, reward, lost, "rest" * allergic, died))
            if lost:
                break
    return pd.DataFrame(rows, columns=["id", "stage", "x", "sex", "action", "reward", "lost", "open", "died"])


TRAINING, HELD_OUT = clinic(200, 0), clinic(100, 1)
ALLERGIC = HELD_OUT.query("stage == 1")["open"].to_numpy() == "rest"


def lined_up(source, policy, settings):
    lineup = line_up(source, {"policy": policy}, settings)
    return replace(lineup.table, in_sample=bool(lineup.in_sample)), lineup.probabilities["policy"]


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    return api.load_policy(
        commands.fit_to_folder(TRAINING, folder, c=0, settings=QUICK | {"table": TABLE}).files["policy"]
    )


def test_a_closed_action_gets_probability_zero_and_a_mark(policy):
    advice = api.recommend(policy, HELD_OUT).merge(HELD_OUT[["id", "stage", "open"]])
    assert len(advice) == 2 * len(HELD_OUT)
    assert advice["closed"].equals((advice["open"] == "rest") & (advice["action"] == "drug"))
    assert (advice.query("closed")["probability"] == 0).all()
    assert advice.query("action == 'drug' and not closed")["probability"].mean() > 0.5
    with pytest.warns(api.DataWarning, match="This one has none, so it closes no action"):
        assert not api.recommend(policy, HELD_OUT.drop(columns=["open", "lost", "died"]))["closed"].any()


def test_an_action_that_such_patients_never_got_is_marked():
    table = clinic(400, 2).query("stage == 1 and not lost")
    table = table.assign(allergic=table["open"] == "rest").drop(columns=["stage", "lost", "open", "died"])
    advice = api.recommend(api.fit(table, c=0, settings=QUICK), table).merge(table[["id", "allergic"]])
    assert advice["unsupported"].equals(advice["allergic"] & (advice["action"] == "drug"))
    assert not advice["closed"].any()


def test_a_saved_policy_reads_a_table_like_its_own_and_agrees_with_its_recommendations(policy):
    table, direct = lined_up(HELD_OUT, policy, USUAL)
    assert table.data.lengths.tolist() == HELD_OUT.groupby("id").size().tolist()
    assert ([outcome.name for outcome in table.outcomes], list(table.groups)) == (["died"], ["sex"])
    assert not table.in_sample
    assert (direct[0][ALLERGIC] == [0, 1]).all()
    again = lined_up(HELD_OUT, api.recommend(policy, HELD_OUT), load_settings(overrides={"table": TABLE}))[1]
    np.testing.assert_allclose(again, direct)


def test_anyones_probabilities_are_kept_to_the_open_actions():
    always = HELD_OUT[["id", "stage"]].assign(action="drug", probability=1)
    table, probabilities = lined_up(HELD_OUT, always, load_settings(overrides={"table": TABLE}))
    assert (probabilities[0][:, 1] == ALLERGIC).all()
    assert f"At {(HELD_OUT['open'] == 'rest').sum()} decisions the policy chooses" in table.warnings[-1]


def test_training_data_are_known_again_however_they_end_and_through_a_csv_file(policy, tmp_path):
    assert "fitted to all of these" in " ".join(lined_up(TRAINING, policy, USUAL)[0].warnings)
    for frame, expected in ((TRAINING, True), (TRAINING.query("id < 60"), True), (HELD_OUT, False)):
        assert lined_up(frame, policy, USUAL)[0].in_sample == expected
        commands.recommend_to_file(policy, frame, tmp_path / "advice.csv")
        settings = load_settings(overrides={"table": TABLE})
        assert lined_up(frame, tmp_path / "advice.csv", settings)[0].in_sample == expected
        assert lined_up(frame, api.recommend(policy, frame), settings)[0].in_sample == expected


def test_a_policy_that_avoids_hazards_does_so_wherever_it_is_asked():
    bins = sepsis_bins(40)
    policy = api.fit(bins, c=1, settings=QUICK | {"avoid_hazards": True})
    shocked = bins.query("bloc == 1")["MeanBP"].to_numpy() < 55
    untreated = api.recommend(policy, bins).query("stage == 1 and action == 0")
    assert untreated["closed"][shocked].all()
    assert (untreated["probability"][shocked] == 0).all()
    table, probabilities = lined_up(bins, policy, USUAL)
    np.testing.assert_allclose(probabilities[0][:, 0], untreated["probability"])
    assert table.data.allowed is None  # other policies on this table may take those actions


@pytest.mark.parametrize("name", ["advice.csv", "advice.parquet"])
def test_recommendations_keep_their_doses_on_a_table_with_other_edges(name, tmp_path):
    policy, other = api.fit(sepsis_bins(40), c=1, settings=QUICK), sepsis_bins(30, seed=1)
    commands.recommend_to_file(policy, other, tmp_path / name)
    table, direct = lined_up(other, tmp_path / name, USUAL)[0], lined_up(other, policy, USUAL)[0]
    np.testing.assert_array_equal(table.data.actions, direct.data.actions)
    assert "cut at the policy's" in " ".join(table.notes)


WHOLE = HELD_OUT.groupby("id").filter(lambda rows: len(rows) == 2 and not rows["lost"].any()).iloc[:, :6]


def test_text_stays_text_in_a_spreadsheet_and_comes_back(tmp_path):
    table = WHOLE.assign(id="=A" + WHOLE["id"].astype(str), action=WHOLE["action"].map({"drug": "+x", "rest": "-1"}))
    policy = api.fit(table, c=0, settings=QUICK)
    commands.recommend_to_file(policy, table, tmp_path / "advice.csv")
    with (tmp_path / "advice.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert ({row["id"][:3] for row in rows}, {row["action"] for row in rows}) == ({"'=A"}, {"'+x", "-1"})
    direct = lined_up(table, policy, USUAL)[1]
    np.testing.assert_allclose(lined_up(table, tmp_path / "advice.csv", USUAL)[1], direct)


def test_codes_and_their_labels_serve_alike(tmp_path):
    labels = {"action": {1: "drug", 2: "rest"}, "sex": {1: "f", 2: "m"}}
    coded = WHOLE.assign(**{name: WHOLE[name].map({v: k for k, v in of.items()}) for name, of in labels.items()})
    pyreadstat.write_sav(coded, tmp_path / "t.sav", variable_value_labels=labels)
    for training, others in ((tmp_path / "t.sav", [coded, WHOLE]), (coded, [tmp_path / "t.sav"])):
        policy = api.fit(training, c=0, settings=QUICK)
        for other in others:
            pd.testing.assert_frame_equal(api.recommend(policy, other), api.recommend(policy, training))
    for action in (2, "rest"):
        always = WHOLE[["id", "stage"]].assign(action=action, probability=1)
        assert (np.array(lined_up(tmp_path / "t.sav", always, USUAL)[1]) == [0, 1]).all()


def test_a_policy_and_probabilities_keep_to_the_times_of_the_stages():
    months = WHOLE.assign(stage=6 * WHOLE["stage"] - 6)
    policy = api.fit(months, c=0, settings=QUICK)
    advice = api.recommend(policy, months)
    pd.testing.assert_frame_equal(api.recommend(policy, WHOLE), advice)
    with pytest.raises(InputError, match="has stage '6' but no stage '0'"):
        api.recommend(policy, months.query("stage == 6"))
    by_month = lined_up(months, advice.assign(stage=6 * advice["stage"] - 6), USUAL)[1]
    np.testing.assert_array_equal(by_month, lined_up(months, advice, USUAL)[1])
