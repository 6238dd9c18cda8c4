"""Time the extraction against DuckDB merely reading the same gzip files.

    POLAR_MIMIC_DEMO=path/to/demo python benchmarks/extraction.py --chart-rows 30000000 --data /tmp/copies
    POLAR_MIMIC_IV_DEMO=path/to/demo python benchmarks/extraction.py --database iv --data /tmp/copies-iv

The data are an open demo, copied under new ids until its chart is long enough. MIMIC-III gets the full release's quoted
upper-case headers. MIMIC-IV's hosp tables get further copies, of patients who were never in the ICU, in the proportions
of v3.1. The copies are kept in --data and used again. Each side runs in a process of its own, from nothing.
"""

import argparse
import csv
import gzip
import io
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ID_COLUMNS = ("row_id", "subject_id", "hadm_id", "icustay_id", "stay_id", "labevent_id")
ID_STEP = 10**5  # an id is its copy's number, then five digits of its own
FIRST_COPY = 1000  # four digits, so that each copy's text differs only in fixed places
MOST_COPIES = 1500
DEMOS = {"iii": ("MIMIC-III", "POLAR_MIMIC_DEMO", 758_355), "iv": ("MIMIC-IV", "POLAR_MIMIC_IV_DEMO", 668_862)}
DUCKDB_TYPES = {"key": "INTEGER", "integer": "INTEGER", "number": "DOUBLE", "time": "TIMESTAMP"}
TARGET = 1.2


def prepare(demo: Path, data: Path, n_copies: int) -> None:
    from pipeline.mimic.definitions import data_tables
    from pipeline.mimic.sources import find_sources

    database, tables = find_sources(demo)
    published = data_tables(database)["releases"].to_pylist()
    rows = {(row["release"], row["source_table"]): row["n_rows"] for row in published}
    new_ids: dict[str, dict[str, int]] = {column: {} for column in ID_COLUMNS}
    for table in tables:
        header, body = template(table.parts[0].path, new_ids)
        module = table.definition.module
        factor = 1.0
        if module == "hosp":
            table_growth = rows["v3.1", table.name] / rows["demo v2.2", table.name]
            chart_growth = rows["v3.1", "chartevents"] / rows["demo v2.2", "chartevents"]
            factor = table_growth / chart_growth
        if module:
            path = data / module / f"{table.name}.csv.gz"
            names = header
        else:
            path = data / f"{table.name.upper()}.csv.gz"
            names = [f'"{name.upper()}"' for name in header]
        path.parent.mkdir(parents=True, exist_ok=True)
        write_copies(",".join(names).encode() + b"\n", body, path, math.ceil(n_copies * factor))


def template(path: Path, new_ids: dict[str, dict[str, int]]) -> tuple[list[str], bytes]:
    """A table's header, and its rows with four NUL bytes in place of the copy's number."""
    body = io.StringIO()
    writer = csv.writer(body, lineterminator="\n")
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8", newline="") as file:
        rows = csv.reader(file)
        header = [name.lower() for name in next(rows)]
        places = [(index, new_ids[name]) for index, name in enumerate(header) if name in ID_COLUMNS]
        for row in rows:
            for index, ids in places:
                if row[index]:  # row ids repeat after 100,000 rows; only those of one time are ever compared
                    row[index] = f"\0\0\0\0{ids.setdefault(row[index], len(ids)) % ID_STEP:05}"
            writer.writerow(row)
    return header, body.getvalue().encode()


def write_copies(header: bytes, body: bytes, path: Path, n_copies: int) -> None:
    import numpy as np
    from isal import igzip

    text = np.frombuffer(bytearray(body), np.uint8)
    places = np.flatnonzero(text == 0).reshape(-1, 4).T.copy()
    with igzip.open(path, "wb", compresslevel=2) as file:
        file.write(header)
        previous = b"\0\0\0\0"
        for copy in range(FIRST_COPY, FIRST_COPY + n_copies):
            digits = str(copy).encode()
            for place, digit, old in zip(places, digits, previous, strict=True):
                if digit != old:
                    text[place] = digit
            previous = digits
            for start in range(0, len(text), 1 << 20):
                file.write(text[start : start + (1 << 20)].data)


