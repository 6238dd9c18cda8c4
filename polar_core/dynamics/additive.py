"""A Gaussian process with one output, whose kernel is a weighted sum of simple ones.

    k = lines + lines x doses + curves and products that the evidence admits + a smooth remainder + equal states

All but the last have finite rank, so the posterior is exact and needs no more than the Gram matrix of their features.
"""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Floats, Ints
from polar_core.dynamics.gp import KernelColumns
from polar_core.dynamics.repeats import StateEffects
from polar_core.storage import storable
from polar_core.terms import Terms

_CHUNK = 1 << 19  # floats at a time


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
        return (columns.reshape(-1, columns.shape[2]) @ self.projection).reshape(
            *actions.shape, self.projection.shape[1]
        )


@storable
@dataclass(frozen=True)
class KernelSum:
    """The prior: p rank-one kernels, which are the terms and then the remainder's features."""

    centre: Floats
    scale: Floats
    directions: Floats
    """Shape (d, J): learned inputs, as weighted sums of the standardised ones."""
    terms: Terms
    action_table: Floats
    remainder: Remainder | None
    families: Ints
    weights: Floats

    def inputs(self, x: Floats) -> Floats:
        z = (x - self.centre) / self.scale
        return np.hstack([z, z @ self.directions])

    def features(self, x: Floats, actions: Ints) -> Floats:
        """Shape (p, n), for one action in each row."""
        z = self.inputs(x)
        features, acts = self.terms.history_part(z).T, np.flatnonzero(self.terms.action)
        features[acts] *= self.action_table.T[:, actions][self.terms.action[acts]]
        return (
            features if self.remainder is None else np.vstack([features, self.remainder(z, actions[:, None])[:, 0].T])
        )


@storable
@dataclass(frozen=True)
class AdditiveGP:
    """The posterior. `actions` is always (n, B): B candidates for each row."""

    kernel: KernelSum
    offset: float
    coefficients: Floats
    covariance: Floats | None
    """Of the coefficients, over the noise's variance. Kept only where Gamma is taken from this output."""
    noise: float
    """Its standard deviation."""
    n_parameters: float
    state_effects: StateEffects | None = None

    def mean(self, x: Floats, actions: Ints) -> Floats:
        kernel, z = self.kernel, self.kernel.inputs(x)
        of_terms, of_remainder = np.split(self.coefficients, [len(kernel.terms.action)])
        by_action = kernel.terms.history_part(z) @ (kernel.action_table[:, kernel.terms.action] * of_terms).T
        if self.state_effects is not None:
            by_action += self.state_effects.mean[self.state_effects.states(x)]
        mean = np.take_along_axis(by_action, actions, axis=1)
        if kernel.remainder is not None:
            remainder = kernel.remainder
            mean += remainder.kernel(z[:, remainder.inputs], actions) @ (remainder.projection @ of_remainder)
        return mean + np.float32(self.offset)

    def uncertainty(self, x: Floats, actions: Ints) -> Floats:
        """The posterior standard deviation of the mean, over the noise's."""
        assert self.covariance is not None
        kernel, z = self.kernel, self.kernel.inputs(x)
        terms, n_terms = kernel.terms, len(kernel.terms.action)
        # Terms of the history are summed first, in groups with the same function of the action. Few products are then
        # left for each action: those of the groups, and of the loose features, which are not in any.
        of_action = (terms.inputs < 0).all(axis=1) & (terms.action > 0)
        used = np.unique(terms.action[~of_action])
        groups = [np.flatnonzero((terms.action == column) & ~of_action) for column in used]
        order = np.concatenate([*groups, np.flatnonzero(of_action), np.arange(n_terms, len(self.covariance))])
        covariance, edges = self.covariance[np.ix_(order, order)], np.cumsum([0, *map(len, groups)])
        parts, loose = list(map(slice, edges, edges[1:])), slice(edges[-1], None)
        history, table = terms.history_part(z).T[order[: edges[-1]]], kernel.action_table
        variance, step = np.empty(actions.shape, np.float32), max(1, _CHUNK // (len(order) * len(used)))
        for rows in (slice(start, start + step) for start in range(0, len(x), step)):
            own, doses = history[:, rows], table[:, used][actions[rows]]
            forms, links = np.zeros((len(used), len(used), len(doses)), np.float32), []
            for r, part in enumerate(parts):
                product = covariance[part.start :, part] @ own[part]
                for s, later in enumerate(parts[r:], r):
                    block = product[later.start - part.start : later.stop - part.start]
                    forms[r, s] = np.einsum("pn,pn->n", block, own[later]) * (1 + (s > r))
                links.append(2 * product[loose.start - part.start :])
            features = table[:, terms.action[of_action]][actions[rows]]
            if kernel.remainder is not None:
                features = np.concatenate([features, kernel.remainder(z[rows], actions[rows])], axis=2)
            flat = features.reshape(actions[rows].size, features.shape[2])
            product = (flat @ covariance[loose, loose]).reshape(features.shape)
            product += doses @ np.ascontiguousarray(np.transpose(links, (2, 0, 1)))
            variance[rows] = np.einsum("nbm,nbm->nb", product, features)
            variance[rows] += np.einsum("nbr,nbr->nb", doses @ np.ascontiguousarray(forms.T), doses)
        if self.state_effects is not None:
            variance += self.state_effects.variance[self.state_effects.states(x)[:, None], actions]
        return np.sqrt(variance.clip(0))
