"""Telling a table's layout and domain by its columns, and reading it."""

from .cohort_settings import CohortSettings
from .domains import DOMAINS, domain_of, pick_domain
from .errors import InputError
from .tables.files.forms import Source, open_sheet
from .tables.files.sheet import Sheet
from .tables.files.stray_rows import refuse_stray_rows
from .tables.making.one_row import repeating_id
from .tables.making.panel import Panel
from .tables.making.plain import read_plain
from .tables.making.trajectories import TrajectoryTable, complete_trajectories
from .tables.making.value_labels import spell_like
from .tables.making.wide import mapped_names, read_wide
from .tables.names import listing, quote, suggestion, tidy
from .tables.schema import Schema
from .tables.settings import ColumnNames, TableSettings

__all__ = ["read_trajectories"]

# These describe a study, so a saved policy supplies them. The other settings describe one file.
_INHERITED = (
    *("wide", "columns", "stages", "ignore", "categorical", "missing"),
    *("early_end", "censored", "allowed", "outcomes", "groups"),
    *("weights", "cluster", "adjust_only", "known_before", "reward_better", "reward_per", "stage_order", "randomised"),
)
# What a table loses if it lacks a column that the policy's own table had.
_WITHOUT = {
    "allowed": ("the open actions", "it closes no action"),
    "weights": ("sampling weights", "all its patients count equally"),
    "cluster": ("clusters", "all its patients count as independent"),
}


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
    usual = TableSettings()
    inherited = {name: getattr(saved or usual, name) for name in _INHERITED if name not in table.model_fields_set}
    settings = table.model_copy(update=inherited)
    expected = [*dict(usual.columns).values(), *dict(settings.columns).values()]
    layouts = [layout for domain in DOMAINS for layout in domain.layouts]
    expected += [name for layout in layouts for name in (layout.id, layout.bin)]
    expected += [variable.name for variable in policy.stages[0].variables] if policy else []
    sheet = open_sheet(source, settings, expected + (mapped_names(settings.wide) if settings.wide else []))
    _refuse_empty_names(sheet, table)
    _drop_mappings_that_do_not_apply(sheet, inherited_names="columns" in inherited)

    wide = sheet.settings.wide
    names = sheet.settings.columns
    plain = sheet.has(names.id, names.stage)
    layout = None if plain or wide else next((each for each in layouts if each.fits(sheet)), None)
    if not (plain or layout or wide):
        _check_single_decision(sheet, table, outcomes=outcomes)
    if not len(sheet):
        raise sheet.error("the table has no rows below its header. Give one with data.")
    id_name = wide.id if wide else layout.id if layout else names.id
    refuse_stray_rows(sheet, sheet.find(id_name) if id_name else None)
    if policy:
        spell_like(sheet, policy)
    prefix = layout.prefix if layout else ""
    _drop_absent_columns(sheet, set(inherited), prefix, outcomes=outcomes)
    if outcomes:
        _check_named_columns(sheet, table, prefix)
        _check_roles(sheet)
        if inherited.get("randomised"):
            sheet.notes.append(
                "The actions count as assigned at random, as in the policy's own table. If they were not, set "
                "table.randomised = false."
            )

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


def _refuse_empty_names(sheet: Sheet, settings: TableSettings) -> None:
    """An empty id would number the patients afresh, and other files would then speak of other patients."""
    names = {f"table.columns.{role}": getattr(settings.columns, role) for role in ("id", "stage", "action", "reward")}
    if settings.wide:
        names["table.wide.id"] = settings.wide.id
        names |= {f"the action of stage {k} in table.wide": s.action for k, s in enumerate(settings.wide.stages, 1)}
    for setting, name in names.items():
        if name is not None and not tidy(name):
            numbered = ", or delete that line to number the patients from 1" if setting == "table.wide.id" else ""
            raise sheet.error(f"in the settings, {setting} is empty. Give the name of its column{numbered}.")


