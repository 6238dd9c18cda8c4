"""`coverage.parquet`: which share of the stays has each kind of record, and where a kind seems to be missing.

A table can be whole while a period, a bedside system or an item is missing from it. The cohort would then take the
missing record for care that was not given. sql/checks/stay_coverage.sql says what counts as having a record.
"""

from typing import Any

import pandas as pd
from scipy.special import bdtr

from ..small_cells import MIN_CELL, is_small_count
from .database import Database

# The division that has one stratum, and that stratum's name, as in sql/checks/stay_strata.sql.
_WHOLE = "whole"
_ALL_STAYS = "all stays"

# A choice of ours. Practice drifts by less over the years, and the inputs of MIMIC-IV v3.1 fall to under half.
_GAP_RATIO = 0.6
# Several hundred shares are compared, so each needs strong evidence. Neither open demo reaches it.
_GAP_CHANCE = 1e-3
# Where a stratum has one gap in a table, ordinary evidence will do for a further one.
_FURTHER_GAP_CHANCE = 0.05
_STRATUM_NAMES = {
    "period": "the period {}",
    "anchor_years": "the patients with anchor years {}",
    "bedside_system": "the bedside system {}",
}
_EFFECT_OF_MEASUREMENTS = "A value that is unknown scores no SOFA points."
_SYSTEM_NAMES = {"carevue": "CareVue", "metavision": "MetaVision"}
_COUNTS = ["stays", "stays_with", "patients_with", "patients_without"]
_COLUMNS = ["division", "stratum", "kind", "label", "variable", "table", *_COUNTS, "is_gap"]

_QUERY = """
SELECT
    coverage.*,
    kinds.label,
    upper(kinds.source_table) AS "table",
    kinds.least_share,
    kinds.effect,
    CAST(sum(stays) OVER other_strata AS BIGINT) AS other_stays,
    CAST(sum(stays_with) OVER other_strata AS BIGINT) AS other_stays_with,
    CAST(sum(patients_with) OVER other_strata AS BIGINT) AS other_patients_with,
    CAST(sum(patients_without) OVER other_strata AS BIGINT) AS other_patients_without
FROM coverage
INNER JOIN record_kinds AS kinds ON coverage.kind = kinds.kind
WINDOW other_strata AS (
    PARTITION BY division, coverage.kind, variable
    ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING EXCLUDE CURRENT ROW
)
ORDER BY list_position(['whole', 'period', 'anchor_years'], division), stratum, kinds.position, variable NULLS FIRST
"""

Row = dict[str, Any]


def coverage_of(database: Database) -> tuple[pd.DataFrame, list[str]]:
    """The table, and a warning for each stratum with a gap."""
    rows = database.sql(_QUERY).to_arrow_table().to_pylist()
    chances = [
        _chance_in_any_database(row) if row["division"] == _WHOLE else _chance_beside_others(row) for row in rows
    ]
    with_a_gap = {_place(row) for row, chance in zip(rows, chances, strict=True) if chance < _GAP_CHANCE}
    for row, chance in zip(rows, chances, strict=True):
        row["is_gap"] = _place(row) in with_a_gap and chance < _FURTHER_GAP_CHANCE
    gaps = [row for row in rows if row["is_gap"]]
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"variable": "string"})
    return table, _warnings(gaps)


def shown_coverage(coverage: pd.DataFrame) -> list[Row]:
    """Each kind's share by period or, in MIMIC-III, by bedside system.

    There are no counts and no total, so a share that is withheld does not follow from the others.
    """
    division = "period" if (coverage["division"] == "period").any() else "bedside_system"
    gaps = coverage[coverage["is_gap"] & coverage["division"].isin([division, _WHOLE])]
    places_of_gaps = set(zip(gaps["stratum"], gaps["kind"], strict=True))
    kinds = coverage[(coverage["division"] == division) & coverage["variable"].isna()]
    return [
        {
            "stratum": _SYSTEM_NAMES.get(row["stratum"], row["stratum"]),
            "label": row["label"],
            "share": _in_words(row["stays_with"] / row["stays"], row["patients_with"], row["patients_without"]),
            "is_gap": bool({(row["stratum"], row["kind"]), (_ALL_STAYS, row["kind"])} & places_of_gaps),
        }
        for row in kinds.to_dict("records")
    ]


