"""What a command shows. Nothing is read as markup: names and paths are the user's text."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

LOG_WIDTH = 160  # where there is no terminal to fit
LOG_EVERY_SECONDS = 30

FILE_MEANINGS = {
    "report.html": "the report; open it in a browser",
    "summary.parquet": "each method's value and its uncertainty",
    "values.parquet": "every single value",
    "actions.parquet": "how often each method takes each action",
    "behaviour.parquet": "how well the clinicians' choices are predicted",
    "calibration.parquet": "the calibration of those predictions",
    "weights.parquet": "the spread of the importance weights",
    "figures": "the figures, as files",
    "value-by-iteration.png": "true value by iteration",
    "value-by-n.png": "true value by the size of the data",
    "policy": "the policy fitted on all the data",
    "cohort": "the cohort (patient rows)",
    "manifest.json": "settings, inputs, versions and timings",
}


def _console(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = LOG_WIDTH
    return console


def say(message: str = "") -> None:
    """News of the work in hand, on standard error."""
    _console(stderr=True).print(message, soft_wrap=True)


def show(message: str = "") -> None:
    """A result, on standard output."""
    _console().print(message, soft_wrap=True)


def show_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for name, value in rows[0].items():
        table.add_column(name, justify="left" if isinstance(value, str) else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row.values()))
    console = _console()
    if console.measure(table, options=console.options.update_width(LOG_WIDTH)).maximum > console.width:
        table.padding = (0, 0)  # closer columns read better than broken rows
    show(f"\n{title}")
    console.print(table)


def show_notes(notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
    lines = [*notes, *(f"Warning: {warning}" for warning in warnings)]
    if lines:
        console = _console()
        console.print("\n" + "\n".join(lines), soft_wrap=not console.is_terminal)


def show_files(files: Mapping[Path, str]) -> None:
    width = max((len(str(path)) for path in files), default=0)
    show("\nFiles")
    for path, meaning in files.items():
        show(f"  {path!s:{width}}  {meaning}".rstrip())


def show_folder(folder: Path, names: Iterable[str]) -> None:
    tops = {Path(name).parts[0] for name in names}
    ordered = [name for name in FILE_MEANINGS if name in tops] + sorted(tops - set(FILE_MEANINGS))
    show_files({folder / name: FILE_MEANINGS.get(name, "") for name in ordered})


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:,.3f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield `update(label, fraction done)`. A terminal gets a bar with the time left, and a log an occasional line."""
    console = _console(stderr=True)
    start, logged = time.monotonic(), float("-inf")
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, TextColumn("{task.fields[left]}"), console=console, transient=True, refresh_per_second=2)
    row = bar.add_task("", total=1, left="")

    def update(label: str, fraction: float) -> None:
        nonlocal logged
        now = time.monotonic()
        left = f"{timedelta(seconds=round((now - start) * (1 / fraction - 1)))} left" if 0 < fraction < 1 else ""
        if console.is_interactive:
            bar.update(row, description=label, completed=fraction, left=left)
            bar.start()
        elif now - logged >= LOG_EVERY_SECONDS:
            logged = now
            say(f"{label} ({fraction:.0%}, {left})" if left else label)

    try:
        yield update
    finally:
        if console.is_interactive:
            bar.stop()
