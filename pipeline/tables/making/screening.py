"""Looking through a table for what would mislead. The findings are data, which `suspicions` puts into words."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from polar_core.data import Bools, Floats, Ints, Trajectories

from ..names import fold
from ..schema import Schema
from . import leaks
from .panel import Panel
from .telling_names import sounds_later, sounds_like_id, sounds_like_loss, sounds_like_sampling_weight

Kind = Literal[
    "copies_reward",
    "gives_away_reward",
    "restates_action",
    "imbalanced",
    "later_by_name",
    "cluster",
    "sampling_weight",
    "identifier",
    "loss",
]

_MOST_ROWS = 5000  # limits the cost; a column that gives the reward away shows in far fewer
_FEWEST_CLUSTERS = 4  # two in each arm
_N_PREDICTORS = 3


class Finding(NamedTuple):
    """Something about one column, or about two together."""

    kind: Kind
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Screening:
    """What a table's columns suggest."""

    findings: tuple[Finding, ...] = ()
    predictors: dict[str, float] = field(default_factory=dict)
    """The state columns that predict the reward best, with the size of their rank correlation."""

    def of(self, kind: Kind) -> list[tuple[str, ...]]:
        return [finding.columns for finding in self.findings if finding.kind == kind]


def screen(panel: Panel, keep: Ints, schema: Schema, data: Trajectories) -> Screening:
    """`data` are the panel's trajectories `keep`."""
    findings: list[Finding] = []
    correlations: dict[str, float] = {}
    for stage in range(data.n_stages):
        names, features = _doubtful_state(panel, schema, data, stage)
        if not names:
            continue
        for rows, reward in _rewards_to_come(data, stage):
            findings += _giveaways(names, features[rows], reward)
            for name, correlation in zip(names, leaks.rank_correlations(features[rows], reward), strict=True):
                correlations[name] = max(correlations.get(name, 0.0), abs(float(correlation)))
        findings += [Finding("restates_action", (names[place],)) for place in _restating(data, stage, features)]
        findings += [Finding("imbalanced", (names[place],)) for place in _imbalanced(schema, data, stage, features)]
        if stage == 0:  # at a later decision, what followed an earlier one is rightly known
            findings += _by_name(names, features)
    findings += _clusters(panel, keep, data)
    findings += _roles_not_given(panel, data)
    best = sorted(correlations, key=correlations.__getitem__, reverse=True)[:_N_PREDICTORS]
    return Screening(tuple(dict.fromkeys(findings)), {name: correlations[name] for name in best if correlations[name]})


def _doubtful_state(panel: Panel, schema: Schema, data: Trajectories, stage: int) -> tuple[list[str], Floats]:
    """A stage's features, each under its column's name, without those that the domain or the user vouches for."""
    stated = (panel.sheet.find(name) or name for name in panel.sheet.settings.known_before)
    trusted = {fold(name) for name in (*panel.vocabulary.features, *stated)}
    names = [variable.name for variable in schema.stages[stage].variables for _ in variable.features]
    doubtful = [place for place, name in enumerate(names) if fold(name) not in trusted]
    return [names[place] for place in doubtful], data.states[stage][:, doubtful]


def _some_of(members: Bools) -> Ints:
    """Drawn at random, since a table may be sorted by anything."""
    rows = np.flatnonzero(members)
    if len(rows) <= _MOST_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))


def _rewards_to_come(data: Trajectories, stage: int) -> Iterator[tuple[Ints, Floats]]:
    """The reward of this decision, and the sum from it on, each with the rows that know it."""
    rows = _some_of(data.observed(stage))
    if len(rows):
        yield rows, data.rewards[rows, stage]
    followed = data.at_risk(stage) if data.censored is None else data.at_risk(stage) & ~data.censored
    rows = _some_of(followed)
    if data.rewards[rows, stage + 1 :].any():
        yield rows, data.rewards[rows, stage:].sum(axis=1)


def _giveaways(names: list[str], features: Floats, reward: Floats) -> Iterator[Finding]:
    """A column of categories is tried as a whole too, since it may take several of them to tell the reward."""
    of_categories = [name for name, n_features in Counter(names).items() if n_features > 2]
    codes = [features[:, np.array(names) == name] @ np.arange(names.count(name)) for name in of_categories]
    names = [*names, *of_categories]
    named: set[str] = set()
    for giveaway in leaks.giveaways(np.column_stack([features, *codes]), reward):
        columns = tuple(dict.fromkeys(names[place] for place in giveaway.columns))
        if len(columns) == 1 or named.isdisjoint(columns):
            yield Finding("copies_reward" if giveaway.exact else "gives_away_reward", columns)
        if len(columns) == 1:
            named.update(columns)


