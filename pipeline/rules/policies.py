"""A rule as a policy on raw histories."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from polar_core.data import Bools, Floats, Histories, Ints
from polar_core.protocols import restricted, restricted_changes

from ..errors import InputError
from ..tables.files.cells import CELL_TEXT
from ..tables.files.numerals import is_number, number_text
from ..tables.files.sheet import cells_of
from ..tables.names import count, listing, match, quote, suggestion
from ..tables.schema import StageSchema
from .decisions import Decisions
from .expressions import Expression, ExpressionError
from .rule import ACTION, Formula

NO_ACTION = -1
_SPELLINGS_OF_TRUTH = {True: ("True", "1", "yes", "y"), False: ("False", "0", "no", "n")}
_VALUES_PER_QUERY = 10_000_000  # limits memory, where every history is asked with each of the clinician's actions


@dataclass(frozen=True)
class BoundRule:
    """A rule whose columns have been found in a table."""

    name: str
    decisions: Decisions
    formulas: dict[str, Expression | Formula]
    """For `action`, or for each dose that the rule sets."""
    reads: frozenset[str]
    """The columns that it is given."""

    def error(self, problem: str) -> InputError:
        return rule_error(self.name, problem)

    def actions(self, histories: Histories, proposals: Ints, *, strict: bool = True) -> Ints:
        """The place of the rule's action for each history, where the clinician proposes `proposals`.

        A result that is none of the stage's actions is an error if `strict`, and otherwise `NO_ACTION`.
        """
        if not len(histories):
            return np.zeros(0, dtype=np.int64)
        stage = self.decisions.schema.stages[histories.stage]
        rows = self.decisions.rows(histories, proposals, self.reads)
        results = {column: self._result(formula, rows) for column, formula in self.formulas.items()}
        if ACTION in results:
            places = self._places_of_labels(results[ACTION], stage)
        else:
            places = self._places_of_doses(results, stage, proposals)
        if strict and (places == NO_ACTION).any():
            raise self._no_action(results, rows, places == NO_ACTION, histories.stage)
        return places

    def for_every_proposal(self, histories: Histories) -> Ints:
        """Shape (n, A): the rule's action, or `NO_ACTION`, had the clinician proposed each of the stage's actions."""
        n_actions = len(self.decisions.schema.stages[histories.stage].actions)
        width = 1 + sum(state.shape[1] for state in histories.states)
        size = max(1, _VALUES_PER_QUERY // (n_actions * width))
        chosen = np.empty((len(histories), n_actions), dtype=np.int64)
        for start in range(0, len(histories), size):
            members = np.arange(start, min(start + size, len(histories)))
            repeated = histories.take(np.repeat(members, n_actions))
            proposals = np.tile(np.arange(n_actions), len(members))
            chosen[members] = self.actions(repeated, proposals, strict=False).reshape(-1, n_actions)
        return chosen

    def _result(self, formula: Expression | Formula, rows: pa.Table) -> pa.Array:
        if not isinstance(formula, Expression):
            return self._answer(formula, rows.to_pandas())
        try:
            return formula.values(rows)
        except ExpressionError as error:
            raise self.error(str(error)) from None

    def _answer(self, function: Any, frame: pd.DataFrame) -> pa.Array:
        index = frame.index
        try:
            answer = function(frame)
        except (KeyError, AttributeError) as error:
            missing = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
            of_frame = isinstance(error, KeyError) or error.obj is frame
            if not (of_frame and isinstance(missing, str)):
                raise
            raise self.error(unknown_column(missing, self.decisions)) from error
        if isinstance(answer, pd.Series) and len(answer) == len(index) and answer.index.sort_values().equals(index):
            answer = answer.sort_index()  # the function may have sorted its rows
        values = np.asarray(answer, dtype=object)
        if values.ndim == 0:
            values = np.full(len(index), answer, dtype=object)
        if values.shape != (len(index),):
            raise self.error(
                f"its function got {count(len(index), 'row')}, and gave an answer of shape {values.shape}. "
                "Return one action for each row."
            )
        return cells_of(value.item() if isinstance(value, np.generic) else value for value in values)

    def _places_of_labels(self, result: pa.Array, stage: StageSchema) -> Ints:
        if pa.types.is_null(result.type) or pa.types.is_nested(result.type):
            return np.full(len(result), NO_ACTION)
        labels = [str(label) for label in stage.actions]
        codes = (codes for codes in self.decisions.schema.value_labels.values() if set(labels) <= set(codes.values()))
        label_of_code = next(codes, {})

        def place(value: object) -> int:
            spellings = _SPELLINGS_OF_TRUTH[value] if isinstance(value, bool) else (str(value), _spelling(value))
            for text in (*spellings, *(label_of_code[text] for text in spellings if text in label_of_code)):
                if (label := match(text, labels)) is not None:
                    return labels.index(label)
            return NO_ACTION

        distinct = result.drop_null().unique()
        places = np.array([*map(place, distinct.to_pylist()), NO_ACTION])
        return places[pc.index_in(result, distinct).fill_null(len(distinct)).to_numpy()]

    def _places_of_doses(self, results: dict[str, pa.Array], stage: StageSchema, proposals: Ints) -> Ints:
        """A stage without one of the rule's doses is left to the clinician in that."""
        grid = stage.action_coordinates()
        wanted = grid[proposals]
        for place, dose in enumerate(stage.coordinate_names):
            if dose in results:
                try:
                    wanted[:, place] = results[dose].cast(pa.float64()).to_numpy(zero_copy_only=False)
                except pa.ArrowException:
                    raise self.error(f"its {dose} is no number. Give each dose as the table does.") from None
        fits = np.ones((len(wanted), len(grid)), dtype=bool)
        for doses, levels in zip(wanted.T, grid.T, strict=True):
            fits &= np.isclose(doses[:, None], levels, rtol=1e-9, atol=1e-12)  # 0.3 - 0.1 is 0.2
        return np.where(fits.any(axis=1), fits.argmax(axis=1), NO_ACTION)

    def _no_action(self, results: dict[str, pa.Array], rows: pa.Table, wrong: Bools, number: int) -> InputError:
        stage = self.decisions.schema.stages[number]
        first = int(wrong.argmax())
        given = {column: result[first].as_py() for column, result in results.items()}
        where = f"at stage {number + 1} ({count(wrong.sum(), 'decision')} without an action)"
        if any(pd.isna(value) is True for value in given.values()):
            unknown = [name for name in rows.column_names if name in self.reads and not rows[name][first].is_valid]
            cause = f", where {listing(unknown, 4)} is unknown" if unknown else ""
            return self.error(
                f"it gives an unknown value {where}{cause}. Say what to do then, with ELSE, IS NULL or coalesce() in "
                "an expression, or with fillna() in a function."
            )
        if ACTION in given:
            return self.error(
                f"it gives {quote(_spelling(given[ACTION]), CELL_TEXT)} {where}, which nobody got at that stage. "
                f"Give one of {listing(stage.actions)}; `stage` tells the stages apart."
            )
        doses = " and ".join(f"{dose} = {_spelling(value)}" for dose, value in given.items())
        grid = dict(zip(stage.coordinate_names, stage.action_coordinates().T, strict=True))
        levels = "; ".join(
            f"{dose} has {listing([number_text(level) for level in np.unique(values)])}"
            for dose, values in grid.items()
        )
        return self.error(
            f"it gives {doses} {where}. No action of that stage has these doses: {levels}. Keep to combinations "
            "that were given, for example with greatest() and least()."
        )


