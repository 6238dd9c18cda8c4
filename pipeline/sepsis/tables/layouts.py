"""Other pipelines' sepsis tables, which have a row for each ICU stay and 4-hour bin."""

from dataclasses import dataclass

import numpy as np

from polar_core.data import Ints

from ...tables.files.cells import Cells, Column, Keys
from ...tables.files.sheet import Sheet
from ...tables.making.allowed import add_allowed
from ...tables.making.panel import Panel, Stage, patients_of, refuse_repeats, row_index
from ...tables.names import count, fold, listing, quote
from ...tables.schema import Schema
from .. import features as sepsis
from ..settings import CohortSettings
from .doses import Edges, dose_context, level_medians, read_actions, read_doses
from .rewards import MAX_SOFA, add_rewards
from .vocabulary import mark_as_sepsis

_BIN_SECONDS = 4 * 3600


@dataclass(frozen=True)
class Layout:
    title: str
    id: str
    bin: str
    first_bin: int
    prefix: str
    """Before the name of each observation."""
    unscaled: str
    """Where the table in clinical units is found."""

    def fits(self, sheet: Sheet) -> bool:
        return sheet.has(self.id, self.bin) and any(fold(name).startswith(self.prefix) for name in sheet.columns)

    def read(self, sheet: Sheet, cohort: CohortSettings, *, policy: Schema | None, outcomes: bool) -> Panel:
        return _read(sheet, self, cohort, policy=policy, outcomes=outcomes)


AI_CLINICIAN = Layout(
    "the AI Clinician's table", "icustayid", "bloc", 1, "", "Give the table in clinical units, such as MIMICtable.csv."
)
MICROSOFT = Layout(
    "a microsoft/mimic_sepsis table",
    "traj",
    "step",
    0,
    "o:",
    "Give sepsis_final_data_RAW_withTimes.csv, which `sepsis_cohort.py --process_raw` writes.",
)
LAYOUTS = (AI_CLINICIAN, MICROSOFT)


def _read(sheet: Sheet, layout: Layout, cohort: CohortSettings, *, policy: Schema | None, outcomes: bool) -> Panel:
    """The first bins of each stay, paired with doses and rewards as the cohort settings say."""
    cells = Cells(sheet)
    n_stages = sheet.settings.stages or (policy.n_stages if policy else cohort.stages)
    sheet.notes.append(
        f"Recognised {layout.title}: {quote(layout.id)} is the trajectory and {quote(layout.bin)} the bin."
    )
    sofa = _sofa(cells, layout)
    ids = cells.keys(str(sheet.find(layout.id)))
    bins = _bins(cells, layout, ids)
    index = row_index(ids, bins, n_stages + 1)
    index[~np.logical_and.accumulate(index >= 0)] = -1  # what follows a missing bin has no whole history

    edges: Edges | None = policy.dose_edges if policy else None
    edges = edges or (dict(sepsis.PUBLISHED_EDGES) if cohort.action_edges == "published" else None)
    actions, edges = read_actions(cells, layout.prefix, edges)
    state = _state_columns(sheet, layout)
    lag = 1 if cohort.alignment == "causal" else 0
    stages = [Stage(rows, state) for rows in index]
    for number, stage in enumerate(stages[:-1]):
        stage.action = actions.take(index[number + lag])
    sheet.notes.append(
        f"States are bins 1 to {n_stages + 1}, and actions the doses of bins {1 + lag} to {n_stages + lag} "
        f"(alignment {cohort.alignment})."
    )
    panel = Panel(cells, ids.distinct, stages, n_stages, dose_edges=edges, alignment=cohort.alignment)
    mark_as_sepsis(panel)
    panel.trajectory_of_row = np.where(bins >= 0, ids.codes, -1)
    n_bins = (index >= 0).sum(axis=0)
    panel.lost = (np.bincount(ids.codes[bins >= 0], minlength=len(n_bins)) > n_bins) & (n_bins <= n_stages)
    add_allowed(panel)
    _add_context(panel, layout.prefix, lag)
    panel.shortfall = f"lack one of the first {n_stages + 1} bins"
    panel.first_rows = sheet.rows[np.unique(ids.codes, return_index=True)[1]]
    if outcomes:
        panel.patients = patients_of(cells, sheet.find("subject_id") or sheet.find("patient_id"), ids)
        add_rewards(panel, layout.prefix, sofa, cohort.reward)
    elif lost := int((index[0] < 0).sum()):
        sheet.warnings.append(f"Left out {count(lost, 'stay')} without a first bin.")
    return panel


