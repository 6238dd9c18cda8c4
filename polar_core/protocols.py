"""What a policy and a learner are, and the checks on those that users bring."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Protocol, cast, runtime_checkable

import numpy as np

from polar_core.data import Bools, Floats, Histories, Ints, Trajectories
from polar_core.errors import InputError

__all__ = ["CheckedLearner", "Learner", "ModifiedPolicy", "Policy", "checked_probabilities", "require_methods"]

_SUM_TOLERANCE = 1e-3


@runtime_checkable
class Policy(Protocol):
    """A decision rule for every stage."""

    def probabilities(self, histories: Histories) -> Floats:
        """Shape (n, A_k) for k = `histories.stage`; each row sums to 1, and gives closed actions 0."""
        ...


@runtime_checkable
class ModifiedPolicy(Protocol):
    """A modified treatment policy: it sees the action that the clinician chose, and keeps or changes it."""

    def modified_probabilities(self, histories: Histories) -> Floats:
        """Shape (n, A_k, A_k): at [i, a', a], the chance T(a | a', h_i) of turning the clinician's choice a' into a.

        The last axis sums to 1. It may keep a closed action that the clinician chose, and never changes to one.
        """
        ...


AnyPolicy = Policy | ModifiedPolicy


@runtime_checkable
class Learner(Protocol):
    """A way to get a policy from observed care. POLAR, each baseline and a user's own are all learners."""

    def fit(self, data: Trajectories, *, seed: int) -> AnyPolicy:
        """`data` has states scaled to [0, 1], without gaps. The policy will be asked about histories scaled alike."""
        ...


def restricted(probabilities: Floats, allowed: Bools | None) -> Floats:
    """Probabilities (..., n, A) moved onto the `allowed` actions in proportion, or equally where those had none."""
    if allowed is None:
        return probabilities
    kept = probabilities * allowed
    kept = np.where(kept.any(axis=-1, keepdims=True), kept, allowed)
    return kept / kept.sum(axis=-1, keepdims=True)


def restricted_changes(changes: Floats, allowed: Bools | None) -> Floats:
    """A modified policy's probabilities (n, A, A), with the clinician's choice kept where it would become closed."""
    if allowed is None:
        return changes
    permitted = changes * allowed[:, None, :]
    refused = (changes - permitted).sum(axis=-1)
    actions = np.arange(changes.shape[-1])
    permitted[:, actions, actions] += refused
    return permitted


def ask(policy: AnyPolicy, histories: Histories) -> Floats:
    """A policy's probabilities (n, A), or a modified policy's (n, A, A), kept to the open actions."""
    if isinstance(policy, ModifiedPolicy):
        return restricted_changes(policy.modified_probabilities(histories), histories.allowed)
    return restricted(policy.probabilities(histories), histories.allowed)


def given_choice(answer: Floats, proposed: Ints) -> Floats:
    """Shape (n, A): what `ask` gave, for the action that the clinician chose in each row."""
    return answer if answer.ndim == 2 else answer[np.arange(len(answer)), proposed]


def through(view: Callable[[Histories], Histories], policy: AnyPolicy) -> AnyPolicy:
    """A policy of the same kind that first puts histories through `view`, such as a scaling."""
    kind = _ModifiedThrough if isinstance(policy, ModifiedPolicy) else _Through
    return kind(view, policy)


@dataclass(frozen=True)
class _Through:
    view: Callable[[Histories], Histories]
    policy: AnyPolicy

    def probabilities(self, histories: Histories) -> Floats:
        return ask(self.policy, self.view(histories))


@dataclass(frozen=True)
class _ModifiedThrough:
    view: Callable[[Histories], Histories]
    policy: AnyPolicy

    def modified_probabilities(self, histories: Histories) -> Floats:
        return ask(self.policy, self.view(histories))


