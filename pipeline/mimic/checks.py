"""`checks.parquet`: what was looked for in each table, how often it was found, and what was done about it.

data/checks.csv has the wording. The SQL counts what it corrects or leaves out; here are the checks that any table gets.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .database import Database
from .definitions import MIMIC_III, STEP_OF_INPUTS, data_tables
from .sources import Table

_TABLES_THAT_TELL_A_RELEASE = 3  # one or two row counts could match by accident
_CHANCE_OF_A_GAP = 1e-3  # below this, stays without rows did not come to be the last ones by accident
_USUAL_SHARE_ALIKE = 0.05  # two equal boluses can share a minute
_MOST_NAMED_FILES = 3  # keeps the warning to a line or two
_TOO_LONG_TO_COMPARE = ("chartevents", "labevents")  # the SQL compares those of their rows that some bin uses
_STAY_COLUMNS = {"icustay_id": "stay_id"}
_COLUMNS = ["check", "table", "found", "count", "done", "matters"]

_READINGS = ("bounds", "uninformative_bounds", "no_number", "out_of_range", "repeated_rows")
_INPUTS = ("negative", "fluid_unit_unknown", "vasopressor_unit_unknown", "impossible_rates")
_ORDERS = (*_INPUTS, "rewritten", "ends_before_start")
# The checks that are listed even where they find nothing.
_COUNTED_IN_SQL = {
    "patients": (
        "no_follow_up",
        "impossible_death_dates",
        "deaths_without_date",
        "death_dates_off_time",
        "death_dates_before_discharge",
    ),
    "admissions": (
        "deaths_without_time",
        "deaths_without_flag",
        "impossible_death_times",
        "outlived_deaths",
        "death_times_off_discharge",
    ),
    "diagnoses_icd": ("diagnosis_zeros",),
    "prescriptions": ("drug_code_zeros",),
    "outputevents": ("stays_without_outputs", "marked_as_error", "no_number", "out_of_range"),
    "inputevents": _ORDERS,
    "inputevents_mv": _ORDERS,
    "inputevents_cv": (*_INPUTS, "not_intravenous"),
    "labevents": (*_READINGS, "other_specimens"),
    "chartevents": (*_READINGS, "marked_as_error", "unticked_cultures", "weights_in_pounds", "conflicting_weights"),
}


@dataclass(frozen=True)
class _Finding:
    check: str
    count: int
    detail: str = ""
    """Fills the gap in the check's wording of what was found."""
    harmless_because: str = ""
    """Set where this count needs no warning."""
    n_lost: int = 0
    """The stays that the cohort lost by it."""


def run_checks(database: Database, mimic: str, tables: list[Table], n_rows: Mapping[str, int]) -> pd.DataFrame:
    """One row for each check and table: check, table, found, count, done, matters."""
    wordings = {row["name"]: row for row in data_tables(mimic)["checks"].to_pylist()}
    check_order = list(wordings)
    release = known_release(mimic, n_rows)
    rows = []
    for table in tables:
        findings = list(_files(table))
        if table.parts:
            findings += _published(mimic, release, table, n_rows[table.name])
            findings += _links(database, table, tables)
            findings += _repeats(database, table)
            findings += _counted(database, table)
        findings = _without_excuse_if_short(findings)
        findings.sort(key=lambda finding: check_order.index(finding.check))
        rows += [_worded(finding, table.name, wordings[finding.check]) for finding in findings]
    # MIMIC-III has two input tables, and a row in either will do.
    without_inputs = _stays_without_inputs(database, mimic)
    rows.append(_worded(without_inputs, "inputevents", wordings[without_inputs.check]))
    return pd.DataFrame(rows, columns=_COLUMNS)


def sentences(checks: pd.DataFrame) -> list[str]:
    """Those that matter, to be printed."""
    rows = checks[checks["matters"]].to_dict("records")
    return [f"{row['table']} has {row['count']:,} {row['found']}. {row['done']}" for row in rows]


def known_release(mimic: str, n_rows: Mapping[str, int]) -> str | None:
    """The release whose published row counts several tables have."""
    releases = data_tables(mimic)["releases"].to_pandas()
    is_match = releases["n_rows"] == releases["source_table"].map(n_rows)
    n_matches = is_match.groupby(releases["release"]).sum()
    return str(n_matches.idxmax()) if n_matches.max() >= _TABLES_THAT_TELL_A_RELEASE else None