def _choice_is_free(data: Trajectories, stage: int) -> Bools:
    """Who had more than one action open, as far as the table says."""
    free = data.at_risk(stage)
    if data.allowed is not None:
        free = free & data.allowed[stage].all(axis=1)
    if data.propensities is not None:
        free = free & (data.propensities[:, stage] < 1)
    return free


def _restating(data: Trajectories, stage: int, features: Floats) -> list[int]:
    rows = _some_of(_choice_is_free(data, stage))
    actions = data.actions[rows, stage]
    if stage == 0:
        return leaks.restating(features[rows], actions) if len(rows) else []
    # Later, a response may rightly decide which actions are open, and a column may hold the arm that goes on.
    pairs = np.unique(data.actions[rows, stage - 1 : stage + 1], axis=0)
    if len(pairs) == len(np.unique(pairs[:, 0])):
        return []
    return leaks.restating(features[rows], actions, wholly=True)


def _imbalanced(schema: Schema, data: Trajectories, stage: int, features: Floats) -> list[int]:
    """In a trial: where the settings say so, or the propensities give every patient the same chances."""
    rows = _some_of(_choice_is_free(data, stage))
    actions = data.actions[rows, stage]
    propensities = None if data.propensities is None else data.propensities[rows, stage]
    if propensities is not None:
        chances = np.unique(np.column_stack([actions, propensities]), axis=0)
        if len(chances) == len(np.unique(actions)) and np.isclose(chances[:, 1].sum(), 1, atol=0.02):  # as 3 x 0.33
            return leaks.imbalanced(features[rows], actions, data.groups[rows])
    # A later lot may be drawn among other actions for some, in ways that the table does not show.
    if schema.randomised and stage == 0 and len(rows):
        return leaks.imbalanced(features[rows], actions, data.groups[rows], propensities)
    return []


def _by_name(names: list[str], features: Floats) -> Iterator[Finding]:
    for name, column in zip(names, features.T, strict=True):
        # One that starts alike for everybody, such as the days in hospital so far, tells nothing.
        if sounds_later(name) and len(np.unique(column, equal_nan=True)) > 1:
            yield Finding("later_by_name", (name,))


def _clusters(panel: Panel, keep: Ints, data: Trajectories) -> Iterator[Finding]:
    """Among all columns without a role: leaving a site out of the state does not make its patients independent."""
    sheet = panel.sheet
    settings = sheet.settings
    with_role = {sheet.find(name) for name in (*settings.columns_beside_state, *panel.vocabulary.features)}
    for stage in panel.stages:
        columns = (stage.action, stage.reward, stage.propensity, stage.allowed, *stage.coordinates.values())
        with_role |= {column.name for column in columns if column}
    later = {source for stage in panel.stages[1:] for source in stage.state.values()}
    with_role |= later - set(panel.stages[0].state.values())

    free = np.flatnonzero(_choice_is_free(data, 0))
    units = free[np.unique(data.groups[free], return_index=True)[1]]
    for name, cells in sheet.columns.items():
        if name in with_role or pa.types.is_nested(cells.type) or sheet.is_empty(name):
            continue
        levels = cells.take(panel.stages[0].index[keep[units]]).dictionary_encode().indices.fill_null(-1).to_numpy()
        actions = data.actions[units[levels >= 0], 0]
        levels = levels[levels >= 0]
        first_of_level = np.unique(levels, return_index=True)[1]
        if not _FEWEST_CLUSTERS <= len(first_of_level) <= len(levels) / 2:
            continue
        # An action with a single level is a dose of 0, or the arm by another name.
        levels_of_action = np.unique(actions[first_of_level], return_counts=True)[1]
        if levels_of_action.min() > 1 and leaks.never_varies_within(levels, actions):
            yield Finding("cluster", (name,))


def _roles_not_given(panel: Panel, data: Trajectories) -> Iterator[Finding]:
    sheet = panel.sheet
    settings = sheet.settings
    meant = {sheet.find(name) for name in (*settings.ignore, *settings.known_before, *settings.adjust_only)}
    state = set(panel.stages[0].state.values())
    for name in sheet.columns:
        if name in meant:
            continue
        if not settings.weights and sounds_like_sampling_weight(name):
            yield Finding("sampling_weight", (name,))
        if name in state and sounds_like_id(name) and len(sheet.columns[name].unique()) >= len(panel.ids):
            yield Finding("identifier", (name,))
    rewards = [stage.reward.name for stage in panel.stages if stage.reward]
    if settings.reward_better is None and rewards and sounds_like_loss(rewards[-1]) and (data.rewards >= 0).all():
        yield Finding("loss", (rewards[-1],))
