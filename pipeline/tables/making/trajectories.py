"""Trajectories to their ends, for fitting and evaluating."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polar_core.data import Bools, Floats, Ints, Outcome, Trajectories

from ..names import bare, count, listing
from ..schema import Schema, Variable
from ..settings import MAX_STAGES
from .actions import learn_actions
from .allowed import open_actions, warn_of_closed_actions_taken, warn_of_strange_labels
from .design import read_clusters, read_weights
from .endings import Endings, cut_at_endings, describe_endings, find_endings
from .outcomes import read_groups, read_outcomes
from .panel import Panel
from .screening import Screening, screen
from .states import States
from .suspicions import report_screening

__all__ = ["TrajectoryTable"]

_LARGEST_REWARD = 1e12  # the learner sums squares of rewards in single precision


@dataclass(frozen=True)
class TrajectoryTable:
    """A table as arrays, with what they mean."""

    data: Trajectories
    """In the order of the ids and in the table's units, with NaN for unknown and a 0/1 column for each category.

    More reward is always better here: a loss has its sign turned.
    """
    ids: NDArray[Any]
    schema: Schema
    notes: list[str] = field(default_factory=list)
    """What was recognised, and how it was mapped."""
    extra_rewards: dict[str, Floats] = field(default_factory=dict)
    """The domain's other rewards and deaths, as far as the source gives them, each of shape (n, K)."""
    warnings: list[str] = field(default_factory=list)
    """What may bias the results, or may have been misread."""
    name: str = "the table"
    outcomes: tuple[Outcome, ...] = ()
    """Those of `table.outcomes`."""
    groups: dict[str, NDArray[np.str_]] = field(default_factory=dict)
    """For each column of `table.groups`, every trajectory's level as text."""
    context: dict[str, Floats] = field(default_factory=dict)
    """What the domain knows of each decision beside its state, each of shape (n, K)."""
    in_sample: bool = False
    """Whether the policy to be judged on it was fitted to some of these trajectories."""
    propensity_columns: tuple[str, ...] = ()
    """For each stage, the column that gave `data.propensities`."""
    screening: Screening = field(default_factory=Screening)
    """What its columns suggest. `warnings` and `notes` have the same in words."""

    @property
    def reward(self) -> Outcome:
        """In the table's own sign."""
        values = self.schema.reward_sign * self.data.rewards.astype(np.float64) + 0.0
        return Outcome("reward", values, better=self.schema.reward_better)

    @property
    def overview(self) -> str:
        """What was read, in one sentence."""
        return _overview(self.schema, len(self.data))


def check_actions(panel: Panel, n_stages: int) -> None:
    """Only a trajectory's last row may lack its action, and then it has no reward."""
    sheet = panel.sheet
    for number, stage in enumerate(panel.stages[:n_stages]):
        goes_on = np.zeros(len(panel.ids), dtype=bool)
        if number + 1 < len(panel.stages):
            goes_on = panel.stages[number + 1].reached
        if stage.reward is not None:
            goes_on = goes_on | (stage.reached & stage.reward.known)
        lacking = goes_on & ~stage.acted
        if lacking.any():
            raise sheet.error(
                f"the action of stage {number + 1} is missing, though a reward or a later stage follows it "
                f"({count(lacking.sum(), 'trajectory')} in all). "
                "Fill it in; no treatment needs a label too, such as 'none'.",
                column=stage.action.name if stage.action else sheet.settings.columns.action,
                row=(stage.action and stage.action.first_row(lacking)) or sheet.rows[stage.index[lacking]].min(),
            )