def _sofa(cells: Cells, layout: Layout) -> Column:
    sofa = cells.numbers(cells.sheet.require(layout.prefix + "SOFA", "The reward is made from it."))
    known = sofa.values[sofa.known]
    scaled = len(known) and (known.min() < 0 or (known.max() <= 1 and (known != np.round(known)).any()))
    wrong = sofa.known & ((sofa.values < 0) | (sofa.values > MAX_SOFA))
    if scaled and (known != np.round(known)).mean() > 0.5:
        raise cells.sheet.error(
            "the table is standardised, and does not say by what, so neither the SOFA reward nor clinical units can "
            f"be recovered. {layout.unscaled}",
            column=sofa.name,
        )
    if wrong.any():
        problem = f"{sofa.values[wrong][0]:g} is no SOFA score, which runs from 0 to {MAX_SOFA}. Correct it."
        raise cells.sheet.error(problem, column=sofa.name, row=sofa.first_row(wrong))
    return sofa


def _bins(cells: Cells, layout: Layout, ids: Keys) -> Ints:
    """Each row's bin, from 0; -1 for a row that belongs to no trajectory."""
    sheet = cells.sheet
    column = str(cells.sheet.find(layout.bin))
    bins = cells.whole_numbers(column, f"Number each stay's 4-hour bins from {layout.first_bin}.")
    refuse_repeats(sheet, ids, bins, column, f"{layout.id} and {layout.bin}")
    if bins.min() < layout.first_bin:
        sheet.notes.append("The table counts bins from 0.")
    bins = bins - min(layout.first_bin, bins.min())
    if layout is not MICROSOFT:
        return bins

    # There, `step` counts rows rather than bins, and a stay without a first bin continues the stay before it.
    order = np.lexsort((bins, ids.codes))
    first = order[np.searchsorted(ids.codes[order], ids.codes)]
    is_of_its_stay = np.ones(len(bins), dtype=bool)
    if stay := sheet.find("m:icustayid"):
        stays = cells.keys(stay).codes
        is_of_its_stay = stays == stays[first]
        if not is_of_its_stay.all():
            sheet.notes.append(
                f"Left out {count((~is_of_its_stay).sum(), 'row')} filed under the 'traj' of another stay."
            )
    if clock := sheet.find("m:charttime"):
        times = cells.numbers_or_unknown(clock)
        elapsed = (times - times[first]) / _BIN_SECONDS + bins[first]
        whole = np.round(elapsed)
        rising = np.diff(whole[order]) > 0
        same_stay = (np.diff(ids.codes[order]) == 0) & is_of_its_stay[order][1:] & is_of_its_stay[order][:-1]
        if (np.abs(elapsed - whole)[is_of_its_stay] < 0.01).all() and rising[same_stay].all():
            if (whole != bins)[is_of_its_stay].any():
                sheet.notes.append(f"Took the bins from {quote(clock)}, since 'step' hides those that are missing.")
            bins = np.where(is_of_its_stay, whole, -1).astype(np.int64)
    return np.where(is_of_its_stay, bins, -1)


def _state_columns(sheet: Sheet, layout: Layout) -> dict[str, str]:
    """Only the study's features: whatever else the table has may be an outcome or a treatment."""
    ignored = set(map(fold, sheet.settings.ignore))
    wanted = [name for name in sepsis.FEATURES if not ignored & {fold(name), fold(layout.prefix + name)}]
    state = {name: column for name in wanted if (column := sheet.find(layout.prefix + name))}
    others = [
        name for name in sheet.columns if name not in state.values() and fold(name) not in (layout.id, layout.bin)
    ]
    sheet.notes.append(
        f"The state is {len(state)} of the {len(sepsis.FEATURES)} features. Kept out of it: {listing(others, 30)}."
    )
    if absent := [name for name in wanted if name not in state]:
        sheet.warnings.append(f"The table lacks the features {listing(absent)}.")
    return state


def _add_context(panel: Panel, prefix: str, lag: int) -> None:
    cells = panel.cells
    index = np.column_stack([stage.index for stage in panel.stages])
    if doses := read_doses(cells, prefix):
        panel.context = dose_context({dose: column.take(index).values for dose, column in doses.items()}, lag)
        if panel.dose_edges:
            panel.dose_medians = level_medians({dose: c.values for dose, c in doses.items()}, panel.dose_edges)
    for name, source in (("female", "gender"), ("ventilated", "mechvent")):
        if column := panel.sheet.find(prefix + source):
            values = cells.numbers_or_unknown(column)
            if np.isin(values, (0, 1)).all():
                panel.context[name] = np.where(index >= 0, values[index], np.nan)[:, :-1]