def require_methods(thing: object, what: str, *methods: str, cure: str) -> None:
    """Refuse an object by what it cannot do, whatever its class."""
    if isinstance(thing, type):
        raise InputError(f"{what} is the class {thing.__name__}. Give an instance, such as {thing.__name__}().")
    for method in methods:
        if not callable(getattr(thing, method, None)):
            raise InputError(f"{what} ({type(thing).__name__}) has no method `{method}`. {cure}")


def checked_probabilities(answer: object, shape: tuple[int, ...], what: str) -> Floats:
    """`answer` as rows that sum to exactly 1, along the last axis."""
    row = "each history" if len(shape) == 2 else "each history and choice of the clinician"
    cure = f"Return an array of shape {shape}: a row for {row} that sums to 1, and a column for each action."
    try:
        values = np.array(answer, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} gave a {type(answer).__name__} that is no array of numbers. {cure}") from None
    if values.shape != shape:
        raise InputError(f"{what} gave probabilities of shape {values.shape}. {cure}")
    if not np.isfinite(values).all():
        raise InputError(f"{what} gave probabilities that are NaN or infinite. {cure}")
    if (values < 0).any():
        raise InputError(f"{what} gave negative probabilities. {cure}")
    totals = values.sum(axis=-1, keepdims=True)
    if (wrong := np.abs(totals - 1) > _SUM_TOLERANCE).any():
        raise InputError(f"{what} gave probabilities that sum to {totals[wrong][0]:.4g}, not 1. {cure}")
    return values / totals


@dataclass(frozen=True)
class CheckedLearner:
    """A user's learner, held to the contract. It works on copies, so it cannot change what other learners see."""

    name: str
    learner: Learner

    def __post_init__(self) -> None:
        what = f"The learner {self.name!r}"
        cure = "Give it `fit(self, data, *, seed)`, which returns a policy."
        require_methods(self.learner, what, "fit", cure=cure)
        try:
            inspect.signature(self.learner.fit).bind(None, seed=0)
        except TypeError:
            raise InputError(f"{what} has a `fit` that cannot be called as `fit(data, seed=0)`. {cure}") from None

    def fit(self, data: Trajectories, *, seed: int) -> AnyPolicy:
        # A learner that returns itself must not carry one split's patients into the next.
        try:
            learner = deepcopy(self.learner)
        except TypeError:  # it holds something such as a lock or an open file
            learner = self.learner
        policy = learner.fit(deepcopy(data), seed=seed)
        if isinstance(policy, ModifiedPolicy) and not isinstance(policy, type):
            return _CheckedModifiedPolicy(self.name, policy, data.n_actions)
        cure = (
            "Return from `fit` an object with `probabilities(self, histories)`, or with "
            "`modified_probabilities(self, histories)` if it changes the clinician's choice."
        )
        require_methods(policy, f"What the learner {self.name!r} returned", "probabilities", cure=cure)
        return _CheckedPolicy(self.name, cast(Policy, policy), data.n_actions)


@dataclass(frozen=True)
class _CheckedPolicy:
    name: str
    policy: Policy
    n_actions: tuple[int, ...]

    def probabilities(self, histories: Histories) -> Floats:
        what = f"The policy of the learner {self.name!r}, at `histories.stage` {histories.stage},"
        shape = len(histories), self.n_actions[histories.stage]
        answer = self.policy.probabilities(deepcopy(histories))
        return restricted(checked_probabilities(answer, shape, what), histories.allowed)


@dataclass(frozen=True)
class _CheckedModifiedPolicy:
    name: str
    policy: ModifiedPolicy
    n_actions: tuple[int, ...]

    def modified_probabilities(self, histories: Histories) -> Floats:
        what = f"The policy of the learner {self.name!r}, at `histories.stage` {histories.stage},"
        n_actions = self.n_actions[histories.stage]
        answer = self.policy.modified_probabilities(deepcopy(histories))
        changes = checked_probabilities(answer, (len(histories), n_actions, n_actions), what)
        return restricted_changes(changes, histories.allowed)
