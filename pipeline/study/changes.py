"""What modified policies do with the clinicians' choices: changes.parquet, and changed_patients.parquet.

A kind of change is a direction for each dose, such as more fluid and less vasopressor. Between plain labels, it is the
action that is given instead.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from polar_core.data import Floats, Ints
from polar_core.ope.evaluation import Evaluation
from polar_core.protocols import given_choice
from polar_core.storage import storable

from ..small_cells import MIN_CELL, hidden_counts, may_show_mean
from ..tables.schema import Schema
from .columns import CHANGE_COLUMNS, CHANGED_PATIENT_COLUMNS, typed
from .findings import split_mean
from .methods import Label
from .prepared import Study
from .wording.changes import Kind, change_in_words

_MOST_KINDS = 6
_MOST_FEATURES = 2
_TELLING_SHIFT = 0.3  # in standard deviations: below this, the two distributions overlap almost wholly
_LARGEST_Z = 3  # so that a few extreme laboratory values do not make a feature look telling


@storable
@dataclass(frozen=True)
class ChangeTotals:
    """Sums over the decisions of one evaluation, each counted with its chance of a kind of change."""

    decisions: Floats
    """Shape (kinds,)."""
    shares: Floats
    """Shape (kinds,): of all decisions, by their sampling weights."""
    steps: Floats
    """Shape (kinds, doses): the sum of the levels moved."""
    features: Floats
    """Shape (3, kinds, features): how often each is known, and the sums of its values and of its z-scores."""


def change_totals(test: Study, policies: Mapping[Label, Sequence[Floats]]) -> dict[Label, ChangeTotals]:
    """For each modified policy."""
    modified = {label: stages for label, stages in policies.items() if stages[0].ndim == 3}
    if not modified:
        return {}
    data = test.data
    kinds = _kinds(test.schema)
    values, trajectories = _decisions(test)
    known = ~np.isnan(values)
    count = np.maximum(known.sum(axis=0), 1)
    filled = np.nan_to_num(values)
    centred = np.where(known, filled - filled.sum(axis=0) / count, 0)
    spread = np.sqrt(np.square(centred).sum(axis=0) / count)
    z_scores = (centred / np.where(spread > 0, spread, 1)).clip(-_LARGEST_Z, _LARGEST_Z)
    weights = data.relative_weights[trajectories]

    totals = {}
    for label, stages in modified.items():
        chances = []
        steps = np.zeros((len(kinds), _n_doses(test.schema)))
        for k, stage in enumerate(stages):
            rows = data.at_risk(k)
            proposed = data.actions[rows, k]
            moves = given_choice(stage, data.actions[:, k])[rows].astype(np.float64)
            places, levels = _places(test.schema, k, kinds)
            cells = np.arange(len(proposed))[:, None] * (len(kinds) + 1) + places[proposed]
            by_kind = np.bincount(cells.ravel(), moves.ravel(), len(proposed) * (len(kinds) + 1))
            chances.append(by_kind.reshape(-1, len(kinds) + 1)[:, :-1])
            for dose, moved in enumerate(levels):
                sums = np.bincount(places[proposed].ravel(), (moves * moved[proposed]).ravel(), len(kinds) + 1)
                steps[:, dose] += sums[:-1]
        chance = np.concatenate(chances)
        features = np.array([chance.T @ part for part in (known, filled, z_scores)])
        totals[label] = ChangeTotals(chance.sum(axis=0), weights @ chance / weights.sum(), steps, features)
    return totals


def changes_table(schema: Schema, evaluations: Sequence[Evaluation]) -> pd.DataFrame:
    """A row for each change that a modified policy makes at a stage. The small ones of a stage share one row."""
    rows = []
    for label, k in product(evaluations[0].changes, range(schema.n_stages)):
        counts = split_mean(evaluation.changes[label].counts[k] for evaluation in evaluations)
        shares = split_mean(evaluation.changes[label].shares[k] for evaluation in evaluations)
        proposed, action = np.nonzero((counts > 0) & ~np.eye(len(counts), dtype=bool))
        hidden = hidden_counts(counts[proposed, action])
        labels = schema.label_array(k)
        key = {"method": label[0], "c": label[1], "stage": k + 1, "suppressed": False}
        for one, other in zip(proposed[~hidden], action[~hidden], strict=True):
            rows.append(key | {"proposed": labels[one], "action": labels[other], "share": shares[one, other]})
        if hidden.any():
            small = proposed[hidden], action[hidden]
            rest = shares[small].sum() if counts[small].sum() >= MIN_CELL else np.nan
            rows.append(key | {"share": rest, "suppressed": True})
    actions = "Int64" if schema.label_array(0).dtype.kind == "i" else "string"
    return typed(rows, CHANGE_COLUMNS | {"proposed": actions, "action": actions})


def changed_patients_table(study: Study, splits: Sequence[Mapping[Label, ChangeTotals]]) -> pd.DataFrame:
    """The commonest kinds of change, with a row for each of the features that most set their patients apart."""
    kinds = _kinds(study.schema)
    values, trajectories = _decisions(study)
    rows = []
    for label in splits[0]:
        decisions = split_mean(split[label].decisions for split in splits)
        shares = split_mean(split[label].shares for split in splits)
        steps = split_mean(split[label].steps for split in splits)
        features = split_mean(split[label].features for split in splits)
        # Each patient may count at every stage, so it takes this many decisions to be sure of enough patients.
        shown = ~hidden_counts(decisions / study.data.n_stages) & (decisions > 0)
        for place in [place for place in np.argsort(-shares, kind="stable") if shown[place]][:_MOST_KINDS]:
            words = change_in_words(kinds[place], steps[place] / decisions[place], study.schema, study.domain)
            change = {"method": label[0], "c": label[1], "change": words, "share": shares[place]}
            telling = list(_telling_features(study, features[:, place], values, trajectories))
            rows += [change | feature for feature in telling[:_MOST_FEATURES] or [{}]]
    return typed(rows, CHANGED_PATIENT_COLUMNS)


def _telling_features(study: Study, totals: Floats, values: Floats, trajectories: Ints) -> Iterator[dict[str, Any]]:
    """The largest shift first. Of features that stand in for each other, such as two pressures, only the first."""
    known, sums, z_sums = totals
    names = _feature_names(study.schema)
    families = study.domain.confounder_names([name.variable for name in names], study.schema)
    patients = study.data.patient_numbers[trajectories]
    shifts = z_sums / np.maximum(known.max(initial=0), 1e-9)
    named = set()
    for j in np.argsort(-np.abs(shifts), kind="stable"):
        if abs(shifts[j]) < _TELLING_SHIFT:
            return
        rows = ~np.isnan(values[:, j])
        enough = known[j] >= MIN_CELL * study.data.n_stages and may_show_mean(values[rows, j], patients[rows])
        if enough and families[j] not in named:
            named.add(families[j])
            means = {"mean": sums[j] / known[j], "overall_mean": values[rows, j].mean()}
            yield {"feature": names[j].variable, "category": names[j].category, "shift": shifts[j], **means}


@dataclass(frozen=True)
class _Feature:
    variable: str
    category: str | None


def _stage_features(schema: Schema, stage: int) -> list[_Feature]:
    variables = schema.stages[stage].variables
    return [_Feature(each.name, category) for each in variables for category in each.categories or [None]]


def _feature_names(schema: Schema) -> list[_Feature]:
    """Of all stages together."""
    return list(dict.fromkeys(name for k in range(schema.n_stages) for name in _stage_features(schema, k)))


def _decisions(study: Study) -> tuple[Floats, Ints]:
    """The latest state of every decision, stage by stage, with NaN for what its stage lacks; and whose it is."""
    data = study.data
    place = {name: j for j, name in enumerate(_feature_names(study.schema))}
    trajectories = [np.flatnonzero(data.at_risk(k)) for k in range(data.n_stages)]
    blocks = []
    for k, rows in enumerate(trajectories):
        block = np.full((len(rows), len(place)), np.nan)
        block[:, [place[name] for name in _stage_features(study.schema, k)]] = data.states[k][rows]
        blocks.append(block)
    return np.concatenate(blocks), np.concatenate(trajectories)


def _n_doses(schema: Schema) -> int:
    """0 unless every stage has the same doses."""
    names = {stage.coordinate_names for stage in schema.stages}
    return len(names.pop()) if len(names) == 1 else 0


def _moves(schema: Schema, stage: int) -> tuple[list[list[Kind]], Ints]:
    """By proposal and action, the kind of change, and the levels that each dose moves by (doses, A, A)."""
    known = schema.stages[stage]
    n_actions = len(known.actions)
    if not _n_doses(schema):
        return [[str(label) for label in known.actions]] * n_actions, np.zeros((0, n_actions, n_actions), dtype=int)
    levels = np.array([np.unique(axis, return_inverse=True)[1] for axis in known.action_coordinates().T])
    moved = levels[:, None, :] - levels[:, :, None]
    return [list(map(tuple, row)) for row in np.sign(moved).transpose(1, 2, 0).tolist()], moved


def _kinds(schema: Schema) -> list[Kind]:
    every = (kind for k in range(schema.n_stages) for row in _moves(schema, k)[0] for kind in row)
    return [kind for kind in dict.fromkeys(every) if isinstance(kind, str) or any(kind)]


def _places(schema: Schema, stage: int, kinds: list[Kind]) -> tuple[Ints, Ints]:
    """As `_moves`, with each kind's place among `kinds`. Keeping a choice has the place after the last."""
    named, levels = _moves(schema, stage)
    place = {kind: number for number, kind in enumerate(kinds)}
    places = np.array([[place.get(kind, len(kinds)) for kind in row] for row in named])
    np.fill_diagonal(places, len(kinds))
    return places, levels