def complete_trajectories(panel: Panel) -> tuple[TrajectoryTable, Ints]:
    """The table, and which of the panel's trajectories it holds. The panel is cut at their ends."""
    sheet = panel.sheet
    n_stages = panel.n_decisions

    # 1. Who is in, how each trajectory ends, and what it earned.
    _check_stages(panel)
    check_actions(panel, n_stages)
    endings = find_endings(panel)
    if endings.lengths.max() < n_stages:
        raise sheet.error(f"no complete trajectory reaches stage {n_stages}. Set table.stages to use fewer.")
    keep = endings.keep
    ragged = bool((endings.lengths < n_stages).any() or endings.censored.any())
    rewards = _rewards(panel, endings)
    propensities = _propensities(panel, endings)
    outcomes = read_outcomes(panel, endings)
    cut_at_endings(panel, endings)

    # 2. What the states and actions are.
    stages = panel.stages[: n_stages + 1]
    states = States(panel)
    schema, actions = _learn_schema(panel, endings, states.learn(stages, keep, pooled=ragged))
    lacking = (endings.observed(n_stages)[:, -1] & ~stages[-1].reached[keep]).sum()
    if schema.closing and lacking and not panel.ends_priced:  # there, they ended in the last bin
        sheet.notes.append(f"The closing state of {count(lacking, 'trajectory')} is absent, and counts as unknown.")
    if allowed := allowed_actions(panel, keep, schema):
        warn_of_strange_labels(panel, schema.action_labels)
        warn_of_closed_actions_taken(panel, keep, allowed, actions)

    # 3. The arrays.
    data = Trajectories(
        states=tuple(states.encode(*pair, keep) for pair in zip(stages, schema.variables, strict=False)),
        actions=actions,
        rewards=schema.reward_sign * rewards + 0.0,  # adding 0 turns -0 into 0
        action_coordinates=tuple(stage.action_coordinates() for stage in schema.stages),
        patients=None if panel.patients is None else np.unique(panel.patients[keep], return_inverse=True)[1],
        propensities=propensities,
        same_features=len(set(schema.features)) == 1,
        lengths=endings.lengths if ragged else None,
        censored=endings.censored if endings.censored.any() else None,
        allowed=allowed,
        weights=read_weights(panel, keep),
        clusters=read_clusters(panel, keep),
        adjust_only=schema.adjust_only_features,
    )
    groups = read_groups(panel, keep)

    # 4. What the user should know.
    sheet.notes.append(_overview(schema, len(keep)))
    describe_endings(panel, endings, data)
    screening = screen(panel, keep, schema, data)
    report_screening(screening, sheet)
    at_risk = np.arange(n_stages) < endings.lengths[:, None]
    table = TrajectoryTable(
        data,
        panel.ids[keep],
        schema,
        list(sheet.notes),
        _extra_rewards(panel, endings),
        list(sheet.warnings),
        sheet.name,
        outcomes=outcomes,
        groups=groups,
        context={name: np.where(at_risk, values[keep], np.nan) for name, values in panel.context.items()},
        propensity_columns=tuple(stage.propensity.name for stage in stages[:n_stages] if stage.propensity),
        screening=screening,
    )
    return table, keep


def _learn_schema(panel: Panel, endings: Endings, variables: list[tuple[Variable, ...]]) -> tuple[Schema, Ints]:
    """Also gives the actions taken, as their places in it."""
    settings = panel.sheet.settings
    n_stages = panel.n_decisions
    if panel.reward and (settings.reward_better == "lower" or settings.reward_per == "trajectory"):
        raise panel.sheet.error(
            f"its reward is {panel.reward}, which each stage earns and of which more is better. Delete "
            "table.reward_better and table.reward_per."
        )
    decisions = []
    actions = np.zeros((len(endings.keep), n_stages), dtype=np.int64)
    for number in range(n_stages):
        at_risk = endings.at_risk(number)
        decision, actions[at_risk, number] = learn_actions(panel, number, endings.keep[at_risk], variables[number])
        decisions.append(decision)
    schema = Schema(
        stages=tuple(decisions),
        closing=variables[n_stages] if len(variables) > n_stages else (),
        domain=panel.domain,
        dose_edges=panel.dose_edges,
        dose_medians=panel.dose_medians,
        alignment=panel.alignment,
        reward=panel.reward,
        eligibility=panel.eligibility,
        cohort=panel.cohort,
        times=panel.times,
        value_labels=_value_labels_in_use(panel, variables),
        adjust_only=_adjust_only(panel, variables),
        reward_better=settings.reward_better or "higher",
        randomised=settings.randomised,
    )
    return schema, actions


def _adjust_only(panel: Panel, variables: list[tuple[Variable, ...]]) -> tuple[str, ...]:
    """The variables that `table.adjust_only` names, as the schema spells them."""
    sheet = panel.sheet
    wanted = {bare(name) for name in sheet.settings.adjust_only}
    sources = {name: source for stage in panel.stages for name, source in stage.state.items()}
    named = {bare(name) for name, source in sources.items() if wanted & {bare(name), bare(source)}}
    found = tuple(dict.fromkeys(v.name for state in variables for v in state if bare(v.name) in named))
    if spare := wanted - {bare(name) for pair in sources.items() for name in pair}:
        names = [name for name in sheet.settings.adjust_only if bare(name) in spare]
        raise sheet.error(f"table.adjust_only names {listing(names)}, which is not in the state. Correct the setting.")
    if found:
        sheet.notes.append(f"Models adjust for {listing(found)}, and no learned policy decides on that.")
    return found


def allowed_actions(panel: Panel, keep: Ints, schema: Schema) -> tuple[Bools, ...] | None:
    """What the table leaves open of the schema's actions, or None if it closes nothing."""
    if not any(stage.allowed for stage in panel.stages):
        return None
    stages = []
    for number, labels in enumerate(schema.action_labels):
        is_open = open_actions(panel, number, keep, labels)
        stages.append(np.ones((len(keep), len(labels)), dtype=bool) if is_open is None else is_open)
    return tuple(stages)