def _in_words(share: float, patients_with: int, patients_without: int) -> str:
    """A percentage, unless that would point to a few patients."""
    if max(patients_with, patients_without) < MIN_CELL:
        return "too few to show"
    if is_small_count(patients_with):
        return "a few"
    if is_small_count(patients_without):
        return "all but a few"
    return f"{share:.0%}"


def _place(row: Row) -> tuple[str, str, str]:
    return row["division"], row["stratum"], row["table"]


def _chance_in_any_database(row: Row) -> float:
    """Of so few stays with the record, if their true share were the kind's `least_share` in data/record_kinds.csv."""
    if row["variable"] is not None or row["least_share"] is None:
        return 1.0
    return float(bdtr(row["stays_with"], row["stays"], row["least_share"]))


def _chance_beside_others(row: Row) -> float:
    """Of so few with the record, by Fisher's exact test, or 1 unless the share is far below that of the other strata.

    The test counts patients, since the stays of one patient are alike.
    """
    if not row["other_stays"] or _share(row) >= _GAP_RATIO * _share_elsewhere(row):
        return 1.0
    from scipy.stats import hypergeom  # slow to import

    n_here = row["patients_with"] + row["patients_without"]
    n_elsewhere = row["other_patients_with"] + row["other_patients_without"]
    n_with = row["patients_with"] + row["other_patients_with"]
    return float(hypergeom.cdf(row["patients_with"], n_here + n_elsewhere, n_with, n_here))


def _share(row: Row) -> float:
    return row["stays_with"] / row["stays"]


def _share_elsewhere(row: Row) -> float:
    return row["other_stays_with"] / row["other_stays"]


def _warnings(gaps: list[Row]) -> list[str]:
    """A gap is told once, though a period and its anchor years both show it, or a kind and its variables."""
    by_stratum: dict[tuple[str, str], list[Row]] = {}
    told = set()
    for gap in gaps:
        whole_kind = (gap["stratum"], gap["kind"], None)
        this_gap = (gap["stratum"], gap["kind"], gap["variable"])
        if whole_kind not in told and this_gap not in told:
            told.add(this_gap)
            by_stratum.setdefault((gap["division"], gap["stratum"]), []).append(gap)
    return [_warning(division, stratum, lacking) for (division, stratum), lacking in by_stratum.items()]


def _warning(division: str, stratum: str, gaps: list[Row]) -> str:
    effects = dict.fromkeys(gap["effect"] or _EFFECT_OF_MEASUREMENTS for gap in gaps)
    lacking = ", ".join(_described(gap) for gap in gaps)
    if division == _WHOLE:
        finding = f"Records seem to be missing from the whole source: {lacking}."
        cure = "Check that the tables are complete, and that their item ids are those of a supported release."
    else:
        name = _STRATUM_NAMES[division].format(_SYSTEM_NAMES.get(stratum, stratum))
        finding = f"Records seem to be missing for {name}: {lacking}."
        cure = "Check the source, and remove from it any stays whose records cannot be trusted."
    return " ".join([finding, *effects, cure])


def _described(gap: Row) -> str:
    shares = "stays that have it: " + _in_words(_share(gap), gap["patients_with"], gap["patients_without"])
    if gap["division"] != _WHOLE:
        elsewhere = _in_words(_share_elsewhere(gap), gap["other_patients_with"], gap["other_patients_without"])
        shares += f"; elsewhere: {elsewhere}"
    return f"{gap['variable'] or gap['label']} in {gap['table']} ({shares})"
