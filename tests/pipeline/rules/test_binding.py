"""What a rule sees of a table, and what it makes of it."""

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.rules.binding import bind, decisions_taken, rule_warnings
from pipeline.rules.rule import Rule
from polar_core.protocols import ModifiedPolicy, Policy
from tests.pipeline.tables.examples import read


@pytest.fixture(scope="module")
def frame():
    """Two stages on a 3 by 2 grid of doses. `site` stands on the first row alone, and `lactate` on the second."""
    rng = np.random.default_rng(0)
    n = 120
    action = rng.integers(0, 6, 2 * n)
    stage = np.tile([1, 2], n)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(n), 2),
            "stage": stage,
            "Mean BP": rng.normal(70, 10, 2 * n),
            "site": np.where(stage == 1, rng.choice(["north", "south"], 2 * n), None),
            "lactate": np.where((stage == 2) & (rng.random(2 * n) < 0.8), rng.uniform(1, 6, 2 * n), np.nan),
            "action": np.array(list("abcdef"))[action],
            "action_iv": action // 2 / 10,
            "action_vp": action % 2,
            "reward": rng.normal(size=2 * n),
            "died": np.repeat(rng.integers(0, 2, n), 2),
        }
    )


@pytest.fixture(scope="module")
def table(frame):
    return read(frame, outcomes={"died": {"better": "lower"}})


def tried(rule, table):
    policy = bind("mine", rule, table.schema, table.data)
    return policy, rule_warnings(policy, decisions_taken(table.data))


def chosen(rule, table):
    """The rule's label in each row of the table."""
    policy, _ = tried(rule, table)
    labels = []
    for histories, taken in decisions_taken(table.data):
        if isinstance(policy, ModifiedPolicy):
            probabilities = policy.modified_probabilities(histories)[np.arange(len(taken)), taken]
        else:
            probabilities = policy.probabilities(histories)
        assert (probabilities.max(axis=1) == 1).all()
        labels.append(table.schema.label_array(histories.stage)[probabilities.argmax(axis=1)])
    return np.column_stack(labels).ravel().tolist()


def test_a_function_sees_the_tables_own_rows_and_nothing_later(frame, table):
    seen = []
    policy = bind("mine", Rule(lambda rows: seen.append(rows) or "a"), table.schema, table.data)
    seen.clear()
    for histories, taken in decisions_taken(table.data):
        policy.rule.actions(histories, taken)
    rows = pd.concat(seen).sort_index(kind="stable").reset_index(drop=True)
    expected = frame.drop(columns=["id", "reward", "died"]).assign(site=frame["site"].ffill())
    for column in ("action", "action_iv", "action_vp"):
        expected[f"previous_{column}"] = frame.groupby("id")[column].shift()
    pd.testing.assert_frame_equal(rows, expected, check_like=True, check_dtype=False)


def test_an_expression_and_its_function_agree_with_the_table(frame, table):
    text = """CASE WHEN site = 'north' AND "mean bp" < 70 THEN 'f' ELSE coalesce(previous_action, 'a') END"""

    def function(rows):
        return rows["previous_action"].fillna("a").mask((rows["site"] == "north") & (rows["Mean BP"] < 70), "f")

    rows = frame.assign(site=frame["site"].ffill(), previous_action=frame.groupby("id")["action"].shift())
    assert chosen(Rule(text), table) == chosen(Rule(function), table) == function(rows).tolist()
    assert all(isinstance(tried(Rule(formula), table)[0], Policy) for formula in (text, function))


def test_doses_that_a_rule_does_not_set_stay(frame, table):
    expected = frame["action"].map(dict(zip("abcdef", "ababcd", strict=True))).tolist()
    for formula in ("greatest(action_iv - 0.1, 0)", lambda rows: (rows["action_iv"] - 0.1).clip(lower=0)):
        assert chosen(Rule(action_iv=formula), table) == expected
    assert (
        chosen(Rule(action_vp="0"), table) == frame["action"].map(dict(zip("abcdef", "aaccee", strict=True))).tolist()
    )
    assert isinstance(tried(Rule(action_iv="0.2", action_vp="1"), table)[0], Policy)
    assert isinstance(tried(Rule(lambda rows: rows["action"]), table)[0], ModifiedPolicy)


