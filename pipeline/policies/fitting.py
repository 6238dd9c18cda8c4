"""The one way to a policy that can be saved: one learner on all of a table."""

from collections.abc import Mapping, Sequence

from polar_core.data import Floats, Trajectories
from polar_core.polar.fitted import fit_policy, polar_behind
from polar_core.polar.learner import Polar
from polar_core.polar.policy import HistoryBasis, TooLargeError
from polar_core.protocols import Learner
from polar_core.threads import one_thread

from ..domains import domain_of
from ..errors import InputError
from ..settings import Settings
from ..tables.schema import Schema
from .saved import SavedPolicy, sketch


def check_size(data: Trajectories, settings: Settings, name: str) -> None:
    """Refuse, before any work, a table called `name` whose policy would not fit in memory."""
    try:
        HistoryBasis.for_data(data, settings.polar)
    except TooLargeError as error:
        raise InputError(f"{name}: {error}") from None


def fit_saved_policy(
    data: Trajectories,
    schema: Schema,
    settings: Settings,
    *,
    method: str = "polar",
    learner: Learner | None = None,
    notes: Sequence[str] = (),
    unrecorded: Sequence[str] = (),
    context: Mapping[str, Floats] | None = None,
) -> SavedPolicy:
    """From raw `data`, by the `learner` of `method`. Without one, it is POLAR with c chosen by cross-validation.

    The policy records all settings but the `unrecorded`.
    """
    learner = learner or Polar(settings.polar)
    domain = domain_of(schema)
    data = domain.with_confounders(data, schema)
    if settings.avoid_hazards:
        data = domain.close_hazards_throughout(data, schema, context)
    unscaled = method in domain.comparators(schema)
    with one_thread("sklearn"):
        fitted = fit_policy(data, learner, seed=settings.seed, scaling=settings.scaling.kind, unscaled=unscaled)

    note = f"Fitted {'POLAR' if method == 'polar' else method}"
    if polar := polar_behind(learner):
        note += f" with c = {fitted.c:g}"
        if polar.c is None and len(polar.settings.c) > 1:
            note += ", chosen by cross-validation"
    recorded = settings.model_dump(mode="json", exclude=set(unrecorded))
    fitted_on = sketch(data.histories(data.n_stages - 1))
    return SavedPolicy(fitted, schema, recorded, fitted_on, [*notes, f"{note}."], method)
