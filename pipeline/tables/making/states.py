"""State columns as arrays: learning which variables each stage has, and encoding them."""

import numpy as np

from polar_core.data import Bools, Floats, Ints

from ..files.cells import Column, label_order
from ..names import count, listing, match, natural_order, suggestion
from ..schema import Schema, Variable
from ..settings import MAX_CATEGORIES, MAX_FEATURES, MAX_STATE_VALUES
from .panel import Panel, Stage

_FEW_ROWS = 30  # a stage with fewer may lack a column by chance


def places_in(column: Column, labels: tuple[int | str, ...]) -> Ints:
    """Each cell's place among other labels, in any letter case: -1 if it is empty, -2 if it is none of them."""
    place = {str(label): number for number, label in enumerate(labels)}
    places = [place.get(label if label in place else match(label, place) or "", -2) for label in column.labels or ()]
    return np.array([*places, -1])[np.nan_to_num(column.values, nan=-1).astype(int)]


class States:
    """The state of a panel. Each column is parsed once, and only if it is used."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self._known = panel.vocabulary.features
        self._spelling = {name.casefold(): name for name in self._known}
        self._columns: dict[tuple[str, str], Column] = {}

    def learn(self, stages: list[Stage], keep: Ints, *, pooled: bool = False) -> list[tuple[Variable, ...]]:
        """The variables observed at each stage, in an order that does not depend on the file's.

        `pooled`: late stages have few rows, so what they lack by chance must not make them unlike the others.
        """
        sheet = self.panel.sheet
        self._check_width(len({name for stage in stages for name in stage.state}) / len(stages), "columns")
        learned = []
        for stage in stages:
            variables = []
            for name, source in stage.state.items():
                column = self._column(source, "state").take(stage.index[keep])
                if column.known.any():
                    name = self._spelling.get(name.casefold(), name)
                    variables.append(Variable(name=name, categories=column.seen() if column.labels else None))
            learned.append(tuple(sorted(variables, key=self._order)))
        if pooled:
            closes_empty = not learned[-1] and len(stages) > self.panel.n_decisions
            used_stages = len(stages) - 1 if closes_empty else len(stages)
            learned[:used_stages] = self._pooled(learned[:used_stages], stages[:used_stages], keep)

        widths = [sum(len(variable.features) for variable in variables) for variables in learned]
        self._check_width(max(widths), "features, counting each category,")
        if sum(widths) * len(keep) > MAX_STATE_VALUES:
            raise sheet.error(
                f"{len(keep):,} trajectories of {sum(widths):,} features pass the limit of {MAX_STATE_VALUES:,} "
                "values. List columns with many categories under table.ignore."
            )
        used = {variable.name.casefold() for variables in learned for variable in variables}
        if empty := sorted({name for stage in stages for name in stage.state if name.casefold() not in used}):
            sheet.notes.append(f"Left out, being empty: {listing(empty)}.")
        if categorical := sorted({v.name for variables in learned for v in variables if v.categories}):
            sheet.notes.append(f"Read as categories: {listing(categorical)}.")
        return learned

    def _pooled(
        self, learned: list[tuple[Variable, ...]], stages: list[Stage], keep: Ints
    ) -> list[tuple[Variable, ...]]:
        categories: dict[str, set[str]] = {}
        for variable in (variable for variables in learned for variable in variables):
            categories.setdefault(variable.name, set()).update(variable.categories or ())
        for stage, variables in zip(stages, learned, strict=True):
            few = bool(self._known) or stage.reached[keep].sum() < min(_FEW_ROWS, len(keep) / 2)
            if stage.state != stages[0].state or (len(variables) < len(categories) and not few):
                return learned
        shared = (Variable(name=n, categories=tuple(sorted(c, key=label_order)) or None) for n, c in categories.items())
        return [tuple(sorted(shared, key=self._order))] * len(stages)

    def encode(self, stage: Stage, variables: tuple[Variable, ...], keep: Ints) -> Floats:
        """The state array of variables that were learned from this table."""
        return self._encode(stage, variables, keep, policy=None)[0]

    def encode_for(self, policy: Schema, number: int, keep: Ints) -> tuple[Floats, dict[str, Bools]]:
        """A policy's state array, and by variable the rows with a category that it lacks. Those count as unknown."""
        return self._encode(self.panel.stages[number], policy.stages[number].variables, keep, policy=policy)

    def _encode(
        self, stage: Stage, variables: tuple[Variable, ...], keep: Ints, *, policy: Schema | None
    ) -> tuple[Floats, dict[str, Bools]]:
        blocks: list[Floats] = [np.empty((len(keep), 0))]
        novel = {}
        sources = self._sources(stage, variables, optional=policy.adjust_only if policy else ())
        for variable, source in zip(variables, sources, strict=True):
            if source is None:
                blocks.append(np.full((len(keep), len(variable.features)), np.nan))
                continue
            kind = "state" if policy is None else "numbers" if variable.categories is None else "labels"
            column = self._column(source, kind).take(stage.index[keep])
            if variable.categories is None:
                blocks.append(column.values[:, None])
                continue
            places = places_in(column, variable.categories)[:, None]
            blocks.append(np.where(places < 0, np.nan, places == np.arange(len(variable.categories))))
            if (places == -2).any():
                novel[variable.name] = places[:, 0] == -2
        return np.hstack(blocks), novel

    def _sources(self, stage: Stage, variables: tuple[Variable, ...], optional: tuple[str, ...]) -> list[str | None]:
        names = [v.name if v.name in stage.state else match(v.name, stage.state) for v in variables]
        absent = (variable.name for variable, name in zip(variables, names, strict=True) if name is None)
        if lacking := [name for name in absent if name not in optional]:
            spare = [name for name in stage.state if name not in names]
            raise self.panel.sheet.error(
                f"the policy needs the {'column' if len(lacking) == 1 else 'columns'} {listing(lacking)}, which the "
                f"table lacks.{suggestion(lacking[0], spare)} Add what is missing, empty where it is unknown."
            )
        return [stage.state[name] if name else None for name in names]

    def _column(self, source: str, kind: str) -> Column:
        if (source, kind) not in self._columns:
            cells = self.panel.cells
            if kind == "labels":
                column = cells.labels(source, 10 * MAX_CATEGORIES, "The policy takes this column for a few categories.")
            elif kind == "numbers":
                cure = (
                    "The policy takes this column for numbers. If the text means unknown, list it under table.missing."
                )
                column = cells.numbers(source, cure)
            else:
                column = cells.state(source)
            convert = self.panel.vocabulary.convert
            self._columns[source, kind] = convert(column, self.panel.sheet) if convert else column
        return self._columns[source, kind]

    def _order(self, variable: Variable) -> tuple[object, ...]:
        if variable.name in self._known:
            return 0, self._known.index(variable.name)
        return 1, natural_order(variable.name)

    def _check_width(self, width: float, what: str) -> None:
        if width > MAX_FEATURES:
            raise self.panel.sheet.error(
                f"a stage has {int(width):,} {what} and the limit is {count(MAX_FEATURES, 'feature')}. "
                "Keep those that bear on the decision, or list the others under table.ignore."
            )
