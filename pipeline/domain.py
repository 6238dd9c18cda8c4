"""What a disease adds to a study. `Domain` itself adds nothing, and is the domain of a plain table.

A new disease is a subclass that overrides what it needs, and an entry in `domains.DOMAINS`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Histories, Outcome, Trajectories
from polar_core.open_actions import narrowed
from polar_core.protocols import Learner
from polar_core.scaling import FeatureScaling

from .rules.rule import Rule
from .tables.files.sheet import Sheet
from .tables.making.panel import Panel
from .tables.making.trajectories import TrajectoryTable
from .tables.schema import Schema

__all__ = ["Band", "Banding", "Chart", "Concern", "Domain", "Drug", "Hazard", "Layout", "Measure", "Trial"]

Row = dict[Any, Any]
Context = Mapping[str, Floats]
"""What is known of each decision beside its state, each of shape (n, K)."""


class Chart(Protocol):
    """What a clinician knows at one stage's decisions, in clinical units."""

    def __getitem__(self, feature: str) -> Floats:
        """Shape (n,), with NaN for unknown, which meets no condition."""
        ...


@dataclass(frozen=True)
class Hazard:
    """An action that is dangerous in some state."""

    name: str
    title: str
    deed: str
    """Completes "the policy ..."."""
    state: str
    action: str
    source: str
    in_state: Callable[[Any], Bools]
    """Of the domain's `chart`."""
    actions: Callable[[Schema, int], Bools]
    """Which of a stage's actions it is."""


class Band(NamedTuple):
    """A feature's values from `low` to below `high`. Both are NaN for its unknown values."""

    feature: str
    low: float
    high: float

    def holds(self, chart: Chart) -> Bools:
        values = chart[self.feature]
        if np.isnan(self.low):
            return np.isnan(values)
        return (values >= self.low) & (values < self.high)


class Banding(NamedTuple):
    """A feature by which the profile shows what each policy gives."""

    feature: str
    edges: tuple[float, ...]
    name: str
    """Completes "by ..."."""
    axis: str
    holds_hazards: bool = False
    """Whether each hazard's state lies within some of these bands, so that one could give the other away."""

    @property
    def bands(self) -> list[Band]:
        """From the lowest to the highest, and then the unknown values."""
        known = [Band(self.feature, low, high) for low, high in pairwise((-np.inf, *self.edges, np.inf))]
        return [*known, Band(self.feature, np.nan, np.nan)]


class Measure(NamedTuple):
    """A column of profile.parquet that the report draws."""

    column: str
    title: str
    axis: str
    factor: float = 1


class Drug(NamedTuple):
    """A coordinate of the actions that counts levels of dose, with 0 for none."""

    coordinate: str
    key: str
    """In a schema's `dose_edges`."""
    name: str
    unit: str
    n_levels: int


class Concern(NamedTuple):
    """Something that speaks against a policy's verdict on the reward."""

    kind: str
    about: str = ""
    """The hazard or the other outcome, if it is about one."""
    evidence: Row | None = None
    """The row of the result table that shows it."""
    clause: str = ""
    """The words for a kind that a domain adds."""
    evidence_label: str = ""
    """What stands before the figures, for such a kind."""


class Trial(NamedTuple):
    """A published trial, against which the contrast of two of the domain's rules can be held."""

    name: str
    source: str
    design: str
    """Completes "the trial ..."."""
    policy: str
    reference: str
    outcomes: tuple[str, ...]
    """Risks that can stand for the trial's, the nearest first."""
    difference: float
    low: float
    high: float
    measure: str
    """The trial's outcome, in words."""


class Layout(Protocol):
    """Another pipeline's kind of table."""

    @property
    def id(self) -> str: ...
    @property
    def bin(self) -> str: ...
    @property
    def prefix(self) -> str:
        """Before the name of each observation."""
        ...

    def fits(self, sheet: Sheet) -> bool: ...

    def read(self, sheet: Sheet, cohort: Any, *, policy: Schema | None, outcomes: bool) -> Panel:
        """`cohort` is the settings of that name. The panel is marked as the domain's."""
        ...


