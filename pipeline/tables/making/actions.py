"""The actions of one stage: their labels, and the coordinates that place them."""

import re

import numpy as np

from polar_core.data import Ints

from ..files.cells import CELL_TEXT, Column, label_order, too_many
from ..files.numerals import is_number
from ..names import listing, match, quote
from ..schema import Label, StageSchema, Variable
from ..settings import MAX_ACTIONS
from .panel import ACTION_CURE, Panel
from .states import places_in

_STRAY_SHARE = 0.01  # of the rows, up to which a word among numbered actions is taken for a slip
_COMMON = 20  # trajectories per action, from which an action given once is more likely a slip


def typed(labels: tuple[str, ...]) -> tuple[Label, ...]:
    """Integers, if all the labels are."""
    return tuple(map(int, labels)) if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in labels) else labels


def learn_actions(panel: Panel, number: int, keep: Ints, variables: tuple[Variable, ...]) -> tuple[StageSchema, Ints]:
    """The schema of a stage at which all of `keep` acted, and the place of each one's action in it."""
    stage = panel.stages[number]
    if stage.action is None:
        raise ValueError(f"stage {number} has no actions")
    column = stage.action.take(keep)
    _check_labels(panel, column, number)
    fixed = panel.vocabulary.coordinates
    labels = typed(column.seen()) if fixed is None else tuple(range(len(fixed)))
    taken = places_in(column, labels)
    if fixed is not None:
        names = panel.vocabulary.coordinate_names
        coordinates = fixed
    else:
        _warn_of_lone_actions(panel, number, column)
        columns = {name: place.take(keep) for name, place in stage.coordinates.items() if place.known[keep].any()}
        names = tuple(columns)
        coordinates = _coordinates(panel, list(columns.values()), taken, labels) if columns else np.empty((0, 0))
    schema = StageSchema(
        variables=variables,
        actions=labels,
        coordinate_names=names,
        coordinates=tuple(map(tuple, coordinates.tolist())),
        usual_action=int(np.bincount(taken).argmax()),
    )
    return schema, taken


def with_actions(stage: StageSchema, more: tuple[Label, ...], placed_by: StageSchema | None = None) -> StageSchema:
    """The stage with further actions after its own. Unless `placed_by` places them, all become plain labels."""
    present = [str(label) for label in stage.actions]
    new = sorted({str(label) for label in more if match(str(label), present) is None}, key=label_order)
    if not new:
        return stage
    changes: dict[str, object] = {"actions": typed((*present, *new)), "coordinate_names": (), "coordinates": ()}
    if placed_by and stage.coordinates and placed_by.coordinate_names == stage.coordinate_names:
        place = dict(zip(map(str, placed_by.actions), placed_by.coordinates, strict=True))
        changes["coordinate_names"] = stage.coordinate_names
        changes["coordinates"] = (*stage.coordinates, *(place[label] for label in new))
    return stage.model_copy(update=changes)


def _check_labels(panel: Panel, column: Column, number: int) -> None:
    seen = column.seen()
    if too_many(len(seen), len(column.values), MAX_ACTIONS):
        raise panel.sheet.error(
            f"stage {number + 1} has {len(seen):,} different actions. {ACTION_CURE}", column=column.name
        )
    is_word = np.array([not is_number(label) for label in column.labels or ()])
    words = is_word[column.values.astype(int)]
    n_words = words.sum()
    stray = 0 < n_words <= max(1, _STRAY_SHARE * len(words)) and n_words < len(words) / 2
    if stray and not panel.cells.declared_categorical(column.name):
        label = column.first_label(words)
        raise panel.sheet.error(
            f"{quote(label, CELL_TEXT)} is not a number, unlike the stage's other actions. Correct it or, if it is "
            "an action of its own, list the column under table.categorical.",
            column=column.name,
            row=column.first_row(words),
        )


def _warn_of_lone_actions(panel: Panel, number: int, column: Column) -> None:
    codes, first, times = np.unique(column.values, return_index=True, return_counts=True)
    lone = times == 1
    if lone.any() and len(column.values) >= _COMMON * len(codes):
        labels = [(column.labels or ())[int(code)] for code in codes[lone]]
        panel.sheet.warnings.append(
            f"At stage {number + 1}, only one trajectory has the action {listing(labels)} "
            f"(row {column.rows[first[lone][0]]}). Check its spelling."
        )


def _coordinates(panel: Panel, columns: list[Column], taken: Ints, labels: tuple[Label, ...]) -> np.ndarray:
    first = np.unique(taken, return_index=True)[1]
    for column in columns:
        if not column.known.all():
            problem = "the cell is empty. Give every action of this stage its coordinate."
            raise panel.sheet.error(problem, column=column.name, row=column.first_row(~column.known))
        differs = column.values != column.values[first][taken]
        if differs.any():
            place = int(differs.argmax())
            raise panel.sheet.error(
                f"row {column.rows[first[taken[place]]]} has the same action at another coordinate. Give each action "
                "one value here or, if this column is state, rename it.",
                column=column.name,
                row=column.rows[place],
            )
    coordinates = np.column_stack([column.values[first] for column in columns])
    _, place_of, sharing = np.unique(coordinates, axis=0, return_inverse=True, return_counts=True)
    if sharing.max() > 1:
        alike = [label for label, place in zip(labels, place_of.ravel(), strict=True) if place == sharing.argmax()]
        raise panel.sheet.error(
            f"the actions {listing(alike)} have the same coordinates, so no model could tell them apart. "
            "Add a coordinate that does, or list this one under table.ignore.",
            column=columns[0].name,
        )
    return coordinates
