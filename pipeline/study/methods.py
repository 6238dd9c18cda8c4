"""The learners of a study. A new method is an entry in `LEARNERS`, and its name in the setting `methods`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polar_core.anchored.learner import Anchored
from polar_core.baselines import BASELINES, Baseline
from polar_core.nuisance.adapters import NuisanceModels
from polar_core.polar.fitted import polar_behind
from polar_core.polar.learner import Polar
from polar_core.polar.tree import PolarTree
from polar_core.protocols import CheckedLearner, Learner

from ..domains import domain_of
from ..errors import InputError
from ..policies.saved import SavedPolicy
from ..rules.rule import Rule, problem_with_name
from ..settings import METHODS, Settings
from ..tables.schema import Schema

FIXED_COMPARATORS = ("no_treatment", "uniform")
"""They show what ignoring the patient does, so hazards stay open to them."""

_NOTHING = {"0", "none", "no", "false", "no treatment", "no_treatment", "untreated", "nothing", "placebo", "control"}


class Label(NamedTuple):
    """The key of a policy in the result tables."""

    method: str
    c: float | None = None


@dataclass(frozen=True)
class Plugins:
    """What a user brings to a study from Python. It is never stored, so results that rest on it are never reused."""

    learners: Mapping[str, Learner] = field(default_factory=dict)
    models: NuisanceModels = field(default_factory=NuisanceModels)
    rules: Mapping[str, Rule] = field(default_factory=dict)
    """Those that hold a function. The others are settings."""
    fitted: Mapping[str, SavedPolicy] = field(default_factory=dict)
    """Policies that were fitted earlier."""

    def __post_init__(self) -> None:
        if not isinstance(self.learners, Mapping):
            raise InputError('learners must give each learner a name, as in learners={"mine": learner}.')
        for name, learner in self.learners.items():
            if problem := problem_with_name(name, METHODS):
                raise InputError(problem)
            CheckedLearner(name, learner)

    def __bool__(self) -> bool:
        return bool(self.description())

    def description(self) -> dict[str, str]:
        """The class of each, for the manifest."""
        parts: dict[str, object] = {f"learner {name}": learner for name, learner in self.learners.items()}
        parts |= {f"rule {name}": rule for name, rule in self.rules.items()}
        parts |= {f"policy {name}": policy for name, policy in self.fitted.items()}
        parts |= {"behaviour_model": self.models.behaviour, "q_model": self.models.q}
        return {role: type(part).__name__ for role, part in parts.items() if part is not None}


def no_treatment_actions(schema: Schema) -> list[int] | None:
    """Each stage's action that does nothing: all doses 0, or a label that says so. None if some stage has none."""
    actions = []
    for stage in schema.stages:
        named = [i for i, label in enumerate(stage.actions) if str(label).strip().lower() in _NOTHING]
        found = [i for i, doses in enumerate(stage.coordinates) if not np.any(doses)] or named
        if not found:
            return None
        actions.append(found[0])
    return actions


ByPessimism = dict[float | None, Learner]
Method = Callable[[Settings, Schema], ByPessimism]
"""A method's learners for a table: one for each c, one under None, or none where the method does not apply."""


def _baseline(name: str) -> Method:
    return lambda settings, schema: {None: Baseline(name, within_support=settings.polar.within_support)}


def _comparator(name: str) -> Method:
    def of_the_domain(settings: Settings, schema: Schema) -> ByPessimism:
        learner = domain_of(schema).comparators(schema).get(name)
        return {None: learner} if learner else {}

    return of_the_domain


def _no_treatment(settings: Settings, schema: Schema) -> ByPessimism:
    actions = no_treatment_actions(schema)
    return {None: Baseline("no_treatment", no_treatment=actions)} if actions else {}


LEARNERS: dict[str, Method] = {
    "polar": lambda settings, schema: {c: Polar(settings.polar, c) for c in settings.polar.c},
    "polar_cv": lambda settings, schema: {None: Polar(settings.polar)},
    "polar_anchored": lambda settings, schema: {None: Anchored(Polar(settings.polar))},
    "polar_tree": lambda settings, schema: {None: PolarTree(Polar(settings.polar))},
    **{name: _baseline(name) for name in BASELINES},
    "no_treatment": _no_treatment,
    "guideline": _comparator("guideline"),
    "clinician": lambda settings, schema: {},  # observed, not learned
}


def check_method(method: object) -> str:
    """The name under which a policy of this method is saved, for a method that `fit` can use."""
    known = [name for name in LEARNERS if name not in ("clinician", "polar_cv")]
    if method == "polar_cv":
        return "polar"
    if method == "clinician":
        raise InputError(
            "The method clinician is observed, not learned. For a model of the clinicians, give imitation."
        )
    if not isinstance(method, str) or method not in known:
        raise InputError(f"There is no method {method!r}. Give one of {', '.join(known)}.")
    return method


def learner_for(method: str, c: float | None, settings: Settings, schema: Schema) -> Learner:
    """The one learner of a method, for `fit`. Where it rests on POLAR and `c` is None, cross-validation chooses c."""
    if c is not None:
        settings = settings.model_copy(update={"polar": settings.polar.model_copy(update={"c": (c,)})})
    learner = LEARNERS["polar_cv" if method == "polar" else method](settings, schema).get(None)
    if learner is None:
        needs = "an action that does nothing at every stage, such as 'none' or 0"
        needs = needs if method == "no_treatment" else "a table of the disease that it was written for"
        raise InputError(f"The method {method} needs {needs}. Choose another method.")
    if c is not None and not polar_behind(learner):
        raise InputError(f"c is POLAR's pessimism, and the method {method} has none. Leave out either c or the method.")
    return learner


def learners_for(
    settings: Settings, schema: Schema, brought: Mapping[str, Learner] | None = None
) -> dict[Label, Learner]:
    """The learners of `settings.methods`, then those that a user has `brought`, in the order of the result tables."""
    learners = {
        Label(method, c): learner
        for method in settings.methods
        for c, learner in LEARNERS[method](settings, schema).items()
    }
    # A domain's comparators that the setting `methods` does not know are always run.
    comparators = domain_of(schema).comparators(schema)
    learners |= {Label(name): learner for name, learner in comparators.items() if name not in METHODS}
    return learners | {Label(name): CheckedLearner(name, learner) for name, learner in (brought or {}).items()}
