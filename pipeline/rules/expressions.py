"""The SQL expression of a rule: the only text of a user's that is ever evaluated.

Two guards stand between it and anything but its own row:

1. DuckDB's parse tree of the text must be one expression, built from the kinds of node and the functions listed here.
2. It runs in an empty in-memory database without access to files, the network, extensions or Python's variables, and
   with its configuration locked.
"""

import json
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import duckdb
import pyarrow as pa

from ..tables.names import quote, suggestion

Node = dict[str, Any]

# Each gives a value from its arguments alone. A list of what is forbidden would go stale with each DuckDB release.
FUNCTIONS = (
    *("abs", "sign", "round", "floor", "ceil", "ceiling", "trunc", "greatest", "least", "mod"),
    *("sqrt", "exp", "ln", "log", "log2", "log10", "pow", "power"),
    *("if", "coalesce", "ifnull", "nullif", "isnan", "isfinite"),
    *("lower", "upper", "trim", "length", "concat", "contains", "starts_with", "ends_with", "left", "right"),
)
_OPERATORS = (
    *("+", "-", "*", "/", "//", "%", "^", "**", "||"),
    *("~~", "!~~", "~~*", "!~~*"),  # LIKE and ILIKE, and their negations
    "list_value",  # the list of `x IN [1, 2]`
)
_NODE_CLASSES = (
    *("CONSTANT", "COLUMN_REF", "FUNCTION", "OPERATOR", "COMPARISON", "CONJUNCTION", "BETWEEN", "CASE"),
    *("CAST", "TYPE"),
)
_FORBIDDEN_CLASSES = {"SUBQUERY": "a subquery", "WINDOW": "a window function", "STAR": "a * for several columns"}
_EQUALITIES = ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_DISTINCT_FROM", "COMPARE_NOT_DISTINCT_FROM")
_TESTS_FOR_UNKNOWN = ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL", "OPERATOR_COALESCE")
_ONE_ROW = "A rule sees one decision at a time: write it with that decision's columns alone."
_MAX_CHARACTERS = 20_000  # limits the cost of parsing; a tree of 200 leaves fits
_LOCKED_DOWN: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "threads": 1,
    "lock_configuration": True,
}


class ExpressionError(ValueError):
    """What is wrong with an expression, and the cure. The caller knows the rule's name."""


@dataclass(frozen=True)
class Expression:
    """An expression that has passed the check, and what it reads."""

    text: str
    columns: tuple[str, ...]
    guarded: frozenset[str]
    """The columns that it tests for being unknown."""
    compared: tuple[tuple[str, str], ...]
    """Each column with a text that it is tested to equal."""

    def values(self, decisions: pa.Table) -> pa.Array:
        """The expression's value in each row."""
        with locked_database() as database:
            database.register("decisions", decisions)
            try:
                answer = database.sql(f"{_statement(self.text)} FROM decisions").to_arrow_table()
            except duckdb.BinderException as error:  # raised before any row is read
                reason = str(error).splitlines()[0].removeprefix("Binder Error: ").partition(". You might")[0]
                raise ExpressionError(
                    f"its types do not fit together ({reason}). Compare numbers with numbers, and write text in "
                    "single quotes."
                ) from None
            except duckdb.Error as error:  # its message may quote a patient's value
                raise ExpressionError(
                    f"DuckDB cannot compute it ({type(error).__name__}). Check that it mixes no text with numbers, "
                    "and takes no logarithm or root of a negative number."
                ) from None
        return answer.column(0).combine_chunks()


@contextmanager
def locked_database() -> Iterator[duckdb.DuckDBPyConnection]:
    """The second guard."""
    with duckdb.connect(":memory:", config=_LOCKED_DOWN) as database:
        yield database


@lru_cache(maxsize=256)
def checked_expression(text: str) -> Expression:
    """The first guard. Raises `ExpressionError`."""
    nodes = list(_nodes(_parse(text)))
    for node in nodes:
        _check_node(node)
    tests_for_unknown = [node for node in nodes if node["type"] in _TESTS_FOR_UNKNOWN]
    return Expression(
        text,
        columns=tuple(dict.fromkeys(_columns_in(nodes))),
        guarded=frozenset(_columns_in(tests_for_unknown)),
        compared=tuple(pair for node in nodes for pair in _compared_texts(node)),
    )


def _statement(text: str) -> str:
    return f"SELECT\n{text}\n"  # the line break ends a comment


