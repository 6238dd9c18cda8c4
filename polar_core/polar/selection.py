"""Cross-validation, as the paper advises: which c to take, and whether its policy seems to beat usual care."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from polar_core.caching import sharing_answers
from polar_core.data import Floats, Histories, Ints, Trajectories, patient_folds
from polar_core.dynamics.habit import fit_habit
from polar_core.dynamics.prognosis import fit_prognosis
from polar_core.polar.loop import PolarFit, fit_polar
from polar_core.protocols import Policy
from polar_core.settings import PolarSettings
from polar_core.storage import storable

__all__ = ["AgainstUsualCare", "CrossValidation", "cross_validate", "means_and_errors"]

# These were tuned on the learners' benchmark.
_DEFAULT_C = 10.0
# The standard errors by which a c must beat the default, if it is larger and if it is smaller.
_TO_RAISE = 1.5
_TO_LOWER = 3.0  # more, since what the folds cannot check flatters a small c
_TO_WARN = 0.5  # the standard errors by which the estimate must lie below usual care

_MIN_PATIENTS = 20
# No single row may decide. A lower cap would take the model's word for rare actions, where it is most often wrong.
_MAX_RATIO = 100


@storable
@dataclass(frozen=True)
class AgainstUsualCare:
    """The cross-validated gain in the return. It guides and warns, and is too rough for a verdict."""

    gain: float
    standard_error: float

    @property
    def worse(self) -> bool:
        return self.gain < -_TO_WARN * self.standard_error


@dataclass(frozen=True)
class CrossValidation:
    """With too few patients there are no folds, and `c` is the default."""

    c: float
    """The chosen one."""
    folds: Ints | None = None
    """Shape (n,)."""
    fits: tuple[PolarFit, ...] = ()
    """For each fold, the fit to all the others."""
    estimates: tuple[AgainstUsualCare, ...] = ()
    """For each c of the grid."""

    def against_usual_care(self, c: float) -> AgainstUsualCare | None:
        return self.estimates[self.fits[0].c.index(c)] if self.fits else None


class Answers(NamedTuple):
    """What C policies do at n histories, and what a model expects of each."""

    probabilities: Floats
    """Shape (C, n, A)."""
    advantages: Floats
    """Shape (C, n, A), with mean 0 under `probabilities`."""
    values: Floats | None
    """Shape (C, n). None: a linear forecast stands in."""


def cross_validate(data: Trajectories, settings: PolarSettings, fit: PolarFit, *, seed: int) -> CrossValidation:
    """Judge each c on folds of the scaled `data` that its policy has not seen.

    The folds take their kernels, bases and open actions from `fit`, and learn all weights and policies anew.
    """
    groups = data.groups
    if data.patient_numbers.max() + 1 < _MIN_PATIENTS or groups.max() + 1 < settings.cv_folds:
        return CrossValidation(settings.c[_default(settings.c)])
    folds = patient_folds(groups, settings.cv_folds, np.random.default_rng([seed, 1]))
    # Ranking the values of c needs fewer rollouts than learning the final policy does.
    settings = settings.model_copy(update={"n_histories": (settings.n_histories + 1) // 2})
    usual = fit.dynamics.habit or fit_habit(data)
    fits = []
    gains = np.zeros((len(settings.c), len(data)))
    for fold in range(settings.cv_folds):
        held_out = folds == fold
        fits.append(fit_polar(data.take(~held_out), settings, seed=seed, like=fit))
        gains[:, held_out] = held_out_gains(data.take(held_out), usual, partial(_answers, fits[-1]))

    estimates = tuple(map(AgainstUsualCare, *means_and_errors(gains, data)))
    leads, errors = means_and_errors(gains - gains[_default(settings.c)], data)
    return CrossValidation(choose_c(settings.c, leads, errors, estimates), folds, tuple(fits), estimates)


def choose_c(
    grid: tuple[float, ...], leads: list[float], errors: list[float], estimates: tuple[AgainstUsualCare, ...]
) -> float:
    """The default, unless another c clearly `leads` it. Where the default seems to lose, any lead will do."""
    default = _default(grid)
    needed = np.where(np.array(grid) > grid[default], _TO_RAISE * (estimates[default].gain > 0), _TO_LOWER)
    margins = np.array(leads) - needed * np.array(errors)
    # A few unseen catastrophes can give a bold policy any lead, so c falls by one place at most.
    margins[: max(default - 1, 0)] = -np.inf
    return grid[int(margins.argmax()) if margins.max() > 0 else default]


def held_out_gains(data: Trajectories, usual: Policy, answers: Callable[[int, Histories], Answers]) -> Floats:
    """Scores (C, n) whose mean estimates each policy's gain on usual care, over the whole trajectory.

    By the performance difference lemma, the gain is a sum over the histories that usual care b reaches:

        gain = E_b sum over k, a of (pi - b)(a | h_k) Q_k(h_k, a),

    where Q is the return when pi also takes every later decision. The model's Q is corrected by its held-out error
    delta_k = r_k + G_{k+1} - Q_k(h_k, a_k), with the ratio pi / b of this one decision. Later errors enter through
    G_k = V_k(h_k) + min(1, pi / b) delta_k, as in Retrace (Munos et al., 2016), so that no product of ratios can grow.
    """
    gains: Floats | None = None
    for stage in reversed(range(data.n_stages)):
        rows = np.flatnonzero(data.at_risk(stage))
        histories = data.histories(stage).take(rows)
        probabilities, advantages, values = answers(stage, histories)
        if gains is None:
            gains = np.zeros((len(probabilities), len(data)))
            later_returns = np.zeros(gains.shape)
        habit = usual.probabilities(histories)
        modelled_gains = -(habit * advantages).sum(axis=2)
        if values is None:
            values = fit_prognosis(data).forecasts[rows, stage] + modelled_gains

        taken = (slice(None), np.arange(len(rows)), data.actions[rows, stage])
        known = data.observed(stage)[rows]
        errors = np.where(known, data.rewards[rows, stage] + later_returns[:, rows] - values - advantages[taken], 0)
        ratios = np.minimum(probabilities / habit, _MAX_RATIO)
        later_returns[:, rows] = values + np.minimum(ratios[taken], 1) * errors
        # Both are centred, since what all rows have in common says nothing of the actions, and only adds noise.
        excess_ratios = ratios[taken] - (habit * ratios).sum(axis=2)
        centred = errors - known * errors.sum(axis=1, keepdims=True) / max(known.sum(), 1)
        gains[:, rows] += modelled_gains + excess_ratios * centred
    assert gains is not None
    return gains


def _answers(fit: PolarFit, stage: int, histories: Histories) -> Answers:
    q: Floats
    with sharing_answers():
        probabilities = fit.probabilities(histories, slice(-1, None))[:, 0]
        if fit.evaluations:
            q = np.swapaxes(fit.evaluations[stage].q @ fit.basis(histories).T, 1, 2)
            values = fit.evaluations[stage].value(histories)
        else:  # the least penalised Q stands in
            q = fit.advantages(fit.c[0], histories)[None]
            values = None
    return Answers(probabilities, q - (probabilities * q).sum(axis=2, keepdims=True), values)


def _default(grid: tuple[float, ...]) -> int:
    return int(np.abs(np.log1p(grid) - np.log1p(_DEFAULT_C)).argmin())


def means_and_errors(scores: Floats, data: Trajectories) -> tuple[list[float], list[float]]:
    """Of each row of `scores` (C, n), weighted, with the groups as the independent units."""
    shares = data.relative_weights / len(data)
    means = scores @ shares
    groups = data.groups
    influences = np.array([np.bincount(groups, row) for row in (scores - means[:, None]) * shares])
    n_groups = influences.shape[1]
    return means.tolist(), (np.linalg.norm(influences, axis=1) * np.sqrt(n_groups / (n_groups - 1))).tolist()
