"""How the patients were sampled: the columns of `table.weights` and `table.cluster`."""

import numpy as np

from polar_core.data import Floats, Ints

from ..files.cells import Column
from ..names import count, quote
from .panel import Panel

_FEWEST_CLUSTERS = 2  # below it, no spread between them can be seen


def read_weights(panel: Panel, keep: Ints) -> Floats | None:
    """The sampling weights of the trajectories `keep`, or None if all are equal."""
    sheet = panel.sheet
    if not sheet.settings.weights:
        return None
    name = sheet.require(sheet.settings.weights, "Add it, or correct table.weights.")
    column = panel.cells.numbers(name, "Write each sampling weight as a number above 0.")
    if (wrong := column.values <= 0).any():
        raise sheet.error(
            f"the weight {column.values[wrong][0]:g} is not above 0. Correct it, or delete the rows of a patient who "
            "is outside the sample.",
            column=name,
            row=column.first_row(wrong),
        )
    weights = _one_for_each(panel, column, keep, "weight")
    if (weights == weights[0]).all():
        return None
    effective = weights.sum() ** 2 / np.square(weights).sum()  # Kish's effective sample size
    sheet.notes.append(
        f"Weighted by {quote(name)}: the {len(keep):,} trajectories tell as much as {effective:,.0f} of equal weight."
    )
    return weights


def read_clusters(panel: Panel, keep: Ints) -> Ints | None:
    """The cluster of each of the trajectories `keep`, or None if every patient is their own."""
    sheet = panel.sheet
    if not sheet.settings.cluster:
        return None
    name = sheet.require(sheet.settings.cluster, "Add it, or correct table.cluster.")
    clusters = _one_for_each(panel, panel.cells.labels(name), keep, "cluster").astype(np.int64)
    patients = keep if panel.patients is None else panel.patients[keep]
    _, first_of_patient, patient_numbers = np.unique(patients, return_index=True, return_inverse=True)
    if (moved := clusters != clusters[first_of_patient][patient_numbers]).any():
        raise sheet.error(
            "this patient has trajectories in two clusters, which are then not independent. Give each patient one "
            "cluster, such as the first.",
            column=name,
            row=sheet.rows[panel.stages[0].index[keep[moved]]].min(),
        )
    distinct, clusters = np.unique(clusters, return_inverse=True)
    if len(distinct) < _FEWEST_CLUSTERS:
        raise sheet.error(
            "everybody is in one cluster, so nothing is independent. Name a smaller unit, or delete table.cluster.",
            column=name,
        )
    if len(distinct) == len(first_of_patient):
        return None
    sheet.notes.append(f"The independent units are the {count(len(distinct), 'cluster')} of {quote(name)}.")
    return clusters


def _one_for_each(panel: Panel, column: Column, keep: Ints, what: str) -> Floats:
    """The value of each of the trajectories `keep`, which may stand on one of its rows or on all."""
    trajectories = panel.trajectory_of_row
    given = np.flatnonzero(column.known & (trajectories >= 0))[::-1]  # of several rows, the first is written last
    values = np.full(len(panel.ids), np.nan)
    values[trajectories[given]] = column.values[given]
    if len(differing := given[column.values[given] != values[trajectories[given]]]):
        raise panel.sheet.error(
            f"the {what} differs from that in an earlier row of this trajectory. Give each trajectory one {what}.",
            column=column.name,
            row=column.rows[differing].min(),
        )
    if len(lacking := keep[np.isnan(values[keep])]):
        raise panel.sheet.error(
            f"the {what} is missing ({count(len(lacking), 'trajectory')} in all). Fill it in.",
            column=column.name,
            row=column.rows[np.isin(trajectories, lacking)].min(),
        )
    return values[keep]
