"""All of an evaluation's models that depend on neither a split nor a policy, cross-fitted once for a whole table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polar_core.data import Bools, Floats, Ints, Outcome, Rows, Trajectories, patient_folds
from polar_core.nuisance.adjusters import stages_seen, with_adjusters
from polar_core.nuisance.behaviour import contrast_table
from polar_core.nuisance.q_models import Stage, action_table
from polar_core.nuisance.stage_models import Fitting, StageFit, StageModels
from polar_core.storage import storable
from polar_core.terms import Terms

__all__ = ["Adjustment", "fit_adjustment"]

_LARGE_TABLE = 30_000
_FOLDS_IF_LARGE = 3
"""Against five folds this halves the work. With so many trajectories, two thirds of them teach a model enough."""
_MAX_REPEATS = 5
_WORK_FOR_REPEATS = 10**7
"""Decisions times inputs times targets, over all repeats. It limits their cost to about half a minute."""
_FEW_INPUTS = 20
"""Summed over the stages, for each contrast. With fewer, the folds hardly sway the models."""


@storable
@dataclass(frozen=True)
class Prognosis:
    """What the histories say of one outcome. Tuples have an entry for each stage."""

    score: Floats
    """Shape (n, K): the stack's prediction of what is to come, in [0, 1]."""
    uncovered: tuple[Floats, ...]
    """Shape (n, 2, T): as `uncovered.py` defines it."""
    overrating: Floats
    """Shape (K,): as `skill.py` defines it."""
    terms: tuple[Terms, ...]
    """Those of the Q model, on `Adjustment.inputs`."""

    def take(self, rows: Rows) -> "Prognosis":
        return replace(self, score=self.score[rows], uncovered=tuple(stage[rows] for stage in self.uncovered))


@storable
@dataclass(frozen=True)
class Adjustment:
    """Holds patient rows. Tuples have an array for each stage."""

    data: Trajectories
    """As `with_adjusters` gives it."""
    behaviour: tuple[Floats, ...]
    """Shape (n, A): the clinicians' probabilities."""
    unsupported: tuple[Bools, ...]
    """Shape (n, A): the actions that such patients (almost) never got."""
    eligible: tuple[Floats, ...]
    """Shape (n, A): as `blurred_rules.py` defines it."""
    action_scores: tuple[Floats, ...]
    """Shape (n, T): the stack's predictions of the action, in [0, 1]."""
    contrast_tables: tuple[Floats, ...]
    """Shape (A, T): what those predict."""
    uncensored: Floats
    """Shape (n, K): the chance of not being lost after each decision."""
    prognoses: dict[str, Prognosis]
    """By outcome."""
    given: bool = False
    """Whether the probabilities of the actions taken came with the data."""
    doubtful: bool = False
    """Whether those are too large for the actions seen."""
    repeats: int = 1
    """How many draws of the folds were averaged."""

    def take(self, rows: Rows) -> "Adjustment":
        return replace(
            self,
            data=self.data.take(rows),
            behaviour=tuple(stage[rows] for stage in self.behaviour),
            unsupported=tuple(stage[rows] for stage in self.unsupported),
            eligible=tuple(stage[rows] for stage in self.eligible),
            action_scores=tuple(stage[rows] for stage in self.action_scores),
            uncensored=self.uncensored[rows],
            prognoses={name: prognosis.take(rows) for name, prognosis in self.prognoses.items()},
        )

    def stage(self, k: int, rows: Ints, folds: Ints, probabilities: Floats) -> Stage:
        """For policies' `probabilities` (P, m, A) at these `rows`, which `rows_by_fold` has ordered."""
        table = action_table(self.data.action_coordinates[k])
        weights = None if self.data.weights is None else self.data.relative_weights[rows]
        usual = table.T @ self.behaviour[k][rows].T
        return Stage(rows, folds[rows], table, self.data.actions[rows, k], usual, probabilities, weights)

    def inputs(self, k: int, rows: Ints, history: Floats, outcome: str) -> Floats:
        """Those of a Q model, given the `stage_inputs` of these rows."""
        return np.hstack([history, self.action_scores[k][rows], self.prognoses[outcome].score[rows, k, None]])


def affordable_repeats(data: Trajectories, n_outcomes: int) -> int:
    """How often to repeat the cross-fitting where one evaluation gives the answer."""
    n_inputs = 0
    work = 0
    for k, coordinates in enumerate(data.action_coordinates):
        width = sum(data.states[j].shape[1] for j in stages_seen(k, data.n_stages))
        n_contrasts = contrast_table(data.actions[:, k], coordinates).shape[1]
        n_inputs += width * n_contrasts
        work += int(data.at_risk(k).sum()) * max(width, _FEW_INPUTS) * (n_contrasts + n_outcomes)
    return 1 if n_inputs < _FEW_INPUTS else int(np.clip(_WORK_FOR_REPEATS // work, 1, _MAX_REPEATS))


def fit_adjustment(
    raw: Trajectories,
    outcomes: Sequence[Outcome],
    *,
    n_folds: int,
    seed: int,
    repeats: int = 1,
    classifier: Any = None,
    threads: int = 1,
) -> Adjustment:
    """No outcome's models depend on another outcome. Propensities in `raw` are checked, and then used.

    Args:
        raw: The trajectories, unscaled.
        outcomes: Those that policies will be judged on.
        n_folds: Of the cross-fitting. A large table has at most three.
        seed: Draws the folds.
        repeats: Each row's predictions are averaged over so many draws of the folds.
        classifier: A scikit-learn classifier in place of our own behaviour model, unless there are propensities.
        threads: So many targets are fitted at once. It changes no result.
    """
    data = with_adjusters(raw)[0]
    if len(data) >= _LARGE_TABLE:
        n_folds = min(n_folds, _FOLDS_IF_LARGE)
    rng = np.random.default_rng(seed)
    folds = np.array([patient_folds(data.groups, n_folds, rng) for _ in range(repeats)])
    fitting = Fitting(raw, data, folds, seed, classifier if raw.propensities is None else None, threads)

    # From the last stage back: each stage's target holds the later stages' predicted value.
    later = np.zeros((len(outcomes), len(data)))
    stages = []
    for k in reversed(range(data.n_stages)):
        models = StageModels(fitting, k) if data.at_risk(k).any() else None
        stages.append(models.fit(outcomes, later) if models else StageFit.empty(data, k, len(outcomes)))
    stages.reverse()

    prognoses = {
        outcome.name: Prognosis(
            score=np.column_stack([stage.outcomes[r].score for stage in stages]),
            uncovered=tuple(stage.outcomes[r].uncovered for stage in stages),
            overrating=np.array([stage.outcomes[r].overrating for stage in stages]),
            terms=tuple(stage.outcomes[r].terms for stage in stages),
        )
        for r, outcome in enumerate(outcomes)
    }
    return Adjustment(
        data,
        behaviour=tuple(stage.behaviour for stage in stages),
        unsupported=tuple(stage.unsupported for stage in stages),
        eligible=tuple(stage.eligible for stage in stages),
        action_scores=tuple(stage.action_scores for stage in stages),
        contrast_tables=tuple(stage.contrast_table for stage in stages),
        uncensored=np.column_stack([stage.uncensored for stage in stages]),
        prognoses=prognoses,
        given=raw.propensities is not None,
        doubtful=any(stage.doubtful for stage in stages),
        repeats=repeats,
    )
