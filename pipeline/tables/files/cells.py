"""From cells to numbers, labels and keys. A cell that does not fit its column is an error, never a new type."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Ints

from ...errors import InputError
from ..names import fold, listing, natural_order, quote, tidy
from ..settings import MAX_CATEGORIES
from .numerals import decimal_evidence, is_known, is_number, matches, number_text, parse_numbers
from .sheet import Sheet, is_text, missing_numbers

CELL_TEXT = 24  # characters of an offending cell that a message may show
_LARGEST = 1e30  # beyond it, the learner's single precision overflows
_FEW = 30  # so many distinct labels are plausible even in a small table
_SAMPLE_ROWS = 2000  # limits the cost of finding the decimal mark
_TRUTH = {"true": 1.0, "false": 0.0}
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T].*)?|\d\d?:\d\d(:\d\d)?")
_UNKNOWN = re.compile(
    r"(missing|unknown|refus(ed|al)|declined|n/?a|(do not|don't) know|no (answer|response|data)|"
    r"not (applicable|asked|assessed|available|done|known|measured|recorded|reported|stated))( data| value| \(\S+\))?"
)
_QUANTITY = re.compile(r"[^\w]{0,3}\d[\d.,' ]*\D{0,12}")


@dataclass(frozen=True)
class Column:
    """Numbers, or places in `labels`. NaN is an empty cell."""

    name: str
    values: Floats
    rows: Ints
    labels: tuple[str, ...] | None = None

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.values)

    def take(self, index: Ints) -> "Column":
        """Index -1 stands for a row that the file lacks."""
        absent = index < 0
        return replace(
            self, values=np.where(absent, np.nan, self.values[index]), rows=np.where(absent, 0, self.rows[index])
        )

    def first_row(self, where: Bools) -> int:
        rows = self.rows[where]
        return int(rows[rows > 0].min()) if rows.any() else 0

    def first_label(self, where: Bools) -> str:
        """That of the first such row in the file."""
        first = self.rows[where].argmin()
        return (self.labels or ())[int(self.values[where][first])]

    def seen(self) -> tuple[str, ...]:
        """The labels that occur, in their order."""
        return tuple((self.labels or ())[int(code)] for code in np.unique(self.values[self.known]))


@dataclass(frozen=True)
class Keys:
    """Ids in their sorted order, and each row's place among them."""

    distinct: NDArray[Any]
    codes: Ints


def label_order(label: str) -> tuple[Any, ...]:
    return (0, float(label), label) if is_number(label) else (1, *natural_order(label))


def too_many(n_labels: int, n_cells: int, limit: int) -> bool:
    """Beyond the limit, or so many that hardly any occurs twice."""
    return n_labels > limit or n_labels > max(_FEW, n_cells / 2)


