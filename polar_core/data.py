"""Trajectories and histories as arrays. Stages count from 0 throughout `polar_core`."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from polar_core.storage import storable

__all__ = ["Histories", "Outcome", "Trajectories"]

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Rows = Ints | Bools | slice


@dataclass(frozen=True)
class Histories:
    """What is known before the decision at one stage: h_k = (s_0, a_0, ..., s_k)."""

    states: tuple[Floats, ...]
    """k + 1 arrays of shape (n, d_j). A stage may have no features at all."""
    actions: Ints
    """Shape (n, k): the index of each earlier action."""
    allowed: Bools | None = None
    """Shape (n, A_k): the actions open at this decision, at least one in each row. None: all of them."""

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def stage(self) -> int:
        """k, counted from 0."""
        return len(self.states) - 1

    def take(self, rows: Rows) -> "Histories":
        return Histories(tuple(state[rows] for state in self.states), self.actions[rows], _take(self.allowed, rows))

    def extend(self, actions: Ints, states: Floats) -> "Histories":
        """The histories one stage later, with every action open."""
        return Histories((*self.states, states), np.column_stack([self.actions, actions]))


@storable
@dataclass(frozen=True, eq=False)
class Trajectories:
    """n trajectories of up to K stages.

    Past a trajectory's length, its states, actions and rewards are padding that means nothing. Select rows with
    `at_risk`, `observed` and `continues`.
    """

    states: tuple[Floats, ...]
    """K arrays of shape (n, d_k), or K + 1 with the closing state. NaN is unknown, until `Scaling` fills it."""
    actions: Ints
    """Shape (n, K), with values below `n_actions[k]`."""
    rewards: Floats
    """Shape (n, K): the reward that followed each action."""
    action_coordinates: tuple[Floats, ...]
    """K arrays of shape (A_k, q_k) that place the actions, such as dose levels. `np.eye(A_k)` for plain labels."""
    patients: Ints | None = None
    """Shape (n,). Splits, folds and intervals keep equal values together. None: every row is its own patient."""
    propensities: Floats | None = None
    """Shape (n, K): the known probability of each action taken."""
    same_features: bool = False
    """Whether every stage has the same columns. Scaling then pools the stages."""
    lengths: Ints | None = None
    """Shape (n,): the decisions taken, from 1 to K. None: K for all. Unless censored, a shorter one ended for good."""
    censored: Bools | None = None
    """Shape (n,): lost to follow-up after the last action, whose reward is unknown and held as 0. None: nobody."""
    allowed: tuple[Bools, ...] | None = None
    """K arrays of shape (n, A_k): the actions open to a policy. The action taken may be none of them. None: all."""
    weights: Floats | None = None
    """Shape (n,): positive sampling weights, of which only the ratios matter. None: all are equal."""
    clusters: Ints | None = None
    """Shape (n,): the independent unit, such as a site, which holds whole patients. None: the patient."""
    adjust_only: tuple[tuple[int, ...], ...] | None = None
    """For each array of `states`, the columns that models adjust for and that no policy may decide on. None: none."""
    confounders: tuple[Floats, ...] | None = None
    """K arrays of shape (n, m_k), scaled: known confounders that the states hold only implicitly. None: none."""

    def __post_init__(self) -> None:
        if self.actions.ndim != 2 or self.rewards.shape != self.actions.shape:
            raise ValueError(
                f"expected actions and rewards of one shape (n, K), got {self.actions.shape} and {self.rewards.shape}"
            )
        n, n_stages = self.actions.shape
        if len(self.states) not in (n_stages, n_stages + 1):
            raise ValueError(f"expected {n_stages} or {n_stages + 1} state arrays, got {len(self.states)}")
        for stage, state in enumerate(self.states):
            if state.ndim != 2 or len(state) != n:
                raise ValueError(f"expected states[{stage}] of shape ({n}, d), got {state.shape}")
        if len(self.action_coordinates) != n_stages:
            raise ValueError(f"expected {n_stages} arrays of action coordinates, got {len(self.action_coordinates)}")
        if n and (self.actions.min() < 0 or (self.actions.max(axis=0) >= self.n_actions).any()):
            raise ValueError(f"expected actions from 0 to below {self.n_actions}, got up to {self.actions.max(axis=0)}")
        for name in ("patients", "censored", "weights", "clusters"):
            values = getattr(self, name)
            if values is not None and values.shape != (n,):
                raise ValueError(f"expected {name} of shape ({n},), got {values.shape}")
        if self.weights is not None and not (np.isfinite(self.weights) & (self.weights > 0)).all():
            raise ValueError("expected weights that are finite and above 0")
        if self.adjust_only is not None and len(self.adjust_only) != len(self.states):
            raise ValueError(f"expected adjust_only for {len(self.states)} state arrays, got {len(self.adjust_only)}")
        if self.propensities is not None and self.propensities.shape != (n, n_stages):
            raise ValueError(f"expected propensities of shape {(n, n_stages)}, got {self.propensities.shape}")
        if self.lengths is not None:
            in_range = np.isin(self.lengths, range(1, n_stages + 1)).all()
            if self.lengths.shape != (n,) or not in_range:
                raise ValueError(f"expected {n} lengths from 1 to {n_stages}, got shape {self.lengths.shape}")
        if self.allowed is not None and [a.shape for a in self.allowed] != [(n, size) for size in self.n_actions]:
            raise ValueError(f"expected allowed of {n} rows by {self.n_actions}, got {[a.shape for a in self.allowed]}")

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def n_stages(self) -> int:
        """K."""
        return self.actions.shape[1]

    @property
    def n_actions(self) -> tuple[int, ...]:
        """A_k for each stage."""
        return tuple(len(coordinates) for coordinates in self.action_coordinates)

    @property
    def groups(self) -> Ints:
        """The independent unit of each row, numbered from 0 without gaps: its cluster, or else its patient."""
        if self.clusters is None:
            return self.patient_numbers
        return np.unique(self.clusters, return_inverse=True)[1]

    @property
    def has_clusters(self) -> bool:
        """Whether some cluster holds more than one patient."""
        return self.clusters is not None and bool(self.groups.max() < self.patient_numbers.max())

    @property
    def patient_numbers(self) -> Ints:
        """The patient of each row, numbered from 0 without gaps."""
        if self.patients is None:
            return np.arange(len(self))
        return np.unique(self.patients, return_inverse=True)[1]

    @property
    def relative_weights(self) -> Floats:
        """The sampling weights, scaled to a mean of 1."""
        if self.weights is None:
            return np.ones(len(self))
        return self.weights / self.weights.mean()

    def at_risk(self, stage: int) -> Bools:
        """Who took the decision of this stage."""
        if self.lengths is None:
            return np.full(len(self), stage < self.n_stages)
        return self.lengths > stage

    def observed(self, stage: int) -> Bools:
        """Who took it and was not lost right after it, so that its reward is known."""
        if self.censored is None:
            return self.at_risk(stage)
        return self.at_risk(stage + 1) | (self.at_risk(stage) & ~self.censored)

    def continues(self, stage: int) -> Bools:
        """Who went on to the next decision. Those `observed` who did not have ended, and earn nothing more."""
        return self.at_risk(stage + 1)

    def histories(self, stage: int) -> Histories:
        """Of all n trajectories, so with padding for those no longer `at_risk`."""
        allowed = self.allowed[stage] if self.allowed and stage < self.n_stages else None
        return Histories(self.states[: stage + 1], self.actions[:, :stage], allowed)

    def take(self, rows: Rows) -> "Trajectories":
        """The trajectories `rows`: a mask, indices or a slice."""
        return replace(
            self,
            states=tuple(state[rows] for state in self.states),
            actions=self.actions[rows],
            rewards=self.rewards[rows],
            patients=_take(self.patients, rows),
            propensities=_take(self.propensities, rows),
            lengths=_take(self.lengths, rows),
            censored=_take(self.censored, rows),
            allowed=self.allowed and tuple(stage[rows] for stage in self.allowed),
            weights=_take(self.weights, rows),
            clusters=_take(self.clusters, rows),
            confounders=self.confounders and tuple(stage[rows] for stage in self.confounders),
        )


@storable
@dataclass(frozen=True)
class Outcome:
    """Something that a policy is judged on. The reward is the first outcome of a study."""

    name: str
    values: Floats
    """Shape (n, K): what followed each action, in the outcome's own unit and sign. A trajectory's is their sum."""
    unit: str = ""
    better: Literal["higher", "lower"] = "higher"
    """Which way is good."""
    bounds: tuple[float, float] | None = None
    """The possible range of a trajectory's sum, such as (0, 1) for a death."""
    known_if_censored: bool = False
    """Whether it is recorded for patients lost to follow-up too. For it, their loss is then an end."""

    def take(self, rows: Rows) -> "Outcome":
        return replace(self, values=self.values[rows])


def _take(values: NDArray[Any] | None, rows: Rows) -> NDArray[Any] | None:
    return None if values is None else values[rows]


def patient_folds(groups: Ints, n_folds: int, rng: np.random.Generator) -> Ints:
    """A random fold for each row. A patient's rows share one, and folds hold equally many patients, give or take 1."""
    patients, patient_of_row = np.unique(groups, return_inverse=True)
    fold_of_patient = rng.permutation(len(patients)) % n_folds
    return fold_of_patient[patient_of_row]
