"""What may be shown: no figure of under 11 patients, and none from which such a one follows by subtraction.

A cell is a mask of shape (n,) over trajectories, or (n, K) over their decisions. `patients` numbers each trajectory's.
"""

from collections.abc import Collection, Mapping
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Ints

MIN_CELL = 11
"""The usual limit for counts of patients in published health data."""

Groups = Mapping[str, NDArray[np.str_]]
Cell = tuple[str, str]
"""A group and one of its levels."""


def members_of(groups: Groups, cells: tuple[Cell, ...], n: int) -> Bools:
    """Shape (cells, n)."""
    return np.array([groups[group] == level for group, level in cells], dtype=bool).reshape(len(cells), n)


def count_patients(cell: Bools, patients: Ints) -> int:
    members = cell if cell.ndim == 1 else cell.any(axis=1)
    return len(np.unique(patients[members]))


def is_small(cell: Bools, patients: Ints) -> bool:
    return is_small_count(count_patients(cell, patients))


def is_small_count(n_patients: int) -> bool:
    """An empty cell points to nobody."""
    return 0 < n_patients < MIN_CELL


def may_show_mean(values: Floats, patients: Ints) -> bool:
    """Whether a mean rests on enough patients, and for a share, on enough of them on either side or on none."""
    is_share = np.isin(values, (0, 1)).all()
    sides = [patients[values == value] for value in np.unique(values)] if is_share else [patients]
    return len(values) > 0 and all(len(np.unique(side)) >= MIN_CELL for side in sides)


def hidden_parts(parts: Bools, patients: Ints, *, last: Collection[int] = ()) -> Bools:
    """Which cells to hide, of `parts` that add up to a whole that is known.

    The whole gives away the sum of the hidden parts, so further ones are hidden until that sum is not small: the
    smallest first, and those at the places `last` only after all others.
    """
    hidden = np.array([is_small(part, patients) for part in parts])
    sizes = parts.reshape(len(parts), -1).sum(axis=1)
    for spare in sorted(range(len(parts)), key=lambda place: (place in last, sizes[place])):
        if sizes[spare] and is_small(parts[hidden].any(axis=0), patients):
            hidden[spare] = True
    return hidden


def hidden_counts(counts: Floats) -> Bools:
    """As `hidden_parts`, for cells that are known by their numbers of patients alone. Those may be expected numbers."""
    hidden = (counts > 0) & (counts < MIN_CELL)
    for spare in np.argsort(counts, kind="stable"):
        if counts[spare] and 0 < counts[hidden].sum() < MIN_CELL:
            hidden[spare] = True
    return hidden


def gives_away_rest(cell: Bools, parts: Bools, hidden: Bools, patients: Ints) -> bool:
    """Whether the `parts` that overlap a cell, less that cell, leave a small one. The `hidden` count as one part."""
    known_sums = [*parts[~hidden], parts[hidden].any(axis=0)]
    around = np.any([cell, *(part for part in known_sums if (part & cell).any())], axis=0)
    return is_small(around & ~cell, patients)


def shown_cells(groups: Groups, patients: Ints) -> tuple[Cell, ...]:
    """The subgroups to show. A reader also knows the figures of all patients, and may add and subtract any cells."""
    sizes: dict[Cell, int] = {}
    for group, levels in groups.items():
        names, places = np.unique(levels, return_inverse=True)
        counts = np.bincount(np.unique(np.column_stack([places, patients]), axis=0)[:, 0])
        sizes |= {(group, str(name)): int(count) for name, count in zip(names, counts, strict=True)}
    shown = tuple(cell for cell, size in sizes.items() if size >= MIN_CELL)
    small = members_of(groups, tuple(cell for cell, size in sizes.items() if size < MIN_CELL)[:200], len(patients))
    while shown:
        members = members_of(groups, shown, len(patients))
        culprits = _giving_away(members, [group for group, _ in shown], small, patients)
        if not culprits:
            break
        dropped = min((shown[place] for place in culprits), key=sizes.__getitem__)
        shown = tuple(cell for cell in shown if cell != dropped)
    return shown


def _giving_away(members: Bools, groups: list[str], small: Bools, patients: Ints) -> list[int]:
    """The places of cells that together give the figures of a few patients, if there are any."""

    def is_few(rows: Bools) -> bool:
        return 0 < rows.sum() <= most_rows and count_patients(rows, patients) < MIN_CELL

    most_rows = MIN_CELL * np.bincount(patients).max()
    for group in dict.fromkeys(groups):
        levels = [place for place, name in enumerate(groups) if name == group]
        if is_few(members[levels].sum(axis=0) == 0):
            return levels
    for first, second in combinations(range(len(members)), 2):
        differing = members[first] ^ members[second]
        if groups[first] != groups[second] and (is_few(differing) or is_few(~differing)):
            return [first, second]
    if len(small):
        known = np.vstack([members, np.ones(len(patients))]).T
        weights = np.linalg.lstsq(known, small.T, rcond=None)[0]
        for column in np.flatnonzero(np.abs(known @ weights - small.T).max(axis=0) < 1e-6):
            return np.flatnonzero(np.abs(weights[:-1, column]) > 1e-6).tolist()
    return []
