"""anchoring.parquet: the gain against the share of decisions changed, on the way from usual care to POLAR.

Only the point that the training data chose is a policy of the study. The others are seen after the fact, so they get
no verdict.
"""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from polar_core.data import Floats
from polar_core.ope.evaluation import Evaluation
from polar_core.ope.verdict import NO_FIGURE_CAUSES, verdict

from ..domain import Row
from .columns import ANCHORING_COLUMNS, DIFFERENCE, typed
from .conclusions import ANCHORED, is_guess
from .evaluation import evaluate
from .findings import Pooled, split_mean
from .methods import Label
from .prepared import Study


def evaluate_path(test: Study, points: Sequence[Sequence[Floats]], *, seed: int) -> Evaluation:
    """The points' probabilities on the reward alone, without subgroups or contrasts, which would cost far more."""
    return evaluate(_on_the_reward(test), dict(zip(_labels(len(points)), points, strict=True)), seed=seed)


def anchoring_table(study: Study, paths: Sequence[Evaluation], summary: pd.DataFrame) -> pd.DataFrame:
    """By rising share. `summary` gives the chosen point and POLAR."""
    rows: list[Row] = [
        {"point": "usual care", "changed_share": 0.0, **dict.fromkeys(DIFFERENCE, 0.0), "is_guess": False}
    ]
    shares = split_mean(path.changed_share for path in paths)
    pooled = Pooled(_on_the_reward(study), paths, _labels(len(shares)))
    for p, share in enumerate(shares):
        findings = pooled.gain_findings(0, p)
        gain = dict(zip(DIFFERENCE, findings.difference, strict=True))
        guess = verdict(findings).cause in NO_FIGURE_CAUSES
        rows.append({"point": "between", "changed_share": share, **gain, "is_guess": guess})
    ends = {ANCHORED: "chosen", "polar_cv": "POLAR"}
    for row in summary[summary["is_primary"] & summary["method"].isin(ends)].to_dict("records"):
        rows.append(row | {"point": ends[row["method"]], "is_guess": is_guess(row)})
    return typed(rows, ANCHORING_COLUMNS).sort_values("changed_share", kind="stable", ignore_index=True)


def _labels(count: int) -> list[Label]:
    return [Label("between", float(place)) for place in range(count)]


def _on_the_reward(study: Study) -> Study:
    settings = study.settings.model_copy(update={"reference": ("clinician",)})
    return replace(study, outcomes=study.outcomes[:1], cells=(), settings=settings)
