"""Judging policies on a table: what each is called, and the result tables."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from polar_core.nuisance.adapters import NuisanceModels
from polar_core.threads import one_thread

from ..errors import InputError
from ..policies.lineup import Given, line_up
from ..policies.saved import SavedPolicy
from ..policies.size import check_enough
from ..policies.stated import rules_in
from ..rules.rule import Rule, problem_with_name
from ..settings import Settings
from ..tables.files.forms import Source, as_frame, is_frame
from ..tables.files.parquet import parquet_parts
from ..tables.names import quote
from ..tables.schema import Schema
from .arguments import path_from
from .results import Result

Policies = Given | Mapping[str, Given] | Sequence[Given] | None

_EXPECTED = (
    "a fitted policy, its folder, a table of id, stage, action and probability, or a Rule, such as Rule.always(action) "
    "or Rule(action=function)"
)


class Evaluated(NamedTuple):
    """A result, with what its report needs besides. It holds no patient rows."""

    result: Result
    details: dict[str, pd.DataFrame]
    """The further tables that a study would have."""
    settings: Settings
    """With the rules that were judged, and the settings by which the table was read."""
    schema: Schema
    name: str
    """The table's."""


def evaluate_quietly(
    source: Source, policies: Policies, settings: Settings, models: NuisanceModels | None = None
) -> Evaluated:
    """The caller has to pass the result's warnings on."""
    from ..study.methods import Label, Plugins
    from ..study.results import DETAIL_TABLES, evaluation_tables

    named, c = _named(policies)
    for name, rule in rules_in(settings).items():
        if name in named:
            raise InputError(f"Both a policy and a rule of the settings are named {quote(name)}. Rename one of them.")
        named[name] = rule
    with one_thread():
        lineup = line_up(source, named, settings)
    table = lineup.table
    check_enough(table)

    first = next(iter(lineup.probabilities))
    labelled = {Label(name, c if name == first else None): stages for name, stages in lineup.probabilities.items()}
    plugins = Plugins(models=models or NuisanceModels())
    tables = evaluation_tables(
        table, labelled, settings, plugins, lineup.in_sample, details=True, tabulated=lineup.tabulated
    )
    details = {name: tables.pop(name) for name in DETAIL_TABLES}

    rules = {name: rule.expressions for name, rule in lineup.rules.items() if rule.expressions}
    used = settings.model_copy(update={"table": lineup.read_with, "rules": rules})
    return Evaluated(Result(tables, table.notes, table.warnings), details, used, table.schema, Path(table.name).name)


def _named(policies: Policies) -> tuple[dict[str, Given], float | None]:
    """Each policy under its name in `method`. A lone one has its method's name and, if that is POLAR, its c."""
    if policies is None:
        return {}, None
    if isinstance(policies, Mapping):
        for name in policies:
            if problem := problem_with_name(name, ("clinician",)):
                raise InputError(problem)
        return {name: _opened(policy) for name, policy in policies.items()}, None
    if isinstance(policies, list | tuple):
        if len(policies) != 1:
            return _named(dict(zip(_stems(policies), policies, strict=True)))
        [policies] = policies
    policy = _opened(policies)
    if isinstance(policy, SavedPolicy):
        return {policy.method: policy}, policy.c if policy.method == "polar" else None
    return {"policy": policy}, None


def _stems(policies: Sequence[Any]) -> list[str]:
    """The stem of each path. Those that share one, as `a/policy` and `b/policy` do, get their folders before it."""
    if not all(isinstance(policy, str | os.PathLike) for policy in policies):
        raise InputError('Several policies need names. Give a dictionary, such as {"high": rule, "learned": policy}.')
    paths = [Path(os.path.abspath(policy)) for policy in policies]  # noqa: PTH100 (a link keeps its own name)
    if len(set(paths)) < len(paths):
        raise InputError(f"{max(paths, key=paths.count)} is given twice. Give each policy once.")
    names = []
    for path in paths:
        others = [other for other in paths if other != path]
        spellings = zip(_spellings(path), *map(_spellings, others), strict=False)
        unique = (ours for ours, *theirs in spellings if ours not in theirs)
        names.append(next(unique, path.as_posix()))
    return names


def _spellings(path: Path) -> list[str]:
    """From the shortest to the longest."""
    stem = Path(path.name.removesuffix(".gz")).stem if path.is_file() or path.suffix == ".parquet" else path.name
    return [stem, *("/".join(path.parts[-depth:]) for depth in range(1, len(path.parts)))]


def _opened(policy: Any) -> Given:
    if isinstance(policy, SavedPolicy | Rule):
        return policy
    if is_frame(policy):
        return as_frame(policy)
    path = path_from(policy, "policy", _EXPECTED)
    return SavedPolicy.load(path) if _is_saved(path) else path


def _is_saved(path: Path) -> bool:
    if path.suffix in (".json", ".npz"):
        return True
    try:
        return path.is_dir() and not parquet_parts(path)
    except OSError:  # whoever opens it says what is wrong
        return os.path.isdir(path)  # noqa: PTH112 (Path.is_dir can raise)