def _worded(finding: _Finding, table: str, wording: dict[str, Any]) -> dict[str, Any]:
    is_plural = finding.count != 1
    words = {
        "s": "s" if is_plural else "",
        "es": "es" if is_plural else "",
        "detail": finding.detail,
        "lost": f"{finding.n_lost:,}",
        "table": table.upper(),
    }
    if not finding.count:
        done = "Nothing."
    elif finding.harmless_because:
        done = f"Nothing: {finding.harmless_because}."
    else:
        done = wording["done"].format(**words)
    return {
        "check": finding.check,
        "table": table.upper(),
        "found": wording["found"].format(**words),
        "count": finding.count,
        "done": done,
        "matters": wording["matters"] and finding.count > 0 and not finding.harmless_because,
    }


def _without_excuse_if_short(findings: list[_Finding]) -> list[_Finding]:
    """In a table with fewer rows than were published, even a few stays without rows are suspect."""
    if not any(finding.check == "fewer_rows" and finding.count for finding in findings):
        return findings
    return [
        replace(finding, harmless_because="") if finding.check == "stays_without_rows" else finding
        for finding in findings
    ]


def _files(table: Table) -> Iterator[_Finding]:
    if len(table.parts) > 1:
        yield _Finding("parts", len(table.parts))
    yield _Finding("missing_parts", table.files.missing_parts())

    names = [path.name for path in table.files.unread]
    shown = names if len(names) <= _MOST_NAMED_FILES else [*names[:_MOST_NAMED_FILES], "..."]
    yield _Finding("unread_files", len(names), f" ({', '.join(shown)})" if names else "")

    if not table.parts:
        other_system = "CareVue" if table.definition.bedside_system == "metavision" else "MetaVision"
        yield _Finding("absent_table", 1, other_system)


def _published(mimic: str, release: str | None, table: Table, n_rows: int) -> Iterator[_Finding]:
    for row in data_tables(mimic)["releases"].to_pylist():
        if row["release"] == release and row["source_table"] == table.name:
            detail = f" for {mimic} {release} ({row['n_rows']:,})"
            yield _Finding("fewer_rows", max(0, row["n_rows"] - n_rows), detail)
            yield _Finding("more_rows", max(0, n_rows - row["n_rows"]), detail)


def _links(database: Database, table: Table, tables: list[Table]) -> Iterator[_Finding]:
    """Rows that reach no stay or no time, and stays that no row reaches: all that shows of a cut at a line end."""
    if table.name == "icustays":
        yield _unknown_stays(database, table, tables)
        return
    link = table.definition.linked_by
    if table.definition.kinds[link] != "key":
        yield _Finding("no_stay", _count(database, f"SELECT count(*) - count({link}) FROM {_rows_of_use(table)}"))
        yield from _rows_without_time(database, table)
    yield _stays_without_rows(database, table)


def _rows_of_use(table: Table) -> str:
    """SQL for the table's rows of the items that the cohort uses."""
    if not table.definition.keeps_every_item:
        return table.name
    items = f"SELECT itemid FROM wanted_items WHERE source_table = '{table.name}'"
    return f"(FROM {table.name} WHERE itemid IN ({items}))"


def _unknown_stays(database: Database, stays: Table, tables: list[Table]) -> _Finding:
    link = stays.definition.linked_by
    linked_tables = [table.name for table in tables if table.definition.linked_by == link and table is not stays]
    linked_ids = " UNION ".join(f"SELECT {link} FROM {name}" for name in linked_tables)
    unknown_ids = f"{linked_ids} EXCEPT SELECT {link} FROM {stays.name}"
    return _Finding("unknown_stays", _count(database, f"SELECT count({link}) FROM ({unknown_ids})"))


def _rows_without_time(database: Database, table: Table) -> Iterator[_Finding]:
    kinds = table.definition.kinds
    conditions = [f"{column} IS NULL" for column, kind in kinds.items() if kind == "time"]
    if conditions:
        # A culture needs its time or its date. An infusion needs both its start and its end.
        is_untimed = (" AND " if "chartdate" in kinds else " OR ").join(conditions)
        yield _Finding("no_time", _count(database, f"SELECT count(*) FROM {_rows_of_use(table)} WHERE {is_untimed}"))


