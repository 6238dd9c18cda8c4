"""The same action's number may stand for other doses, or another bin, in a policy and in a table."""

import re
from collections.abc import Mapping
from typing import Any

from ...io.metadata import facts_in
from ...tables.files.sheet import Sheet, is_text
from ...tables.making.panel import Panel
from ...tables.schema import Schema
from ..features import DRUG_NAMES
from .doses import Edges, cut_like, same_edges


def of_policy(schema: Schema) -> dict[str, Any]:
    return {"dose_edges": schema.dose_edges, "dose_medians": schema.dose_medians, "alignment": schema.alignment}


def in_recommendations(sheet: Sheet) -> dict[str, Any]:
    """Those of the policy whose recommendations these are."""
    recorded = facts_in(sheet.metadata)
    return {**recorded, "dose_edges": _dose_edges(sheet, recorded.get("dose_edges")), "dose_medians": None}


def match(panel: Panel, wanted: Mapping[str, Any]) -> None:
    """Cut the table's doses at the policy's edges, and warn of what still differs."""
    edges = wanted.get("dose_edges")
    cut_like(panel, edges, wanted.get("dose_medians"))
    if edges and panel.dose_edges and not same_edges(edges, panel.dose_edges):
        panel.sheet.warnings.append(
            "The table's dose levels have other edges than the policy's, so the same action means other doses. "
            'Extract both cohorts with action_edges = "published" to compare them.'
        )
    if wanted.get("alignment") and panel.alignment and wanted["alignment"] != panel.alignment:
        panel.sheet.warnings.append(
            f"The policy was fitted under the alignment {wanted['alignment']}, and the table has {panel.alignment}."
        )


def _dose_edges(sheet: Sheet, recorded: Mapping[str, Any] | None) -> Edges | None:
    """A CSV file has no metadata, so there the edges are read from the labels of its doses."""
    edges = {}
    for dose, name in DRUG_NAMES.items():
        if recorded:
            edges[dose] = tuple(recorded[dose])
        elif (column := sheet.find(name)) and is_text(cells := sheet.columns[column]):
            labels = " ".join(cells.drop_null().unique().to_pylist())
            edges[dose] = tuple(sorted(map(float, re.findall(r"\bunder ([0-9]+(?:\.[0-9]+)?) ", labels))))
    return edges if [len(values) for values in edges.values()] == [3, 3] else None
