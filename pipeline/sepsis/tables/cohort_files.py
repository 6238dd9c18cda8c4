"""What the other files of a cohort's folder add to its trajectories, provided that they belong to these very rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from polar_core.data import Floats

from ...io.arrow import parquet_file
from ...tables.files.forms import FRAME_NAME
from ...tables.making.endings import written_rewards
from ...tables.making.panel import Panel
from .. import features as sepsis
from ..outcomes import DEATHS, OUTCOME_OF_REWARD
from .doses import actions_at, dose_context, level_medians

_UNREADABLE = (OSError, KeyError, ValueError, TypeError, pa.ArrowException)
_FIVE_ORGANS = "next_sofa_five_organs"


def add_files_beside(panel: Panel, *, outcomes: bool) -> None:
    """The context and, with `outcomes`, the other rewards and the deaths."""
    if not panel.n_decisions:
        return
    context = _by_number(panel, "decisions", "stage", sepsis.CONTEXT, panel.n_decisions) or _context_from_bins(panel)
    if _explains_actions(panel, context):
        panel.context = context
    if not outcomes:
        return
    rewards = _by_number(panel, "rewards", "stage", list(OUTCOME_OF_REWARD), panel.n_decisions)
    chosen_reward = rewards.pop(panel.reward or "", None)
    if chosen_reward is None or not np.array_equal(chosen_reward, written_rewards(panel), equal_nan=True):
        if panel.sheet.name != FRAME_NAME:
            panel.sheet.notes.append(
                "The reward is the only outcome, as no rewards.parquet beside it matches the table."
            )
        elif chosen_reward is None:
            panel.sheet.warnings.append(
                "The files of this DataFrame's cohort are gone, so its deaths and other outcomes are unknown. Keep "
                "what `extract` returns in a variable, or give it `out`."
            )
        else:
            panel.reward = None
            panel.sheet.notes.append("The rewards differ from the cohort's, so they are the only outcome.")
        return
    if _FIVE_ORGANS not in (*rewards, panel.reward):  # a cohort of release 0.1
        bins = _by_number(panel, "bins", "bin", ("SOFA", "sofa_circulation"), panel.n_decisions + 1)
        rewards |= {_FIVE_ORGANS: (bins["sofa_circulation"] - bins["SOFA"])[:, 1:]} if len(bins) == 2 else {}
    panel.extra_rewards = rewards
    panel.deaths = {name: _numbers(died) for name, died in _stays(panel, DEATHS).items()}
    for name, died in panel.deaths.items():
        if np.isnan(died).any():
            panel.sheet.notes.append(f"{name} is no outcome, as the source does not tell it for every stay.")


def doses_in_window(panel: Panel) -> Floats:
    """For each stay, a number that is 0 if no bin has a dose of either kind. Empty without bins.parquet."""
    try:
        bins = _read(panel, "bins", ["id", "iv_dose", "vp_dose"])
        largest = bins.groupby("id")[["iv_dose", "vp_dose"]].max().loc[panel.ids]
    except _UNREADABLE:
        return np.empty(0)
    return _numbers(largest.sum(axis=1))


def is_from_mimic_iv(panel: Panel) -> bool:
    return bool(_stays(panel, ("anchor_year_group",)))


def _context_from_bins(panel: Panel) -> dict[str, Floats]:
    """A cohort of release 0.1 has no decisions.parquet."""
    bins = _by_number(panel, "bins", "bin", ("iv_dose", "vp_dose"), panel.n_decisions + 1)
    if len(bins) < 2 or not panel.dose_edges:
        return {}
    doses = {dose: bins[f"{dose}_dose"] for dose in sepsis.DOSE_UNITS}
    panel.dose_medians = panel.dose_medians or level_medians(doses, panel.dose_edges)
    context = dose_context(doses, lag=int(panel.alignment == "causal"))
    for gender in _stays(panel, ("gender",)).values():
        context["female"] = np.repeat(_numbers(gender == "F")[:, None], panel.n_decisions, axis=1)
    return context


def _explains_actions(panel: Panel, context: dict[str, Floats]) -> bool:
    if not panel.dose_edges or not {"action_iv_dose", "action_vp_dose"} <= context.keys():
        return False
    for stage, expected in zip(panel.stages, actions_at(context, panel.dose_edges).T, strict=False):
        if stage.action:
            taken = np.array(stage.action.labels)[stage.action.values[stage.acted].astype(int)]
            if not np.array_equal(taken.astype(float), expected[stage.acted]):
                return False
    return True


def _read(panel: Panel, name: str, columns: Sequence[str]) -> pd.DataFrame:
    if panel.sheet.path is None:
        raise FileNotFoundError(name)
    with panel.sheet.path.with_name(f"{name}.parquet").open("rb") as file:
        reader = parquet_file(file)
        present = [column for column in columns if column in reader.schema_arrow.names]
        return reader.read(present, use_threads=False).to_pandas()


def _stays(panel: Panel, columns: Sequence[str]) -> dict[str, pd.Series]:
    try:
        frame = _read(panel, "stays", ["id", *columns]).set_index("id").loc[panel.ids]
    except _UNREADABLE:
        return {}
    return {str(name): frame[name] for name in frame} if len(frame) == len(panel.ids) else {}


def _by_number(panel: Panel, name: str, key: str, columns: Sequence[str], size: int) -> dict[str, Floats]:
    """Those of the columns that the file has, each of shape (trajectories, size); `key` counts from 1."""
    wanted = pd.MultiIndex.from_product([panel.ids, range(1, size + 1)])
    try:
        frame = _read(panel, name, ["id", key, *columns]).set_index(["id", key]).reindex(wanted)
        return {str(column): _numbers(frame[column]).reshape(-1, size) for column in frame}
    except _UNREADABLE:
        return {}


def _numbers(series: pd.Series) -> Floats:
    return series.astype("Float64").to_numpy(dtype=float, na_value=np.nan, copy=True)
