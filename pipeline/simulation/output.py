"""From the jobs' results to the study's files."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from polar_core.formats import FORMAT_VERSION

from ..io.atomic import atomic_file
from .published import published_values
from .settings import METHODS, SimulationSettings

if TYPE_CHECKING:
    import pandas as pd

Result = Mapping[str, NDArray[Any]]


def write_simulation(settings: SimulationSettings, results: Sequence[Result], out: Path) -> "pd.DataFrame":
    """Write `values.parquet`, `summary.parquet` and the two figures. Returns the mean values, as text to print."""
    from .figures import draw_by_iteration, draw_by_size

    values = collect(results)
    summary = summarise(settings, values)
    _write_parquet(values, out / "values.parquet", settings)
    _write_parquet(summary.drop(columns="label"), out / "summary.parquet", settings)
    with atomic_file(out / "value-by-iteration.png") as path:
        draw_by_iteration(settings, values, summary).savefig(path)
    with atomic_file(out / "value-by-n.png") as path:
        draw_by_size(settings, summary).savefig(path)

    labels = list(summary["label"].unique())
    table = summary.pivot(index=["p", "n"], columns="label", values="value")[labels]
    table = table.sort_index(ascending=[False, True])  # the paper's order
    return table.map("{:.3f}".format).rename_axis(columns=None).reset_index().astype(str)


def collect(results: Sequence[Result]) -> "pd.DataFrame":
    """One row per p, n, repetition, method, c and iteration, in an order that does not depend on the jobs'."""
    import pandas as pd

    values = pd.DataFrame({name: np.concatenate([result[name] for result in results]) for name in results[0]})
    values["iteration"] = values["iteration"].astype("Int64").mask(values["iteration"] < 0)  # a baseline has none
    return values.sort_values(
        ["p", "n", "rep", "method", "c", "iteration"],
        key=lambda column: column.map(METHODS.index) if column.name == "method" else column,
        ignore_index=True,
    )


def summarise(settings: SimulationSettings, values: "pd.DataFrame") -> "pd.DataFrame":
    """The final value's mean over the repetitions, its standard error, and the published mean where there is one."""
    final = values[values["iteration"].fillna(settings.iterations) == settings.iterations]
    cells = final.groupby(["p", "n", "method", "c"], dropna=False, sort=False)["value"]
    summary = cells.agg(reps="size", value="mean", standard_error="sem").reset_index()
    summary["label"] = [
        f"c={np.format_float_positional(c, trim='-')}" if method == "polar" else method
        for method, c in zip(summary["method"], summary["c"], strict=True)
    ]
    published = published_values(settings)
    keys = zip(summary["p"], summary["n"], summary["label"], strict=True)
    summary["published"] = [published.get(key, np.nan) for key in keys]
    return summary


def _write_parquet(frame: "pd.DataFrame", path: Path, settings: SimulationSettings) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    about = json.dumps({"format_version": FORMAT_VERSION, "settings": settings.model_dump(mode="json")})
    table = pa.Table.from_pandas(frame, preserve_index=False)
    with atomic_file(path) as partial, partial.open("wb") as file:
        pq.write_table(table.replace_schema_metadata({**table.schema.metadata, b"polar_sepsis": about}), file)
