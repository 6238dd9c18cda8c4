"""How a run differs from the one before it, and a population from another."""

from typing import Any

from ...domain import Row


def drift_in_words(found: dict[str, Any]) -> list[str]:
    size = found["cohort"][-1]
    lines = [f"The data differ from those of the run of {found['since']}."]
    if found["also_changed"]:
        lines.append(f"So do {' and '.join(found['also_changed'])}, which may explain some of what follows.")
    if size["first"] == size["second"]:
        lines.append(f"There are still {size['second']:,} trajectories.")
    elif size["first"]:
        lines.append(f"Trajectories went from {size['first']:,} to {size['second']:,}.")
    if found["population"]:
        lines.append(population_in_words(found["population"]))
    moved = [pair for pair in found["policies"] if not pair["held"]]
    lines += [f"{pair['name']}: was {_worded(pair['first'])}, and is now {_worded(pair['second'])}." for pair in moved]
    return lines + ["No conclusion changed."] * bool(found["policies"] and not moved)


def population_in_words(rows: list[Row]) -> str:
    notable = sorted((row for row in rows if row["notable"]), key=lambda row: -row["size"])
    limit = "by a tenth of a standard deviation or more, in value or in how often it is unknown"
    if not notable:
        return f"No feature, treatment or outcome differs {limit}."
    names = ", ".join(row["name"] for row in notable[:5])
    return f"Of {len(rows)} features, treatments and outcomes, {len(notable)} differ {limit}; most of all {names}."


def _worded(row: Row) -> str:
    return f'"{row["conclusion"] or row["verdict"]}"'


def transport_in_words(pairs: list[dict[str, Any]]) -> list[str]:
    groups: dict[str, list[str]] = {}
    for pair in pairs:
        here = _worded(pair["first"])
        there = _worded(pair["second"])
        if not pair["held"]:
            finding = f"Was {here} in the source, and is {there} for the other patients"
        elif pair["first"]["verdict"] == "cannot tell":
            finding = "Cannot tell in the source or for the other patients"
        else:
            finding = f"Is {here} for the other patients too"
        groups.setdefault(finding, []).append(pair["name"])
    return [f"{finding}: {', '.join(names)}." for finding, names in groups.items()]
