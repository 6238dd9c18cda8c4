"""The one place that picks a domain: for a table, for a schema, and for a run's results."""

from collections.abc import Mapping

import pandas as pd

from .domain import Domain
from .errors import InputError
from .sepsis.domain import Sepsis
from .sepsis.releases import is_sepsis_run, outcomes_in_summary
from .tables.making.panel import Panel
from .tables.schema import Schema

__all__ = ["DOMAINS", "all_outcomes", "domain_of", "domain_of_results", "pick_domain"]

DOMAINS: list[Domain] = [Sepsis()]
"""The first that claims a table gets it."""
_EMPTY = Domain()

Tables = Mapping[str, pd.DataFrame]


def pick_domain(panel: Panel, *, policy: Schema | None, outcomes: bool) -> None:
    """Mark a plain table with the domain that claims it."""
    claimed = next((domain for domain in DOMAINS if domain.claims(panel, outcomes=outcomes)), _EMPTY)
    # Histories alone may not show their domain, and they must be read as the policy's were.
    domain = domain_of(policy) if policy and not outcomes else claimed
    domain.mark(panel)


def domain_of(table: Schema | Panel) -> Domain:
    return _named(table.domain)


def domain_of_results(tables: Tables) -> Domain:
    """From result tables under the names of their files."""
    results = tables["outcomes" if "outcomes" in tables else "summary"]
    if "domain" in results and results["domain"].notna().all():
        return _named(results["domain"].iloc[0])
    return _named(Sepsis.name) if is_sepsis_run(tables) else _EMPTY


def all_outcomes(tables: Tables) -> pd.DataFrame:
    """The rows of outcomes.parquet, which a run of release 0.1 lacks."""
    return tables["outcomes"] if "outcomes" in tables else outcomes_in_summary(tables["summary"])


def _named(name: str) -> Domain:
    for domain in (_EMPTY, *DOMAINS):
        if domain.name == name:
            return domain
    raise InputError(f"This release does not know the domain {name!r}. Upgrade polar-sepsis.")
