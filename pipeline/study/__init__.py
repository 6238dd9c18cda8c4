"""The paper's protocol: learn on a random half of the patients, evaluate on the other half, and repeat."""

from pipeline.study.headline import headline
from pipeline.study.prepared import Study, prepare_study, study_key
from pipeline.study.results import write_results
from pipeline.study.split import run_split
from pipeline.study.whole import evaluate_probabilities, write_policy

__all__ = [
    "Study",
    "evaluate_probabilities",
    "headline",
    "prepare_study",
    "run_split",
    "study_key",
    "write_policy",
    "write_results",
]
