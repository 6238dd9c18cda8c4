"""What a command shows. Nothing is read as markup: names and paths are the user's text."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from pipeline.io.progress import LOG_WIDTH, console_for

FILE_MEANINGS = {
    "report.html": "the report; open it in a browser",
    "conclusions.parquet": "one conclusion for each policy",
    "summary.parquet": "each method's value and its uncertainty",
    "outcomes.parquet": "the same for every outcome, in its own unit",
    "safety.parquet": "how often each method takes a hazardous action",
    "profile.parquet": "each method's doses by pressure, lactate and SOFA",
    "rules.parquet": "POLAR's tree in words, for each split",
    "changes.parquet": "what the anchored policy and the rules change",
    "changed_patients.parquet": "whom their commonest changes concern",
    "anchoring.parquet": "the gain against the share of decisions changed",
    "subgroups.parquet": "the gains within groups of patients",
    "contrasts.parquet": "one policy against another",
    "sensitivity.parquet": "the gains under hidden confounding",
    "confounders.parquet": "how strong the recorded confounders are",
    "transport.parquet": "every outcome in the other population",
    "values.parquet": "every single value",
    "actions.parquet": "how often each method takes each action",
    "behaviour.parquet": "how well the clinicians' choices are predicted",
    "calibration.parquet": "the calibration of those predictions",
    "weights.parquet": "the spread of the importance weights",
    "figures": "the figures, as files",
    "value-by-iteration.png": "true value by iteration",
    "value-by-n.png": "true value by the size of the data",
    "policy": "POLAR fitted on all the data",
    "policy-anchored": "the anchored policy fitted on all the data",
    "cohort": "the cohort (patient rows)",
    "manifest.json": "settings, inputs, versions and timings",
}


def show(message: str = "") -> None:
    """A result, on standard output."""
    console_for().print(message, soft_wrap=True)


def show_table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for name, value in rows[0].items():
        table.add_column(name, justify="left" if isinstance(value, str) else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row.values()))
    console = console_for()
    if console.measure(table, options=console.options.update_width(LOG_WIDTH)).maximum > console.width:
        table.padding = (0, 0)  # closer columns read better than broken rows
    show(f"\n{title}" if title else "")
    console.print(table)


def show_results(rows: Sequence[Mapping[str, Any]], conclusions: Sequence[str], warnings: Sequence[str] = ()) -> None:
    """The conclusions as paragraphs, the warnings, and then the table."""
    show_notes(["\n\n".join(conclusions)])
    show_notes(warnings=warnings)
    show_table("", rows)


def show_notes(notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
    lines = [*notes, *(f"Warning: {warning}" for warning in warnings)]
    if lines:
        console = console_for()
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
