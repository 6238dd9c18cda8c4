"""The report as a reader sees it, in headless Chromium."""

import os
import shutil

import pandas as pd
import pytest

from pipeline.report import write_report
from pipeline.study.wording.conclusions import conclusions_table
from tests.pipeline.report.pages import AWKWARD, GROUP, OUTCOME, change_table

# For each chart: how many of its shapes take up room, and any label that does not lie wholly inside it.
CHARTS = """() => [...document.querySelectorAll("figure svg")].map(svg => {
    const frame = svg.getBoundingClientRect();
    const boxes = name => [...svg.querySelectorAll(name)].map(node => [node, node.getBoundingClientRect()]);
    const outside = box => Math.max(
        frame.left - box.left, box.right - frame.right, frame.top - box.top, box.bottom - frame.bottom) > 2;
    return {
        name: svg.ariaLabel,
        width: frame.width,
        shapes: boxes("path, use").filter(([, box]) => box.width + box.height > 0).length,
        labels: boxes("text").length,
        cut: boxes("text").filter(([, box]) => outside(box)).map(([node]) => node.textContent),
    };
})"""
DANGLING = """() => [...document.querySelectorAll("a, use")]
    .map(node => node.getAttribute("href") ?? node.getAttribute("xlink:href"))
    .filter(target => document.querySelectorAll(`[id="${target.slice(1)}"]`).length !== 1)"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.mark.parametrize(("run", "n_charts"), [("hospital_run", 23), ("table_run", 6)])
def test_every_chart_draws_offline_wide_and_narrow(browser, request, run, n_charts):
    address = (request.getfixturevalue(run) / "report.html").as_uri()
    page, complaints, requests = browser.new_page(offline=True), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: complaints.append(str(complaint)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    for width in (1200, 375):
        page.set_viewport_size({"width": width, "height": 800})
        charts = page.evaluate(CHARTS)
        assert len(charts) == n_charts
        for chart in charts:
            assert chart["width"] > 300 and chart["shapes"] > 5 and chart["labels"] > 3 and not chart["cut"], chart
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(DANGLING) == []
    assert page.locator("script, img").count() == 0
    assert complaints == []
    assert len(requests) == 1 and requests[0].startswith("file:")


@pytest.mark.parametrize("test_half", [8_130, 77_000])
def test_a_tick_at_the_very_end_of_the_ess_axis_is_whole(browser, table_run, tmp_path, test_half):
    folder = shutil.copytree(table_run, tmp_path / "run")
    change_table(folder, "outcomes", lambda table: table.assign(ess=float(test_half)))
    write_report(folder)
    page = browser.new_page(offline=True)
    page.goto((folder / "report.html").as_uri())
    assert [chart for chart in page.evaluate(CHARTS) if chart["cut"]] == []


def test_the_first_screen_has_the_conclusion_and_the_hazards(browser, hospital_run, tmp_path):
    """With a long conclusion: a gain from the vasopressor term, every hazard in excess, and more deaths."""
    folder = shutil.copytree(hospital_run, tmp_path / "run", ignore=shutil.ignore_patterns("cohort"))

    def judged(table):
        gains = table["outcome"] == "sofa"
        size = gains.map({True: 2.0, False: -0.5}).mask(table["unit"] == "risk", 0.02)
        limits = {"difference": size, "difference_low": size - 0.01, "difference_high": size + 0.01}
        return table.assign(
            verdict=gains.map({True: "better", False: "worse"}), test_patients=9000, cause=None, **limits
        )

    change_table(folder, "outcomes", judged)
    change_table(folder, "outcomes", lambda table: table.assign(test_patients=9000))
    change_table(folder, "safety", lambda table: table.assign(rate=0.9, clinician_rate=0.1, decisions=12_345))
    tables = {name: pd.read_parquet(folder / f"{name}.parquet") for name in ("outcomes", "safety")}
    change_table(folder, "conclusions", lambda _: conclusions_table(tables))
    page = browser.new_page(offline=True)
    page.goto(write_report(folder).as_uri())
    for words in ("better than the clinicians", "withholding vasopressors", "leaves shock untreated", "worse on death"):
        assert words in page.inner_text(".card >> nth=0")
    assert "worse on death" in page.inner_text("h1") and len(page.inner_text("h1").split()) <= 24
    assert not {"ESS", "weights", "support"} & set(page.inner_text("main").partition("What the policy does")[0].split())
    assert "Untreated shock" in page.inner_text("#hazards")
    assert "Death in hospital" in page.inner_text("#outcomes")
    for width, height, more in ((1280, 900, ["#outcomes", "#hazards"]), (375, 740, [])):
        page.set_viewport_size({"width": width, "height": height})
        for part in ("#question", "h1", ".concerns >> nth=0", *more):
            box = page.locator(part).bounding_box()
            assert box["y"] + box["height"] <= height and box["x"] + box["width"] <= width, (part, width)


def test_a_column_or_group_named_like_html_stays_text(browser, table_run, tmp_path):
    folder = shutil.copytree(table_run, tmp_path / "run")
    change_table(folder, "subgroups", lambda table: table.assign(cause="includes_zero"))
    page = browser.new_page(offline=True)
    page.goto(write_report(folder).as_uri())
    assert OUTCOME in page.inner_text("#outcomes")
    assert f"{GROUP}: {AWKWARD[0]}" in page.inner_text("#subgroups")
    assert page.locator("script, img, [onmouseover], [onerror]").count() == 0
