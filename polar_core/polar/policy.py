"""POLAR's policy class: a softmax over splines of the history."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from polar_core.blinding import HiddenColumns, blinded_histories
from polar_core.data import Bools, Floats, Histories, Trajectories
from polar_core.features import HistoryPart, action_levels, history_matrix, softmax
from polar_core.nuisance.behaviour import BehaviourPolicy
from polar_core.nuisance.support import SupportModel
from polar_core.open_actions import narrowed
from polar_core.polar.sieve import ChosenBasis
from polar_core.polar.splines import spline_basis
from polar_core.settings import PolarSettings
from polar_core.storage import storable

__all__ = ["SoftmaxPolicy", "TooLargeError"]

MAX_BASIS_WIDTH = 12_000


class TooLargeError(ValueError):
    """The settings ask for more than fits in memory on these data."""


@storable
@dataclass(frozen=True)
class HistoryBasis:
    """The paper's Upsilon as additive B-splines, with past actions as features or as a block of columns each."""

    n_splines: int
    degree: int
    action_tables: tuple[Floats, ...]
    per_action_history: bool
    hidden: HiddenColumns | None = None
    """The columns of each state that it does not see."""

    @classmethod
    def for_data(cls, data: Trajectories, settings: PolarSettings) -> "HistoryBasis | None":
        """None where `settings` leave the basis to be chosen from the data."""
        if (settings.basis, settings.past_actions, settings.histories) == ("chosen", "one_hot", "training"):
            return None
        tables = tuple(
            action_levels(table) if settings.past_actions == "levels" else np.eye(len(table), dtype=np.float32)
            for table in data.action_coordinates
        )
        basis = cls(
            settings.n_splines, settings.spline_degree, tables, settings.past_actions == "columns", data.adjust_only
        )
        last = data.n_stages - 1
        width = (1 + settings.n_splines * sum(state.shape[1] for state in data.states[: last + 1])) * basis.blocks(last)
        if width > MAX_BASIS_WIDTH:
            cure = 'Set polar.past_actions = "one_hot"' if basis.per_action_history else "Lower polar.n_splines"
            raise TooLargeError(
                f"the last stage's policy would have {width:,} parameters per action, and the limit is "
                f"{MAX_BASIS_WIDTH:,}. {cure}, or use fewer features or stages."
            )
        return basis

    def blocks(self, stage: int) -> int:
        return math.prod(len(table) for table in self.action_tables[:stage]) if self.per_action_history else 1

    def __call__(self, histories: Histories) -> Floats:
        """Shape (n, L). Column 0 of each block is the constant."""
        histories = blinded_histories(histories, self.hidden)
        n = len(histories)
        tables = self.action_tables[: histories.stage]
        expand = partial(spline_basis, n_splines=self.n_splines, degree=self.degree)
        encoded = history_matrix(histories, () if self.per_action_history else self.action_tables, expand=expand)
        splines = np.hstack([np.ones((n, 1), dtype=np.float32), encoded])
        if not self.per_action_history or not tables:
            return splines
        blocks = np.zeros((n, self.blocks(histories.stage), splines.shape[1]), dtype=np.float32)
        blocks[np.arange(n), np.ravel_multi_index(tuple(histories.actions.T), [len(t) for t in tables])] = splines
        return blocks.reshape(n, blocks.shape[1] * blocks.shape[2])

    def sources(self, histories: Histories) -> list[tuple[HistoryPart, ...]]:
        """For each column at the stage of `histories`, all that it depends on."""
        acted = [HistoryPart(k, None) for k in range(histories.stage)]
        block: list[tuple[HistoryPart, ...]] = [()]
        for k, state in enumerate(histories.states):
            block += [(HistoryPart(k, j),) for j in range(state.shape[1]) for _ in range(self.n_splines)]
        if self.per_action_history:
            return [(*of_column, *acted) for of_column in block] * self.blocks(histories.stage)
        return block + [(source,) for source in acted for _ in self.action_tables[source.stage].T]


@storable
@dataclass(frozen=True)
class Support:
    """Bars the actions that clinicians almost never take after such a history. Their likeliest is always allowed."""

    behaviour: BehaviourPolicy
    threshold: float

    def barred(self, histories: Histories) -> Bools:
        """Shape (n, A)."""
        probabilities = self.behaviour.probabilities(histories)
        return probabilities < np.minimum(self.threshold, probabilities.max(axis=1, keepdims=True))


def open_actions(
    histories: Histories, support: Support | None, seen: SupportModel | None, hidden: HiddenColumns | None = None
) -> Bools | None:
    """The actions that are allowed, then those of them that were seen, then the likely ones. None: all."""
    histories = blinded_histories(histories, hidden)
    remaining = histories.allowed if seen is None else seen.open_actions(histories)
    return remaining if support is None else narrowed(remaining, ~support.barred(histories))


@storable
@dataclass(frozen=True)
class SoftmaxPolicy:
    """pi_k(a | h) is proportional to exp(theta_k[a] . Upsilon(h)) over the open actions, on scaled histories."""

    basis: HistoryBasis | ChosenBasis
    theta: tuple[Floats, ...]
    """Per stage, shape (A, L)."""
    support: Support | None
    seen: SupportModel | None = None

    def open_actions(self, histories: Histories) -> Bools | None:
        """Shape (n, A), or None where all are."""
        return open_actions(histories, self.support, self.seen, self.basis.hidden)

    def logits(self, histories: Histories) -> Floats:
        """Shape (n, A), of closed actions too."""
        return self.basis(histories) @ self.theta[histories.stage].T

    def probabilities(self, histories: Histories) -> Floats:
        theta = self.theta[histories.stage]
        if isinstance(self.basis, ChosenBasis):  # its logits reach thousands, which float32 would round visibly
            theta = theta.astype(np.float64)
        return probabilities_from(theta, self.basis(histories), self.open_actions(histories))


def probabilities_from(theta: Floats, features: Floats, is_open: Bools | None) -> Floats:
    """The probabilities (..., n, A) of any stack of parameters (..., A, L)."""
    logits = (theta.reshape(-1, theta.shape[-1]) @ features.T).reshape(*theta.shape[:-1], len(features))
    if is_open is not None:
        logits += np.where(is_open.T, 0, -np.inf).astype(logits.dtype)
    leads = (logits - logits.max(axis=-2, keepdims=True)).astype(features.dtype, copy=False)
    return np.swapaxes(softmax(leads, axis=-2), -1, -2)
