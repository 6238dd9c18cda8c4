"""The one way to a policy that can be saved: POLAR on all of a table."""

from collections.abc import Mapping, Sequence

from polar_core.data import Floats, Trajectories
from polar_core.polar.fitted import fit_policy
from polar_core.polar.policy import HistoryBasis, TooLargeError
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
    c: float | None = None,
    notes: Sequence[str] = (),
    unrecorded: Sequence[str] = (),
    context: Mapping[str, Floats] | None = None,
) -> SavedPolicy:
    """From raw `data`. Without `c`, cross-validation chooses it. It records all settings but the `unrecorded`."""
    if settings.avoid_hazards:
        data = domain_of(schema).close_hazards_throughout(data, schema, context)
    with one_thread("sklearn", "torch"):
        fitted = fit_policy(data, settings.polar, c=c, seed=settings.seed, scaling=settings.scaling.kind)
    stored = settings.model_dump(mode="json", exclude=set(unrecorded))
    note = f"Fitted POLAR with c = {fitted.c:g}{', chosen by cross-validation' * (c is None)}."
    return SavedPolicy(fitted, schema, stored, sketch(data.histories(data.n_stages - 1)), [*notes, note])
