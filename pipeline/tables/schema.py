"""What the arrays of a table mean: the names, categories and actions of each stage."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from polar_core.data import Floats

__all__ = ["Schema", "StageSchema", "Variable"]

Label = int | str


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Variable(_Frozen):
    """A state column at one stage."""

    name: str
    categories: tuple[str, ...] | None = None
    """None for a number."""

    @property
    def features(self) -> tuple[str, ...]:
        """Its columns in the state array: one for a number, and a 0/1 column for each category."""
        return (self.name,) if self.categories is None else tuple(f"{self.name}={c}" for c in self.categories)


class StageSchema(_Frozen):
    """One decision."""

    variables: tuple[Variable, ...]
    actions: tuple[Label, ...]
    coordinate_names: tuple[str, ...] = ()
    coordinates: tuple[tuple[float, ...], ...] = ()
    """A row for each action; none for plain labels."""
    usual_action: int = 0
    """The place of the commonest action, which stands in for one that a policy has never seen."""

    def action_coordinates(self) -> Floats:
        return np.array(self.coordinates) if self.coordinates else np.eye(len(self.actions))


class Schema(_Frozen):
    """`model_dump(mode="json")` and `model_validate` turn it into JSON and back."""

    stages: tuple[StageSchema, ...]
    closing: tuple[Variable, ...] = ()
    """The state after the last decision."""
    domain: str = ""
    """The name of its `Domain`."""
    dose_edges: dict[str, tuple[float, ...]] | None = None
    """For "iv" and "vp", where the table tells them."""
    alignment: str | None = None
    """The cohort setting by which the table was made, where that is known."""
    reward: str | None = None
    """Likewise."""
    eligibility: str | None = None
    """Likewise."""
    times: tuple[str, ...] = ()
    """What the table's `stage` holds at each stage, where that is a time rather than the stage's number."""
    value_labels: dict[str, dict[str, str]] = Field(default_factory=dict)
    """For each coded column of a statistics package's file, the label of each code."""
    cohort: dict[str, Any] | None = None
    """All the settings of the extraction that made the table, if it is one of ours."""
    dose_medians: dict[str, tuple[float, ...]] | None = None
    """For "iv" and "vp", the median dose of each of the five levels, where the table tells them."""
    adjust_only: tuple[str, ...] = ()
    """The variables that models adjust for, and that no learned policy decides on."""
    reward_better: Literal["higher", "lower"] = "higher"
    """In the table. The arrays hold a loss with its sign turned, so that every learner maximises."""
    randomised: bool = False
    """Whether the actions were assigned at random."""

    @model_validator(mode="before")
    @classmethod
    def _from_format_2(cls, stored: Any) -> Any:
        """Up to format 2 there was one domain, and a flag for it."""
        if isinstance(stored, dict) and stored.get("sepsis"):
            return {**stored, "domain": "sepsis"}
        return stored

    @property
    def n_stages(self) -> int:
        return len(self.stages)

    @property
    def action_labels(self) -> tuple[tuple[Label, ...], ...]:
        return tuple(stage.actions for stage in self.stages)

    @property
    def variables(self) -> tuple[tuple[Variable, ...], ...]:
        """For each state array, the closing one included."""
        return tuple(stage.variables for stage in self.stages) + ((self.closing,) if self.closing else ())

    @property
    def features(self) -> tuple[tuple[str, ...], ...]:
        """The name of each column of each state array."""
        return tuple(tuple(name for variable in state for name in variable.features) for state in self.variables)

    @property
    def adjust_only_features(self) -> tuple[tuple[int, ...], ...] | None:
        """For each state array, the places of the columns of `adjust_only`."""
        if not self.adjust_only:
            return None
        names = ([variable.name for variable in state for _ in variable.features] for state in self.variables)
        return tuple(tuple(place for place, name in enumerate(state) if name in self.adjust_only) for state in names)

    @property
    def reward_sign(self) -> int:
        """The factor between the table's rewards and those of the arrays."""
        return 1 if self.reward_better == "higher" else -1

    def label_array(self, stage: int) -> NDArray[Any]:
        """A stage's actions in a type that serves all stages: integers if all are, else text."""
        if all(isinstance(label, int) for labels in self.action_labels for label in labels):
            return np.array(self.action_labels[stage], dtype=np.int64)
        return np.array([str(label) for label in self.action_labels[stage]], dtype=object)
