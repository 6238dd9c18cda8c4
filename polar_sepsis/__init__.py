"""Learn treatment policies from ICU records, and find out whether to believe them. For research, not clinical advice.

Names are loaded when they are first used, so importing this is quick.
"""

import importlib
import importlib.util
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.api.policies import TreatmentPolicy, evaluate, explain, fit, load_policy, recommend
    from pipeline.api.results import Result
    from pipeline.api.studies import Cohort, StudyResult, extract, study
    from pipeline.errors import DataWarning, InputError
    from pipeline.rules.rule import Rule
    from polar_core.data import Histories, Outcome, Trajectories
    from polar_core.ope.estimates import Estimates
    from polar_core.protocols import Learner, Policy

__all__ = [
    "Cohort",
    "DataWarning",
    "Estimates",
    "Histories",
    "InputError",
    "Learner",
    "Outcome",
    "Policy",
    "Result",
    "Rule",
    "StudyResult",
    "Trajectories",
    "TreatmentPolicy",
    "evaluate",
    "explain",
    "extract",
    "fit",
    "load_policy",
    "recommend",
    "study",
]

_NAMES_BY_MODULE = {
    ".api.policies": ("TreatmentPolicy", "evaluate", "explain", "fit", "load_policy", "recommend"),
    ".api.results": ("Result",),
    ".api.studies": ("Cohort", "StudyResult", "extract", "study"),
    ".errors": ("DataWarning", "InputError"),
    ".rules.rule": ("Rule",),
    "polar_core.data": ("Histories", "Outcome", "Trajectories"),
    "polar_core.ope.estimates": ("Estimates",),
    "polar_core.protocols": ("Learner", "Policy"),
}


@cache
def _pipeline_name() -> str:
    """Our `pipeline` goes by another name where the user has one of their own, which is neither run nor hidden."""
    try:
        spec = importlib.util.find_spec("pipeline")
    except ValueError:  # a module of that name that was made by hand
        spec = None
    ours = Path(__file__).resolve().parents[1] / "pipeline" / "__init__.py"
    return "pipeline" if spec and spec.origin and Path(spec.origin).resolve() == ours else f"{__name__}._pipeline"


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("polar-sepsis")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(module, _pipeline_name()), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
