"""Telling a table's layout and domain by its columns, and reading it."""

from collections.abc import Sequence

from .cohort_settings import CohortSettings
from .domain import Layout
from .domains import DOMAINS, domain_of, pick_domain
from .errors import InputError
from .tables.files.forms import Source, open_sheet
from .tables.files.sheet import Sheet
from .tables.files.stray_rows import refuse_stray_rows
from .tables.making.inherited import drop_absent_columns, drop_mappings_that_do_not_apply, handed_on
from .tables.making.one_row import repeating_id
from .tables.making.panel import Panel
from .tables.making.plain import read_plain
from .tables.making.roles import check_named_columns, check_roles, refuse_empty_names
from .tables.making.trajectories import TrajectoryTable, complete_trajectories
from .tables.making.value_labels import spell_like
from .tables.making.wide import mapped_names, read_wide
from .tables.names import listing, quote
from .tables.schema import Schema
from .tables.settings import ColumnNames, TableSettings

__all__ = ["read_trajectories"]


def read_trajectories(
    source: Source, *, table: TableSettings | None = None, cohort: CohortSettings | None = None
) -> TrajectoryTable:
    """Read a trajectory table of any layout from a file or a DataFrame, or raise `InputError`.

    `cohort` applies to other pipelines' tables, whose bins have yet to be paired with actions and rewards.
    """
    return complete_trajectories(read_panel(source, table or TableSettings(), cohort or CohortSettings()))[0]


def read_panel(
    source: Source,
    table: TableSettings,
    cohort: CohortSettings,
    *,
    policy: Schema | None = None,
    saved: TableSettings | None = None,
    outcomes: bool = True,
) -> Panel:
    """`policy` and `saved`: the schema and settings of a policy that the table is for. `outcomes`: read rewards too."""
    # 1. Read the cells.
    inherited = handed_on(saved or TableSettings(), table)
    settings = table.model_copy(update=inherited)
    layouts = [layout for domain in DOMAINS for layout in domain.layouts]
    sheet = open_sheet(source, settings, _expected_names(settings, layouts, policy))
    refuse_empty_names(sheet, table)
    drop_mappings_that_do_not_apply(sheet, inherited_names="columns" in inherited)

    # 2. Tell the layout.
    wide = sheet.settings.wide
    names = sheet.settings.columns
    plain = sheet.has(names.id, names.stage)
    layout = None if plain or wide else next((each for each in layouts if each.fits(sheet)), None)
    if not (plain or layout or wide):
        _check_single_decision(sheet, table, outcomes=outcomes)
    if not len(sheet):
        raise sheet.error("the table has no rows below its header. Give one with data.")

    # 3. Check the rows, and the columns that the settings name.
    id_name = wide.id if wide else layout.id if layout else names.id
    refuse_stray_rows(sheet, sheet.find(id_name) if id_name else None)
    if policy:
        spell_like(sheet, policy)
    prefix = layout.prefix if layout else ""
    drop_absent_columns(sheet, set(inherited), prefix, outcomes=outcomes)
    if outcomes:
        check_named_columns(sheet, table, prefix)
        check_roles(sheet)

    # 4. Arrange the cells.
    if wide:
        return read_wide(sheet, wide, policy=policy, outcomes=outcomes)
    if layout:
        panel = layout.read(sheet, cohort, policy=policy, outcomes=outcomes)
    else:
        for domain in DOMAINS:
            domain.prepare(sheet)
        panel = read_plain(sheet, policy=policy, outcomes=outcomes)
        pick_domain(panel, policy=policy, outcomes=outcomes)
    if policy:
        domain = domain_of(policy)
        domain.match_definitions(panel, domain.definitions(policy))
    else:
        _warn_of_unapplied(panel, cohort)
    return panel


def _expected_names(settings: TableSettings, layouts: Sequence[Layout], policy: Schema | None) -> list[str]:
    """By which the header is told from a title above it."""
    names = [*dict(ColumnNames()).values(), *dict(settings.columns).values()]
    names += [name for layout in layouts for name in (layout.id, layout.bin)]
    if settings.wide:
        names += mapped_names(settings.wide)
    if policy:
        names += [variable.name for variable in policy.stages[0].variables]
    return names


def _check_single_decision(sheet: Sheet, given: TableSettings, *, outcomes: bool) -> None:
    """A table that lacks the id or the stage can only have one row for each patient."""
    usual = ColumnNames()
    names = sheet.settings.columns
    if names.stage != usual.stage or (outcomes and not sheet.has(names.action)):
        raise _unknown_layout(sheet)
    if sheet.has(names.id):
        return
    stage = sheet.find(names.stage)
    several_stages = stage and len(sheet.columns[stage].unique()) > 1
    if given.columns.id != usual.id or several_stages or not sheet.columns:
        raise _unknown_layout(sheet)
    if len(sheet) and (column := repeating_id(sheet)):
        raise sheet.error(
            f"there is no column {quote(names.id)}, and {quote(column)} looks like the id of patients with several "
            "rows. Name the id and the stage under table.columns. If each row is a trajectory of its own, number the "
            "rows in a column 'id'."
        )


def _unknown_layout(sheet: Sheet) -> InputError:
    names = sheet.settings.columns
    lacking = [name for name in (names.id, names.stage, names.action) if not sheet.has(name)]
    found = f"Its columns are {listing(list(sheet.columns)) or 'none'}."
    return sheet.error(
        f"there is no column {' or '.join(map(quote, lacking))}. {found} A trajectory table has id, stage, action and "
        "reward; with one decision, the last two are enough. Give other names under table.columns, or map a table "
        "with one row per patient under table.wide."
    )


def _warn_of_unapplied(panel: Panel, cohort: CohortSettings) -> None:
    usual = CohortSettings()
    made = {name: getattr(panel, name) for name in ("alignment", "reward", "eligibility")}
    made["stages"] = panel.n_decisions
    made |= {name: (panel.cohort or {}).get(name) for name in ("features", "vasopressor_factors")}
    unapplied = [name for name in made if getattr(cohort, name) not in (getattr(usual, name), made[name])]
    if unapplied:
        wanted = ", ".join(f"cohort.{name} = {getattr(cohort, name)}" for name in unapplied)
        instead = " table.stages uses fewer of a table's stages." if "stages" in unapplied else ""
        panel.sheet.warnings.append(
            f"The table is made already, so {wanted} does not apply. That takes effect when a cohort is "
            f"extracted.{instead}"
        )
