"""What a rule sees of a decision: one row in the table's own units, made from the history and from nothing else."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from polar_core.data import Floats, Histories, Ints

from ..tables.files.numerals import is_number, number_text
from ..tables.making.actions import typed
from ..tables.schema import Schema, Variable
from .rule import ACTION

STAGE = "stage"
PREVIOUS = "previous_"
TRUTH_LABELS = {"True", "False"}


@dataclass(frozen=True)
class Decisions:
    """The columns that rules can read in a table. Every stage has all of them, with null for what is not known yet."""

    schema: Schema

    @cached_property
    def doses(self) -> tuple[str, ...]:
        """The columns `action_<name>`."""
        return tuple(dict.fromkeys(name for stage in self.schema.stages for name in stage.coordinate_names))

    @cached_property
    def settable(self) -> tuple[str, ...]:
        """What a rule can set."""
        return (ACTION, *self.doses)

    @cached_property
    def state_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(variable.name for stage in self.schema.stages for variable in stage.variables))

    @cached_property
    def added_columns(self) -> tuple[str, ...]:
        """Those beside the state. A state column of the same name, such as a tumour's `stage`, goes first."""
        taken = {name.lower() for name in self.state_columns}
        names = (STAGE, *(PREVIOUS + name for name in self.settable), *self.settable)
        return tuple(name for name in names if name not in taken)

    @property
    def proposal_columns(self) -> set[str]:
        """Those that tell what the clinician chose."""
        return set(self.settable) & set(self.added_columns)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.state_columns, *self.added_columns)

    @cached_property
    def actions(self) -> tuple[str, ...]:
        """The labels of all stages."""
        return tuple(dict.fromkeys(str(label) for labels in self.schema.action_labels for label in labels))

    @cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """For each column that holds labels, those of all stages."""
        found: dict[str, dict[str, None]] = {}
        for variable in (variable for stage in self.schema.stages for variable in stage.variables):
            if variable.categories:
                found.setdefault(variable.name, {}).update(dict.fromkeys(variable.categories))
        of_actions = {name: self.actions for name in (ACTION, PREVIOUS + ACTION) if name in self.added_columns}
        return {column: tuple(labels) for column, labels in found.items()} | of_actions

    def rows(self, histories: Histories, proposals: Ints, wanted: Collection[str]) -> pa.Table:
        """A row for each raw history, with the columns `wanted`. `proposals`: the clinicians' actions."""
        columns = {name: self._state(histories, name) for name in self.state_columns if name in wanted}
        columns |= {name: self._added(histories, proposals, name) for name in self.added_columns if name in wanted}
        return pa.table(columns or {STAGE: pa.nulls(len(histories))})  # without a column, a table has no length

    def _added(self, histories: Histories, proposals: Ints, name: str) -> pa.Array:
        stage = histories.stage
        if name == STAGE:
            return pa.array(np.full(len(histories), stage + 1))
        if name in self.settable:
            return _taken(self._of_each_action(name, stage), proposals)
        values = self._of_each_action(name.removeprefix(PREVIOUS), max(stage - 1, 0))
        return _taken(values, histories.actions[:, -1]) if stage else pa.nulls(len(histories), values.type)

    def _state(self, histories: Histories, name: str) -> pa.Array:
        """From the latest stage that has the column, since a baseline value needs no repeating."""
        for stage in range(histories.stage, -1, -1):
            start = 0
            for variable in self.schema.stages[stage].variables:
                end = start + len(variable.features)
                if variable.name == name:
                    return self._decoded(variable, histories.states[stage][:, start:end])
                start = end
        kind = _typed(self.labels[name], self.labels[name]).type if name in self.labels else pa.float64()
        return pa.nulls(len(histories), kind)

    def _decoded(self, variable: Variable, features: Floats) -> pa.Array:
        if variable.categories is None:
            return pa.array(features[:, 0].astype(np.float64), from_pandas=True)
        is_category = features == 1
        places = np.where(is_category.any(axis=1), is_category.argmax(axis=1), -1)
        return _taken(_typed(variable.categories, self.labels[variable.name]), places)

    def _of_each_action(self, column: str, stage: int) -> pa.Array:
        """The label, or one dose, of each of a stage's actions."""
        decision = self.schema.stages[stage]
        if column == ACTION:
            return _typed([str(label) for label in decision.actions], self.actions)
        if column not in decision.coordinate_names:
            return pa.nulls(len(decision.actions), pa.float64())
        doses = decision.action_coordinates()[:, decision.coordinate_names.index(column)].astype(np.float64)
        are_levels = (doses == np.round(doses)).all() and np.abs(doses).max() < 2**31
        return pa.array(doses.astype(np.int64) if are_levels else doses)  # so that // divides them as whole numbers


def _typed(labels: Sequence[str], of_column: tuple[str, ...]) -> pa.Array:
    """Labels as whole numbers, numbers or truth values, if all those of their column are such; else as text."""
    texts = pa.array(labels, pa.string())
    if isinstance(typed(of_column)[0], int):
        return texts.cast(pa.int64())
    if set(of_column) <= TRUTH_LABELS:
        return texts.cast(pa.bool_())
    if all(is_number(label) and number_text(float(label)) == label for label in of_column):
        return texts.cast(pa.float64())
    return texts


def _taken(values: pa.Array, places: Ints) -> pa.Array:
    """The place -1 gives null."""
    return values.take(pa.array(places, mask=places < 0))
