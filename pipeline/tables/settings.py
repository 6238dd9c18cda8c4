"""How a user's table is read. Imports nothing heavy, so that a command can check the settings at once."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from polar_core.settings import FrozenSettings

from .names import fold

__all__ = ["ColumnNames", "TableSettings", "WideSettings", "WideStage"]

# Far above real use. Beyond them the usual cause is a wrong column, and the learner would exhaust the memory.
MAX_STAGES = 50
MAX_ACTIONS = 200
MAX_CATEGORIES = 200
MAX_FEATURES = 2000
MAX_STATE_VALUES = 500_000_000


class ColumnNames(FrozenSettings):
    """What a table with one row per stage calls the columns that are not state."""

    id: str = "id"
    """The trajectory."""
    stage: str = "stage"
    """The decision's number."""
    action: str = "action"
    """The treatment given."""
    reward: str = "reward"
    """The reward that followed."""
    patient_id: str = "patient_id"
    """Groups the trajectories of one patient."""
    propensity: str = "propensity"
    """The known probability of the treatment given."""


class WideStage(FrozenSettings):
    """The columns of one decision in a table with one row per patient."""

    state: tuple[str, ...] = ()
    """What is first known just before this decision. Earlier stages' columns need no repeating."""
    action: str
    """The treatment given."""
    reward: str | None = None
    """The reward that followed. Unset: 0, for a study whose outcome comes at the end."""
    propensity: str | None = None
    """The known probability of the treatment given."""
    allowed: str | None = None
    """The actions open at this decision, as labels joined by `|`. Empty means all."""


class WideSettings(FrozenSettings):
    """The mapping of a table with one row per patient. Columns that it does not name are left out."""

    id: str | None = None
    """Unset: patients are numbered from 1 in the order of the file."""
    patient_id: str | None = None
    """Groups the rows of one patient."""
    stages: tuple[WideStage, ...] = Field(min_length=1, max_length=MAX_STAGES)
    """The decisions, in order."""
    closing_state: tuple[str, ...] = ()
    """The state after the last decision."""


class OutcomeColumn(FrozenSettings):
    """A column that is a further outcome, and no state."""

    better: Literal["higher", "lower"]
    """Which way is good."""
    per: Literal["trajectory", "stage"] = "trajectory"
    """`trajectory`: one value for each. `stage`: the sum over its rows."""


class TableSettings(FrozenSettings):
    """Reading a trajectory table."""

    drop_incomplete: bool = False
    """Leave out incomplete trajectories that no other setting explains, instead of refusing the table."""
    early_end: Literal["refuse", "terminal", "censored"] = "refuse"
    """Why rows stop early. `terminal`: it ended for good, and earns nothing more. `censored`: lost to follow-up."""
    censored: str | None = None
    """The column that is 1 on the last row of a patient lost to follow-up. Other early ends are then terminal."""
    allowed: str | None = None
    """The column of the actions open at a decision, as labels joined by `|`. Empty means all."""
    outcomes: dict[str, OutcomeColumn] = Field(default_factory=dict)
    """Further outcomes, by their column's name."""
    groups: tuple[str, ...] = ()
    """Columns whose value at the first stage makes subgroups."""
    weights: str | None = Field(default=None, min_length=1)
    """The column of sampling weights, one for each trajectory."""
    cluster: str | None = Field(default=None, min_length=1)
    """The column of the independent unit, such as a site. Splits, folds and intervals keep it together."""
    adjust_only: tuple[str, ...] = ()
    """Columns that every model adjusts for, and that no learned policy decides on."""
    known_before: tuple[str, ...] = ()
    """State columns that were known before the decision, although they look recorded after it."""
    reward_better: Literal["higher", "lower"] | None = None
    """`lower`: the reward is a loss, such as death. Results keep its sign. Unset: higher."""
    reward_per: Literal["trajectory", "stage"] | None = None
    """Whether a reward on every row counts once, or is summed. Unset: summed, but refused if it never changes."""
    randomised: bool = False
    """The actions were assigned at random, so results speak of no hidden confounder."""
    stage_order: tuple[str, ...] = ()
    """The names in the column `stage`, from the first visit to the last."""
    stages: int | None = Field(default=None, ge=1, le=MAX_STAGES)
    """Use the first so many decisions. Unset: all of them, or 3 for another pipeline's sepsis table."""
    columns: ColumnNames = ColumnNames()
    """Other names for `id`, `stage`, `action`, `reward`, `patient_id` and `propensity`."""
    ignore: tuple[str, ...] = ()
    """Columns to leave out of the state."""
    categorical: tuple[str, ...] = ()
    """Columns that hold categories although they look like numbers, or mix numbers with words."""
    missing: tuple[str, ...] = ()
    """Further spellings of an unknown value, such as "unknown" or "-999"."""
    encoding: str | None = None
    """The encoding of a text file. Unset: UTF-8, UTF-16, or Windows-1252 where the text allows it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers written as text. Unset: from the file, unless it is ambiguous."""
    sheet: str | None = None
    """The sheet of a workbook that has several."""
    wide: WideSettings | None = None
    """The mapping of a table with one row per patient."""

    @property
    def explains_ends(self) -> bool:
        """Whether trajectories may stop before the last decision."""
        return self.early_end != "refuse" or bool(self.censored)

    @property
    def columns_beside_state(self) -> tuple[str, ...]:
        """Those that `censored`, `allowed`, `weights`, `cluster` and `outcomes` name."""
        return tuple(name for name in (self.censored, self.allowed, self.weights, self.cluster, *self.outcomes) if name)

    @field_validator("stage_order", mode="before")
    @classmethod
    def _numbers_as_names(cls, order: object) -> object:
        if isinstance(order, list | tuple):
            return tuple(str(name) if isinstance(name, int | float) else name for name in order)
        return order

    @field_validator("stage_order")
    @classmethod
    def _each_visit_once(cls, order: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(map(fold, order))) < len(order):
            raise ValueError("It should name each visit once")
        return order

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            if encoding is not None:
                codecs.lookup(encoding)
                b"a".decode(encoding, "ignore")  # refuses codecs that do not make text, such as "zip"
        except LookupError:
            raise ValueError('expected the name of a text encoding, such as "utf-8" or "cp1250"') from None
        return encoding
