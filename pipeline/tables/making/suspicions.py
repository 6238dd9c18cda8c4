"""The findings of `screening` in words: one refusal, warnings, and a note."""

from ..files.sheet import Sheet
from ..names import listing, quote
from .screening import Kind, Screening

_MOST_NAMES = 20  # keeps a warning readable
_NO_TEST = "no test can find all the columns that were recorded later"


def report_screening(screening: Screening, sheet: Sheet) -> None:
    """Raises `InputError` where the state holds the reward itself."""
    if copies := screening.of("copies_reward"):
        columns = " together with ".join(map(quote, copies[0]))
        raise sheet.error(
            f"the state holds the reward itself, in {columns}, so no action could seem to matter. List what was "
            "recorded after the decision under table.ignore. If the reward is by definition known before it, list the "
            "column under table.known_before."
        )
    sheet.warnings.extend(cluster_hints(screening))
    if signs := _signs_of_later_columns(screening):
        sheet.warnings.append(
            f"Some state columns look recorded after the decision, which can make a verdict false: {'; '.join(signs)}. "
            "List them under table.ignore or, if they were known before it, under table.known_before. Check the "
            f"others too: {_NO_TEST}."
        )
    for (name,) in screening.of("sampling_weight"):
        sheet.warnings.append(
            f"The column {quote(name)} is named like a sampling weight. If it is one, name it as table.weights, or "
            "else the results describe this sample and not its population."
        )
    for (name,) in screening.of("identifier"):
        sheet.warnings.append(
            f"The column {quote(name)} looks like an id, and was read as state. Name it as table.columns.id, or list "
            "it under table.ignore."
        )
    for (name,) in screening.of("loss"):
        sheet.warnings.append(
            f"The reward {quote(name)} is named like a loss, yet more of it counts as better. Set table.reward_better "
            'to "lower", or to "higher" if that is meant.'
        )
    if screening.predictors:
        best = ", ".join(f"{quote(name)} ({size:.2f})" for name, size in screening.predictors.items())
        sheet.notes.append(
            f"By rank correlation, the reward is best predicted by {best}. Check that all state was known before the "
            f"decision: {_NO_TEST}."
        )


def cluster_hints(screening: Screening) -> list[str]:
    names = [name for (name,) in screening.of("cluster")]
    if not names:
        return []
    return [
        f"The action never varies within a value of {listing(names, 3)}. If whole sites or groups were assigned "
        "together, name their column as table.cluster: without it, intervals are too narrow and a verdict can be false."
    ]


def _signs_of_later_columns(screening: Screening) -> list[str]:
    def names(kind: Kind) -> list[str]:
        return [columns[0] for columns in screening.of(kind) if len(columns) == 1]

    pairs = [columns for columns in screening.of("gives_away_reward") if len(columns) > 1]
    # Where sites were assigned, all that describes a site differs between the arms, and the hint on that says more.
    imbalanced = [] if names("cluster") else [n for n in names("imbalanced") if n not in names("restates_action")]
    signs = {
        "the reward can be read from": listing(names("gives_away_reward"), _MOST_NAMES),
        "the reward follows from": ", and from ".join(f"{quote(a)} with {quote(b)}" for a, b in pairs[:_MOST_NAMES]),
        "the action is restated by": listing(names("restates_action"), _MOST_NAMES),
        "the arms differ more than a random assignment allows in": listing(imbalanced, _MOST_NAMES),
        "the name suggests it for": listing(names("later_by_name"), _MOST_NAMES),
    }
    return [f"{sign} {columns}" for sign, columns in signs.items() if columns]
