"""Stated rules and several policies, from the table to the verdicts and the report."""

import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import polar_sepsis as ps
from flows.cli.app import app

QUICK = {"polar": {"iterations": 2, "c": [5]}, "resources": {"workers": 1}}
HIGH = "CASE WHEN marker > 0 THEN 'treat' ELSE 'wait' END"
HOSTILE = "<img src=x onerror=alert(1)> $a_$ [red]"
NUMBERS = ["value", "difference", "difference_low", "difference_high"]


def trial(n=500, seed=0, stages=1):
    """Treating adds the marker to the reward: treating all gains nothing, and treating the high 0.4 a stage."""
    rng = np.random.default_rng(seed)
    marker = rng.normal(size=n * stages)
    treated = rng.random(n * stages) < 0.5
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), stages), "stage": np.tile(np.arange(stages) + 1, n)})
    reward = treated * marker + rng.normal(size=n * stages)
    return frame.assign(marker=marker, action=np.where(treated, "treat", "wait"), reward=reward)


def high(rows):
    return np.where(rows["marker"] > 0, "treat", "wait")


def probabilities(frame, actions):
    return frame[["id", "stage"]].assign(action=actions, probability=1)


def test_a_rule_its_function_and_its_table_give_the_same_estimate():
    frame = trial(stages=2)
    policies = {
        "rule": ps.Rule(action=HIGH),
        "function": ps.Rule(action=high),
        "table": probabilities(frame, high(frame)),
        "all": ps.Rule.always("treat"),
    }
    result = ps.evaluate(frame, policies, reference="all")
    by_method = {method: rows[NUMBERS].to_numpy() for method, rows in result.summary.groupby("method")}
    np.testing.assert_allclose(by_method["rule"], by_method["table"], rtol=1e-6)
    np.testing.assert_allclose(by_method["function"], by_method["table"], rtol=1e-6)
    contrasts = result.contrasts
    assert contrasts[["method", "reference", "verdict"]].to_numpy().tolist() == [
        [name, "all", "better"] for name in ("rule", "function", "table")
    ]
    assert (contrasts["difference_low"] < 0.8).all()
    assert (contrasts["difference_high"] > 0.8).all()


def test_a_change_to_usual_care():
    rng = np.random.default_rng(1)
    dose = rng.integers(0, 4, 1500)
    frame = pd.DataFrame({"x": rng.normal(size=1500), "action": dose, "action_dose": dose})
    rules = {
        "less": ps.Rule(action_dose="greatest(action_dose - 1, 0)"),
        "function": ps.Rule(action=lambda rows: np.maximum(rows["action"] - 1, 0)),
        "same": ps.Rule(action="action"),
    }
    less, function, same = ps.evaluate(frame.assign(reward=-dose + rng.normal(size=1500)), rules).verdict.itertuples()
    assert less.difference_low < 0.75 < less.difference_high
    assert (function.difference, function.difference_low) == (less.difference, less.difference_low)
    assert same.difference == pytest.approx(0, abs=1e-9)


def test_a_rule_may_choose_what_a_thin_last_stage_lacks():
    frame = trial(120, stages=2).query("stage == 1 or (id < 12 and action == 'wait')")
    policies = {"rule": ps.Rule.always("treat"), "table": probabilities(frame, "treat")}
    settings = {"table": {"early_end": "terminal"}}
    with pytest.warns(ps.DataWarning) as caught:
        alone = [ps.evaluate(frame, policy, settings=settings).verdict["difference"] for policy in policies.values()]
    assert any("the rule 'policy' chooses 'treat', which nobody received" in str(each.message) for each in caught)
    pd.testing.assert_series_equal(*alone)


def test_only_the_policy_that_was_fitted_to_the_table_is_marked():
    frame = trial()
    fitted = ps.fit(frame, method="dtr_q")
    with pytest.warns(ps.DataWarning, match="'learned' was fitted to all"):
        result = ps.evaluate(frame, {"learned": fitted, "rule": ps.Rule(HIGH), "all": ps.Rule.always("treat")})
    assert result.verdict["verdict"].tolist()[:2] == ["cannot tell", "better"]
    assert result.contrasts["verdict"].tolist()[1:] == ["cannot tell", "better"]