def _value_labels_in_use(panel: Panel, variables: list[tuple[Variable, ...]]) -> dict[str, dict[str, str]]:
    """Never those of an id, which may be patients' names."""
    categorical = {variable.name for state in variables for variable in state if variable.categories}
    used = {source for stage in panel.stages for name, source in stage.state.items() if name in categorical}
    used |= {stage.action.name for stage in panel.stages if stage.action}
    return {name: labels for name, labels in panel.sheet.value_labels.items() if name in used}


def _extra_rewards(panel: Panel, endings: Endings) -> dict[str, Floats]:
    """Those that are known for everybody, and that `table.outcomes` does not give under the same name."""
    n_stages = panel.n_decisions
    keep = endings.keep
    extra = {name: np.where(endings.observed(n_stages), x[keep], 0.0) for name, x in panel.extra_rewards.items()}
    extra |= {name: endings.at_last_decision(died[keep], n_stages) for name, died in panel.deaths.items()}
    stated = panel.sheet.settings.outcomes
    return {name: values for name, values in extra.items() if np.isfinite(values).all() and name not in stated}


def _overview(schema: Schema, n: int) -> str:
    def by_stage(numbers: list[int], noun: str) -> str:
        return count(numbers[0], noun) if len(set(numbers)) == 1 else f"{min(numbers)} to {count(max(numbers), noun)}"

    return (
        f"Read {count(n, 'trajectory')} of {count(schema.n_stages, 'stage')}, with "
        f"{by_stage([len(stage.variables) for stage in schema.stages], 'state column')} and "
        f"{by_stage([len(stage.actions) for stage in schema.stages], 'action')} at a stage."
    )


def _check_stages(panel: Panel) -> None:
    sheet = panel.sheet
    n_stages = panel.n_decisions
    decided = max((number for number, stage in enumerate(panel.stages, 1) if stage.acted.any()), default=0)
    if decided == 0 and panel.first_rows is None:
        raise sheet.error("no row has an action. Fitting and evaluating need the treatments that were given.")
    if n_stages > MAX_STAGES:
        raise sheet.error(f"there are {n_stages} stages, and the limit is {MAX_STAGES}. Set table.stages.")
    if n_stages > len(panel.stages) or (sheet.settings.explains_ends and n_stages > decided):
        raise sheet.error(f"{n_stages} stages are wanted, and the table has {decided}. Lower table.stages.")
    if len(panel.stages) > n_stages and decided <= n_stages:
        check_actions(panel, len(panel.stages) - 1)
        reward = panel.stages[n_stages].reward
        if reward is not None and (late := reward.known & (reward.values != 0)).any():
            raise sheet.error(
                "this reward follows no action. A reward belongs in the row of the action that it follows: "
                "move it up a row, or fill in the action.",
                column=reward.name,
                row=reward.first_row(late),
            )


def _rewards(panel: Panel, endings: Endings) -> Floats:
    rewards = np.zeros((len(endings.keep), panel.n_decisions))
    observed = endings.observed(panel.n_decisions)
    without = []
    at_ends = []
    for number, stage in enumerate(panel.stages[: panel.n_decisions]):
        column = stage.reward.take(np.where(observed[:, number], endings.keep, -1)) if stage.reward else None
        if column is None or not column.known.any():
            without.append(str(number + 1))
            continue
        if (huge := np.abs(column.values) > _LARGEST_REWARD).any():
            problem = f"the reward is beyond {_LARGEST_REWARD:g}. Correct it, or give rewards in a larger unit."
            raise panel.sheet.error(problem, column=column.name, row=column.first_row(huge))
        if (column.known != observed[:, number]).any():
            at_ends.append(str(number + 1))
        rewards[:, number] = np.nan_to_num(column.values)
    if len(without) == panel.n_decisions:
        raise panel.sheet.error("no trajectory has a reward at the stages in use. Check the rewards and table.stages.")
    if without:
        panel.sheet.notes.append(f"No reward follows stage {', '.join(without)}; it counts as 0.")
    if at_ends:
        panel.sheet.notes.append(f"At stage {', '.join(at_ends)}, only those who end there have a reward.")
    return rewards


def _propensities(panel: Panel, endings: Endings) -> Floats | None:
    columns = [stage.propensity.take(endings.keep) for stage in panel.stages[: panel.n_decisions] if stage.propensity]
    if not columns:
        return None
    if len(columns) < panel.n_decisions:
        raise panel.sheet.error("table.wide gives only some stages a propensity. Give one for each stage, or for none.")
    for number, column in enumerate(columns):
        wrong = endings.at_risk(number) & ~((column.values > 0) & (column.values <= 1))
        if wrong.any():
            value = column.values[wrong][column.rows[wrong].argmin()]
            raise panel.sheet.error(
                ("the propensity is missing" if np.isnan(value) else f"the propensity {value:.12g} is outside (0, 1]")
                + ". Give the probability of the action taken in every row, or delete the column to have it fitted.",
                column=column.name,
                row=column.first_row(wrong),
            )
    return np.column_stack([np.where(endings.at_risk(k), column.values, 1.0) for k, column in enumerate(columns)])
