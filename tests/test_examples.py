"""Every doctest, and every Python example of the README and the manual, runs.

A page's examples run in order in one namespace, in a folder with the files that examples may name. Sizes are capped, so
these tests show that the code works, and not what it finds.
"""

import doctest
import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import polar_sepsis as ps
from pipeline.synthetic import Hospital

ROOT = Path(__file__).parents[1]
PACKAGES = ("polar_sepsis", "polar_core", "pipeline", "flows", "benchmarks")
REAL_STUDIES = ("rhc.csv.gz", "actg175.csv.gz", "star.csv.gz")
MOST_ROWS = 600
MOST_STAYS = 60
NEEDS_A_CLUSTER = "dask_jobqueue"
"""An example that imports this is only compiled."""


def blocks(page, language):
    """Each fenced block, behind as many empty lines as make a traceback's line numbers those of the page."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def run_page(page):
    names = {}
    for block in blocks(page, "python"):
        code = compile(block, str(page), "exec")
        if NEEDS_A_CLUSTER not in block:
            exec(code, names)
    for block in blocks(page, "pycon"):
        session = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
        assert not doctest.DocTestRunner().run(session).failed
    return names


MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
# The reference holds signatures and the docstrings' examples. The tutorial has a test of its own, at its full size.
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if page.name not in ("api.md", "tutorial.md") and (blocks(page, "python") or blocks(page, "pycon"))
]


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed


@pytest.fixture
def small_sizes(monkeypatch):
    study = ps.study
    sample = Hospital.sample
    true_values = Hospital.true_values

    def small_study(source=None, **options):
        return study(source, **options | {"splits": 1} | ({"stays": MOST_STAYS} if source is None else {}))

    monkeypatch.setattr(ps, "study", small_study)
    monkeypatch.setattr(Hospital, "sample", lambda self, n, **options: sample(self, min(n, MOST_ROWS), **options))
    monkeypatch.setattr(
        Hospital, "true_values", lambda self, policy, **options: true_values(self, policy, **options | {"n": MOST_ROWS})
    )


def write_files(text, request):
    """Into the working folder, those of the files that `text` names."""
    rng = np.random.default_rng(0)
    for name in ("train.csv", "held-out.csv", "new-patients.csv"):
        table = pd.DataFrame({"id": range(100), "stage": 1, "marker": rng.normal(size=100)})
        table["action"] = rng.choice(["treat", "wait"], 100)
        table["reward"] = table["marker"] * (table["action"] == "treat") + rng.normal(size=100)
        table.to_csv(name, index=False)
    for name in REAL_STUDIES:
        if name in text:
            rows = pd.read_csv(request.getfixturevalue("real_data") / name, dtype=str, keep_default_na=False)
            rows.sample(MOST_ROWS, random_state=0).to_csv(name, index=False)
    for folder, fixture in [("data/mimic-iii", "mimic_demo"), ("data/mimic-iv", "mimic_iv_demo")]:
        if f'"{folder}"' in text:
            Path("data").mkdir(exist_ok=True)
            Path(folder).symlink_to(request.getfixturevalue(fixture))


@pytest.mark.filterwarnings("ignore::pipeline.api.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page(page, small_sizes, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    write_files("".join(blocks(page, "python")), request)
    run_page(page)


def test_the_tutorial_runs_and_says_what_it_promises(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(ROOT / "docs" / "tutorial.md")
    advice = names["policy"].recommend(names["new"]).query("action == 'treat'")
    assert (advice["probability"] > 0.8).tolist() == [True, False]
    assert names["result"].verdict["verdict"].tolist() == ["better"]
    assert names["checked"].verdict["verdict"].tolist() == ["better"]
    assert names["comparison"].verdict.set_index("method").loc["treat_all", "verdict"] != "better"
    assert "treat_all" in (tmp_path / "first-study" / "report.html").read_text(encoding="utf-8")