def _parse(text: str) -> Node:
    """The tree of the expression. The statement that will run is parsed, so that nothing can hide beside it."""
    if not text.strip():
        raise ExpressionError("its expression is empty. Write one, such as 1 or 'treat'.")
    if len(text) > _MAX_CHARACTERS:
        raise ExpressionError(f"it is longer than {_MAX_CHARACTERS:,} characters. Give it as a Python function.")
    if any(unicodedata.category(sign) in ("Cc", "Cs") and not sign.isspace() for sign in text):  # NUL ends a C string
        raise ExpressionError("it holds an invisible character. Type it again.")
    with locked_database() as database:
        alone, whole, plain = (
            _syntax_tree(database, statement)
            for statement in (_statement(text), f"{_statement(text)} FROM decisions", "SELECT 1 FROM decisions")
        )
    if alone["error"]:
        raise ExpressionError(
            f"it is no SQL expression ({alone['error_message'].splitlines()[0]}). Write one such as "
            "CASE WHEN marker > 0 THEN 'treat' ELSE 'wait' END."
        )
    if not whole["error"] and len(whole["statements"]) == 1:
        query = whole["statements"][0]["node"]
        selected = query.get("select_list", [])
        # `x y` would be read as x under the name y.
        if (
            len(selected) == 1
            and not selected[0]["alias"]
            and _clauses(query) == _clauses(plain["statements"][0]["node"])
        ):
            return dict(selected[0])
    raise ExpressionError(
        "it is more than one expression. Leave out any semicolon, clause or second value, and put a column's name in "
        "double quotes if it has spaces."
    )


def _syntax_tree(database: duckdb.DuckDBPyConnection, statement: str) -> Node:
    """Parses the statement, and runs none of it."""
    try:
        return dict(json.loads(database.execute("SELECT json_serialize_sql(?)", [statement]).fetchall()[0][0]))
    except (duckdb.Error, RecursionError):
        raise ExpressionError("it is nested too deeply. Simplify it, or give it as a Python function.") from None


def _clauses(query: Node) -> Node:
    """All of a query but its selected values and their places in the text."""
    source = {name: part for name, part in query["from_table"].items() if not name.startswith("query_location")}
    return {**query, "select_list": None, "from_table": source}


def _nodes(tree: Any) -> Iterator[Node]:
    """Every expression within `tree`, however the release of DuckDB nests them."""
    pending = [tree]
    while pending:
        part = pending.pop()
        if isinstance(part, list):
            pending.extend(reversed(part))
        elif isinstance(part, dict):
            if "class" in part:
                yield part
            pending.extend(reversed(part.values()))


def _check_node(node: Node) -> None:
    if node["class"] not in _NODE_CLASSES:
        what = _FORBIDDEN_CLASSES.get(node["class"], f"SQL that rules do not have ({node['class'].lower()})")
        raise ExpressionError(f"it holds {what}. {_ONE_ROW}")
    if node["class"] == "COLUMN_REF" and len(node["column_names"]) > 1:
        name = ".".join(node["column_names"])
        raise ExpressionError(f"it reads {quote(name)}. If that is a column's name, put it in double quotes.")
    if node["class"] == "FUNCTION":
        name = node["function_name"].lower()
        if name not in FUNCTIONS + _OPERATORS or node["schema"] not in ("", "main") or node["catalog"]:
            raise ExpressionError(
                f"it calls {quote(name)}, which rules cannot.{suggestion(name, FUNCTIONS)} A rule has no aggregate or "
                f"random function, and reaches no file. Use these: {', '.join(FUNCTIONS)}."
            )


def _columns_in(tree: Any) -> Iterator[str]:
    return (node["column_names"][0] for node in _nodes(tree) if node["class"] == "COLUMN_REF")


def _compared_texts(node: Node) -> Iterator[tuple[str, str]]:
    """The column and the texts of `column = 'text'` or `column IN ('text', ...)`."""
    if node["type"] in _EQUALITIES:
        sides = [node["left"], node["right"]]
    elif node["type"] in ("COMPARE_IN", "COMPARE_NOT_IN"):
        sides = node["children"]
    else:
        return
    columns = [side["column_names"][0] for side in sides if side["class"] == "COLUMN_REF"]
    if len(columns) == 1:
        yield from ((columns[0], text) for text in map(_text_constant, sides) if text is not None)


def _text_constant(node: Node) -> str | None:
    if node["class"] != "CONSTANT":
        return None
    if "literal" in node:  # from DuckDB 2
        return str(node["literal"]["text"]) if node["literal"]["kind"] == "STRING" else None
    return str(node["value"]["value"]) if node["value"]["type"]["id"] == "VARCHAR" else None
