"""Settings of the evaluation."""

from typing import Literal

from pydantic import Field

from polar_core.settings.base import FrozenSettings


class EvaluationSettings(FrozenSettings):
    """Off-policy evaluation."""

    behaviour: Literal["cross_fitted", "forest_in_sample"] = "cross_fitted"
    """The behaviour model behind plain weights. `forest_in_sample` is the paper's, and is scored on its own rows."""
    behaviour_folds: int = Field(default=5, ge=2, le=20)
    """Folds by patient of the behaviour and censoring models and the scores. From 30,000 trajectories, at most 3."""
    q_folds: int = Field(default=5, ge=2, le=20)
    """Folds by patient of the Q models of `sdr`, `dr`, `wdr` and `fqe`, for each of the `repeats`."""
    repeats: int | None = Field(default=None, ge=1, le=20)
    """Draws of the folds whose predictions are averaged. By default a study, whose splits differ anyway, has one, and
    `evaluate` has up to five where the table is small and wide."""
    clip: float | None = Field(default=None, ge=1)
    """Upper limit on cumulative importance weights. Off by default."""
    confidence: float = Field(default=0.95, ge=0.5, lt=1)
    """Level of the intervals."""
