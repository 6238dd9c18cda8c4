"""The ridge regressions that the baselines share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polar_core.baselines.bases import action_basis
from polar_core.data import Floats, Ints
from polar_core.least_squares import RidgeFactor, gram_matrix, rounding_floor

EVIDENCE_STEPS = 6
"""Limits cost. The penalties of the blocks that matter have settled by then."""
FIRST_PENALTY = 10.0
"""Where those steps start: a prior worth some 200 rows, for a feature with the usual variance of 0.05."""
MAX_COLUMNS = 1100
"""Limits cost, which grows with the cube of a regression's width. Optional products with the action stop here."""
_FEW_ROWS = 1000
"""Below this, it is quicker to write the design out than to sum a Gram matrix for each action."""


def ridge_with_constant(features: Floats, targets: Floats, penalty: float, weights: Floats | None = None) -> Floats:
    """Coefficients in float32. The first feature is the constant, and is all but unpenalised."""
    gram = gram_matrix(features, weights)
    penalties = np.full(len(gram), penalty)
    penalties[0] = 0
    weighted = features if weights is None else features * weights[:, None]
    return RidgeFactor(gram, penalties + rounding_floor(gram)).solve(weighted.T @ targets).astype(np.float32)


class LinearQ(NamedTuple):
    """Q(h, a) = features(h) @ (shared + blips[:, a])."""

    shared: Floats
    """Shape (features,): what does not depend on the action."""
    blips: Floats
    """Shape (features, A): the effect of each action."""


def fit_linear_q(
    features: Floats,
    actions: Ints,
    coordinates: Floats,
    target: Floats,
    weights: Floats | None,
    *,
    modifiers: Sequence[slice],
    adjusters: Sequence[slice] = (),
) -> LinearQ:
    """Regress on the action, on groups of features, and on their products with the action's contrasts.

    The first feature is the constant. The groups of `modifiers` may change an action's effect: the first always, and
    the others while the regression stays within `MAX_COLUMNS`. The groups of `adjusters` have main effects alone.
    """
    n_actions = len(coordinates)
    contrasts = action_basis(coordinates)
    constant = slice(0, 1)
    any_action = np.ones((n_actions, 1), np.float32)
    main_effects = [Block(group, any_action) for group in (*modifiers, *adjusters)]
    action_effects = [Block(constant, np.eye(n_actions, dtype=np.float32)), Block(constant, contrasts)]
    for place, group in enumerate(modifiers):
        products = Block(group, contrasts)
        if place == 0 or sum(block.width for block in (*main_effects, *action_effects, products)) <= MAX_COLUMNS:
            action_effects.append(products)
    intercept, coefficients = block_ridge(features, actions, main_effects + action_effects, target, weights)

    shared = np.zeros(features.shape[1], np.float32)
    shared[0] = intercept
    for block, slopes in zip(main_effects, coefficients, strict=False):
        shared[block.columns] = slopes[0]
    blips = np.zeros((features.shape[1], n_actions), np.float32)
    for block, slopes in zip(action_effects, coefficients[len(main_effects) :], strict=True):
        blips[block.columns] += (block.table @ slopes).T
    return LinearQ(shared, blips)


class Block(NamedTuple):
    """Some `columns` of the features, each times each column of a `table` that has a row for each action."""

    columns: slice
    table: Floats

    @property
    def shape(self) -> tuple[int, int]:
        """Of its coefficients: the table's columns by the features'."""
        return self.table.shape[1], self.columns.stop - self.columns.start

    @property
    def width(self) -> int:
        return self.shape[0] * self.shape[1]


