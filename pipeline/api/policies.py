"""Fit a policy to a trajectory table, apply it and judge it. A table is a DataFrame or a path."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from polar_core.nuisance.adapters import NuisanceModels

from ..errors import InputError
from ..idle_settings import idle_for_method, idle_settings
from ..policies.asking import Question
from ..policies.explanations import explanations
from ..policies.recommendations import recommendations
from ..policies.saved import SavedPolicy
from ..policies.size import check_enough
from ..reading import read_trajectories
from ..settings import Settings
from ..tables.files.forms import Source, is_frame
from ..tables.names import count
from .arguments import PathLike, Pessimism, SettingsLike, path_from, pessimism_from, settings_from, warn
from .evaluation import Policies, evaluate_quietly
from .evaluation_files import check_evaluation_folder, write_evaluation
from .results import Result, as_html
from .spelling import messages_for_python


class TreatmentPolicy(SavedPolicy):
    """A fitted policy, from `fit` or `load_policy`. Its `notes` say how its training table was read."""

    def recommend(self, table: Source, *, settings: SettingsLike = None) -> pd.DataFrame:
        """As `recommend(policy, table)`."""
        return recommend(self, table, settings=settings)

    def explain(self, table: Source, *, settings: SettingsLike = None) -> pd.DataFrame:
        """As `explain(policy, table)`."""
        return explain(self, table, settings=settings)

    def evaluate(
        self, table: Source, *, behaviour_model: Any = None, q_model: Any = None, settings: SettingsLike = None
    ) -> Result:
        """As `evaluate(table, policy)`."""
        return evaluate(table, self, behaviour_model=behaviour_model, q_model=q_model, settings=settings)

    def save(self, folder: PathLike, private: bool = True) -> None:
        with messages_for_python():
            super().save(folder, private)

    @property
    def _title(self) -> str:
        name = "POLAR" if self.method == "polar" else self.method
        return f"{name} policy" if self.c is None else f"{name} policy with c = {self.c:g}"

    def __repr__(self) -> str:
        return f"<{self._title}, for {count(self.schema.n_stages, 'stage')}>"

    def _repr_html_(self) -> str:
        stages = [
            {"stage": k, "state columns": len(stage.variables), "actions": ", ".join(map(str, stage.actions))}
            for k, stage in enumerate(self.schema.stages, 1)
        ]
        return as_html([f"{self._title}."], pd.DataFrame(stages), self.notes)


def fit(
    table: Source, *, method: str = "polar", c: Pessimism = "auto", settings: SettingsLike = None
) -> TreatmentPolicy:
    """Fit one policy to all of a table.

    Args:
        table: A trajectory table: a path, the cohort that `extract` gives, a DataFrame of pandas or polars, or
            anything else with Arrow's interface.
        method: "polar", or any other method of a study, such as "boosted_q".
        c: POLAR's pessimism multiplier; "auto" chooses it by cross-validation.
        settings: The path of a settings file, or a dictionary of the same shape.
    """
    with messages_for_python():
        policy, messages = fit_quietly(table, method, c, settings_from(settings))
    warn(messages)
    return policy


def recommend(policy: TreatmentPolicy | PathLike, table: Source, *, settings: SettingsLike = None) -> pd.DataFrame:
    """Every action's probability and uncertainty, for each trajectory and each stage that it has reached.

    Args:
        policy: A fitted policy, or the folder of a saved one.
        table: The patients so far. A trajectory may stop at any stage, with its last action and its rewards empty.
        settings: As for `fit`. The table is read as the policy's own was, except where these say otherwise.
    """
    with messages_for_python():
        frame, messages = ask_quietly(recommendations, policy, table, settings)
    warn(messages)
    return frame


def explain(policy: TreatmentPolicy | PathLike, table: Source, *, settings: SettingsLike = None) -> pd.DataFrame:
    """For each decision, what each feature adds to the log-odds of the likeliest action against the next.

    With the row `(baseline)`, contributions add up to those log-odds. They describe the policy, not causes.

    Args:
        policy: A fitted policy, or the folder of a saved one.
        table: The patients so far, as for `recommend`.
        settings: As for `recommend`.
    """
    with messages_for_python():
        frame, messages = ask_quietly(explanations, policy, table, settings)
    warn(messages)
    return frame


def evaluate(
    table: Source,
    policy: Policies = None,
    *,
    reference: str | Sequence[str] | None = None,
    behaviour_model: Any = None,
    q_model: Any = None,
    out: PathLike | None = None,
    settings: SettingsLike = None,
) -> Result:
    """Estimate policies' values from observed care, and compare them with the clinicians' and with each other.

    Args:
        table: Trajectories that no policy was fitted to.
        policy: A `Rule`, a fitted or saved policy, or a table of id, stage, action and probability. Several go into a
            dictionary, under their names. The rules of the settings are judged too.
        reference: The name of the policy that `result.contrasts` compares the others with. By default, all pairs.
        behaviour_model: A scikit-learn classifier of the clinicians' actions, in place of ours. It is cloned and
            cross-fitted. A table's own `propensity` column goes before it.
        q_model: A scikit-learn regressor of what follows an action, likewise.
        out: A folder for the files of `polar evaluate`, with the report.
        settings: As for `fit`.
    """
    with messages_for_python():
        checked = settings_from(settings, reference=reference)
        folder = None if out is None else path_from(out, "out")
        if folder:
            check_evaluation_folder(folder)
        evaluated = evaluate_quietly(table, policy, checked, NuisanceModels(behaviour_model, q_model))
        if folder:
            write_evaluation(evaluated, folder, report=True)
    return replace(evaluated.result, warnings=warn(evaluated.result.warnings), folder=folder)


def load_policy(folder: TreatmentPolicy | PathLike) -> TreatmentPolicy:
    """Open the policy that `save`, `polar fit` or `polar run` wrote, in this release or an earlier one."""
    if is_frame(folder):
        raise InputError("The policy comes first: recommend(policy, table).")
    if isinstance(folder, TreatmentPolicy):
        return folder
    return TreatmentPolicy.load(path_from(folder, "policy", "a fitted policy, or the folder of a saved one"))


def ask_quietly(
    answer: Callable[[Question], pd.DataFrame],
    policy: TreatmentPolicy | PathLike,
    table: Source,
    settings: SettingsLike,
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of `recommend` or `explain` with their notes in `attrs`, and the warnings that the caller passes on."""
    question = Question.about(load_policy(policy), table, settings_from(settings))
    frame = answer(question)
    frame.attrs["notes"] = question.panel.sheet.notes
    return frame, question.panel.sheet.warnings


