"""Settings that have no effect with the others. Giving one is no error, but its user should know."""

from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import NamedTuple

from .settings import Settings, load_settings

__all__ = ["IDLE", "idle_for_method", "idle_settings"]


class Idle(NamedTuple):
    """`settings` have no effect where `holds`."""

    settings: tuple[str, ...]
    where: str
    """The condition in words, which name the other setting."""
    holds: Callable[[Settings], bool]
    exception: str = ""


def _chooses_basis(settings: Settings) -> bool:
    polar = settings.polar
    return (polar.basis, polar.past_actions, polar.histories) == ("chosen", "one_hot", "training")


_OF_KERNELS = ("kernel", "share_stages", "inducing_points", "steps", "variance", "length_scale", "noise")
IDLE = (
    Idle(("polar.gp.mean",), '`polar.dynamics` is "linear"', lambda s: s.polar.dynamics == "linear"),
    Idle(
        tuple(f"polar.gp.{name}" for name in _OF_KERNELS),
        '`polar.dynamics` is "linear"',
        lambda s: s.polar.dynamics == "linear",
        exception="except on the chance that a trajectory ends early",
    ),
    Idle(("polar.linear.ridge",), '`polar.dynamics` is "gp"', lambda s: s.polar.dynamics == "gp"),
    Idle(("polar.delta",), '`polar.penalty` is not "theory"', lambda s: s.polar.penalty != "theory"),
    Idle(
        ("polar.window",),
        '`polar.inputs` is "state"',
        lambda s: s.polar.inputs == "state" and not s.table.adjust_only,
    ),
    Idle(("polar.n_splines", "polar.spline_degree"), '`polar.basis` is "chosen"', _chooses_basis),
    Idle(("polar.n_histories",), '`polar.histories` is "observed"', lambda s: s.polar.histories == "observed"),
    Idle(("split_by",), "`table.cluster` is given", lambda s: s.table.cluster is not None),
    Idle(("lead",), "`methods` does not hold it", lambda s: s.lead not in s.methods),
)


def idle_settings(settings: Settings) -> list[str]:
    """A warning for each setting that was changed in vain. What a preset changes counts as unchanged."""
    changed = set(_changed(settings))
    messages = []
    for idle in IDLE:
        for name in idle.settings:
            if name in changed and idle.holds(settings):
                exception = f", {idle.exception}" if idle.exception else ""
                messages.append(f"The setting `{name}` has no effect while {idle.where}{exception}.")
    # This one is overruled even at its default, so it counts wherever it is given.
    if "basis" in settings.polar.model_fields_set and settings.polar.basis == "chosen" and not _chooses_basis(settings):
        other = "histories" if settings.polar.histories != "training" else "past_actions"
        value = getattr(settings.polar, other)
        messages.append(f'The setting `polar.basis` has no effect while `polar.{other}` is "{value}": it is additive.')
    return messages


def idle_for_method(settings: Settings, method: str) -> list[str]:
    """A warning of POLAR's settings, for a fit by a method that does not rest on POLAR."""
    names = [f"`{name}`" for name in _changed(settings) if name.startswith("polar.") and name != "polar.within_support"]
    if not names:
        return []
    return [f"The method {method} does not use POLAR's settings, so these have no effect: {', '.join(names)}."]


def _changed(settings: Settings) -> Iterator[str]:
    unchanged = load_settings(preset=settings.preset)
    names = ["split_by", "lead"]
    for section in ("polar", "polar.gp", "polar.linear"):
        fields = type(attrgetter(section)(settings)).model_fields
        names += [f"{section}.{name}" for name in fields if name not in ("gp", "linear")]
    return (name for name in names if attrgetter(name)(settings) != attrgetter(name)(unchanged))