def block_ridge(
    features: Floats, actions: Ints, blocks: Sequence[Block], target: Floats, weights: Floats | None = None
) -> tuple[float, list[Floats]]:
    """The intercept and each block's coefficients, with a penalty for each block that the evidence chooses.

    The first feature is the constant. Blocks that explain nothing fade out, so that one model suits 50 rows and 20,000.
    """
    if not len(target):
        return 0.0, [np.zeros(block.shape) for block in blocks]
    # Weights are scaled to sum to Kish's effective number of rows.
    weights = np.ones(len(target)) if weights is None else weights * weights.sum() / (weights**2).sum()
    n_effective = weights.sum()
    target_mean = float(weights @ target / n_effective)
    rows = np.column_stack([features, target - target_mean]).astype(np.float32)
    rows *= np.sqrt(weights, dtype=np.float32)[:, None]

    # With the constant first and the target last, one Gram matrix holds all the moments.
    any_action = np.ones((len(blocks[0].table), 1), np.float32)
    constant = Block(slice(0, 1), any_action)
    response = Block(slice(features.shape[1], rows.shape[1]), any_action)
    moments, spans = _gram_of_blocks(rows, actions, [constant, *blocks, response])
    spans = spans[1:-1]
    widths = [block.width if span is None else span.shape[1] for block, span in zip(blocks, spans, strict=True)]
    means = moments[0, 1:-1] / n_effective

    coefficients: Floats = np.zeros(sum(widths))
    if np.ptp(target) > 0:
        coefficients = _maximise_evidence(
            gram=moments[1:-1, 1:-1] - n_effective * np.outer(means, means),
            moment=moments[1:-1, -1],
            total_squares=moments[-1, -1],
            widths=widths,
            n_rows=n_effective,
            least_penalty=rounding_floor(moments[:-1, :-1]),
        )
    by_block: list[Floats] = []
    for block, span, part in zip(blocks, spans, np.split(coefficients, np.cumsum(widths)[:-1]), strict=True):
        by_block.append((part if span is None else span @ part).reshape(block.shape))
    return target_mean - float(means @ coefficients), by_block


def _maximise_evidence(
    gram: Floats, moment: Floats, total_squares: float, widths: list[int], n_rows: float, least_penalty: float
) -> Floats:
    """The coefficients after MacKay's updates of the penalties, for centred columns.

    A block with coefficients w gets the penalty (noise variance) * (its effective number of parameters) / |w|^2.
    """
    n_blocks = len(widths)
    block_of = np.repeat(np.arange(n_blocks), widths)
    penalties = np.full(n_blocks, FIRST_PENALTY + least_penalty)
    for _ in range(EVIDENCE_STEPS - 1):
        factor = RidgeFactor(gram, penalties[block_of])
        coefficients = factor.solve(moment)
        n_parameters = np.bincount(block_of, factor.effective_parameters(), n_blocks).clip(1e-9)
        explained_squares = float(coefficients @ (moment + factor.penalty * coefficients))
        residual_squares = max(total_squares - explained_squares, 1e-6 * total_squares)
        noise_variance = residual_squares / max(n_rows - 1 - n_parameters.sum(), 1.0)
        squared_lengths = np.bincount(block_of, coefficients**2, n_blocks).clip(1e-30)
        penalties = np.clip(noise_variance * n_parameters / squared_lengths, least_penalty, 1e3 * n_rows)
    return RidgeFactor(gram, penalties[block_of]).solve(moment)


def _gram_of_blocks(rows: Floats, actions: Ints, blocks: Sequence[Block]) -> tuple[Floats, list[Floats | None]]:
    """The Gram matrix of all blocks side by side, and for each block the basis that it was reduced to, if any."""
    if len(rows) < _FEW_ROWS:
        return _gram_of_design(rows, actions, blocks)
    # Within one action the blocks are multiples of the features, whose Gram matrix is far smaller.
    n_actions = len(blocks[0].table)
    by_action = np.array([gram_matrix(rows[actions == action]) for action in range(n_actions)], np.float32)

    def cross_moments(first: Block, second: Block) -> Floats:
        table_products = first.table[:, :, None] * second.table[:, None]
        summed = np.tensordot(table_products, by_action[:, first.columns, second.columns], (0, 0))
        return summed.swapaxes(1, 2).reshape(first.width, second.width)

    gram = np.block([[cross_moments(first, second) for second in blocks] for first in blocks])
    return gram.astype(np.float64), [None] * len(blocks)


def _gram_of_design(rows: Floats, actions: Ints, blocks: Sequence[Block]) -> tuple[Floats, list[Floats | None]]:
    parts = []
    spans: list[Floats | None] = []
    for columns, table in blocks:
        design = (table[actions][:, :, None] * rows[:, None, columns]).reshape(len(rows), -1)
        # A wide block's coefficients lie in the span of its rows, so a basis of that span gives the same fit sooner.
        span = np.linalg.qr(design.T)[0] if design.shape[1] > len(rows) else None
        parts.append(design if span is None else design @ span)
        spans.append(span)
    return gram_matrix(np.hstack(parts)), spans
