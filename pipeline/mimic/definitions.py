"""The `sql/` folder: its build order, its data tables and the source columns that it needs."""

import csv
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the folder inside the package; a checkout has it beside.
SQL_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"

_CODE_COLUMNS = ("gsn", "first_prefix", "last_prefix")  # their leading zeros matter


def build_order() -> list[Path]:
    """The SQL files in the order in which they run."""
    lines = (SQL_FOLDER / "build_order.txt").read_text(encoding="utf-8").splitlines()
    return [SQL_FOLDER / line for line in lines if line and not line.startswith("#")]


def data_files() -> list[Path]:
    return sorted((SQL_FOLDER / "data").glob("[a-z]*.csv"))


@cache
def data_tables() -> dict[str, pa.Table]:
    """Item ids, units, ranges, codes and thresholds, by table name."""
    options = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(_CODE_COLUMNS, pa.string()), null_values=[""], strings_can_be_null=True
    )
    serial = pyarrow.csv.ReadOptions(use_threads=False)
    return {path.stem: pyarrow.csv.read_csv(path, serial, convert_options=options) for path in data_files()}


@cache
def source_columns() -> dict[str, dict[str, str]]:
    """For each MIMIC-III table, the kind of each column that is read. Small tables come first, to fail early."""
    tables: dict[str, dict[str, str]] = {}
    with (SQL_FOLDER / "data" / "source_columns.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            tables.setdefault(row["source_table"], {})[row["column_name"]] = row["kind"]
    return tables
