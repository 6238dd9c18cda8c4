"""One conclusion for each policy, weighed from all the result tables. docs/safety.md gives the rule."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from polar_core.ope.verdict import NO_FIGURE_CAUSES

from ..domain import Concern, Domain, Row
from ..domains import all_outcomes, domain_of_results
from .columns import OUTCOME_COLUMNS

Tables = Mapping[str, pd.DataFrame]

NOTICEABLE = 0.0005
"""A smaller excess over the clinicians' rate, or a smaller unsupported share, would be printed as none at all."""
ANCHORED = "polar_anchored"


class Conclusion(NamedTuple):
    """What all the evidence says of one policy."""

    reward: Row
    """Its primary estimate of the reward, as in outcomes.parquet."""
    word: str
    """Better, fragile, mixed, worse or cannot tell."""
    against: list[Concern]
    """Findings that point the other way."""
    doubts: list[Concern]
    """What could undo a gain."""
    strongest_confounder: Row | None


def conclude(tables: Tables) -> list[Conclusion]:
    """From `outcomes` or `summary`, and from whichever of `safety`, `subgroups` and `confounders` are there."""
    domain = domain_of_results(tables)
    outcomes = primary_outcomes(tables)
    rewards = outcomes[(outcomes["outcome"] == outcomes["outcome"].iloc[0]) & (outcomes["method"] != "clinician")]
    return [_conclusion(row, {**tables, "outcomes": outcomes}, domain) for row in rewards.to_dict("records")]


def every_outcome(tables: Tables) -> pd.DataFrame:
    """The table `outcomes`, with nulls in the columns that an earlier release lacked."""
    rows = all_outcomes(tables)
    return rows.assign(**{name: np.nan for name in OUTCOME_COLUMNS if name not in rows})


def primary_outcomes(tables: Tables) -> pd.DataFrame:
    """Its rows by the primary estimator."""
    rows = every_outcome(tables)
    return rows[rows["is_primary"]].reset_index(drop=True)


def rows_of(table: pd.DataFrame | None, policy: Row) -> list[Row]:
    """A table's rows with the method and c of `policy`."""
    if table is None:
        return []
    same_c: pd.Series[bool] = table["c"].isna() if pd.isna(policy["c"]) else table["c"] == policy["c"]
    return table[(table["method"] == policy["method"]) & same_c].to_dict("records")


def leaders(policies: Sequence[Row]) -> list[Row]:
    """The policies to speak of first: POLAR and the anchored policy, or without them the first few."""
    by_method: dict[str, list[Row]] = {}
    for row in policies:
        by_method.setdefault(row["method"], []).append(row)
    published = by_method.get("polar_cv") or by_method.get("polar") or []
    # Of a grid it is the middle, as the best by its test value would be flattered.
    ours = [*published[len(published) // 2 :][:1], *by_method.get(ANCHORED, ())]
    chosen = ours or list(policies[:2])
    return sorted(chosen, key=lambda row: row["leads"] is not True)


def is_guess(row: Row) -> bool:
    """Whether the data cannot speak, so that the estimate must not be shown."""
    return pd.notna(row["cause"]) and row["cause"] in NO_FIGURE_CAUSES


def is_randomised(row: Row) -> bool:
    """Whether the table's actions were assigned at random. An earlier release did not say."""
    return bool(pd.notna(row.get("randomised")) and row["randomised"])


def changes_nothing(row: Row) -> bool:
    return bool(row.get("changed_share") == 0)


def exceeds_clinicians(hazard: Row) -> bool:
    return bool(hazard["rate"] - hazard["clinician_rate"] >= NOTICEABLE)


def _conclusion(reward: Row, tables: Tables, domain: Domain) -> Conclusion:
    others = {row["outcome"]: row for row in rows_of(tables["outcomes"], reward)[1:]}
    weighed = domain.outcomes_to_weigh(reward, others)
    clinical = list(domain.concerns(reward, weighed))
    harms = list(_outcome_concerns(weighed, "worse"))
    benefits = list(_outcome_concerns(weighed, "better"))
    safety = rows_of(tables.get("safety"), reward)
    hazards = [Concern("hazard", row["hazard"], row) for row in safety if exceeds_clinicians(row)]
    confounders = tables["confounders"].to_dict("records") if "confounders" in tables else []

    doubts = []
    if reward["verdict"] == "better":
        against = [*clinical, *hazards, *harms, *_subgroup_concerns(reward, tables)]
        if any(row["odds_ratio_median"] >= reward["confounding_to_erase"] for row in confounders):
            doubts.append(Concern("hidden_confounding"))
        word = "mixed" if against else "fragile" if doubts else "better"
    elif reward["verdict"] == "worse":
        against = [*clinical, *benefits, *hazards]
        word = "mixed" if benefits else "worse"
    else:
        against = [*clinical, *hazards, *harms]
        word = "cannot tell" if not harms else "mixed" if benefits else "worse"
    return Conclusion(reward, word, against, doubts, next(iter(confounders), None))


def _outcome_concerns(others: Mapping[str, Row], verdict: str) -> Iterator[Concern]:
    """Risks come first, since a death weighs more than a score."""
    for name, row in sorted(others.items(), key=lambda item: item[1]["unit"] != "risk"):
        if row["verdict"] == verdict:
            yield Concern("outcome", name, row)


def _subgroup_concerns(reward: Row, tables: Tables) -> Iterator[Concern]:
    for row in rows_of(tables.get("subgroups"), reward):
        if row["outcome"] == reward["outcome"] and pd.notna(row["verdict"]) and row["verdict"] == "worse":
            yield Concern("subgroup", evidence=reward | row)
