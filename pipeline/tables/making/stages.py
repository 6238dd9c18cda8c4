"""The `stage` column: the decisions' numbers, or times that all trajectories share, such as months or years."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from polar_core.data import Ints

from ..files.cells import CELL_TEXT, Cells, Column, Keys
from ..files.numerals import is_number
from ..names import count, fold, listing, quote, suggestion
from ..schema import Schema
from ..settings import MAX_STAGES
from .panel import refuse_repeats

CURE = "Number each trajectory's stages 1, 2, 3 and so on."
_UNSHARED_TIMES = f"Times can stand for stages only if all trajectories share them. {CURE}"
_NUMBER = re.compile(r"((?:(?<= )-(?=[0-9]+$))?[0-9]+(?:\.[0-9]{1,2}(?![0-9.]))?)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})(?:r?uary|ch|il|e|y|ust|t|(?:tem|o|em)ber)?(?![a-z])\.?")
_BACKWARDS = re.compile(r"before|prior|ago\b|\bpre|^-")
_FIRST = ("baseline", "bl")


def stage_numbers(cells: Cells, column: str, ids: Keys, policy: Schema | None) -> tuple[Ints, tuple[str, ...]]:
    """Each row's stage, from 0 and without repeats or gaps; and each stage's time, if the table gives times."""
    sheet = cells.sheet
    stated = _stated_order(cells, column, policy)
    codes, values = _written(cells, column, stated)
    times = _times(values, policy, stated)
    if times is None:
        stages = numbered_stages(cells, column)
        first = int(float(values[0]) > 0)
        if not first:
            sheet.notes.append("The table counts stages from 0. Results count them from 1.")
    else:
        stages = _places(values, times)[codes]
    refuse_repeats(sheet, ids, stages, column, "id and stage")

    # Without gaps, a row's stage is its place among its trajectory's rows.
    order = np.lexsort((stages, ids.codes))
    due = np.empty_like(stages)
    due[order] = np.arange(len(order)) - np.searchsorted(ids.codes[order], ids.codes[order])
    if (late := stages != due).any():
        if times and len(times) > 2 * np.bincount(ids.codes).max():
            raise sheet.error(f"it holds {len(times):,} different dates or times. {_UNSHARED_TIMES}", column=column)
        place = order[late[order]][0]
        n_with_gaps = len(np.unique(ids.codes[late]))
        holders = stages == due[place]
        if times and 0 < holders.sum() < n_with_gaps:  # the time is at fault, and not all those who lack it
            rare = times[due[place]]
            what = f"{rare} is not a whole number, nor" if is_number(rare) and "." in rare else f"{quote(rare)} is not"
            problem = f"{what} a time that the other trajectories have. {_UNSHARED_TIMES}"
            raise sheet.error(problem, column=column, row=sheet.rows[holders][0])
        has = quote(times[stages[place]], CELL_TEXT) if times else stages[place] + first
        lacks = quote(times[due[place]], CELL_TEXT) if times else due[place] + first
        raise sheet.error(
            f"there is a gap in the stages: this trajectory has stage {has} but no stage {lacks} (gaps in "
            f"{count(n_with_gaps, 'trajectory')} in all). Add the missing row. " + (_UNSHARED_TIMES if times else CURE),
            column=column,
            row=sheet.rows[place],
        )
    if times:
        note = (
            f"Ranked the times {listing(values)} of the column {quote(column)} as stages from 1, as results count them."
        )
        if policy and policy.times and times != policy.times:
            sheet.warnings.append(f"{note} The policy's stages were at {listing(policy.times)}.")
        else:
            sheet.notes.append(note)
    return stages, times or ()


def stages_at(cells: Cells, column: str, times: Sequence[str]) -> Ints:
    """The stages, from 0, of a table that may give them by number or by another table's `times`."""
    codes, values = _written(cells, column, times if _all_among(cells, column, times) else ())
    places = _places(values, times)
    if places.min() == 0 or (places.min() > 0 and not _are_whole(values)):
        return places[codes]
    return numbered_stages(cells, column)


def numbered_stages(cells: Cells, column: str) -> Ints:
    written = cells.whole_numbers(column, CURE)
    return written - min(int(written.min()), 1)


def _stated_order(cells: Cells, column: str, policy: Schema | None) -> tuple[str, ...]:
    """The order of named visits: from the settings, from a policy's own table, or from an ordered factor."""
    sheet = cells.sheet
    order = sheet.settings.stage_order
    # A policy's settings may list names, where this table has numbers.
    numbered = policy and _are_whole(_labels(cells, column).labels or ()) and not _all_among(cells, column, order)
    if order and not numbered:
        return order
    if policy and _all_among(cells, column, policy.times):
        return policy.times
    levels = sheet.level_orders.get(column, ())
    moments = [_moment(level) for level in levels]
    if all(form for form, _ in moments) and len({form for form, _ in moments} - {"baseline"}) <= 1:
        # R and pandas sort levels as text unless told otherwise, which puts month 12 before month 6.
        times = [time for _, time in moments]
        if times == sorted(times) or list(levels) == sorted(levels):
            return ()
    return levels