class Cells:
    """The columns of one sheet, each read as what its role calls for."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._declared = set(map(sheet.find, sheet.settings.categorical)) - {None}

    def declared_categorical(self, name: str) -> bool:
        return self.sheet.find(name) in self._declared

    def categorical(self, name: str) -> bool:
        """By the settings, by the file's own type, or because every code in it has a label."""
        cells = self.sheet.columns[name]
        if self.declared_categorical(name) or pa.types.is_dictionary(cells.type):
            return True
        if not (named := self.sheet.value_labels.get(name)):
            return False
        distinct = cells.drop_null().unique()
        if len(distinct) > len(named) or len(named) == len(self._unknown_codes(name)):
            return False
        return all(text in named for text in self._spellings(name, distinct, np.ones(len(distinct), dtype=np.int64)))

    def quantities(self, name: str, cure: str) -> Column:
        """Numbers, of which yes and no are 1 and 0."""
        if not self.holds_yes_and_no(name):
            return self.numbers(name, cure)
        cells = self._plain(name)
        said_yes = matches(pc.utf8_lower(cells), "yes|y|t")
        return Column(name, np.where(is_known(cells), said_yes, np.nan), self.sheet.rows)

    def holds_yes_and_no(self, name: str) -> bool:
        cells = self._plain(name).drop_null()
        return is_text(cells) and len(cells) > 0 and bool(matches(pc.utf8_lower(cells), "yes|no|y|n|t|f").all())

    def flags(self, name: str, cure: str) -> Bools:
        """An empty cell is no."""
        column = self.quantities(name, cure)
        if (wrong := column.known & ~np.isin(column.values, (0, 1))).any():
            problem = f"{column.values[wrong][0]:g} is neither 0 nor 1. {cure}"
            raise self.sheet.error(problem, column=name, row=column.first_row(wrong))
        return column.values == 1

    def numbers(self, name: str, cure: str = "Write a number, or list the word under table.missing.") -> Column:
        values, words = self._parse(name)
        if words.any():
            raise self._not_a_number(name, words, cure)
        return self._finite(name, self._without_unknown_codes(name, values))

    def numbers_or_unknown(self, name: str) -> Floats:
        """For a column that is only a hint, and so is never at fault."""
        try:
            return self.numbers(name).values
        except InputError:
            return np.full(len(self.sheet), np.nan)

    def whole_numbers(self, name: str, cure: str) -> Ints:
        column = self.numbers(name, cure)
        if not column.known.all():
            raise self.sheet.error(f"the cell is empty. {cure}", column=name, row=column.first_row(~column.known))
        wrong = (column.values != np.round(column.values)) | (column.values < 0) | (column.values > 1e15)
        if wrong.any():
            problem = f"{column.values[wrong][0]:g} is not a whole number from 0 up. {cure}"
            raise self.sheet.error(problem, column=name, row=column.first_row(wrong))
        return column.values.astype(np.int64)

    def labels(self, name: str, limit: int | None = None, cure: str = "") -> Column:
        """Every distinct cell is a label. `limit` refuses a column of thousands before any is looked at."""
        cells = self._plain(name)
        encoded = cells.dictionary_encode()
        if limit is not None and len(encoded.dictionary) > limit:
            raise self.sheet.error(f"it has {len(encoded.dictionary):,} different values. {cure}", column=name)
        codes = encoded.indices.fill_null(len(encoded.dictionary)).to_numpy()
        texts = self._spellings(name, encoded.dictionary, np.bincount(codes))
        absent: set[str] = set()
        if named := self.sheet.value_labels.get(name):
            texts = [named.get(text, text) for text in texts]
            absent = set(self.sheet.settings.missing)
        labels = tuple(sorted(set(texts) - absent, key=label_order))
        place = {label: code for code, label in enumerate(labels)}
        values = np.array([*(place.get(text, np.nan) for text in texts), np.nan])[codes]
        if infinite := [place[label] for label in ("inf", "-inf") if label in place]:
            self._finite(name, np.where(np.isin(values, infinite), np.inf, 0.0))
        return Column(name, values, self.sheet.rows, labels)

    def state(self, name: str) -> Column:
        """Numbers if the column holds numbers, categories if it holds text."""
        if not self.categorical(name):
            values, words = self._parse(name)
            if not words.any():
                self._warn_of_labelled_numbers(name, values)
                return self._finite(name, self._without_unknown_codes(name, values))
            self._check_words(name, values, words)
        cure = (
            f"Categories are limited to {MAX_CATEGORIES}, and must recur. "
            "If this is free text or an identifier, list the column under table.ignore."
        )
        column = self.labels(name, 10 * MAX_CATEGORIES, cure)
        if too_many(len(column.seen()), int(column.known.sum()), MAX_CATEGORIES):
            raise self.sheet.error(f"it has {len(column.seen()):,} different values. {cure}", column=name)
        return column

    def keys(self, name: str) -> Keys:
        """Whole numbers if all ids are, however they are written (7, 7.0, 7e0); else text, as it stands."""
        cells = self._plain(name, dates=True)
        if cells.null_count:
            row = self.sheet.rows[~is_known(cells)][0]
            cure = "Fill it in, or delete the row if it holds totals, units or a remark."
            raise self.sheet.error(f"the cell is empty. {cure}", column=name, row=row)
        encoded = cells.dictionary_encode()
        distinct, codes = np.unique(self._ids(encoded.dictionary), return_inverse=True)
        return Keys(distinct, codes[encoded.indices.to_numpy()])

    @cached_property
    def decimal(self) -> str:
        """The mark that most cells use beyond doubt. 1,234 and 1.234 are no evidence."""
        if self.sheet.settings.decimal:
            return self.sheet.settings.decimal
        sample = np.arange(0, len(self.sheet), max(1, len(self.sheet) // _SAMPLE_ROWS))
        texts = [cells.take(sample).cast(pa.string()) for cells in self.sheet.columns.values() if is_text(cells)]
        cells = pa.concat_arrays([pa.array([], pa.string()), *texts])
        points, commas = decimal_evidence(cells)
        if commas > points or (commas == points and self.sheet.semicolons):
            self.sheet.notes.extend(["Read commas as decimal marks."] if commas else [])
            return ","
        return "."

    def _plain(self, name: str, *, dates: bool = False) -> pa.Array:
        cells = self.sheet.columns[name]
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        kind = cells.type
        if is_text(cells) or pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return cells
        if cells.null_count == len(cells):
            return pa.nulls(len(cells), pa.float64())
        if pa.types.is_temporal(kind) and not dates:
            raise self._dates(name, is_known(cells))
        if pa.types.is_nested(kind):
            problem = "its cells hold lists or records. Give each value a column, or list this one under table.ignore."
            raise self.sheet.error(problem, column=name)
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())

    def _parse(self, name: str) -> tuple[Floats, Bools]:
        """The numbers, and where a cell is neither a number nor empty."""
        cells = self._plain(name)
        if not is_text(cells):
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.zeros(len(cells), dtype=bool)
        values = self._parse_text(cells)
        words = np.isnan(values) & is_known(cells)
        if words.any() and matches(pc.utf8_lower(cells.drop_null()), "true|false|0|1").all():
            truth = pc.is_in(pc.utf8_lower(cells), pa.array(["true", "1"], cells.type)).to_numpy(zero_copy_only=False)
            return np.where(is_known(cells), truth, np.nan), np.zeros_like(words)
        return np.where(np.isin(values, missing_numbers(self.sheet.settings.missing)), np.nan, values), words

    def _parse_text(self, cells: pa.Array) -> Floats:
        return parse_numbers(cells, self.decimal, stated=bool(self.sheet.settings.decimal))

    def _unknown_codes(self, name: str) -> dict[str, str]:
        named = self.sheet.value_labels.get(name, {})
        missing = self.sheet.settings.missing
        return {code: label for code, label in named.items() if label in missing or _UNKNOWN.fullmatch(fold(label))}

    def _without_unknown_codes(self, name: str, values: Floats) -> Floats:
        """A code such as 999, labelled as unknown but never declared missing, is no measurement."""
        for code, label in self._unknown_codes(name).items():
            if is_number(code) and (coded := values == float(code)).any():
                values = np.where(coded, np.nan, values)
                note = f"In the column {quote(name)}, {code} is labelled {quote(label)}, and counts as unknown."
                self.sheet.notes.extend({note} - set(self.sheet.notes))
        return values

    def _warn_of_labelled_numbers(self, name: str, values: Floats) -> None:
        named = self.sheet.value_labels.get(name, {})
        unknown = self._unknown_codes(name)
        met = [
            f"{c} = {label}" for c, label in named.items() if c not in unknown and is_number(c) and float(c) in values
        ]
        if met:
            self.sheet.warnings.append(
                f"The column {quote(name)} was read as numbers, though some have labels: {listing(met, 4)}. List a "
                "label that means unknown under table.missing, or a column of codes under table.categorical."
            )

    def _finite(self, name: str, values: Floats) -> Column:
        column = Column(name, values, self.sheet.rows)
        wrong = np.abs(values) > _LARGEST
        if wrong.any():
            problem = "the value is infinite" if np.isinf(values[wrong][0]) else f"the value is beyond {_LARGEST:g}"
            cure = "Correct it, or leave the cell empty if a state is unknown."
            raise self.sheet.error(f"{problem}. {cure}", column=name, row=column.first_row(wrong))
        return column

    def _check_words(self, name: str, values: Floats, words: Bools) -> None:
        """Refuse text that is no set of categories: numbers with a stray word, numbers with units, dates."""
        numbers = values[np.isfinite(values)]
        distinct = self._plain(name).filter(words).unique()
        texts = distinct[:1000].to_pylist()
        if all(_DATE.fullmatch(text) for text in texts) and not len(numbers):
            raise self._dates(name, words)
        quantities = all(_QUANTITY.fullmatch(text) for text in texts)
        decimals = all(re.fullmatch(r"[+-]?\d*[.,][\d.,]+", text) for text in texts)
        mostly_numbers = len(numbers) >= words.sum() or len(np.unique(numbers)) > len(distinct)
        varied = len(distinct) > min(12, max(3, words.sum() / 2))  # unlike "1st", "2nd", "3rd"
        if mostly_numbers or decimals or (numbers % 1 != 0).any() or (quantities and varied):
            raise self._not_a_number(
                name,
                words,
                "Write a plain number. If the text means unknown, list it under table.missing; "
                "if the column holds categories, list the column under table.categorical.",
            )
        if len(numbers):
            self.sheet.warnings.append(
                f"The column {quote(name)} mixes words with numbers, and was read as categories."
            )

    def _not_a_number(self, name: str, words: Bools, cure: str) -> InputError:
        place = int(words.argmax())
        text = self._plain(name)[place].as_py()
        problem = f"{quote(text, CELL_TEXT)} is not a number. {cure}"
        if re.fullmatch(r"[+-]?\d*[.,][\d.,]+", text):
            problem = (
                f"{quote(text, CELL_TEXT)} is ambiguous, as the decimal mark seems to be '{self.decimal}'. "
                "Write all numbers in one way, or set table.decimal."
            )
        return self.sheet.error(problem, column=name, row=self.sheet.rows[place])

    def _dates(self, name: str, where: Bools) -> InputError:
        problem = (
            "it holds dates or times. Turn them into numbers, such as days since the start, "
            "or list the column under table.ignore."
        )
        return self.sheet.error(problem, column=name, row=self.sheet.rows[where][0])

    def _spellings(self, name: str, distinct: pa.Array, counts: Ints) -> list[str]:
        """One spelling for each distinct cell. Those that differ in letter case alone take the commonest."""
        if not is_text(distinct):
            return [number_text(cell) if isinstance(cell, float) else str(cell) for cell in distinct.to_pylist()]
        texts = [tidy(text) for text in distinct.to_pylist()]
        codes = matches(distinct, r"[+-]?0[0-9].*|[0-9]{16,}")  # 007 is not 7
        texts = [
            text if np.isnan(number) or code else number_text(number)
            for text, number, code in zip(texts, self._parse_text(distinct), codes, strict=True)
        ]
        texts = [text.title() if text.casefold() in _TRUTH else text for text in texts]
        if self.declared_categorical(name):
            return texts
        alike: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
        keys = [re.sub(r"(?<=[^\W\d])\.$", "", fold(text)) for text in texts]
        for key, text, times in zip(keys, texts, counts, strict=False):
            alike[key][text] += times
        if merged := [sorted(spellings) for spellings in alike.values() if len(spellings) > 1]:
            self.sheet.warnings.append(
                f"In the column {quote(name)}, labels that differ only in letter case or punctuation were read as "
                f"one, such as {listing(merged[0])}. To keep them apart, list the column under table.categorical."
            )
        commonest = {key: max(sorted(spellings), key=spellings.__getitem__) for key, spellings in alike.items()}
        return [commonest[key] for key in keys]

    def _ids(self, distinct: pa.Array) -> NDArray[Any]:
        if not is_text(distinct):
            values = distinct.to_numpy(zero_copy_only=False)
            if (np.abs(values.astype(float)) < 9e18).all() and (values == np.round(values.astype(float))).all():
                return values.astype(np.int64)
            return np.array([str(value) for value in distinct.to_pylist()], dtype=object)
        if matches(distinct, r"0|-?[1-9][0-9]{0,17}").all():
            return distinct.cast(pa.int64()).to_numpy()
        if matches(distinct, r"-?(0|[1-9][0-9]{0,18})([.,]0{1,2})?|[1-9]([.,][0-9]+)?[eE]\+[01][0-9]").all():
            numbers = [Decimal(text.replace(",", ".")) for text in distinct.to_pylist()]
            if all(abs(number) < 9e18 and number == int(number) for number in numbers):
                return np.array([int(number) for number in numbers], dtype=np.int64)
        return np.array([tidy(text) for text in distinct.to_pylist()], dtype=object)
