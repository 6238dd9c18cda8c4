"""What a policy of either kind does at the decisions of one stage.

A modified treatment policy turns the clinician's choice a' into a with the chance T(a | a', h). A plain policy is the
case T(a | a', h) = pi(a | h). With b the clinicians' policy, the estimators need (Diaz et al., 2023)

    V(h, a')    = sum over a of T(a | a', h) Q(h, a)              at the row's own action a'
    ratio(h, a) = sum over a' of b(a' | h) T(a | a', h) / b(a | h)

Part of that ratio needs no model. kept(h, a) = T(a | a, h) - min over a' of T(a | a', h) is the chance that a stays
because the clinician chose it. The rest of T is *assigned*, and only its ratio has to be estimated. So a policy that
changes little has ratios near 1, whatever the model of b says.
"""

from typing import NamedTuple

import numpy as np

from polar_core.data import Bools, Floats, Ints
from polar_core.protocols import restricted, restricted_changes

_BLOCK = 2**19
"""Entries of T that are copied at once. It limits memory."""


class Assignment(NamedTuple):
    """Of one policy, at m decisions between A actions."""

    given_choice: Floats
    """Shape (m, A): T(a | the action taken, h)."""
    kept: Floats
    """Shape (m,): kept(h, the action taken)."""
    expected: Floats
    """Shape (m, A): the chance that a is assigned, before the clinician's choice is known."""
    inflow: Floats
    """Shape (m,): the chance of getting the action taken, had the clinician chosen another."""

    @classmethod
    def of(cls, table: Floats, rows: Ints, actions: Ints, behaviour: Floats, allowed: Bools | None) -> "Assignment":
        """`table` is (n, A) or (n, A, A). The other arrays are those of its `rows`."""
        if table.ndim == 2:
            probabilities = restricted(table[rows].astype(np.float32, copy=False), allowed)
            of_taken = probabilities[np.arange(len(rows)), actions]
            return cls(probabilities, np.zeros_like(of_taken), probabilities, of_taken)
        step = max(_BLOCK // table.shape[1] ** 2, 1)
        blocks = []
        for start in range(0, max(len(rows), 1), step):
            block = slice(start, start + step)
            changes = table[rows[block]].astype(np.float32, copy=False)
            if allowed is not None and not allowed[block].all():
                changes = restricted_changes(changes, allowed[block])
            blocks.append(cls._of_changes(changes, actions[block], behaviour[block]))
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    @classmethod
    def _of_changes(cls, changes: Floats, actions: Ints, behaviour: Floats) -> "Assignment":
        """`changes` (m, A, A) is overwritten."""
        places = np.arange(len(actions))
        diagonal = np.arange(changes.shape[1])
        given_choice = changes[places, actions]

        other_choices = behaviour.astype(np.float64).clip(1e-30)
        other_choices[places, actions] = 0
        into_taken = np.einsum("ia,ia->i", other_choices, changes[places, :, actions])
        inflow = into_taken / other_choices.sum(axis=1).clip(1e-300)

        whatever_the_choice = changes.min(axis=1)
        kept = changes[:, diagonal, diagonal] - whatever_the_choice
        changes[:, diagonal, diagonal] = whatever_the_choice
        expected = (behaviour[:, None, :] @ changes)[:, 0]
        return cls(given_choice, kept[places, actions], expected, inflow)

    def unchanged(self, actions: Ints) -> Floats:
        """Shape (m,): the chance that the action taken stays as it is."""
        return self.given_choice[np.arange(len(actions)), actions]

    def assigned(self, actions: Ints) -> Floats:
        """Shape (m, A): `given_choice`, less what is `kept`. Its mean given the history is `expected`."""
        if not self.kept.any():
            return self.given_choice
        assigned = self.given_choice.copy()
        assigned[np.arange(len(actions)), actions] -= self.kept
        return assigned

    def chance_of_taken(self, actions: Ints, propensities: Floats) -> Floats:
        """Shape (m,): the numerator of the ratio, where the actions taken had these `propensities`."""
        inflow = self.inflow.astype(np.float64)
        return inflow + propensities * (self.unchanged(actions) - inflow)
