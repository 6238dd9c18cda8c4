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
from .layouts import LAYOUTS

_FACTORS = "vasopressor_factors"


def of_policy(schema: Schema) -> dict[str, Any]:
    return {
        "dose_edges": schema.dose_edges,
        "dose_medians": schema.dose_medians,
        "alignment": schema.alignment,
        _FACTORS: _factors_in(schema.cohort or {}),
    }


def in_recommendations(sheet: Sheet) -> dict[str, Any]:
    """Those of the policy whose recommendations these are."""
    recorded = facts_in(sheet.metadata)
    if recorded.get("dose_edges"):
        recorded[_FACTORS] = _factors_in(recorded)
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
    if edges or wanted.get(_FACTORS):
        _compare_factors(panel, wanted.get(_FACTORS))


def _factors_in(recorded: Mapping[str, Any]) -> str:
    """Releases 0.1 and 0.2 had the paper's alone, and did not record them."""
    return str(recorded.get(_FACTORS, "paper"))


def _compare_factors(panel: Panel, of_the_policy: str | None) -> None:
    """A dose is a sum over drugs, so it cannot be converted from one set of factors to the other."""
    if panel.cohort is not None:
        of_the_table = _factors_in(panel.cohort)
    elif any(layout.fits(panel.sheet) for layout in LAYOUTS):
        of_the_table = "paper"  # these pipelines all follow the AI Clinician
    else:
        of_the_table = None

    if of_the_policy and of_the_table and of_the_policy != of_the_table:
        panel.sheet.warnings.append(
            f"The policy's vasopressor doses are by the {of_the_policy} factors, and the table's by the {of_the_table} "
            "ones. The same level then means other doses of phenylephrine and vasopressin, and SOFA differs. "
            f'Extract the cohort with cohort.vasopressor_factors = "{of_the_policy}".'
        )
    elif of_the_policy and not of_the_table:
        panel.sheet.notes.append(
            f"The policy's vasopressor doses are by the {of_the_policy} factors. The table does not record its own, "
            "so check that they are the same."
        )
    elif of_the_table and not of_the_policy:
        panel.sheet.notes.append(
            f"The table's vasopressor doses are by the {of_the_table} factors. The file of probabilities does not "
            "record its policy's, so check that they are the same."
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
