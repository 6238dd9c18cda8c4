"""Explanations and printed rules, in a table's own names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from benchmarks.hospital import hospital_table
from flows.cli.app import app
from pipeline.api import fit, load_policy
from pipeline.policies.asking import Question
from pipeline.policies.explanations import BASELINE, EXPLANATION_COLUMNS, explanations
from pipeline.policies.rules import _roundest, rules
from pipeline.reading import read_trajectories
from pipeline.settings import load_settings
from pipeline.synthetic import Hospital
from polar_core.features import history_matrix
from polar_core.polar.learner import Polar
from polar_core.polar.tree import PolarTree, TreePolicy, fit_leaves
from polar_core.scaling import Scaling

SETTINGS = load_settings()
STORED = next((Path(__file__).parents[2] / "release_0_1").rglob("held_out.csv")).parent


def explained(policy, table):
    return explanations(Question.about(policy, table, SETTINGS))


def assert_adds_up(policy, table):
    frame = explained(policy, table)
    assert tuple(frame) == EXPLANATION_COLUMNS
    assert not frame.duplicated(["id", "stage", "feature"]).any()
    totals = frame.groupby(["id", "stage", "action", "rival"], as_index=False)["contribution"].sum()
    chances = policy.recommend(table).set_index(["id", "stage", "action"])["probability"]
    own, rival = (
        chances[pd.MultiIndex.from_frame(totals[["id", "stage", key]])].to_numpy() for key in ("action", "rival")
    )
    forced = np.ones(frame["rival"].isna().sum())
    np.testing.assert_allclose(np.sort([*own, *forced]), np.sort(chances.groupby(["id", "stage"]).max()))
    assert (rival > 0).sum() >= 10, "odds beyond e^60 are stored as probability 0, and cannot be compared"
    np.testing.assert_allclose(totals["contribution"][rival > 0], np.log(own[rival > 0] / rival[rival > 0]), atol=1e-3)
    return frame


@pytest.mark.parametrize(("policy", "table"), [("gp", "held_out.csv"), ("run", "sepsis_patients.csv")])
@pytest.mark.filterwarnings("ignore")
def test_a_policy_of_release_0_1_is_explained(policy, table):
    frame = assert_adds_up(load_policy(STORED / policy), STORED / table)
    assert "action at stage 1" in set(frame["feature"])


@pytest.fixture(scope="module")
def two_of_forty():
    rng, n = np.random.default_rng(0), 1500
    table = pd.DataFrame(rng.normal(size=(n, 40)).round(2)).add_prefix("x")
    treated = rng.random(n) < 0.5
    rewards = 2 * table["x3"] + treated * (table["x11"] - table["x29"]) + rng.normal(size=n)
    return table.assign(id=range(n), stage=1, action=np.where(treated, "drug", "wait"), reward=rewards)


def test_explanations_name_the_two_features_of_the_true_rule(two_of_forty):
    frame = assert_adds_up(fit(two_of_forty, c=5), two_of_forty)
    sizes = frame["contribution"].abs().groupby(frame["feature"]).mean().drop(BASELINE).sort_values()
    assert set(sizes.index[-2:]) == {"x11", "x29"}
    assert sizes.iloc[-2] > 4 * sizes.iloc[-3]


def test_so_does_the_tree(two_of_forty):
    table = read_trajectories(two_of_forty, table=SETTINGS.table, cohort=SETTINGS.cohort)
    scaling = Scaling.fit(table.data)
    tree = PolarTree(Polar(c=5)).fit(scaling.apply(table.data), seed=0)
    printed = rules(tree, scaling, table.schema, table.data)
    assert set(printed["conditions"].str.findall(r"x\d+").sum()) == {"x11", "x29"}
    assert set(printed["action"]) == {"drug", "wait"}
    assert printed["share"].sum() == pytest.approx(1)


def test_the_command_writes_what_the_library_gives_and_may_do_so_again(tmp_path):
    arguments = ["explain", str(STORED / "linear"), str(STORED / "held_out.csv"), "--out", str(tmp_path / "why.csv")]
    for _ in range(2):
        assert "not causes" in " ".join(CliRunner().invoke(app, arguments, catch_exceptions=False).output.split())
    expected = load_policy(STORED / "linear").explain(STORED / "held_out.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "why.csv")["contribution"], expected["contribution"])


def test_a_decision_with_one_open_action_has_no_rival():
    rng = np.random.default_rng(0)
    stable = rng.random(200) < 0.5
    actions = np.where(stable, 0, rng.integers(1, 3, 200))
    table = pd.DataFrame(
        {"id": range(200), "stage": 1, "stable": 1 * stable, "action": actions, "reward": rng.random(200)}
    )
    frame = explained(fit(table, c=5), table)
    forced = frame[frame["rival"].isna()]
    assert forced["id"].tolist() == np.flatnonzero(stable).tolist()
    assert set(zip(forced["action"], forced["feature"], forced["contribution"], strict=True)) == {(0, BASELINE, np.inf)}


def printed_rules(table, wanted):
    """The rules of the last stage, had POLAR preferred the actions `wanted`."""
    data, scaling = table.data, Scaling.fit(table.data)
    x = history_matrix(scaling.apply(data).histories(data.n_stages - 1), data.action_coordinates)
    advantages = np.eye(data.n_actions[-1])[wanted]
    leaves = fit_leaves(x, advantages, np.ones(advantages.shape, bool), data.actions[:, -1], data.groups)
    tree = TreePolicy(data.action_coordinates, None, ((),) * (data.n_stages - 1) + (leaves,))
    return dict(rules(tree, scaling, table.schema, data)[["conditions", "action"]].to_numpy())


def test_rules_speak_of_categories_unknown_values_and_earlier_actions():
    rng, n = np.random.default_rng(0), 400
    rows = pd.DataFrame({"id": np.repeat(range(n), 2), "stage": np.tile([1, 2], n), "reward": 0.0})
    rows["ward"], rows["action"] = rng.choice(["east", "north", "west"], 2 * n), rng.choice(["a", "b", "c"], 2 * n)
    rows["lactate"] = rng.choice([0.5, 1.5, 1.5, 2.5, 8, np.nan], 2 * n)
    table, first, second = read_trajectories(rows, table=SETTINGS.table, cohort=SETTINGS.cohort), rows[::2], rows[1::2]
    assert printed_rules(table, 1 * (second["lactate"] == 2.5)) == {
        "lactate at most 2 (or unknown)": "a",
        "lactate above 2 but at most 3": "b",
        "lactate above 3": "a",
    }
    assert printed_rules(table, 2 * (first["ward"] == "north"))["ward at stage 1 is north"] == "c"
    assert printed_rules(table, 1 * (first["action"] == "c"))["action at stage 1 was not c"] == "a"


def test_sepsis_rules_are_in_clinical_units():
    table = hospital_table(Hospital(), 600, 0, load_settings(overrides={"cohort": {"action_edges": "published"}}))
    assert printed_rules(table, 1 * (table.data.actions[:, 1] % 5 > 1)) == {
        "vasopressor at stage 2 was under 0.08 mcg/kg/min": "fluid: none; vasopressor: none",
        "vasopressor at stage 2 was at least 0.08 mcg/kg/min": "fluid: none; vasopressor: under 0.08 mcg/kg/min",
    }
    pressure = table.data.states[2][:, table.schema.features[2].index("MeanBP")]
    assert any(
        text.startswith("MeanBP at most 6") and " mmHg" in text for text in printed_rules(table, 1 * (pressure < 65))
    )


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [(65.000004, 66.000004, 65), (64.2, 67, 65), (7.345, 7.36, 7.35), (-0.3, 0.2, 0), (-2.57, -2.51, -2.57), (0, 1, 0)],
)
def test_a_threshold_has_no_needless_digits(low, high, expected):
    assert _roundest(low, high) == expected