@dataclass(frozen=True)
class RulePolicy:
    """A rule that ignores what the clinician chose. Where its action is closed, all open ones are equally likely."""

    rule: BoundRule

    def probabilities(self, histories: Histories) -> Floats:
        stage = self.rule.decisions.schema.stages[histories.stage]
        chosen = self.rule.actions(histories, np.full(len(histories), stage.usual_action))
        return restricted(np.eye(len(stage.actions))[chosen], histories.allowed)


@dataclass(frozen=True)
class ModifyingRule:
    """A rule that reads or keeps what the clinician chose. Where its action is closed, that choice stands."""

    rule: BoundRule

    def modified_probabilities(self, histories: Histories) -> Floats:
        chosen = self.rule.for_every_proposal(histories)
        proposals = np.arange(chosen.shape[1])
        # The rule was checked on the choices that were made. It need not have an answer to the others.
        chosen = np.where(chosen == NO_ACTION, proposals, chosen)
        return restricted_changes(np.eye(len(proposals), dtype=np.float32)[chosen], histories.allowed)


def rule_error(name: str, problem: str) -> InputError:
    return InputError(f"The rule {quote(name)}: {problem}")


def unknown_column(name: str, decisions: Decisions) -> str:
    """The problem and the cure."""
    if label := match(name, decisions.actions):
        return f"it reads a column {quote(name)}. If the action is meant, write it in single quotes: {quote(label)}."
    return (
        f"it reads {quote(name)}, which is no column that a rule can see.{suggestion(name, decisions.columns)} "
        f"A rule sees no reward, outcome or ignored column. Use these: {listing(decisions.columns, 12)}."
    )


def _spelling(value: object) -> str:
    """As the table's labels spell it, so that 1.0 is the action 1."""
    text = str(value)
    return number_text(float(text)) if is_number(text) else text