class Domain:
    """The empty domain."""

    name = ""
    """In a saved policy's schema and in the result tables, so it is part of the stored format."""

    layouts: Sequence[Layout] = ()
    hazards: Sequence[Hazard] = ()
    bandings: Sequence[Banding] = ()
    measures: Sequence[Measure] = ()
    drugs: Sequence[Drug] = ()
    outcome_titles: Mapping[str, str] = {}
    subgroup_levels: Mapping[str, Sequence[str]] = {}
    """Of the domain's own subgroups, in the order in which to show them."""
    units: Mapping[str, str] = {}
    """By feature."""
    feature_titles: Mapping[str, str] = {}
    """What a clinician calls a feature, where that is not its name."""
    cohort_features: Sequence[str] = ()
    """Those of an extracted cohort, whose missing values the report shows."""
    scores: Sequence[str] = ()
    """Outcomes that are forms of one score. Beside the reward, they are shown only where they raise a concern."""
    second_outcome: str | None = None
    """The form of the reward that summary.parquet and the report give beside it."""
    trial: Trial | None = None
    templates: str | None = None
    """The package whose `templates/passages.html` holds the domain's passages of the report."""

    # Reading a table

    def prepare(self, sheet: Sheet) -> None:
        """Before a plain table is read: supply the settings that the domain's own tables imply."""

    def claims(self, panel: Panel, *, outcomes: bool) -> bool:
        """Whether a plain table is of this domain. If so, it may add to the panel what else it knows."""
        return False

    def mark(self, panel: Panel) -> None:
        """Have the panel read as one of this domain."""
        panel.domain = self.name

    def definitions(self, schema: Schema) -> dict[str, Any]:
        """What a policy's actions mean, for the files that hold its recommendations."""
        return {}

    def definitions_in(self, recommendations: Sheet) -> dict[str, Any]:
        """The same, read back from such a file."""
        return {}

    def match_definitions(self, panel: Panel, wanted: Mapping[str, Any]) -> None:
        """Make the table's actions mean what a policy's do, or warn where that cannot be done."""

    # A study

    def outcomes(self, table: TrajectoryTable) -> list[Outcome]:
        """The reward first."""
        return [table.reward]

    def subgroups(self, table: TrajectoryTable) -> dict[str, NDArray[np.str_]]:
        """For each way of making subgroups, every trajectory's level."""
        return {}

    def with_adjusters(self, data: Trajectories, schema: Schema) -> Trajectories:
        """Raw `data`, with further columns after each state's own for the evaluation's models."""
        return data

    def with_confounders(self, data: Trajectories, schema: Schema) -> Trajectories:
        """Raw `data`, with those further columns as its `confounders`, for the anchored policy's own check."""
        widened = self.with_adjusters(data, schema).states[: data.n_stages]
        further = [wide[:, state.shape[1] :] for wide, state in zip(widened, data.states, strict=False)]
        if data.confounders or not any(columns.size for columns in further):
            return data
        scalings = [FeatureScaling.fit(columns[data.at_risk(k)], "robust") for k, columns in enumerate(further)]
        return replace(data, confounders=tuple(map(FeatureScaling.apply, scalings, further)))

    def confounder_names(self, columns: Sequence[str], schema: Schema) -> list[str]:
        """For each column of a state with its adjusters, the name under which its strength as a confounder is given."""
        return list(columns)

    def comparators(self, schema: Schema) -> Mapping[str, Learner]:
        """By method, learners that take raw trajectories, and whose policies take raw histories."""
        return {}

    def rules(self, schema: Schema, preset: str | None) -> Mapping[str, Rule]:
        """By name, stated rules that a study under this preset judges."""
        return {}

    def published_values(self, preset: str | None) -> Mapping[tuple[str, float | None], float]:
        """By method and c, what a paper found under these settings."""
        return {}

    def chart(self, histories: Histories, schema: Schema, context: Context | None = None) -> Chart:
        """From raw histories."""
        stage = histories.stage
        return _Columns(dict(zip(schema.features[stage], histories.states[stage].T, strict=True)), len(histories))

    def given(self, schema: Schema, stage: int) -> Mapping[str, Floats]:
        """By column of profile.parquet, what each of a stage's actions gives. NaN where that is unknown."""
        return {}

    def treatments(self, data: Trajectories, schema: Schema, context: Context, stage: int) -> Mapping[str, Floats]:
        """By name, what everybody got at a stage, for comparing two populations."""
        known = schema.stages[stage]
        taken = data.actions[:, stage]
        if known.coordinate_names:
            return dict(zip(known.coordinate_names, known.action_coordinates()[taken].T, strict=True))
        return {
            f"stage {stage + 1}, action={label}": 1.0 * (taken == place) for place, label in enumerate(known.actions)
        }

    def close_hazards(self, histories: Histories, schema: Schema, context: Context | None = None) -> Histories:
        """Raw `histories` whose `allowed` lacks the hazardous actions, unless the table leaves no other open."""
        if not self.hazards:
            return histories
        chart = self.chart(histories, schema, context)
        unsafe = [np.outer(each.in_state(chart), each.actions(schema, histories.stage)) for each in self.hazards]
        safe = ~np.any(unsafe, axis=0)
        return replace(histories, allowed=narrowed(histories.allowed, safe))

    def close_hazards_throughout(
        self, data: Trajectories, schema: Schema, context: Context | None = None
    ) -> Trajectories:
        """The same at every stage of raw `data`. Where that closes nothing more, it is the very same object."""
        if not self.hazards:
            return data
        stages = []
        for stage in range(data.n_stages):
            allowed = self.close_hazards(data.histories(stage), schema, context).allowed
            assert allowed is not None
            stages.append(allowed | ~data.at_risk(stage)[:, None])
        if data.allowed and all(map(np.array_equal, data.allowed, stages)):
            return data
        return replace(data, allowed=tuple(stages))

    # Conclusions and words

    def outcomes_to_weigh(self, reward: Row, others: Mapping[str, Row]) -> Mapping[str, Row]:
        """Those of a policy's other outcomes that count for or against its verdict on the reward."""
        return others

    def concerns(self, reward: Row, others: Mapping[str, Row]) -> Iterator[Concern]:
        """What else speaks against that verdict. Rows are those of outcomes.parquet."""
        return iter(())

    def action_name(self, schema: Schema, stage: int, action: int) -> str:
        return str(schema.stages[stage].actions[action])

    def action_columns(self, schema: Schema, stage: int) -> Mapping[str, Sequence[str]]:
        """Further columns of a policy's recommendations, with each action's entry."""
        return {}

    def dose_between(self, schema: Schema, stage: int, coordinate: int, first: float, last: float) -> tuple[str, str]:
        """The name of one of the actions' coordinates, and its levels from `first` to `last` in words."""
        names = schema.stages[stage].coordinate_names
        levels = f"{first:g} to {last:g}" if last > first else f"{first:g}"
        return names[coordinate] if names else "action", levels


@dataclass(frozen=True)
class _Columns:
    columns: Mapping[str, Floats]
    n_rows: int

    def __getitem__(self, feature: str) -> Floats:
        return self.columns.get(feature, np.full(self.n_rows, np.nan))
