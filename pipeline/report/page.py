"""Fill the page's template, and write it with its figures."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from polar_core.ope.verdict import MIN_ESS

from ..domain import Row
from ..io.atomic import atomic_file, atomic_folder
from ..settings import Settings
from ..small_cells import MIN_CELL
from ..study.conclusions import changes_nothing, exceeds_clinicians, is_guess
from ..study.wording.changes import patients_in_words
from ..study.wording.names import capitalised, outcome_name, subject
from ..study.wording.numbers import digits_for, is_risk, percent
from ..study.wording.trial import trial_paragraphs
from ..study.wording.verdicts import NO_INTERVAL, OBSTACLES, UNDEFINED
from . import actions, gains
from .anchoring import anchoring_chart
from .charts import Chart
from .confounding import confounding_chart
from .iterations import iterations_chart
from .missingness import missingness_chart
from .profile import profile_chart
from .run import Run, read_run
from .weights import FEW_PREDICTIONS, drawn_stages, weights_chart

_NOTHING = "\N{EN DASH}"


def write_page(folder: Path) -> Path:
    run = read_run(folder)
    with atomic_folder(folder / "figures") as figures:
        html = _render(run, {chart.name: chart.draw(figures) for chart in _charts(run)})
    with atomic_file(folder / "report.html") as page:
        page.write_text(html, encoding="utf-8", errors="replace")  # a file's name need not be valid Unicode
    return folder / "report.html"


def _charts(run: Run) -> list[Chart]:
    charts = [actions.actions_chart(run), weights_chart(run), profile_chart(run), confounding_chart(run)]
    charts.append(anchoring_chart(run))
    if run.policies:
        charts += [gains.gains_chart(run), gains.estimators_chart(run)]
    if not run.is_evaluation and any(row["method"] == "polar" for row in run.policies):
        charts.append(iterations_chart(run))
    if run.origins is not None:
        charts.append(missingness_chart(run.origins))
    return [chart for chart in charts if chart.plots]


def _render(run: Run, charts: Mapping[str, list[Markup]]) -> str:
    packages = [package for package in (__package__, run.domain.templates) if package]
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package) for package in packages]),
        autoescape=True,
        undefined=StrictUndefined,
    )
    digits = _digits(run, run.clinicians)
    environment.tests |= {
        "known": pd.notna,
        "risk": is_risk,
        "excessive": exceeds_clinicians,
        "guess": is_guess,
        "unchanged": changes_nothing,
    }
    environment.filters |= {
        "amount": partial(number, digits=digits),
        "gain": partial(number, digits=digits, sign="+"),
        "number": number,
        "percent": lambda share, digits=0: number(100 * share, digits) + "%" * bool(pd.notna(share)),
        "rate": percent,
        "measure": partial(
            _measure, run, cache(lambda outcome: run.rows("outcomes", run.clinicians, outcome=outcome)[0])
        ),
        "outcome": partial(outcome_name, domain=run.domain),
        "sentence": capitalised,
        "patients": partial(patients_in_words, domain=run.domain),
        "prose": _prose,
    }
    environment.globals |= {
        "run": run,
        "charts": charts,
        "lead": run.lead,
        "estimators": run.shown_estimators,
        "primary": run.primary,
        "subject": lambda row: subject(row["method"], row["c"]),
        "hazards": {hazard.name: hazard for hazard in run.domain.hazards},
        "passage": partial(_passage, environment if run.domain.templates else None),
        "trial_check": trial_paragraphs(run.further),
        "min_cell": MIN_CELL,
        "null_reasons": {NO_INTERVAL: NO_INTERVAL, UNDEFINED: f"no estimate: {UNDEFINED}"},
        "min_ess": MIN_ESS,
        "obstacles": OBSTACLES,
        "min_patients": run.clinicians["patients_needed"],
        "drawn_stages": drawn_stages(run),
        "few_predictions": FEW_PREDICTIONS,
        "is_dose_grid": actions.is_dose_grid(run),
        "shares_at": partial(actions.shares_at, run),
        "smallest_labelled": actions.SMALLEST_LABELLED,
        "settings": dict(_flat(run.settings)),
        "defaults": dict(_flat(Settings().model_dump(mode="json"))),
    }
    return re.sub(r"\n\s*\n", "\n", environment.get_template("report.html").render())


def _passage(environment: Environment | None, name: str, caller: Callable[[], str] | None = None) -> Markup:
    """The domain's macro of that name. Where it has none, or that says nothing, the text of the calling block."""
    macro = environment and getattr(environment.get_template("passages.html").module, name, None)
    text = macro().strip() if macro else ""
    return Markup(text or (caller() if caller else ""))


def number(value: float, digits: int = 0, sign: str = "") -> str:
    if pd.isna(value):
        return _NOTHING
    form = f"{sign}.1e" if abs(value) >= 1e9 else f"{sign}z,.{digits}f"
    return format(value, form).replace("-", "\N{MINUS SIGN}")


def _digits(run: Run, usual: Row) -> int:
    """Enough decimals to show the uncertainty of the clinicians' `usual` mean, whatever the outcome's unit."""
    digits = digits_for(usual["ci_low"], usual["ci_high"], usual["value"] / 10)
    return max(digits, 3 if run.has("published_value") else 2 if run.is_score else 0)


def _measure(run: Run, clinicians: Callable[[str], Row], value: float, outcome: str, sign: str = "") -> str:
    """A value or, with a `sign`, a difference in an outcome's own unit. Risks differ by percentage points."""
    usual = clinicians(outcome)
    if is_risk(usual):
        return number(100 * value, 1, sign) + "%" * (not sign and bool(pd.notna(value)))
    return number(value, _digits(run, usual), sign)


def _prose(text: str) -> Markup:
    """A message written for the terminal, with its `names` set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _flat(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, "not set" if value is None else json.dumps(value, ensure_ascii=False)
