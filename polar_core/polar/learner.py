"""POLAR as a learner: the one path from data to its policies."""

from dataclasses import dataclass, field

from polar_core.caching import cached_per_data
from polar_core.data import Trajectories
from polar_core.polar.loop import PolarFit, fit_polar
from polar_core.polar.policy import SoftmaxPolicy
from polar_core.polar.selection import AgainstUsualCare, CrossValidation, cross_validate
from polar_core.settings import PolarSettings

__all__ = ["Polar"]


@dataclass(frozen=True)
class Polar:
    """POLAR with the pessimism `c`, or without one with the c that cross-validation picks from `settings.c`.

    Learners with the same settings share one model and one run of the loop on a training set.
    """

    settings: PolarSettings = field(default_factory=PolarSettings)
    c: float | None = None

    def fit(self, data: Trajectories, *, seed: int) -> SoftmaxPolicy:
        return self.fit_grid(data, seed=seed).policy(self.pessimism(data, seed=seed))

    def fit_grid(self, data: Trajectories, *, seed: int) -> PolarFit:
        """The policies of every iteration and every c of the grid, with their dynamics."""
        return _grid(data, self._grid_settings, seed)

    def cross_validation(self, data: Trajectories, *, seed: int) -> CrossValidation:
        return _cross_validation(data, self._grid_settings, seed)

    def pessimism(self, data: Trajectories, *, seed: int) -> float:
        """The c of the policy that `fit` gives."""
        if self.c is not None:
            return self.c
        return self.settings.c[0] if len(self.settings.c) == 1 else self.cross_validation(data, seed=seed).c

    def against_usual_care(self, data: Trajectories, *, seed: int) -> AgainstUsualCare | None:
        """How that policy fared in cross-validation. None with too few patients."""
        return self.cross_validation(data, seed=seed).against_usual_care(self.pessimism(data, seed=seed))

    @property
    def _grid_settings(self) -> PolarSettings:
        on_grid = self.c is None or self.c in self.settings.c
        return self.settings if on_grid else self.settings.model_copy(update={"c": (self.c,)})


@cached_per_data
def _grid(data: Trajectories, settings: PolarSettings, seed: int) -> PolarFit:
    return fit_polar(data, settings, seed=seed)


@cached_per_data
def _cross_validation(data: Trajectories, settings: PolarSettings, seed: int) -> CrossValidation:
    return cross_validate(data, settings, _grid(data, settings, seed), seed=seed)
