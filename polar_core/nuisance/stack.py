"""A cross-fitted stack of regressions, which sums up all that a history says of one target in a single score.

Each member fits the residuals of those before it:

    1. a ridge regression on the inputs
    2. ridge regressions on curves of every input
    3. the products of two or three inputs that stand out
    4. all products of two inputs at once
    5. a kernel regression on the few inputs that matter most
    6. boosted trees

The first two catch many weak causes, and the others causes that act together. The score is the sum of the members, with
weights of at least 0 that the held-out rows set. `stack_members.py` has the members.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from polar_core.data import Bools, Floats, Ints, patient_folds
from polar_core.least_squares import RidgeFactor, gram_matrix
from polar_core.nuisance.stack_members import JointMembers, curved_bases, standardised
from polar_core.nuisance.tuned_ridge import TunedRidge

_MIN_ROWS = 200
"""With fewer, only the first member is fitted."""
_MAX_MEMBERS = 7
SMALL_PARTS = 5
"""A small model learns from one of so many parts of the patients, where a full one learns from four."""
_ROWS_FOR_TWO_SMALL = 10_000
"""From here on two small stacks are steady enough, which limits cost. Below it every part gets one."""


class Score(NamedTuple):
    """Predictions of a target in its own standard deviations."""

    held_out: Floats
    """Each by a stack that was not fitted to its row."""
    full: Floats
    """The same, but with the mean of the folds' linear members. A later regression that also has the inputs could
    otherwise recover the differences between the folds, and with them each row's own target."""
    by_draw: Floats
    """Shape (n, repeats): as `full`, from each draw of the folds alone."""
    small: Floats
    """As one draw, by stacks with a quarter as many patients. It shows whether more data still change the answer."""


class _Fold(NamedTuple):
    train: Ints
    scored: Ints
    ridges: list[TunedRidge]


class Stack:
    """Serves any number of targets.

    Args:
        x: Shape (n, d): the inputs, in [0, 1].
        folds: Shape (repeats, n): one or more draws of the folds. Their predictions are averaged.
        groups: Shape (n,): the independent unit of each row.
        known: Shape (n,): the rows to learn from.
        lean: Save time and memory, where there are many rows to score: no short waves, and two small stacks.
    """

    def __init__(self, x: Floats, folds: Ints, groups: Ints, known: Bools, *, lean: bool = False) -> None:
        self.known = known
        self.inputs = standardised(x[:, np.ptp(x, axis=0) > 0])
        n_known = int(known.sum())
        self.flexible = n_known >= _MIN_ROWS and self.inputs.shape[1] > 0
        bases = [self.inputs]
        if self.flexible:
            bases += curved_bases(self.inputs, n_known, fine=not lean)

        self.draws = [self._folds([(draw != fold, draw == fold) for fold in np.unique(draw)], bases) for draw in folds]

        n_small = 2 if lean or n_known >= _ROWS_FOR_TWO_SMALL else SMALL_PARTS
        parts = patient_folds(groups, SMALL_PARTS, np.random.default_rng(int(folds[0] @ np.arange(len(groups)))))
        scored_by = (parts + 1) % n_small
        self.small = self._folds([(parts == part, scored_by == part) for part in range(n_small)], bases[:2])

    def _folds(self, divisions: list[tuple[Bools, Bools]], bases: list[Floats]) -> list[_Fold]:
        """From the rows to learn from and those to score. A fold with nothing to learn from predicts 0."""
        folds = []
        for train, scored in divisions:
            rows = np.flatnonzero(train & self.known)
            if len(rows) >= 3 and self.inputs.shape[1]:
                ridges = [TunedRidge(basis, rows) for basis in bases if basis.shape[1]]
                folds.append(_Fold(rows, np.flatnonzero(scored), ridges))
        return folds

    def score(self, target: Floats) -> Score:
        """`target` (n,) may hold anything where it is not known."""
        values = target[self.known]
        if not len(values) or np.ptp(values) <= 1e-9 * np.abs(values).max():
            zeros = np.zeros((len(target), len(self.draws)), dtype=np.float32)
            return Score(zeros[:, 0], zeros[:, 0], zeros, zeros[:, 0])
        target = np.where(self.known, (target - values.mean()) / values.std(), 0).astype(np.float32)
        held_out, full = np.stack([self._blend(folds, target) for folds in self.draws], axis=1)
        _, small = self._blend(self.small, target)
        return Score(held_out.mean(axis=0), full.mean(axis=0), full.T, small)

    def _blend(self, folds: list[_Fold], target: Floats) -> tuple[Floats, Floats]:
        """The `held_out` and the `full` score of one draw of the folds."""
        members = np.zeros((len(target), _MAX_MEMBERS), dtype=np.float32)
        mean_linear = np.zeros_like(target)
        joint = JointMembers()
        for fold in folds:
            fits = []
            residuals = target - target[fold.train].mean()
            for ridge in fold.ridges:
                fits.append(ridge.predict(residuals))
                residuals = residuals - fits[-1]
            mean_linear += fits[0] / len(folds)

            # The other members are dear, so they see only the rows that this fold needs: those to learn from first.
            rows = np.concatenate([fold.train, fold.scored])
            n_train = len(fold.train)
            fits = [fit[rows] for fit in fits]
            if self.flexible:
                checks = n_train + np.flatnonzero(self.known[fold.scored])
                fits += joint.fit(self.inputs[rows], target[rows], residuals[rows], fits, n_train, checks)
            members[fold.scored, : len(fits)] = np.column_stack(fits)[n_train:]

        weights = _nonnegative_weights(members[self.known], target[self.known])
        return members @ weights, members[:, 1:] @ weights[1:] + mean_linear * weights[0]


def _nonnegative_weights(members: Floats, target: Floats) -> Floats:
    """By least squares, reduced to the size of the Gram matrix. The slight penalty serves members that are all 0."""
    factor = RidgeFactor(gram_matrix(members, precise=True), 1e-3)
    moments = members.T.astype(np.float64) @ target
    return nnls(factor.root.T, factor.whitening.T @ moments)[0].astype(np.float32)
