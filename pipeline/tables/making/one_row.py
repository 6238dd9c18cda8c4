"""Whether a table without an id has one row for each patient, or only calls its id and stage something else."""

import numpy as np
import pyarrow as pa

from polar_core.data import Ints

from ..files.sheet import Sheet
from ..settings import MAX_STAGES
from .telling_names import sounds_like_id

_FEWEST_PATIENTS = 10  # fewer levels are more likely a category, which may cross another by design


def repeating_id(sheet: Sheet) -> str | None:
    """A column that looks like the id of patients with several rows: by its name, or as a key with a second column."""
    settings = sheet.settings
    roles = (name for role, name in settings.columns if role != "patient_id")
    explained = {sheet.find(name) for name in (*roles, *settings.columns_beside_state)}
    patient = sheet.find(settings.columns.patient_id)
    levels = {
        name: _levels(cells)
        for name, cells in sheet.columns.items()
        if name not in explained and not cells.null_count and not pa.types.is_nested(cells.type)
    }
    for name, ids in levels.items():
        n_rows = np.bincount(ids)
        if n_rows.max() == 1:
            continue
        if name == patient or (sounds_like_id(name) and len(n_rows) > 2):  # `case` may be yes or no
            return name
        if len(n_rows) >= _FEWEST_PATIENTS and n_rows.max() <= MAX_STAGES + 1 and n_rows.mean() >= 1.5:
            visits = (other for other in levels.values() if other.max() + 1 == n_rows.max())
            if any(len(np.unique(ids * n_rows.max() + visit)) == len(ids) for visit in visits):
                return name
    return None


def _levels(cells: pa.Array) -> Ints:
    return cells.dictionary_encode().indices.to_numpy().astype(np.int64)
