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
    def proposal_columns(self) -> tuple[str, ...]:
        """Those that tell what the clinician chose."""
        return (ACTION, *self.doses)

    @cached_property
    def state_columns(self) -> tuple[str, ...]:
        """A state column that has the name of one of ours gives way to it."""
        ours = {STAGE, *self.proposal_columns, *(PREVIOUS + name for name in self.proposal_columns)}
        names = (variable.name for stage in self.schema.stages for variable in stage.variables)
        return tuple(name for name in dict.fromkeys(names) if name.casefold() not in ours)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        earlier = (PREVIOUS + name for name in self.proposal_columns)
        return (*self.state_columns, STAGE, *earlier, *self.proposal_columns)

    @cached_property
    def labels(self) -> dict[str, tuple[str, ...]]:
        """For each column that holds labels, those of all stages."""
        found: dict[str, dict[str, None]] = {}
        for stage in self.schema.stages:
            for variable in stage.variables:
                if variable.categories and variable.name in self.state_columns:
                    found.setdefault(variable.name, {}).update(dict.fromkeys(variable.categories))
            for column in (ACTION, PREVIOUS + ACTION):
                found.setdefault(column, {}).update(dict.fromkeys(map(str, stage.actions)))
        return {column: tuple(labels) for column, labels in found.items()}

    def rows(self, histories: Histories, proposals: Ints, wanted: Collection[str]) -> pa.Table:
        """A row for each raw history, with `stage` and the columns `wanted`. `proposals`: the clinicians' actions."""
        stage = histories.stage
        columns = {name: self._state(histories, name) for name in self.state_columns if name in wanted}
        columns[STAGE] = pa.array(np.full(len(histories), stage + 1))
        previous = histories.actions[:, -1] if stage else np.full(len(histories), -1)
        for prefix, when, actions in ((PREVIOUS, max(stage - 1, 0), previous), ("", stage, proposals)):
            for name in self.proposal_columns:
                if prefix + name in wanted:
                    columns[prefix + name] = _taken(self._of_each_action(name, when), actions)
        return pa.table(columns)

    def _state(self, histories: Histories, name: str) -> pa.Array:
        """From the latest stage that has the column, since a baseline value needs no repeating."""
        for stage in range(histories.stage, -1, -1):
            start = 0
            for variable in self.schema.stages[stage].variables:
                end = start + len(variable.features)
                if variable.name == name:
                    return self._decoded(variable, histories.states[stage][:, start:end])
                start = end
        kind = self._typed(name, self.labels[name]).type if name in self.labels else pa.float64()
        return pa.nulls(len(histories), kind)

    def _decoded(self, variable: Variable, features: Floats) -> pa.Array:
        if variable.categories is None:
            return pa.array(features[:, 0].astype(np.float64), from_pandas=True)
        is_category = features == 1
        places = np.where(is_category.any(axis=1), is_category.argmax(axis=1), -1)
        return _taken(self._typed(variable.name, variable.categories), places)

    def _of_each_action(self, column: str, stage: int) -> pa.Array:
        """The label, or one dose, of each of a stage's actions."""
        decision = self.schema.stages[stage]
        if column == ACTION:
            return self._typed(ACTION, [str(label) for label in decision.actions])
        if column not in decision.coordinate_names:
            return pa.nulls(len(decision.actions), pa.float64())
        return pa.array(decision.action_coordinates()[:, decision.coordinate_names.index(column)].astype(np.float64))

    def _typed(self, column: str, labels: Sequence[str]) -> pa.Array:
        """Labels as whole numbers, numbers or truth values, if all the column's are such; else as text."""
        texts = pa.array(labels, pa.string())
        every_label = self.labels[column]
        if isinstance(typed(every_label)[0], int):
            return texts.cast(pa.int64())
        if set(every_label) <= TRUTH_LABELS:
            return texts.cast(pa.bool_())
        if all(is_number(label) and number_text(float(label)) == label for label in every_label):
            return texts.cast(pa.float64())
        return texts


def _taken(values: pa.Array, places: Ints) -> pa.Array:
    """The place -1 gives null."""
    return values.take(pa.array(places, mask=places < 0))