def test_the_command_takes_several_files_and_rules_and_writes_a_report(tmp_path):
    frame = trial()
    frame.to_csv(tmp_path / "table.csv", index=False)
    for name, actions in (("a/high.csv", high(frame)), ("a/same.csv", "wait"), ("b/same.csv", "treat")):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        probabilities(frame, actions).to_csv(tmp_path / name, index=False)
    (tmp_path / "rules.toml").write_text(f'[rules."{HOSTILE}"]\naction = "{HIGH}"\n[table]\nrandomised = true\n')
    command = [
        "evaluate",
        str(tmp_path / "table.csv"),
        "--config",
        str(tmp_path / "rules.toml"),
        "--out",
        str(tmp_path),
    ]
    files = [part for path in sorted(tmp_path.glob("*/*.csv")) for part in ("--policy", str(path))]

    assert CliRunner().invoke(app, [*command, *files, "--reference", "high"], catch_exceptions=False).exit_code == 0
    contrasts = pd.read_parquet(tmp_path / "contrasts.parquet").set_index("method")
    assert contrasts["verdict"].to_dict() == {"a/same.csv": "worse", "b/same.csv": "worse", HOSTILE: "cannot tell"}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "&lt;img src=x onerror=alert(1)&gt; $a_$ [red]" in page
    text = re.sub(r"<style>.*?</style>|<dl>.*?</dl>|<[^>]*>", " ", page, flags=re.S)
    assert "trial&#39;s assignment" in text
    assert not re.search("linicians|onfound|split|half", text)

    CliRunner().invoke(app, [*command, "--no-report"], catch_exceptions=False)
    assert set(pd.read_parquet(tmp_path / "summary.parquet")["method"]) == {HOSTILE, "clinician"}
    assert not (tmp_path / "report.html").exists()


def test_somebody_elses_report_stays(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.warns(ps.DataWarning, match="there is no report"):
        result = ps.evaluate(trial(), {HOSTILE: ps.Rule(HIGH)}, out=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"
    assert "<img" not in result._repr_html_()


def test_a_study_judges_rules_like_any_method():
    frame = trial(800).assign(sex=lambda rows: rows["id"] % 2, cost=lambda rows: 1 * (rows["action"] == "treat"))
    table = {"groups": ["sex"], "outcomes": {"cost": {"better": "lower"}}}
    settings = {**QUICK, "table": table, "rules": {"all": {"action": "'treat'"}}}
    rules = {"high": ps.Rule(HIGH), "mine": ps.Rule(high), "keep": ps.Rule("action")}
    other = frame.assign(marker=frame["marker"] + 1e-3, reward=-frame["reward"])
    result = ps.study(frame, rules=rules, reference="mine", methods=[], splits=2, test_on=other, settings=settings)
    here = result.verdict.set_index("method")
    assert here["verdict"].to_dict() == {
        "all": "cannot tell",
        "high": "better",
        "keep": "cannot tell",
        "mine": "better",
    }
    assert here.loc["high", "difference"] == here.loc["mine", "difference"]
    assert set(result.contrasts["reference"]) == {"mine"}
    assert set(result.subgroups["method"]) == set(here.index)
    cost = result.outcomes.query("is_primary and outcome == 'cost' and method == 'all'")
    assert cost["value"].item() == pytest.approx(1, abs=0.02)
    there = result.transport.query("is_primary and outcome == 'reward'").set_index("method")
    assert there.loc["high", "verdict"] == "worse"


def test_a_study_takes_policies_that_were_fitted_earlier():
    frame = trial(800)
    rules = {"earlier": ps.fit(trial(seed=1), method="dtr_q"), "flattered": ps.fit(frame, method="dtr_q")}
    result = ps.study(frame, rules=rules, methods=[], splits=1, settings=QUICK)
    assert result.summary.query("is_primary")["cause"].tolist()[:2] == ["gain", "in_sample"]
    with pytest.raises(ps.InputError, match="other state columns"):
        ps.study(frame.assign(age=frame["id"] % 7), rules=rules)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.evaluate(trial()), r"no policy to evaluate. Give `policy`"),
        (lambda: ps.evaluate(trial(), high), r"Rule\(action=function\)"),
        (lambda: ps.evaluate(trial(), [ps.Rule("1"), ps.Rule("2")]), "need names"),
        (lambda: ps.evaluate(trial(), ["a.csv", "a.csv"]), "given twice"),
        (lambda: ps.evaluate(trial(), {"clinician": ps.Rule(HIGH)}), "belongs to one of our methods"),
        (lambda: ps.evaluate(trial(), {"high": ps.Rule(HIGH)}, reference="hihg"), "Did you mean 'high'"),
        (lambda: ps.evaluate(trial(), settings={"rules": {"a": {"dose": "1"}}}), "rules.a.*It sets 'dose'"),
        (lambda: ps.evaluate(trial(), probabilities(trial(), "treat").assign(proposed="wait")), "the policy itself"),
        (lambda: ps.study(rules={"a": ps.Rule("1; SELECT 2")}), "The rule 'a': it is more than one"),
        (lambda: ps.study(trial(), rules={"polar": ps.Rule(HIGH)}), "belongs to one of our methods"),
        (lambda: ps.study(trial(), rules={"a": ps.Rule("markr")}), "The rule 'a'.*nearest is 'marker'"),
        (lambda: ps.study(trial(), stays=5), "^`stays` sets .* either `stays` or `source`"),
        (lambda: ps.fit(trial(stages=2)[1:].drop(3)[1:]), r'pass settings=\{"table": \{"early_end": "terminal"\}\}'),
    ],
)
def test_refusals_name_arguments_and_no_flags(call, message):
    with pytest.raises(ps.InputError, match=message) as caught:
        call()
    assert "--" not in str(caught.value)
