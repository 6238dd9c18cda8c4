"""Fitting the additive GP: its kernel from a sample of rows, and then its posterior from all."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from polar_core.data import Bools, Floats, Ints
from polar_core.dynamics.additive import AdditiveGP, KernelSum, Remainder
from polar_core.dynamics.evidence import FIXED, Moments, Posterior, posterior, tune
from polar_core.dynamics.gp import inducing_features
from polar_core.dynamics.gp_kernel import learn_kernel
from polar_core.dynamics.kernel_search import ONE, ActionColumns, KernelSearch, Term, admit, as_terms
from polar_core.dynamics.repeats import RepeatedStates, fit_state_effects
from polar_core.features import Layout, unit_doses
from polar_core.settings import GPSettings
from polar_core.terms import LINE, input_columns

_SEARCH_ROWS = 25_000
_ROUNDS = 3
_IDLE = 0.1
_FEW = 3
_MAX_TERMS = 800
_MIN_ROWS = 20
_REMAINDER_INPUTS = 4
_ROWS_PER_POINT = 25
_CONTROLS_PER_EVENT, _MIN_CONTROLS = 6, 4000
_MIN_SCALE = 0.05
_MIN_PRECISION = 0.02


class Rows(NamedTuple):
    """What a regression is fitted to, apart from its target."""

    x: Floats
    actions: Ints
    coordinates: Floats
    layout: Layout

    def take(self, rows: Ints) -> "Rows":
        return self._replace(x=self.x[rows], actions=self.actions[rows])


class _Model:
    """Features (p, n) with their posterior. For a 0/1 target it is Laplace's approximation, on the log-odds."""

    def __init__(self, features: Floats, y: Floats, families: Ints, weights: Floats, *, binary: bool) -> None:
        self.features, self.y, self.families, self.binary = features, y, families, binary
        self.offset = float(logit((y.sum() + 0.5) / (len(y) + 1))) if binary else float(y.sum() / max(len(y), 1))
        self.root_precisions, self.target = np.ones(len(y), dtype=np.float32), y - self.offset
        self.fit = Posterior(np.zeros(len(weights)), np.eye(0), 1.0, weights)
        if not binary:
            self.moments = Moments.of(features, self.target)

    def fitted(self) -> Floats:
        return self.fit.mean.astype(np.float32) @ self.features

    def residuals(self) -> Floats:
        return self.target - self.fitted()

    def improve(self, sweeps: int) -> None:
        for _ in range(3 if self.binary else 1):
            if self.binary:
                chance = expit(self.offset + (fitted := self.fitted()))
                precisions = np.maximum(chance * (1 - chance), _MIN_PRECISION)
                self.root_precisions, self.target = np.sqrt(precisions), fitted + (self.y - chance) / precisions
                self.moments = Moments.of(self.features * self.root_precisions, self.target * self.root_precisions)
            own, noise = (sweeps // 3 + 1, 1.0) if self.binary else (sweeps, None)
            self.fit = tune(self.moments, self.families, self.fit.weights, sweeps=own, noise=noise)

    def products(self, candidates: Floats) -> tuple[Floats, Moments]:
        """The candidates' products with the present features, and their own moments."""
        if not self.binary:
            return self.features @ candidates.T, Moments.of(candidates, self.target)
        weighted = candidates * self.root_precisions
        return self.features @ (weighted * self.root_precisions).T, Moments.of(
            weighted, self.target * self.root_precisions
        )

    def add(self, features: Floats, cross: Floats, own: Moments, families: Ints, weights: Floats) -> None:
        gram = np.block([[self.moments.gram, cross], [cross.T, own.gram]])
        self.moments = self.moments._replace(gram=gram, matches=np.append(self.moments.matches, own.matches))
        self.features = np.vstack([self.features, features])
        self.families = np.append(self.families, self.families.max() + 1 + families)
        self.fit = self.fit._replace(
            mean=np.append(self.fit.mean, 0 * weights), weights=np.append(self.fit.weights, weights)
        )
        self.improve(4)

    def prune(self, terms: list[Term], dispensable: Bools) -> None:
        """Drop the `dispensable` terms whose weights are too small to let the data move them."""
        kept = ~dispensable | (self.fit.freedom > _IDLE)
        terms[:] = compress(terms, kept)
        self.features, self.families = self.features[kept], self.families[kept]
        self.moments = self.moments._replace(
            gram=self.moments.gram[np.ix_(kept, kept)], matches=self.moments.matches[kept]
        )
        self.fit = posterior(self.moments, self.fit.weights[kept], 1.0 if self.binary else None)


def fit_additive(
    rows: Rows,
    y: Floats,
    settings: GPSettings,
    rng: np.random.Generator,
    *,
    binary: bool = False,
    with_gamma: bool = False,
    search_rows: int = _SEARCH_ROWS,
    like: AdditiveGP | None = None,
) -> AdditiveGP:
    """The GP of `y`, or of its log-odds if it is `binary`. `like` lends its kernels, whose weights are learned anew."""
    shift = 0.0
    if binary and (n_controls := max(_CONTROLS_PER_EVENT * int(y.sum()), _MIN_CONTROLS)) < (y == 0).sum():
        # Beside rare events most other rows say little, and leaving some out only shifts the log-odds.
        shift = float(np.log(n_controls / (y == 0).sum()))
        kept = np.append(np.flatnonzero(y), rng.choice(np.flatnonzero(y == 0), n_controls, replace=False))
        rows, y = rows.take(kept), y[kept]
    order = rng.permutation(len(y))
    rows, y = rows.take(order), y[order].astype(np.float64)
    if like is None:
        kernel, model = _learn_kernel(
            rows.take(np.arange(min(len(y), search_rows))), y[:search_rows], settings, rng, binary
        )
    else:
        kernel = like.kernel
    if like is not None or len(y) > search_rows:
        model = _Model(kernel.features(rows.x, rows.actions), y, kernel.families, kernel.weights, binary=binary)
        model.improve(4)
    fit, effects = model.fit, None
    if states := RepeatedStates.find(rows.x[:, rows.layout.states[0]]):
        precisions = np.square(model.root_precisions)
        effects = fit_state_effects(
            states, rows.x, rows.actions, len(rows.coordinates), model.residuals(), precisions, fit.noise
        )
    covariance = None
    if with_gamma:
        root = posterior(model.moments, np.maximum(fit.weights, _least_weights(kernel))).root
        covariance = (root.T @ root).astype(np.float32)
    n_parameters = float(fit.freedom.sum())
    kernel, coefficients = replace(kernel, weights=fit.weights), fit.mean.astype(np.float32)
    return AdditiveGP(kernel, model.offset + shift, coefficients, covariance, fit.noise**0.5, n_parameters, effects)


def _least_weights(kernel: KernelSum) -> Floats:
    """Gamma's prior lets each family explain as much as the noise: absent data cannot rule an effect out."""
    return 1 / np.bincount(kernel.families)[kernel.families]


def _learn_kernel(
    rows: Rows, y: Floats, settings: GPSettings, rng: np.random.Generator, binary: bool
) -> tuple[KernelSum, _Model]:
    actions, n = ActionColumns.of(rows.coordinates, rows.actions), max(len(y), 1)
    centre = (rows.x.sum(axis=0, dtype=np.float64) / n).astype(np.float32)
    z = rows.x - centre
    scale = np.maximum(np.sqrt(np.einsum("ij,ij->j", z, z) / n), _MIN_SCALE)
    z /= scale
    directions = _directions(z, rows.layout, actions.table[:, list(actions.doses)[:4]][rows.actions], y * (not binary))
    z = np.hstack([z, z @ directions])
    search = KernelSearch(input_columns(z), rows.layout, actions, rows.actions, y) if len(y) > 1 else None
    start = search.start() if search else [[(ONE, ONE, column)] for column in range(actions.table.shape[1])]
    terms = [term for family in start for term in family]
    families = np.repeat(np.arange(len(start)), [len(family) for family in start])
    sizes = np.bincount(families)[families]
    weights = np.where(families == FIXED, 100.0, 1 / sizes)
    # A few kernels cannot learn their prior from each other, and leaving them wide costs little.
    families = np.unique(np.where(sizes <= _FEW, FIXED, families), return_inverse=True)[1]
    kernel = KernelSum(centre, scale, directions, as_terms(terms), actions.table, None, families, weights)
    features = search.evaluate(terms) if search else kernel.features(rows.x, rows.actions)
    model, remainder = _Model(features, y, families, weights, binary=binary), None
    model.improve(6)
    if search and len(y) >= _MIN_ROWS and np.ptp(y) > 0:
        older = {j for slot in rows.layout.states[1:] for j in slot}
        for turn in range(_ROUNDS):
            model.prune(terms, (model.families > families.max()) | [term[0][0] in older for term in terms])
            if len(terms) > _MAX_TERMS or (not _grow(search, model, terms, pairs=turn < 2) and turn):
                break
        remainder = _add_remainder(search, model, terms, z, rows, settings, rng)
    return replace(
        kernel, terms=as_terms(terms), remainder=remainder, families=model.families, weights=model.fit.weights
    ), model


def _directions(z: Floats, layout: Layout, doses: Floats, y: Floats) -> Floats:
    """Ridge predictions of each dose and of `y`, with unit variance.

    With the usual dose as an input of its own, shrinking the other inputs does not leave their effect to the dose
    (Hahn et al., 2020). Both also bear on who benefits more often than any one feature does.
    """
    used = [*layout.states[0], *layout.doses]
    inputs, targets = z[:, used], np.column_stack([doses, y - y.sum() / max(len(y), 1)]).astype(np.float32)
    gram = (inputs.T @ inputs).astype(np.float64)
    slopes = np.linalg.solve(gram + (2 * len(used) + 0.01 * len(y) + 1) * np.eye(len(used)), inputs.T @ targets)
    directions = np.zeros((z.shape[1], targets.shape[1]), dtype=np.float32)
    spread = np.sqrt(np.einsum("ij,ij->j", slopes, gram @ slopes).clip(0) / max(len(y), 1))
    directions[used] = slopes / np.where(spread > 0, spread, np.inf) * (len(used) > 4)
    return directions


def _grow(search: KernelSearch, model: _Model, terms: list[Term], *, pairs: bool) -> bool:
    """Add to `model` and `terms` the blocks that the evidence admits, if there are any."""
    fit, deviation = model.fit, model.fit.noise**0.5
    residuals = (model.residuals() * model.root_precisions / deviation).astype(np.float32)
    blocks = search.shortlist(terms, fit, residuals, model.root_precisions, pairs=pairs)
    if model.binary:  # the scores of rare events have heavier tails than normal ones
        blocks = [block._replace(price=1.5 * block.price + 2) for block in blocks]
    place = {term: i for i, term in enumerate(dict.fromkeys(term for block in blocks for term in block.terms))}
    if not place:
        return False
    candidates, places = search.evaluate(list(place)), [np.array([place[t] for t in block.terms]) for block in blocks]
    cross, own = model.products(candidates)
    explained = fit.root @ cross
    information = own.gram - explained.T @ explained + np.diag(1e-4 * np.diag(own.gram))
    admitted = list(admit(blocks, places, information, (own.matches - fit.mean @ cross) / deviation))
    if not admitted:
        return False
    new = np.concatenate([places[index] for index, _ in admitted])
    terms += [term for index, _ in admitted for term in blocks[index].terms]
    own = own._replace(gram=own.gram[np.ix_(new, new)], matches=own.matches[new])
    families = np.repeat(np.arange(len(admitted)), [len(weights) for _, weights in admitted])
    model.add(candidates[new], cross[:, new], own, families, np.concatenate([weights for _, weights in admitted]))
    return True


def _add_remainder(
    search: KernelSearch,
    model: _Model,
    terms: list[Term],
    z: Floats,
    rows: Rows,
    settings: GPSettings,
    rng: np.random.Generator,
) -> Remainder | None:
    """Where an action's effect bends with some inputs, GPyTorch learns a stationary kernel on those and the action."""
    modifiers = dict.fromkeys(j for j, _ in search.modifiers(terms, model.fit) if j < rows.layout.width)
    inputs = list(modifiers)[:_REMAINDER_INPUTS]
    bent = np.array([bool(c) and a[0] in inputs and (a[2] != LINE or b != ONE) for a, b, c in terms])
    n_points = min(settings.inducing_points, len(z) // _ROWS_PER_POINT)
    if model.binary or not bent.any() or n_points < 4:
        return None
    target = model.residuals() + model.fit.mean[bent].astype(np.float32) @ model.features[bent]
    table = 3 * unit_doses(rows.coordinates)
    points = np.hstack([z[:, inputs], table[rows.actions]])
    settings = settings.model_copy(update={"inducing_points": n_points})
    kernel = learn_kernel(points, (target - target.mean())[:, None], np.ones(1), len(inputs), settings, 0, rng)
    columns, projection = inducing_features(kernel, np.zeros(len(inputs)), table, settings.kernel, np.float32)
    features = Remainder(np.array(inputs), columns, projection.astype(np.float32))(z, rows.actions[:, None])[:, 0].T
    # On their principal axes, each feature can have a weight of its own.
    axes = np.linalg.eigh(features @ features.T)[1]
    features = axes.T @ features
    model.add(features, *model.products(features), np.zeros(len(axes), dtype=int), np.full(len(axes), 0.1))
    model.improve(3)
    return Remainder(np.array(inputs), columns, (projection @ axes).astype(np.float32))