def _drop_mappings_that_do_not_apply(sheet: Sheet, *, inherited_names: bool) -> None:
    """A policy fitted on a mapped table also serves a plain one."""
    wide = sheet.settings.wide
    names = sheet.settings.columns
    if inherited_names:
        present = {role: name for role, name in names if sheet.has(name)}
        if {"id", "stage"} <= present.keys() or sheet.has("id", "stage"):
            names = ColumnNames(**present)
    if wide and not sheet.has(wide.stages[0].action) and sheet.has(names.id, names.stage):
        sheet.notes.append("The table has a row for each stage, so table.wide does not apply.")
        wide = None
    sheet.settings = sheet.settings.model_copy(update={"wide": wide, "columns": names})


def _drop_absent_columns(sheet: Sheet, inherited: set[str], prefix: str, *, outcomes: bool) -> None:
    """A policy also serves tables without the further columns of its own."""
    settings = sheet.settings
    changes: dict[str, object] = {}

    def present(name: str) -> bool:
        return sheet.has(name) or sheet.has(prefix + name)

    for setting in ("censored", *_WITHOUT):
        name = getattr(settings, setting)
        if setting in inherited and name and not sheet.has(name):
            changes[setting] = None
            if setting == "allowed" or (outcomes and setting in _WITHOUT):
                what, consequence = _WITHOUT[setting]
                sheet.warnings.append(
                    f"The policy's table had {what} in a column {quote(name)}. This one has none, so {consequence}."
                )
    if "outcomes" in inherited:
        changes["outcomes"] = {name: kind for name, kind in settings.outcomes.items() if sheet.has(name)}
    for setting in inherited & {"groups", "adjust_only"}:
        changes[setting] = tuple(filter(present, getattr(settings, setting)))
    if outcomes and "adjust_only" in inherited and (lacking := [n for n in settings.adjust_only if not present(n)]):
        sheet.warnings.append(
            f"The policy's fit adjusted for {listing(lacking)}, which this table lacks. The policy can do without, but "
            "its estimated value is biased if that guided treatment."
        )
    sheet.settings = settings.model_copy(update=changes)


def _check_roles(sheet: Sheet) -> None:
    """No column may have two roles that contradict each other."""
    settings = sheet.settings
    roles = [] if settings.wide else [(name, f"the {role}") for role, name in settings.columns if role != "patient_id"]
    roles += [
        (name, f"table.{role}") for role in ("censored", "allowed", "weights") if (name := getattr(settings, role))
    ]
    roles += [(name, "one of table.outcomes") for name in settings.outcomes]
    cluster = [(settings.cluster, "table.cluster")] if settings.cluster else []
    adjusted = [(name, "one of table.adjust_only") for name in settings.adjust_only]
    # Subgroups may be made of clusters or of adjusters, and each patient may be a cluster.
    _refuse_two_roles(sheet, roles + [(name, "one of table.groups") for name in settings.groups])
    _refuse_two_roles(sheet, [pair for pair in roles if pair[1] != "the id"] + cluster + adjusted)
    _refuse_two_roles(sheet, [(name, "one of table.ignore") for name in settings.ignore] + adjusted)
    if "reward" in settings.outcomes:
        raise sheet.error("the results call the reward 'reward', so no further outcome can be. Rename the column.")


def _refuse_two_roles(sheet: Sheet, roles: list[tuple[str, str]]) -> None:
    first: dict[str, str] = {}
    for name, role in roles:
        if (column := sheet.find(name)) and first.setdefault(column, role) != role:
            raise sheet.error(f"it is both {first[column]} and {role}. Correct the settings.", column=column)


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


def _check_named_columns(sheet: Sheet, settings: TableSettings, prefix: str) -> None:
    """A misspelt name would let a column into the state that was meant to stay out."""
    usual = ColumnNames()
    lists = ("ignore", "categorical", "adjust_only", "known_before")
    named = {f"table.{setting}": getattr(settings, setting) for setting in lists}
    if not sheet.settings.wide:
        named["table.columns"] = tuple(name for role, name in settings.columns if name != getattr(usual, role))
    for setting, names in named.items():
        for name in names:
            if not sheet.has(name) and not sheet.has(prefix + name):
                raise sheet.error(
                    f"{setting} names {quote(name)}, which is no column.{suggestion(name, sheet.columns)} "
                    "Correct the setting."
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
