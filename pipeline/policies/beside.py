"""A policy that was fitted earlier, judged in a study beside those that the study learns."""

from collections.abc import Mapping
from functools import partial

from polar_core.data import Trajectories
from polar_core.protocols import AnyPolicy, through

from ..domains import domain_of
from ..errors import InputError
from ..tables.names import quote
from ..tables.schema import Schema
from .asking import SEEN_SHARE
from .saved import SavedPolicy


def check_same_schema(name: str, policy: SavedPolicy, schema: Schema) -> None:
    """A study asks its policies about arrays, which must mean to this one what they mean in the table."""
    theirs = policy.schema
    agreement = {
        "stages": theirs.n_stages == schema.n_stages,
        "state columns or categories": theirs.features[: theirs.n_stages] == schema.features[: schema.n_stages],
        "actions": theirs.action_labels == schema.action_labels,
        "dose edges": theirs.dose_edges == schema.dose_edges,
    }
    for what, agrees in agreement.items():
        if not agrees:
            raise InputError(
                f"The policy {quote(name)} was fitted with other {what} than this table has. Judge it with `evaluate`, "
                "which matches a table to a policy."
            )


def as_it_was_fitted(policy: SavedPolicy, schema: Schema) -> AnyPolicy:
    """For raw histories, with the hazards closed if they were in its fit."""
    if not policy.settings.get("avoid_hazards"):
        return policy.fitted.on_raw
    return through(partial(domain_of(schema).close_hazards, schema=schema), policy.fitted.on_raw)


def fitted_to(policies: Mapping[str, SavedPolicy], data: Trajectories) -> tuple[str, ...]:
    """Those that were fitted to some of these trajectories."""
    histories = data.histories(data.n_stages - 1)
    return tuple(name for name, policy in policies.items() if policy.share_seen(histories) > SEEN_SHARE)
