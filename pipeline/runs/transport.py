"""The steps of `--test-on` and `--hold-out`, as plain functions."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..io.arrow import copied
from ..io.results import write_table
from ..study import Study
from ..study.population import compare
from ..study.transport import transport
from ..study.wording.comparisons import population_in_words, transport_in_words
from .checkpoints import Arrays
from .drift import conclusions_in, paired_conclusions
from .manifest import Manifest
from .study import Inputs, opened

if TYPE_CHECKING:
    from ..policies.probabilities import MatchedTable
    from ..synthetic import Hospital

_BRIEF = ("polar_cv", "polar_anchored")
_SHARED_PATIENTS = (
    "MIMIC-III and MIMIC-IV share patients: both hold one hospital's stays of 2008 to 2012, under ids that cannot be "
    "linked. So this is no outside test, and may flatter the policies. For a later period at the same hospital, run "
    "MIMIC-IV with --hold-out since-2014."
)


def transport_arrays(study: Study | Path, other: "MatchedTable", hospital: "Hospital | None") -> Arrays:
    tables, population = transport(opened(study), other, hospital)
    arrays = {name: _as_bytes(tables[name]) for name in ("outcomes", "conclusions")}
    return arrays | {"population": np.frombuffer(json.dumps(population).encode(), np.uint8)}


def summarise(arrays: Arrays, inputs: Inputs, other: "MatchedTable", stage: Path, manifest: Manifest) -> dict[str, Any]:
    """Write transport.parquet into `stage`, and return what the manifest says about the other population."""
    assert inputs.other
    write_table(_as_frame(arrays["outcomes"]), stage / "transport.parquet")
    there = _as_frame(arrays["conclusions"])
    name = inputs.other.source["name"]
    pairs = paired_conclusions(conclusions_in(stage), there)
    population = compare(manifest["population"], json.loads(arrays["population"].tobytes()))
    shared = {inputs.source.get("database"), inputs.other.source.get("database")} == {"MIMIC-III", "MIMIC-IV"}
    shared = shared and inputs.source["kind"] != "synthetic" != inputs.other.source["kind"]
    return {
        "name": name,
        "source": inputs.other.source,
        "inputs": inputs.other.fingerprints,
        "attrition": inputs.other.attrition,
        "trajectories": len(other.table.data),
        "policies": pairs,
        "population": population,
        "lines": [*transport_in_words(pairs), population_in_words(population)],
        "brief": transport_in_words([pair for pair in pairs if pair["first"]["method"] in _BRIEF] or pairs),
        "notes": other.table.notes,
        "warnings": [_SHARED_PATIENTS] * shared
        + [f"{name}: {w}" for w in inputs.other.warnings + other.table.warnings],
    }


def _as_bytes(frame: pd.DataFrame) -> np.ndarray:
    table = pa.Table.from_pandas(frame, preserve_index=False)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue().to_pybytes(), np.uint8)


def _as_frame(content: np.ndarray) -> pd.DataFrame:
    return pa.ipc.open_stream(copied(content.tobytes())).read_all().to_pandas()
