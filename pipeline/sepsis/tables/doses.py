"""The 25 sepsis actions, from another pipeline's doses or levels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from polar_core.data import Floats

from ...tables.files.cells import Cells, Column
from ...tables.making.panel import Panel
from ...tables.names import listing, quote
from .. import features as sepsis

Edges = dict[str, tuple[float, ...]]

_DOSES = {"iv": "input_4hourly", "vp": "max_dose_vaso"}
_LEVELS = {"iv": "iv_input", "vp": "vaso_input"}
_ACTION = "a:action"
_LABELS = tuple(map(str, range(sepsis.N_ACTIONS)))


def read_actions(cells: Cells, prefix: str, edges: Edges | None) -> tuple[Column, Edges | None]:
    """Each row's action, and the edges if they can be known. Given `edges`, doses go before the table's own levels."""
    sheet = cells.sheet
    doses = read_doses(cells, prefix)
    levels = None if doses and edges else _levels(cells)
    if levels:
        sources = list(dict.fromkeys(column.name for column in levels.values()))
        if edges and edges == dict(sepsis.PUBLISHED_EDGES):
            sheet.warnings.append("The table has levels but no doses, so the published dose edges were not applied.")
        edges = _edges_between(doses, levels) if doses else None
        sheet.notes.append(f"Actions are the table's own levels, from {listing(sources)}.")
    elif doses:
        edges = edges or {dose: _quartiles(cells, dose, column) for dose, column in doses.items()}
        levels = {
            dose: Column(c.name, np.where(c.known, sepsis.dose_levels(c.values, edges[dose]), np.nan), c.rows)
            for dose, c in doses.items()
        }
        cuts = [f"{quote(c.name)} cut at {', '.join(f'{e:g}' for e in edges[dose])}" for dose, c in doses.items()]
        sheet.notes.append(f"Actions are the levels of {' and '.join(cuts)}.")
    else:
        raise sheet.error(
            f"there are no treatments. Add the doses {listing([prefix + name for name in _DOSES.values()])}, or "
            f"{quote(_ACTION) if prefix else 'the levels ' + listing(list(_LEVELS.values()))}."
        )
    fluid = levels["iv"]
    pressor = levels["vp"]
    name = fluid.name if pressor.known.all() else pressor.name  # the one to point at if an action is missing
    return Column(name, sepsis.N_LEVELS * fluid.values + pressor.values, fluid.rows, _LABELS), edges


def actions_at(context: Mapping[str, Floats], edges: Edges) -> Floats:
    """The actions that the doses behind them give at these edges; NaN where a dose is unknown."""
    fluid = context["action_iv_dose"]
    pressor = context["action_vp_dose"]
    actions = sepsis.N_LEVELS * sepsis.dose_levels(np.nan_to_num(fluid), edges["iv"])
    return np.where(
        np.isnan(fluid + pressor), np.nan, actions + sepsis.dose_levels(np.nan_to_num(pressor), edges["vp"])
    )


def same_edges(ours: Edges, theirs: Edges) -> bool:
    return all(np.allclose(ours[dose], theirs[dose], rtol=1e-3, atol=1e-3) for dose in theirs)


def cut_like(panel: Panel, edges: Edges | None, medians: Edges | None = None) -> None:
    """Where the doses are known, make each action stand for the same ones as at a policy's `edges`."""
    decisions = panel.stages[: panel.n_decisions]
    if not (edges and panel.dose_edges) or same_edges(edges, panel.dose_edges):
        return
    if not {"action_iv_dose", "action_vp_dose"} <= panel.context.keys() or any(s.propensity for s in decisions):
        return
    recut = list(zip(decisions, actions_at(panel.context, edges).T, strict=False))
    if any(np.isnan(actions[stage.acted]).any() for stage, actions in recut):
        return
    for stage, actions in recut:
        if stage.action:
            stage.action = replace(stage.action, values=np.where(stage.acted, actions, np.nan), labels=_LABELS)
    doses = {dose: panel.context[f"action_{dose}_dose"] for dose in _DOSES}
    panel.dose_edges = edges
    panel.dose_medians = medians or level_medians(doses, edges)
    panel.sheet.notes.append("The table had other dose edges than the policy, so its doses were cut at the policy's.")