def _stays_without_rows(database: Database, table: Table) -> _Finding:
    link = table.definition.linked_by
    stays = database.execute(
        f"""
        SELECT subject_id, stay_id, intime, linked.id IS NULL AS is_missing
        FROM demographics
        LEFT JOIN (SELECT DISTINCT {link} AS id FROM {_rows_of_use(table)}) AS linked
            ON {_STAY_COLUMNS.get(link, link)} = linked.id
        WHERE (is_eligible OR age IS NULL) AND ($1 IS NULL OR dbsource = $1)
        ORDER BY stay_id
        """,
        [table.definition.bedside_system],
    ).df()
    n_missing = int(stays["is_missing"].sum())
    seems_cut_off = _too_many(n_missing, len(stays), table.definition.usual_share_without) or _are_the_last(stays)
    harmless_because = "" if seems_cut_off else "so few are no sign that the file is cut off"
    return _Finding("stays_without_rows", n_missing, f", of {len(stays):,}", harmless_because)


def _stays_without_inputs(database: Database, mimic: str) -> _Finding:
    n_stays = _count(database, "SELECT count(*) FROM recorded_stays")
    n_without = _count(database, "SELECT count(*) FROM recorded_stays WHERE NOT has_inputs")
    n_lost = _count(database, f"SELECT count(*) FROM stays WHERE excluded_at = {STEP_OF_INPUTS}")
    tables = " in INPUTEVENTS_CV or INPUTEVENTS_MV" if mimic == MIMIC_III else ""
    harmless_because = "" if n_lost else "each had left the cohort at an earlier step"
    return _Finding("stays_without_inputs", n_without, f"{tables}, of {n_stays:,}", harmless_because, n_lost)


def _too_many(count: int, total: int, usual_share: float) -> bool:
    """By more than two standard deviations, so that a small subset raises no alarm."""
    expected = total * usual_share
    standard_deviation = np.sqrt(expected * (1 - usual_share))
    return bool(count > expected + 2 * standard_deviation)


def _are_the_last(stays: pd.DataFrame) -> bool:
    """Whether the stays without rows crowd at the end of an order that the file is likely to have."""
    for order in (["subject_id", "stay_id"], ["stay_id"], ["intime", "stay_id"]):
        last_first = stays.sort_values(order, ascending=False)
        in_final_run = last_first["is_missing"].cummin()
        others_missing = last_first.loc[~in_final_run, "is_missing"]
        usual_share = (others_missing.sum() + 0.5) / (len(others_missing) + 1)  # smoothed, so that it is never 0
        # The stays of one patient tend to lack rows together, so they count once.
        n_independent = min(last_first.loc[in_final_run, column].nunique() for column in ("subject_id", order[0]))
        if usual_share**n_independent < _CHANCE_OF_A_GAP:
            return True
    return False


def _repeats(database: Database, table: Table) -> Iterator[_Finding]:
    if table.name in _TOO_LONG_TO_COMPARE:
        return
    columns = list(table.definition.kinds)
    key = table.definition.row_key
    rows = _rows_of_use(table) + (f" WHERE {key} IS NOT NULL" if key else "")

    def count_distinct(compared: list[str]) -> int:
        return _count(database, f"SELECT count(DISTINCT hash({', '.join(compared)})) FROM {rows}")

    n_distinct = count_distinct(columns)
    yield _Finding("repeated_rows", _count(database, f"SELECT count(*) FROM {rows}") - n_distinct)

    if "row_id" in columns and not key:  # the tables whose amounts are added up
        n_alike = n_distinct - count_distinct([column for column in columns if column != "row_id"])
        harmless_because = "" if _too_many(n_alike, n_distinct, _USUAL_SHARE_ALIKE) else "intact tables have as many"
        yield _Finding("renumbered_rows", n_alike, f", of {n_distinct:,}", harmless_because)


def _counted(database: Database, table: Table) -> Iterator[_Finding]:
    counts = dict.fromkeys(_COUNTED_IN_SQL.get(table.name, ()), 0)
    found = database.execute("SELECT name, n_rows FROM row_findings WHERE source_table = ?", [table.name])
    counts.update(found.fetchall())
    return (_Finding(check, count) for check, count in counts.items())


def _count(database: Database, query: str) -> int:
    return int(database.execute(query).fetchall()[0][0])