def _all_among(cells: Cells, column: str, times: Sequence[str]) -> bool:
    return bool(times) and bool(_places(_labels(cells, column).labels or (), times).min(initial=0) >= 0)


def _labels(cells: Cells, column: str) -> Column:
    sheet = cells.sheet
    # Of a column with value labels, the codes give the order, unless table.stage_order lists the labels.
    if not set(map(fold, sheet.settings.stage_order)) & set(map(fold, sheet.value_labels.get(column, {}).values())):
        sheet.value_labels.pop(column, None)
    if pa.types.is_temporal(sheet.columns[column].type):
        sheet.columns[column] = sheet.columns[column].cast(pa.string())
    written = cells.labels(column, 200 * MAX_STAGES, _UNSHARED_TIMES)
    if not written.known.all():
        raise sheet.error(f"the cell is empty. {CURE}", column=column, row=written.first_row(~written.known))
    return written


def _written(cells: Cells, column: str, stated: Sequence[str]) -> tuple[Ints, tuple[str, ...]]:
    """Each row's place among the column's distinct values, and those in the `stated` order or in that of time."""
    sheet = cells.sheet
    written = _labels(cells, column)
    codes = written.values.astype(np.int64)
    labels = written.labels or ()
    if stated:
        places = _places(labels, stated)
        if (unlisted := places[codes] < 0).any():
            text = labels[codes[unlisted][0]]
            raise sheet.error(
                f"{quote(text, CELL_TEXT)} is not in table.stage_order.{suggestion(text, stated)} Add it there, or "
                "delete the rows of visits that are no decision.",
                column=column,
                row=written.first_row(unlisted),
            )
        used, ranks = np.unique(places, return_inverse=True)
        return ranks[codes], tuple(stated[place] for place in used)

    keys = [_moment(label) for label in labels]
    forms = [form for form, _ in keys]
    rows = Counter[str]()
    for form, n_rows in zip(forms, np.bincount(codes), strict=True):
        rows[form] += 0 if form == "baseline" else int(n_rows)
    usual = rows.most_common(1)[0][0]
    if odd := [place for place, form in enumerate(forms) if not form or form not in (usual, "baseline")]:
        row = written.first_row(np.isin(codes, odd))
        text = labels[codes[written.rows == row][0]]
        problem = f"{quote(text, CELL_TEXT)} is not a number, nor a time that can be put in order with the others."
        cure = "Number each trajectory's stages 1, 2, 3 and so on, or list the visits in order under table.stage_order."
        raise sheet.error(f"{problem} {cure}", column=column, row=row)
    spelling = {moment: label for (_, moment), label in zip(keys, labels, strict=True)}
    values = tuple(spelling[moment] for moment in sorted(spelling))
    return _places(labels, values)[codes], values


def _moment(label: str) -> tuple[str, tuple[float, ...]]:
    """The words of "Month 6" or "2019Q1", and the numbers that order it. No words if nothing does."""
    if is_number(label):
        return "#", (float(label),)
    if fold(label) in _FIRST:
        return "baseline", (-np.inf,)
    text = _MONTH.sub(lambda month: f" {_MONTHS.index(month[1]) + 1} ", fold(label))
    parts = _NUMBER.split(text)
    numbers = parts[1::2]
    words = [re.sub(r"^(st|nd|rd|th)\b|s\b|\s", "", part) for part in parts[::2]]
    if len(numbers) == 2 and len(numbers[1]) == 4:
        numbers.reverse()
    # The order of 01/02/2020, of January and October, or of "2 weeks before" is anybody's guess.
    ordered = len(numbers[0]) == 4 if len(numbers) > 1 else len(numbers) == 1 and text == fold(label)
    if not ordered or _BACKWARDS.search(text):
        return "", ()
    return "#".join(words) + " ", tuple(map(float, numbers))


def _places(values: Sequence[str], times: Sequence[str]) -> Ints:
    """-1 for a value that is none of the times."""
    place = {_key(time): number for number, time in enumerate(times)}
    return np.array([place.get(_key(value), -1) for value in values], dtype=np.int64)


def _key(label: str) -> tuple[str, tuple[float, ...]]:
    """The same for "Month 6" and "month 06"; and for a name that tells no time, in any letter case."""
    moment = _moment(label)
    return moment if moment[0] else (fold(label), ())


def _are_whole(values: Sequence[str]) -> bool:
    return all(re.fullmatch("[0-9]+", value) for value in values)


def _times(values: tuple[str, ...], policy: Schema | None, stated: Sequence[str]) -> tuple[str, ...] | None:
    """The time of each stage, or None if the values are the stages' own numbers."""
    numbers = [int(value) for value in values] if _are_whole(values) else []
    counted = bool(numbers) and numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    if policy and (first := _places(values, policy.times).min()) >= 0:
        return None if counted and first > 0 else policy.times
    if policy and not policy.times and numbers and not stated and numbers[-1] <= policy.n_stages + 1:
        return None  # a few patients may all lack the same stage
    return None if counted else values
