"""A Gaussian process with one output, whose kernel is a weighted sum of simple ones.

    k((h, a), (h', a')) = sum over j of w_j f_j(h, a) f_j(h', a') + (w_s + w_sa [a = a']) [s = s']

The features f_j are the joint features of history and action, then the terms, and then those of a stationary kernel.
They are finitely many, so the posterior is exact and needs no more than their Gram matrix.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.dynamics.gp import KernelColumns
from polar_core.dynamics.repeats import StateEffects
from polar_core.storage import storable
from polar_core.terms import Terms

_CHUNK = 1 << 19  # floats at a time, so that they stay in the cache


@storable
@dataclass(frozen=True)
class Remainder:
    """The features of a stationary kernel on the action and a few inputs."""

    inputs: Ints
    kernel: KernelColumns
    projection: Floats

    def __call__(self, z: Floats, actions: Ints) -> Floats:
        """Shape (n, B, m)."""
        columns = self.kernel(z[:, self.inputs], actions)
        features = columns.reshape(-1, columns.shape[2]) @ self.projection
        return features.reshape(*actions.shape, self.projection.shape[1])


@storable
@dataclass(frozen=True)
class KernelSum:
    """The prior: p rank-one kernels."""

    centre: Floats
    scale: Floats
    directions: Floats
    """Shape (d, J): learned inputs, as weighted sums of the standardised ones."""
    terms: Terms
    action_table: Floats
    remainder: Remainder | None
    families: Ints
    weights: Floats
    n_joint: int = 0
    """How many joint features follow the d inputs, each with a column for every action."""

    def inputs(self, x: Floats) -> Floats:
        """The standardised inputs, and then the learned ones."""
        z = (x[:, : len(self.centre)] - self.centre) / self.scale
        return np.hstack([z, z @ self.directions])

    def joint_features(self, x: Floats, actions: Ints) -> Floats:
        """Shape (n, B, n_joint)."""
        first_columns = len(self.centre) + len(self.action_table) * np.arange(self.n_joint)
        return x[np.arange(len(x))[:, None, None], actions[:, :, None] + first_columns]

    def features(self, x: Floats, actions: Ints) -> Floats:
        """Shape (p, n), for one action in each row."""
        z = self.inputs(x)
        terms = self.terms.history_part(z).T
        with_action = np.flatnonzero(self.terms.action)
        terms[with_action] *= self.action_table.T[:, actions][self.terms.action[with_action]]
        parts = [self.joint_features(x, actions[:, None])[:, 0].T, terms]
        if self.remainder is not None:
            parts.append(self.remainder(z, actions[:, None])[:, 0].T)
        return np.vstack(parts)


@storable
@dataclass(frozen=True)
class AdditiveGP:
    """The posterior. `actions` is always (n, B): B candidates for each row."""

    kernel: KernelSum
    offset: float
    coefficients: Floats
    covariance: Floats | None
    """Of the coefficients, over the noise's variance. Kept only where Gamma needs it."""
    noise: float
    """Its standard deviation."""
    n_parameters: float
    state_effects: StateEffects | None = None
    uses_history: bool = True
    """Whether the evidence kept any earlier state or action."""

    def mean(self, x: Floats, actions: Ints) -> Floats:
        kernel = self.kernel
        z = kernel.inputs(x)
        of_joint, of_terms, of_remainder = np.split(
            self.coefficients, np.cumsum([kernel.n_joint, len(kernel.terms.action)])
        )
        by_action = kernel.terms.history_part(z) @ (kernel.action_table[:, kernel.terms.action] * of_terms).T
        if self.state_effects is not None:
            by_action += self.state_effects.mean[self.state_effects.states(x)]
        mean = np.take_along_axis(by_action, actions, axis=1)
        if kernel.n_joint:
            mean += kernel.joint_features(x, actions) @ of_joint
        if (remainder := kernel.remainder) is not None:
            mean += remainder.kernel(z[:, remainder.inputs], actions) @ (remainder.projection @ of_remainder)
        return mean + np.float32(self.offset)

    def uncertainty(self, x: Floats, actions: Ints) -> Floats:
        """The posterior standard deviation of the mean, over the noise's: sqrt(f' covariance f)."""
        assert self.covariance is not None
        variance = _quadratic_form(self.kernel, self.covariance, x, actions)
        if self.state_effects is not None:
            variance += self.state_effects.variance[self.state_effects.states(x)[:, None], actions]
        return np.sqrt(variance.clip(0))


def _quadratic_form(kernel: KernelSum, covariance: Floats, x: Floats, actions: Ints) -> Floats:
    """f' covariance f, shape (n, B), without building f for every action.

    Most features are a function of the history times a column g_r of the action table. In groups of one column, with
    H_r the history's parts, and with l the other, loose features:

        f' C f = sum over r, s of g_r g_s (H_r' C_rs H_s) + 2 sum over r of g_r (H_r' C_rl) l + l' C_ll l

    What stands in brackets is the same for all actions.
    """
    terms = kernel.terms
    action_alone = (terms.inputs < 0).all(axis=1) & (terms.action > 0)
    columns = np.unique(terms.action[~action_alone])
    groups = [np.flatnonzero((terms.action == column) & ~action_alone) for column in columns]
    grouped = np.concatenate(groups)
    loose = np.setdiff1d(np.arange(len(covariance)), grouped + kernel.n_joint)
    order = np.append(grouped + kernel.n_joint, loose)
    covariance = covariance[np.ix_(order, order)]
    spans = list(pairwise(np.cumsum([0, *map(len, groups)])))
    n_grouped = len(grouped)

    z = kernel.inputs(x)
    history_parts = terms.history_part(z).T[grouped]
    variance = np.empty(actions.shape, dtype=np.float32)
    step = max(1, _CHUNK // (len(order) * min(len(columns), 4)))
    for first_row in range(0, len(x), step):
        rows = slice(first_row, first_row + step)
        history = history_parts[:, rows]
        between_groups = np.zeros((len(columns), len(columns), history.shape[1]), dtype=np.float32)
        with_loose = []
        for r, (start, stop) in enumerate(spans):
            times_group = covariance[start:, start:stop] @ history[start:stop]
            for s, (later_start, later_stop) in enumerate(spans[r:], r):
                block = times_group[later_start - start : later_stop - start]
                between_groups[r, s] = np.einsum("pn,pn->n", block, history[later_start:later_stop]) * (1 + (s > r))
            with_loose.append(2 * times_group[n_grouped - start :])

        doses = kernel.action_table[:, columns][actions[rows]]
        parts = [kernel.joint_features(x[rows], actions[rows])]
        parts.append(kernel.action_table[:, terms.action[action_alone]][actions[rows]])
        if kernel.remainder is not None:
            parts.append(kernel.remainder(z[rows], actions[rows]))
        features = np.concatenate(parts, axis=2)
        flat = features.reshape(actions[rows].size, len(loose))
        times_loose = (flat @ covariance[n_grouped:, n_grouped:]).reshape(features.shape)
        times_loose += doses @ np.ascontiguousarray(np.transpose(with_loose, (2, 0, 1)))
        variance[rows] = np.einsum("nbm,nbm->nb", times_loose, features)
        variance[rows] += np.einsum("nbr,nbr->nb", doses @ np.ascontiguousarray(between_groups.T), doses)
    return variance
