"""The library's functions. Users reach them through `polar_sepsis`; the names here are those of release 0.1."""

import pandas as pd

from ..errors import DataWarning, InputError
from ..tables.files.forms import Source
from .arguments import SettingsLike, settings_from, warn
from .evaluation import evaluate_quietly
from .policies import TreatmentPolicy, fit, load_policy, recommend
from .spelling import messages_for_python

__all__ = ["DataWarning", "InputError", "TreatmentPolicy", "evaluate", "fit", "load_policy", "recommend"]


def evaluate(table: Source, policy: TreatmentPolicy | Source, *, settings: SettingsLike = None) -> pd.DataFrame:
    """The `summary` of `polar_sepsis.evaluate`, with its conclusions in `attrs["verdict"]`."""
    with messages_for_python():
        result = evaluate_quietly(table, policy, settings_from(settings)).result
    result.summary.attrs.update(notes=result.notes, verdict=result.conclusions)
    warn(result.warnings)
    return result.summary