def test_the_tables_own_columns_go_first():
    frame = pd.DataFrame({"stage": [1, 3] * 10, "previous_action": ["x", "y", "y", "x"] * 5, "ill": [True] * 20})
    wide = {"stages": [{"state": list(frame), "action": "arm", "reward": "y"}]}
    table = read(frame.assign(arm=[0, 1, 1, 1] * 5, y=range(20)), wide=wide)
    assert chosen(Rule("stage >= 3 AND previous_action = 'y' AND ill AND ill = true"), table) == [0, 1, 0, 0] * 5


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("No", "Yes"), (0.5, 1), ("it's", "x")])
def test_actions_of_every_type(labels):
    x = np.linspace(-1, 1, 20)
    table = read(pd.DataFrame({"id": range(20), "x": x, "action": list(labels) * 10, "reward": x**2}))
    for label in labels:
        assert set(map(str, chosen(Rule.always(label), table))) == {str(label)}
    assert list(map(str, chosen(Rule("action"), table))) == list(map(str, labels)) * 10
    if labels[0] in (0, "No"):
        assert list(map(str, chosen(Rule("x > 0"), table))) == [str(labels[0])] * 10 + [str(labels[1])] * 10


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (Rule("CASE WHEN lactat > 2 THEN 'a' ELSE 'b' END"), "'lactat'.*nearest is 'lactate'"),
        (Rule("CASE WHEN reward > 0 THEN 'a' ELSE 'b' END"), "'reward'.*sees no reward"),
        (Rule("CASE WHEN died = 1 THEN 'a' ELSE 'b' END"), "'died'.*outcome"),
        (Rule("CASE WHEN rowid > 0 OR current_date IS NULL THEN 'a' END"), "'rowid'"),
        (Rule(lambda rows: rows["reward"] > 0), "'reward'.*sees no reward"),
        (Rule(lambda rows: rows.died > 0), "'died'"),
        (Rule("a"), "single quotes"),
        (Rule("'g'"), "'g' at stage 1.*Give one of 'a', 'b'"),
        (Rule("CASE WHEN site = 'North' THEN 'a' ELSE 'b' END"), "'North'.*nearest is 'north'"),
        (Rule("CASE WHEN stage = 1 OR lactate > 0 THEN 'a' END"), "unknown value at stage 2.*'lactate'.*coalesce"),
        (Rule(action_iv="action_iv - 0.1"), "action_iv = -0.1.*greatest"),
        (Rule(action_iv="'high'"), "no number"),
        (Rule(action_ivv="0"), "'action_ivv'.*nearest is 'action_iv'"),
        (Rule(lambda rows: ["a"]), "one action for each row"),
        (Rule(lambda rows: np.where(rows["Mean BP"] > rows["Mean BP"].median(), "a", "b")), "that row alone"),
    ],
)
def test_one_message_names_the_rule_and_the_cure(table, rule, message):
    with pytest.raises(InputError, match=f"^The rule 'mine': .*{message}") as caught:
        tried(rule, table)
    assert "\n" not in str(caught.value)


def test_an_unknown_value_that_falls_to_else_is_counted(frame, table):
    unknown = frame.loc[frame["stage"] == 2, "lactate"].isna().sum()
    [warning] = tried(Rule("CASE WHEN lactate > 4 THEN 'a' ELSE 'b' END"), table)[1]
    assert f"'lactate' at {unknown} decisions" in warning
    assert not tried(Rule("CASE WHEN coalesce(lactate, 0) > 4 THEN 'a' ELSE 'b' END"), table)[1]


def test_a_closed_action_is_never_chosen(frame):
    table = read(frame.drop(columns="died").assign(open="a|b|c|d|e"), allowed="open")
    assert (
        chosen(Rule(action_vp="1"), table) == frame["action"].map(dict(zip("abcdef", "bbddef", strict=True))).tolist()
    )
    policy, [warning] = tried(Rule.always("f"), table)
    assert "At 240 decisions" in warning
    np.testing.assert_allclose(policy.probabilities(table.data.histories(0))[0], [0.2] * 5 + [0])


@pytest.mark.parametrize("arguments", [{}, {"action": 1}, {"dose": "1"}, {"action": "1", "action_iv": "1"}])
def test_a_rule_that_no_table_could_use(arguments):
    with pytest.raises(InputError):
        Rule(**arguments)
