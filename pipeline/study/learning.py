"""Every method's policy from one training half."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.settings import Settings
from pipeline.tables.schema import Schema
from polar_core.baselines import BASELINES, NEED_BEHAVIOUR, fit_baseline
from polar_core.behaviour import fit_behaviour
from polar_core.data import Policy, Trajectories
from polar_core.dynamics import fit_dynamics
from polar_core.dynamics.gp_kernel import Kernel
from polar_core.polar import PolarFit, fit_polar
from polar_core.selection import choose_c

_NOTHING = {"0", "none", "no", "false", "no treatment", "no_treatment", "untreated", "nothing", "placebo", "control"}


class Label(NamedTuple):
    """The key of a policy in the result tables."""

    method: str
    c: float | None = None


@dataclass(frozen=True)
class Learned:
    """Policies on scaled histories, in the order of `policy_labels`."""

    policies: list[Policy]
    polar: PolarFit | None
    chosen_c: float | None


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


def policy_labels(settings: Settings, schema: Schema) -> list[Label]:
    labels = []
    for method in settings.methods:
        if method == "polar":
            labels += [Label(method, c) for c in settings.polar.c]
        elif method != "clinician" and (method != "no_treatment" or no_treatment_actions(schema)):
            labels.append(Label(method))
    return labels


def learn(train: Trajectories, settings: Settings, schema: Schema, *, seed: int) -> Learned:
    """Fit the methods to scaled data. None sees the propensities that were cross-fitted for evaluation."""
    methods = set(settings.methods)
    behaviour = fit_behaviour(train, seed=seed) if methods & NEED_BEHAVIOUR or settings.polar.support else None
    polar, chosen_c = None, None
    if methods & {"polar", "polar_cv"}:
        kernels: dict[int, Kernel] = {}
        dynamics = fit_dynamics(train, settings.polar, seed=seed, kernels=kernels)
        polar = fit_polar(train, settings.polar, seed=seed, dynamics=dynamics, behaviour=behaviour)
        if "polar_cv" in methods:
            chosen_c = choose_c(train, settings.polar, seed=seed, kernels=kernels, behaviour=behaviour)
    policies = []
    for method, c in policy_labels(settings, schema):
        if method in BASELINES:
            nothing = no_treatment_actions(schema)
            policies.append(fit_baseline(method, train, seed=seed, behaviour=behaviour, no_treatment=nothing))
        elif polar:
            policies.append(polar.policy(c if c is not None else chosen_c or 0.0))
    return Learned(policies, polar, chosen_c)
