"""What a modified policy changes, against a plain count of the table's rows."""

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from pipeline.reading import read_trajectories
from pipeline.settings import load_settings
from pipeline.study.methods import Label
from pipeline.study.results import evaluation_tables


@pytest.fixture(scope="module")
def doses():
    """A dose helps where the marker is high, and harms where it is low. The clinicians hardly know."""
    rng = np.random.default_rng(0)
    marker, age = rng.normal(size=(2, 2400))
    dose = rng.integers(3, size=2400)
    table = pd.DataFrame({"id": range(2400), "marker": marker, "age": age, "action": dose, "action_dose": dose})
    return table.assign(reward=marker * dose + age + rng.normal(size=2400))


def test_the_tables_equal_a_plain_count(doses):
    rises = (doses["marker"] > 0.5) & (doses["action"] < 2)
    falls = (doses["marker"] < -2.4) & (doses["action"] > 0)
    assert 0 < falls[doses["action"] == 2].sum() < 11
    targets = np.arange(3) + (doses[["marker"]].to_numpy() > 0.5) - 1 * (doses[["marker"]].to_numpy() < -2.4)
    policy = {Label("mine"): [np.eye(3)[targets.clip(0, 2)]]}
    tables = evaluation_tables(read_trajectories(doses), policy, load_settings())

    changes = tables["changes"]
    shown = changes[~changes["suppressed"]].set_index(["proposed", "action"])["share"]
    assert shown[1, 2] == pytest.approx((rises & (doses["action"] == 1)).mean())
    assert (2, 1) not in shown.index and changes["suppressed"].sum() == 1
    assert changes["share"].sum() == pytest.approx((rises | falls).mean())

    (first, *_) = tables["changed_patients"].itertuples()
    assert (first.change, first.feature) == ("one level more action_dose", "marker")
    assert (first.share, first.mean) == pytest.approx((rises.mean(), doses.loc[rises, "marker"].mean()))
    assert "age" not in set(tables["changed_patients"]["feature"].dropna())


@pytest.fixture(scope="module")
def run(doses, tmp_path_factory):
    out = tmp_path_factory.mktemp("anchored")
    return ps.study(doses, splits=1, methods=["polar_cv", "polar_anchored"], out=out)


def test_a_study_shows_the_gain_what_changes_and_the_way_to_polar(run):
    anchored = run.summary.query("is_primary and method == 'polar_anchored'").iloc[0]
    assert anchored["verdict"] == "better" and 0.1 < anchored["changed_share"] < 0.7
    assert run.changes["share"].sum() == pytest.approx(anchored["changed_share"], abs=0.01)

    points = run.anchoring.set_index("point")
    assert "verdict" not in points and points.loc["chosen", "difference"] == anchored["difference"]
    assert points.loc["between", "difference"].is_monotonic_increasing
    page = (run.folder / "report.html").read_text()
    for words in ("more action_dose", "marker is high", "marker is low", "From usual care to POLAR"):
        assert words in page
    assert str(run).index("POLAR is estimated") < str(run).index("Anchored POLAR is estimated")


def test_the_report_says_so_where_nothing_is_changed(doses, tmp_path):
    no_effect = doses.assign(reward=doses["reward"] - doses["marker"] * doses["action"])
    ps.study(no_effect[:400], splits=1, methods=["polar_anchored"], out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Anchored POLAR changes no decision" in page and "In all other decisions" not in page


def test_the_saved_policy_is_asked_explained_and_judged(run, doses):
    policy = ps.load_policy(run.folder / "policy-anchored")
    patients = pd.DataFrame({"id": [1, 2, 3], "marker": [2.0, 2.0, -2.0], "age": 0.0, "action": [0, 2, None]})
    advice = policy.recommend(patients).pivot(index="id", columns="action", values="probability")
    assert advice.loc[1, 0] < 0.5 and advice.loc[2, 2] == 1 and advice.loc[3].idxmax() == 0
    pd.testing.assert_frame_equal(run.anchored_policy.recommend(patients), policy.recommend(patients))

    why = policy.explain(patients[:1])
    assert (why["action"].iloc[0], why["rival"].iloc[0], why["feature"].iloc[1]) == (2, 0, "marker")
    assert why["contribution"].sum() == pytest.approx(4, abs=0.6)  # two levels of dose, at a marker of 2
