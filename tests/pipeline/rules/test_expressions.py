"""An expression reads its own row and nothing else."""

import duckdb
import pyarrow as pa
import pytest

from pipeline.rules.expressions import FUNCTIONS, ExpressionError, checked_expression, locked_database

ROWS = pa.table({"x": [-1.0, 2.0, None], "site": ["north", "south", None]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("CASE WHEN x > 0 THEN 'treat' ELSE 'wait' END", ["wait", "treat", "wait"]),
        ("greatest(x - 1, 0)", [0, 1, 0]),
        ("(x BETWEEN 0 AND 3)::INTEGER  -- a remark", [0, 1, None]),
        ("if(site IN ('north', 'west') OR site IS NULL, 1, 0)", [1, 0, 1]),
        ("site LIKE 's%' AND NOT x < 0", [False, True, None]),
        ("coalesce(round(X / 2), 9)", [-1, 1, 9]),
        ("CASE site WHEN 'north' THEN 'a; b' END", ["a; b", None, None]),
    ],
)
def test_ordinary_expressions(text, expected):
    assert checked_expression(text).values(ROWS).to_pylist() == expected


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("(SELECT max(x) FROM decisions)", "subquery"),
        ("x IN (SELECT x FROM decisions)", "subquery"),
        ("EXISTS (FROM decisions)", "subquery"),
        ("lead(x) OVER ()", "window"),
        ("x > avg(x) OVER ()", "window"),
        ("x > median(x)", "'median'"),
        ("count(*)", "calls"),
        ("random() < 0.5", "'random'"),
        ("unnest([1, 2])", "'unnest'"),
        ("current_setting('threads')", "'current_setting'"),
        ("COLUMNS(*)", "several columns"),
        ("decisions.x", "double quotes"),
        ("#1", "rules do not have"),
        ("?", "rules do not have"),
        ("1, 2", "more than one"),
        ("x y", "more than one"),
        ("DISTINCT x", "more than one"),
        ("x FROM decisions UNION ALL SELECT 1", "more than one"),
        ("x FROM decisions ORDER BY x --", "more than one"),
        ("x FROM decisions AS other,", "more than one|no SQL"),
        ("1; SELECT 2", "more than one"),
        ("1;", "more than one"),
        ("1 /* FROM decisions", "no SQL"),
        ("CASE WHEN x THEN 1", "no SQL"),
        ("1\0", "invisible"),
        (" ", "empty"),
        ("1 + " * 6000 + "1", "longer than"),
    ],
    ids=lambda value: value[:30].replace("\0", ""),
)
def test_anything_but_one_rows_value_is_refused(text, problem):
    with pytest.raises(ExpressionError, match=problem):
        checked_expression(text)


def test_an_expression_reaches_no_file_and_runs_no_second_statement(tmp_path):
    kept, written = tmp_path / "kept.csv", tmp_path / "written.csv"
    kept.write_text("a\n1\n")
    for text in (
        f"(SELECT a FROM '{kept}')",
        f"read_text('{kept}')",
        f"a FROM read_csv('{kept}')",
        f"1; COPY (SELECT 1) TO '{written}'; SELECT 1",
    ):
        with pytest.raises(ExpressionError):
            checked_expression(text).values(ROWS)
    assert not written.exists()


def test_the_database_is_a_guard_of_its_own(tmp_path):
    kept, written = tmp_path / "kept.csv", tmp_path / "written.csv"
    kept.write_text("a\n1\n")
    for statement in (
        f"FROM read_csv('{kept}')",
        f"COPY (SELECT 1) TO '{written}'",
        "SET enable_external_access = true",
        "FROM ROWS",  # a variable of Python's
    ):
        with locked_database() as database, pytest.raises(duckdb.Error):
            database.execute(statement).fetchall()
    assert not written.exists()


def test_no_listed_function_aggregates_or_draws_lots():
    with duckdb.connect() as database:
        found = database.execute(
            "SELECT function_type, coalesce(stability, 'CONSISTENT') FROM duckdb_functions() WHERE function_name IN ?",
            [list(FUNCTIONS)],
        ).fetchall()
    assert set(found) <= {("scalar", "CONSISTENT"), ("macro", "CONSISTENT")}


def test_a_failure_quotes_no_patients_value():
    with pytest.raises(ExpressionError) as caught:
        checked_expression("site::INTEGER").values(ROWS)
    assert "north" not in str(caught.value)
    with pytest.raises(ExpressionError, match="types do not fit"):
        checked_expression("site + 1").values(ROWS)
