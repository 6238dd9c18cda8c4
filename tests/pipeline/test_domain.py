"""A second disease needs a `Domain`, and no change elsewhere."""

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from pipeline import domains
from pipeline.domain import Domain, Hazard
from pipeline.errors import InputError
from pipeline.tables.schema import Schema
from polar_core.data import Outcome


class Diabetes(Domain):
    name = "diabetes"
    outcome_titles = {"hypoglycaemia": "a fall of glucose below 4 mmol/L"}  # noqa: RUF012
    hazards = (
        Hazard(
            name="insulin_when_low",
            title="Insulin at low glucose",
            deed="gives insulin at low glucose",
            state="glucose under 6 mmol/L",
            action="insulin",
            source="Made up",
            in_state=lambda chart: chart["glucose"] < 6,
            actions=lambda schema, stage: np.array(schema.action_labels[stage]) == "insulin",
        ),
    )

    def claims(self, panel, *, outcomes):
        return panel.sheet.has("glucose")

    def outcomes(self, table):
        low = 1.0 * (table.data.states[1] < 4)
        return [*super().outcomes(table), Outcome("hypoglycaemia", low, "risk", "lower", bounds=(0, 1))]


@pytest.fixture
def ward(monkeypatch):
    monkeypatch.setattr(domains, "DOMAINS", [*domains.DOMAINS, Diabetes()])
    rng = np.random.default_rng(0)
    glucose = rng.uniform(4, 12, 800)
    insulin = rng.random(800) < np.where(glucose < 6, 0.25, 0.5)
    after = glucose - 2.5 * insulin + rng.normal(0, 0.3, 800)
    action = np.where(insulin, "insulin", "none")
    first = pd.DataFrame(
        {"id": range(800), "stage": 1, "glucose": glucose, "action": action, "reward": -abs(after - 6)}
    )
    return pd.concat([first, pd.DataFrame({"id": range(800), "stage": 2, "glucose": after})], ignore_index=True)


def test_its_outcome_and_its_unsafe_action_reach_the_report(ward, tmp_path):
    result = ps.study(ward, out=tmp_path, settings={"splits": 1, "methods": ["uniform"], "resources": {"workers": 1}})

    decisions = ward[(ward["stage"] == 1) & (ward["glucose"] < 6)]
    hazard = result.safety.set_index("method").loc["uniform"]
    assert hazard["rate"] == pytest.approx(0.5)
    assert hazard["clinician_rate"] == pytest.approx((decisions["action"] == "insulin").mean())
    assert set(result.outcomes["outcome"]) == {"reward", "hypoglycaemia"}
    page = (tmp_path / "report.html").read_text()
    for words in ("fall of glucose below 4 mmol/L", "Insulin at low glucose", "gives insulin at low glucose"):
        assert words in page
    assert "SOFA" not in page


def test_its_unsafe_action_can_be_closed(ward):
    advice = ps.fit(ward, c=0, settings={"avoid_hazards": True}).recommend(ward[ward["stage"] == 1])

    low = ward.loc[(ward["stage"] == 1) & (ward["glucose"] < 6), "id"]
    closed = advice[advice["closed"]]
    assert set(closed["id"]) == set(low)
    assert set(closed["action"]) == {"insulin"}
    assert (closed["probability"] == 0).all()


def test_a_schema_of_format_2_keeps_its_domain():
    assert domains.domain_of(Schema.model_validate({"stages": [], "sepsis": True})).name == "sepsis"
    assert domains.domain_of(Schema.model_validate({"stages": [], "sepsis": False})).name == ""


def test_a_domain_of_a_later_release_is_refused():
    with pytest.raises(InputError, match="Upgrade"):
        domains.domain_of(Schema(stages=(), domain="stroke"))