def fit_quietly(source: Source, method: str, c: Pessimism, settings: Settings) -> tuple[TreatmentPolicy, list[str]]:
    """The policy, and the warnings that the caller has to pass on."""
    from polar_core.polar.fitted import polar_behind

    from ..policies.fitting import check_size, fit_saved_policy
    from ..study.methods import check_method, learner_for
    from ..study.wording.cross_validation import usual_care_warnings

    method = check_method(method)
    pessimism = pessimism_from(c)
    table = read_trajectories(source, table=settings.table, cohort=settings.cohort)
    check_enough(table)
    messages = list(table.warnings)
    if max(table.data.n_actions) == 1:
        raise InputError(
            f"{table.name}: everybody has the same actions, so there is no choice to learn. Check `action`."
        )
    if (table.data.rewards == table.data.rewards[0]).all():
        messages.append("Everybody has the same rewards, so the policy has nothing to prefer an action for.")

    learner = learner_for(method, pessimism, settings, table.schema)
    if polar_behind(learner):
        check_size(table.data, settings, table.name)
        messages += idle_settings(settings)
    else:
        messages += idle_for_method(settings, method)
    saved = fit_saved_policy(
        table.data, table.schema, settings, method=method, learner=learner, notes=table.notes, context=table.context
    )
    messages += usual_care_warnings(saved.fitted)
    return TreatmentPolicy(**{field.name: getattr(saved, field.name) for field in fields(saved)}), messages