def scan(data: Path, threads: int | None) -> str:
    """Parse the columns that the cohort cannot do without, with declared types, and keep nothing."""
    import duckdb

    from pipeline.mimic.sources import find_sources

    database = duckdb.connect(config={"threads": threads} if threads else {})
    database.execute("SET enable_progress_bar = false")
    n_rows = 0
    for table in find_sources(data)[1]:
        (source,) = table.parts
        kinds = {name: kind for name, kind in source.kinds.items() if name not in table.definition.optional}
        types = {name: DUCKDB_TYPES.get(kinds.get(name, ""), "VARCHAR") for name in source.header}
        counts = ", ".join(f'count("{name}")' for name in kinds)
        n_rows += database.execute(
            f"SELECT count(*), {counts} FROM read_csv(?, columns = ?, header = true, auto_detect = false, "
            "delim = ',', quote = '\"', escape = '\"')",
            [str(source.path), types],
        ).fetchall()[0][0]
    return f"{n_rows:,} rows in all tables"


def extraction(data: Path, threads: int | None) -> str:
    from pipeline.mimic import extract
    from pipeline.sepsis.settings import CohortSettings

    with tempfile.TemporaryDirectory(dir=data) as folder:
        out = Path(folder)
        result = extract(data, out / "cohort", CohortSettings(), cache=out / "cache", threads=threads)
        cached = sum(path.stat().st_size for path in (out / "cache").iterdir())
    stays = f"{result.n_stays:,} of {result.attrition['stays'].iloc[0]:,}"
    alarms = result.checks["matters"].sum()
    return f"{stays} stays; {cached / 1e9:.2f} GB cached; {alarms} checks matter"


SIDES = {"scan": scan, "extraction": extraction}


def run_side(side: str, data: Path, threads: int | None) -> None:
    outcome = SIDES[side](data, threads)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"cpu": usage.ru_utime + usage.ru_stime, "peak": peak, "outcome": outcome}))


def in_subprocess(*arguments: str) -> str:
    command = [sys.executable, __file__, *sys.argv[1:], *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--chart-rows", type=int, default=30_000_000, help="in full, 330000000 and 433000000")
    parser.add_argument("--database", choices=DEMOS, default="iii")
    parser.add_argument("--only", choices=SIDES, help="time this side alone")
    parser.add_argument("--data", type=Path, help="folder for the copies (default: one in the temporary folder)")
    parser.add_argument("--threads", type=int, help="for both sides (default: every core)")
    parser.add_argument("--prepare-only", action="store_true", help="write the copies and time nothing")
    parser.add_argument("--step", choices=["prepare", *SIDES], help=argparse.SUPPRESS)
    options = parser.parse_args()
    database, variable, demo_rows = DEMOS[options.database]
    n_copies = math.ceil(options.chart_rows / demo_rows)
    if not 1 <= n_copies <= MOST_COPIES:
        parser.error("--chart-rows is out of range")
    data = options.data or Path(tempfile.gettempdir()) / f"polar-extraction-{options.database}-{n_copies}"
    if options.step == "prepare":
        return prepare(Path(os.environ[variable]), data, n_copies)
    if options.step:
        return run_side(options.step, data, options.threads)

    marker = data / "copies.txt"
    finished = f"{n_copies} copies of the {database} demo\n"
    if not marker.exists() and data.exists() and any(data.iterdir()):
        parser.error(f"{data} holds other files; give an empty folder as --data")
    if not marker.exists() or marker.read_text() != finished:
        if variable not in os.environ:
            parser.error(f"set {variable} to the folder of the {database} demo")
        data.mkdir(parents=True, exist_ok=True)
        marker.write_text("unfinished\n")
        in_subprocess("--step", "prepare")  # a child inherits its parent's peak memory, so the parent stays small
        marker.write_text(finished)
    size = sum(path.stat().st_size for path in data.rglob("*.csv.gz"))
    print(f"{n_copies * demo_rows:,} chart rows, {size / 1e9:.2f} GB of gzip in {data}", flush=True)
    if options.prepare_only:
        return None

    walls = {}
    cpus = {}
    print(f"{'':12}{'wall, s':>9}{'CPU, s':>9}{'peak, GB':>10}")
    for side in [options.only] if options.only else SIDES:
        start = time.perf_counter()
        result = json.loads(in_subprocess("--step", side))
        walls[side] = time.perf_counter() - start
        cpus[side] = result["cpu"]
        print(f"{side:12}{walls[side]:9.1f}{result['cpu']:9.1f}{result['peak'] / 1e9:10.2f}  {result['outcome']}")
    if not options.only:
        wall, cpu = (times["extraction"] / times["scan"] for times in (walls, cpus))
        print(f"Extraction over scan: {wall:.2f} times as long (target: {TARGET}), and {cpu:.2f} times the CPU.")
    return None


if __name__ == "__main__":
    main()
