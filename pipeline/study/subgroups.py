"""subgroups.parquet: each policy's gain within levels of the groups, with intervals that hold for all at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from polar_core.ope.assessment import Assessment
from polar_core.ope.verdict import verdict

from ..small_cells import MIN_CELL, Cell, count_patients
from .columns import DIFFERENCE
from .findings import Pooled
from .prepared import Study

RARE = "(rare levels)"
"""Stands for all of a group's levels of under 11 patients, whose very names could point to a patient."""


def subgroup_rows(pooled: Pooled) -> Iterator[dict[str, Any]]:
    """A suppressed cell has its key alone."""
    study = pooled.study
    cells = _all_cells(study)
    assessments = Assessment.average([evaluation.subgroups for evaluation in pooled.evaluations])
    confidence = 1 - (1 - study.settings.evaluation.confidence) / max(len(study.cells), 1)  # Bonferroni's
    for r, outcome in enumerate(study.outcomes):
        for p, label in enumerate(pooled.labels):
            for cell, patients in cells.items():
                row = {"outcome": outcome.name, **label._asdict(), "group": cell[0], "level": cell[1]}
                if cell in study.cells:
                    assessment = assessments.at(r, p, study.cells.index(cell))
                    findings = pooled.findings(assessment, r, label, confidence=confidence)
                    row |= dict(zip(DIFFERENCE, findings.difference, strict=True))
                    row |= {"patients": patients, **verdict(findings)._asdict()}
                yield row


def _all_cells(study: Study) -> dict[Cell, int]:
    """In the order in which to show them, with their numbers of patients."""
    cells = {}
    for group, levels in study.groups.items():
        present = np.unique(levels).tolist()
        known = study.domain.subgroup_levels.get(group, ())
        fixed = set(present) <= set(known)
        for level in sorted(present, key=known.index) if fixed else present:
            patients = count_patients(levels == level, study.data.patient_numbers)
            cells[group, level if fixed or patients >= MIN_CELL else RARE] = patients
    return cells
