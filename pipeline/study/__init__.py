"""The paper's protocol: learn on a random half of the patients, evaluate on the other half, and repeat."""

from .prepared import Study, prepare_learning, prepare_study, study_key
from .results import write_results
from .split import SplitResult, run_split
from .wording.brief import brief
from .wording.headline import headline

__all__ = [
    "SplitResult",
    "Study",
    "brief",
    "headline",
    "prepare_learning",
    "prepare_study",
    "run_split",
    "study_key",
    "write_results",
]
