"""The `sql/` folder: its build order, its data tables and the source columns that it needs."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the folder inside the package; a checkout has it beside.
SQL_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"

MIMIC_III = "MIMIC-III"
MIMIC_IV = "MIMIC-IV"
DATABASES = (MIMIC_III, MIMIC_IV)

# As numbered in data/inclusion_steps.csv.
STEP_OF_INFECTION = 2
STEP_OF_LENGTH = 3
STEP_OF_INPUTS = 7

_CODE_COLUMNS = ("gsn", "first_prefix", "last_prefix", "code", "original")  # their leading zeros matter
_TEXT_COLUMNS = ("only_in", "published", "credit", "module", "effect")  # empty in many rows


@dataclass(frozen=True)
class SourceTable:
    """What the cohort needs of one table, from data/source_tables.csv and data/source_columns.csv."""

    name: str
    kinds: dict[str, str]
    """The kind of each column that is read."""
    optional: frozenset[str]
    """Those that a file may lack."""
    module: str | None
    """Its folder in MIMIC-IV."""
    bedside_system: str | None
    """Set if only the stays of this system have rows in it."""
    linked_by: str
    """The column that ties its rows to an ICU stay."""
    usual_share_without: float
    """The highest share of stays that has no row of use in an intact table."""
    row_key: str | None
    """Set if rows can be told from their repeats only where this column is filled."""
    keeps_every_item: bool
    """Whether the rows of other items than ours are kept too, since they show that a stay has a record."""


def build_steps(database: str) -> list[Path | str]:
    """In order: the SQL files to run, and the names of tables to drop."""
    text = (SQL_FOLDER / "build_order.txt").read_text(encoding="utf-8")
    layer = database.lower().replace("-", "_")
    steps: list[Path | str] = []
    for line in text.replace("{database}", layer).splitlines():
        if line.startswith("drop "):
            steps.append(line.removeprefix("drop "))
        elif line and not line.startswith("#"):
            steps.append(SQL_FOLDER / line)
    return steps


def build_order(database: str) -> list[Path]:
    """The SQL files in the order in which they run."""
    return [step for step in build_steps(database) if isinstance(step, Path)]


def data_files() -> list[Path]:
    return sorted((SQL_FOLDER / "data").glob("[a-z]*.csv"))


@cache
def data_tables(database: str) -> dict[str, pa.Table]:
    """Item ids, units, ranges, codes and thresholds, by table name, without the rows `only_in` the other database."""
    options = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys((*_CODE_COLUMNS, *_TEXT_COLUMNS), pa.string()),
        null_values=[""],
        strings_can_be_null=True,
    )
    serial = pyarrow.csv.ReadOptions(use_threads=False)
    tables = {}
    for path in data_files():
        table = pyarrow.csv.read_csv(path, serial, convert_options=options)
        if "only_in" in table.column_names:
            applies = pc.equal(table["only_in"].fill_null(database), database)
            table = table.filter(applies).drop_columns("only_in")
        tables[path.stem] = table
    return tables


@cache
def source_tables(database: str) -> dict[str, SourceTable]:
    """The database's tables by name. Small ones come first, to fail early."""
    data = data_tables(database)
    tables = {}
    for row in data["source_tables"].to_pylist():
        name = row.pop("source_table")
        del row["items_of"]
        columns = [column for column in data["source_columns"].to_pylist() if column["source_table"] == name]
        kinds = {column["column_name"]: column["kind"] for column in columns}
        optional = frozenset(column["column_name"] for column in columns if column["is_optional"])
        tables[name] = SourceTable(name, kinds, optional, **row)
    return tables