def level_medians(doses: Mapping[str, Floats], edges: Edges) -> Edges:
    """The median dose of each level; its lower edge for a level that nobody got."""
    medians = {}
    for dose, values in doses.items():
        known = values[~np.isnan(values)]
        levels = sepsis.dose_levels(known, edges[dose])
        lowest = (0.0, edges[dose][0] / 2, *edges[dose])
        medians[dose] = tuple(
            float(np.median(known[levels == level])) if level and (levels == level).any() else low
            for level, low in enumerate(lowest)
        )
    return medians


def dose_context(doses: Mapping[str, Floats], lag: int) -> dict[str, Floats]:
    """From the doses of bins 1 to K + 1. `lag`: how many bins after its state an action is given."""
    n_stages = doses["iv"].shape[1] - 1
    context = {f"action_{dose}_dose": values[:, lag : lag + n_stages] for dose, values in doses.items()}
    return context | {"vp_dose": doses["vp"][:, :-1], "iv_total": np.cumsum(doses["iv"], axis=1)[:, :-1]}


def read_doses(cells: Cells, prefix: str) -> dict[str, Column] | None:
    sheet = cells.sheet
    if not sheet.has(*(prefix + name for name in _DOSES.values())):
        return None
    doses = {dose: cells.numbers(str(sheet.find(prefix + name))) for dose, name in _DOSES.items()}
    for column in doses.values():
        if (negative := column.values < 0).any():
            problem = "the dose is negative. Give doses in clinical units, with 0 for none."
            raise sheet.error(problem, column=column.name, row=column.first_row(negative))
    return doses


def _levels(cells: Cells) -> dict[str, Column] | None:
    sheet = cells.sheet
    if name := sheet.find(_ACTION):
        action = _within(cells, cells.numbers(name), sepsis.N_ACTIONS)
        parts = np.divmod(action.values, sepsis.N_LEVELS)
        return {dose: Column(name, part, action.rows) for dose, part in zip(_DOSES, parts, strict=True)}
    if not sheet.has(*_LEVELS.values()):
        return None
    levels = {dose: cells.numbers(str(sheet.find(name))) for dose, name in _LEVELS.items()}
    values = np.concatenate([column.values for column in levels.values()])
    if not (values < 1).any() and (values == sepsis.N_LEVELS).any():
        sheet.notes.append("The table counts dose levels from 1. Results count them from 0.")
        levels = {dose: Column(column.name, column.values - 1, column.rows) for dose, column in levels.items()}
    return {dose: _within(cells, column, sepsis.N_LEVELS) for dose, column in levels.items()}


def _within(cells: Cells, column: Column, n: int) -> Column:
    wrong = column.known & ~np.isin(column.values, np.arange(n))
    if wrong.any():
        problem = f"{column.values[wrong][0]:g} is not a whole number from 0 to {n - 1}. Correct it."
        raise cells.sheet.error(problem, column=column.name, row=column.first_row(wrong))
    return column


def _quartiles(cells: Cells, dose: str, column: Column) -> tuple[float, ...]:
    rounded = sepsis.round_doses(column.values)
    if not (rounded > 0).any():
        return sepsis.PUBLISHED_EDGES[dose]
    edges = tuple(np.percentile(rounded[rounded > 0], [25, 50, 75]).tolist())
    if len(set(edges)) < len(edges):
        cells.sheet.warnings.append(f"Quartiles of {quote(column.name)} coincide, which leaves a dose level empty.")
    return edges


def _edges_between(doses: dict[str, Column], levels: dict[str, Column]) -> Edges | None:
    """The least dose of each level, provided that cutting there gives the table's levels again."""
    edges = {}
    for dose, column in doses.items():
        known = column.known & levels[dose].known
        values: Floats = sepsis.round_doses(column.values[known])
        level = levels[dose].values[known]
        if not (level == sepsis.N_LEVELS - 1).any():
            return None
        edges[dose] = tuple(float(values[level >= lowest].min()) for lowest in range(2, sepsis.N_LEVELS))
        # Rounding can put the doses on either side of an edge onto it, and the tiniest onto 0.
        clear = ~np.isin(values, edges[dose]) & (values > 0)
        if (sepsis.dose_levels(values, edges[dose]) != level)[clear].any():
            return None
    return edges
