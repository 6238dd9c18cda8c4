"""The additive GP while it is fitted: its features on the training rows, and their posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from polar_core.data import Bools, Floats, Ints
from polar_core.dynamics.evidence import FIXED, Moments, Posterior, posterior, tune
from polar_core.dynamics.repeats import Cells, EffectVariances

_BINARY_NOISE = (
    4.0  # the variance of one row's log-odds at even chances, which the priors of the weights are relative to
)
_MIN_PRECISION = 0.005  # of a row with a 0/1 target, which keeps a Newton step from overshooting
_HUBER = 1.5  # robust standard deviations at which a residual is cut
_MIN_EFFICIENCY = 1.25  # how much less noisy the cut residuals must be; under normal noise they are a little noisier
_MIN_NOISE_SHARE = 0.4  # of the target's variance: in a closer fit, large residuals are structure that is still missing
_MIN_TAIL_ROWS = 100
_FIRST_GUESS = EffectVariances(of_cell=0.03, of_state=0.1)  # generous, so that the features start with too little
_EFFECT_ROUNDS = 2


class Candidates(NamedTuple):
    """Features that may join the model."""

    features: Floats
    with_model: Floats
    """Their products with the present features, shape (p, candidates)."""
    moments: Moments

    def take(self, kept: Ints) -> "Candidates":
        return Candidates(self.features[kept], self.with_model[:, kept], self.moments.take(kept))


class WorkingModel:
    """Features (p, n) with their posterior.

    For a 0/1 target the posterior is Laplace's approximation, on the log-odds. Under heavy-tailed noise the target is
    Huber's pseudo-observation. Both are a weighted regression of a working target, which each step renews.
    """

    def __init__(
        self, features: Floats, y: Floats, row_weights: Floats, families: Ints, weights: Floats, *, binary: bool
    ) -> None:
        self.features = features
        self.y = y
        self.row_weights = row_weights
        self.families = families
        self.binary = binary
        self.n_rows = float(row_weights.sum())
        total = float(row_weights @ y)
        self.offset = float(logit((total + 0.5) / (self.n_rows + 1))) if binary else total / max(self.n_rows, 1e-30)
        self.target = y - self.offset
        self.root_precisions = np.sqrt(row_weights).astype(np.float32)
        self.weighted = binary or bool((row_weights != 1).any())
        self.heavy_tailed = False
        self.fit = Posterior(np.zeros(len(weights)), np.eye(0), 1.0, weights)
        if not binary:
            self.moments = self._moments_of(features)

    @property
    def known_noise(self) -> float | None:
        return _BINARY_NOISE if self.binary else None

    def fitted(self) -> Floats:
        return self.fit.mean.astype(np.float32) @ self.features

    def residuals(self) -> Floats:
        return self.target - self.fitted()

    def improve(self, sweeps: int) -> None:
        """Tune the kernels' weights, with so many sweeps in all."""
        if self.binary:
            for _ in range(sweeps):
                before = self.fit.mean
                self._renew_working_target()
                self._tune(2)
                self._halve_overshoot(before)
            return
        self._tune(sweeps)
        if self._huber_step():
            self._tune(2)

    def candidates(self, features: Floats) -> Candidates:
        weighted = features * np.square(self.root_precisions) if self.weighted else features
        return Candidates(features, self.features @ weighted.T, self._moments_of(features))

    def add(self, new: Candidates, families: Ints, weights: Floats) -> None:
        """`families` count from 0 among the new features."""
        gram = np.block([[self.moments.gram, new.with_model], [new.with_model.T, new.moments.gram]])
        with_target = np.append(self.moments.with_target, new.moments.with_target)
        self.moments = self.moments._replace(gram=gram, with_target=with_target)
        self.features = np.vstack([self.features, new.features])
        self.families = np.append(self.families, self.families.max() + 1 + families)
        mean = np.append(self.fit.mean, np.zeros(len(weights)))
        self.fit = self.fit._replace(mean=mean, weights=np.append(self.fit.weights, weights))
        self.improve(4)

    def keep(self, kept: Bools) -> None:
        if kept.all():
            return
        self.features = self.features[kept]
        self.families = self.families[kept]
        self.moments = self.moments.take(kept)
        self.fit = posterior(self.moments, self.fit.weights[kept], self.known_noise)

    def without(self, group: Bools) -> Posterior:
        """The posterior of the other features alone."""
        return posterior(self.moments.take(~group), self.fit.weights[~group], self.known_noise)

    def allow_for(self, cells: Cells) -> EffectVariances:
        """Fit again beside the effects of states and cells, by generalised least squares, and give their variances.

        Otherwise the features would take up what is peculiar to a few common states. Since those get peculiar actions
        too, that would show as effects of the actions everywhere.
        """
        plain = self.moments
        sums = cells.sums(np.vstack([self.features, self.target.astype(np.float32)]))
        occupied = cells.counts > 0
        prior = _FIRST_GUESS
        for _ in range(_EFFECT_ROUNDS):
            absorbed = prior.posterior_mean(cells.counts, sums)[:, occupied] @ sums[:, occupied].T
            self.moments = Moments(
                gram=plain.gram - absorbed[:-1, :-1],
                with_target=plain.with_target - absorbed[:-1, -1],
                target_squares=plain.target_squares - absorbed[-1, -1],
                n_rows=plain.n_rows,
            )
            self._tune(3)
            prior = EffectVariances.most_likely(cells.counts, cells.sums(self.residuals()), self.fit.noise)
        return prior

    def coefficients(self) -> Floats:
        """Of the target's mean.

        What Huber's cut took off gets a fit too, with separate weights. Where it is mere noise, they shrink it away.
        Where an action makes extreme rewards likelier, they keep it.
        """
        if not self.heavy_tailed:
            return self.fit.mean
        roots = self.root_precisions
        cut_off = Moments.of(self.features * roots, (self.y - self.offset - self.target) * roots, self.n_rows)
        families = np.where(np.arange(len(self.families)) == 0, FIXED, self.families + 1)
        return self.fit.mean + tune(cut_off, families, np.full(len(families), 1 / len(families)), sweeps=6).mean

    def _tune(self, sweeps: int) -> None:
        self.fit = tune(self.moments, self.families, self.fit.weights, sweeps=sweeps, noise=self.known_noise)

    def _moments_of(self, features: Floats) -> Moments:
        if not self.weighted:
            return Moments.of(features, self.target)
        return Moments.of(features * self.root_precisions, self.target * self.root_precisions, self.n_rows)

    def _with_target(self, target: Floats) -> Moments:
        weighted = target * self.row_weights
        with_target = (self.features @ weighted.astype(np.float32)).astype(np.float64)
        return self.moments._replace(with_target=with_target, target_squares=float(weighted @ target))

    def _renew_working_target(self) -> None:
        fitted = self.fitted()
        chance = expit(self.offset + fitted)
        precisions = np.maximum(chance * (1 - chance), _MIN_PRECISION)
        self.root_precisions = np.sqrt(_BINARY_NOISE * precisions * self.row_weights).astype(np.float32)
        self.target = fitted + (self.y - chance) / precisions
        self.moments = self._moments_of(self.features)

    def _halve_overshoot(self, before: Floats) -> None:
        """Shorten the Newton step from the coefficients `before` while it lowers the posterior density."""

        def cost(coefficients: Floats) -> float:
            log_odds = self.offset + coefficients.astype(np.float32) @ self.features
            misfit = self.row_weights @ np.logaddexp(0, (1 - 2 * self.y) * log_odds)
            return float(misfit + np.sum(np.square(coefficients) / self.fit.weights) / (2 * _BINARY_NOISE))

        limit = cost(before)
        for _ in range(4):
            if cost(self.fit.mean) <= limit:
                return
            self.fit = self.fit._replace(mean=(self.fit.mean + before) / 2)

    def _huber_step(self) -> bool:
        """Renew the working target if the noise has two heavy tails, and say so."""
        if len(self.y) < _MIN_TAIL_ROWS:
            return False
        fitted = self.fitted()
        residuals = self.y - self.offset - fitted
        limit = _HUBER * 1.4826 * np.median(np.abs(residuals))
        cut = np.clip(residuals, -limit, limit) / np.mean(np.abs(residuals) <= limit)
        if not self.heavy_tailed:
            rarer_tail, commoner_tail = sorted([np.sum(residuals > 2 * limit), np.sum(residuals < -2 * limit)])
            self.heavy_tailed = (
                residuals.var() > max(_MIN_EFFICIENCY * cut.var(), _MIN_NOISE_SHARE * self.y.var())
                and 3 * rarer_tail > commoner_tail
                and 4 * len(np.unique(self.y[:_MIN_TAIL_ROWS])) > _MIN_TAIL_ROWS
            )
        if self.heavy_tailed:
            self.target = fitted + cut
            self.moments = self._with_target(self.target)
        return bool(self.heavy_tailed)
