import os
import re
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.report import write_report
from pipeline.report.gains import axis_limits
from pipeline.report.iterations import spread
from pipeline.report.run import read_run
from pipeline.runs.manifest import read_manifest, write_manifest
from pipeline.sepsis.features import FEATURES
from tests.pipeline.report.pages import AWKWARD, OUTCOME, change_settings, change_table, html_of, words

pytestmark = pytest.mark.filterwarnings("error")

COMMON_FIGURES = {"gains", "gains-by-estimator", "actions", "weights-and-calibration"}


def copy_of(run, tmp_path):
    return shutil.copytree(run, tmp_path / "run", ignore=shutil.ignore_patterns("cohort"))


def keep_methods(folder, *methods):
    for name in ("summary", "values", "actions", "weights", "outcomes", "conclusions"):
        change_table(folder, name, lambda table: table[table["method"].isin([*methods, "clinician"])])


def report_files(folder):
    return {path.name: path.read_bytes() for path in [folder / "report.html", *(folder / "figures").iterdir()]}


def test_every_figure_is_saved_as_png_and_pdf(hospital_run, table_run):
    for folder, names in (
        (hospital_run, COMMON_FIGURES | {"missingness", "value-by-iteration", "profile"}),
        (table_run, COMMON_FIGURES | {"hidden-confounding"}),
    ):
        files = report_files(folder)
        assert len(files) == 2 * len(names) + 1
        for name in names:
            assert files[f"{name}.png"].startswith(b"\x89PNG")
            assert files[f"{name}.pdf"].startswith(b"%PDF")


def test_coverage_is_shown_by_bedside_system(hospital_run):
    text = words(html_of(hospital_run), 'details id="coverage"')
    assert "no gap found" in text
    assert "Kind of record CareVue MetaVision" in text
    assert "Vital signs 100% 100%" in text
    assert "Antibiotic orders all but a few" in text


def test_the_page_opens_with_the_answer(table_run):
    html = html_of(table_run)
    row = pd.read_parquet(table_run / "summary.parquet").query("method == 'no_treatment' and is_primary").iloc[0]
    assert words(html, "h1") == "Giving no treatment is estimated to do better than the clinicians"
    assert f"gain is {row['difference']:+.2f} (95% interval" in words(html, 'p class="lead"')
    assert "SOFA" not in words(html)
    assert "no behaviour model to check" in words(html)


def test_a_small_cohort_claims_nothing(hospital_run):
    assert words(html_of(hospital_run), "h1").startswith("Too few patients")


def test_where_the_data_cannot_speak_there_is_no_figure(hospital_run):
    html = html_of(hospital_run)
    text = words(html, 'div id="outcomes"') + words(html, 'section id="policies"') + words(html, 'section id="gains"')
    rows = pd.read_parquet(hospital_run / "outcomes.parquet").query("method != 'clinician' and is_primary")
    assert (rows["cause"] == "too_few_patients").all() and rows["difference"].notna().any()
    assert len(re.findall(r"[+-][\d.]+ to [+-][\d.]+", text)) == 1  # the clinicians' own mean
    assert 'id="subgroups"' not in html


def test_gains_verdicts_and_truth_are_those_of_the_summary(hospital_run, tmp_path):
    folder = copy_of(hospital_run, tmp_path)
    change_table(folder, "outcomes", lambda table: table.assign(cause="includes_zero"))
    text = words(write_report(folder).read_text(encoding="utf-8"), 'section id="gains"')
    for row in pd.read_parquet(hospital_run / "summary.parquet").query("method != 'clinician'").to_dict("records"):
        for suffix in ("", "_no_pressor") if row["is_primary"] else ():
            gain, low, high, true = (
                f"{row[name + suffix]:+z.2f}"
                for name in ("difference", "difference_low", "difference_high", "true_difference")
            )
            limits = "no interval" if "nan" in low else f"{low} to {high}"
            assert (f"no estimate {true}" if "nan" in gain else f"{gain} {limits} {true}") in text
            assert f"{row['verdict' + suffix]} {row['reason' + suffix]}" in text


def test_unknown_values_are_those_of_the_trajectories(hospital_run):
    origins = read_run(hospital_run).origins
    states = pd.read_parquet(hospital_run / "cohort" / "trajectories.parquet")[list(FEATURES)]
    assert origins["unknown"].to_dict() == pytest.approx(states.isna().mean().to_dict())
    assert origins.sum(axis=1).to_numpy() == pytest.approx(1)


def test_heat_maps_put_fluid_upwards_and_vasopressor_across(hospital_run):
    svg = re.search(r'<svg [^>]*each action: Clinicians".*?</svg>', html_of(hospital_run))[0]
    cells = [(float(x), float(y), int(n)) for x, y, n in re.findall(r'x="([\d.]+)" y="([\d.]+)"[^>]*>(\d+)<', svg)]
    shares = pd.read_parquet(hospital_run / "actions.parquet").query("method == 'clinician' and share >= 0.05")
    expected = shares.sort_values(["stage", "action_vp", "action_iv"])["share"]
    assert [n for _, _, n in sorted(cells, key=lambda cell: (cell[0], -cell[1]))] == [round(100 * s) for s in expected]
    assert "mcg/kg/min" in svg


def test_no_id_is_in_the_page(hospital_run):
    ids = pd.read_parquet(hospital_run / "cohort" / "stays.parquet")[["id", "admission_id"]]
    numbers = set(re.findall(r"(?<![\w.#])\d+(?![\w.])", html_of(hospital_run).replace(",", "")))
    assert not numbers & set(map(str, ids.to_numpy().ravel()))


def test_no_id_is_even_read(hospital_run, tmp_path):
    folder = copy_of(hospital_run, tmp_path)
    (folder / "cohort").mkdir()
    bins = pq.read_table(hospital_run / "cohort" / "bins.parquet")
    pq.write_table(bins.drop_columns(["id", "bin_start", "bin_end"]), folder / "cohort" / "bins.parquet")
    pd.testing.assert_frame_equal(read_run(folder).origins, read_run(hospital_run).origins)


def test_users_text_stays_text(table_run):
    html = html_of(table_run)
    assert "<script" not in html
    assert "<img" not in html
    for label in AWKWARD:
        assert " ".join(label.split()) in words(html, 'section id="actions"')
    assert r"$\frac$" in words(html, 'figure id="figure-actions"')
    assert "no. " in words(html, 'figure id="figure-actions"')


def test_rebuilding_gives_the_same_bytes_whatever_the_users_style(table_run, tmp_path):
    folder = copy_of(table_run, tmp_path)
    (folder / "figures" / "stale.png").touch()
    with matplotlib.rc_context({"font.size": 20, "text.usetex": True, "savefig.bbox": "tight"}):
        assert write_report(folder) == folder / "report.html"
        assert matplotlib.rcParams["font.size"] == 20
    assert report_files(folder) == report_files(table_run)


def test_null_estimates_are_named_at_any_number_of_stages(table_run, tmp_path):
    folder = copy_of(table_run, tmp_path)

    def undefined(summary):
        rows = summary["method"] != "clinician"
        summary.loc[rows, list(summary.filter(regex="^(value|ci_|difference)"))] = np.nan
        summary.loc[rows, ["ess", "verdict", "null_reason"]] = [0.0, "cannot tell", "nobody was so treated"]
        return summary

    change_table(folder, "outcomes", undefined)
    change_table(folder, "weights", lambda table: pd.concat(table.assign(stage=k, ess=0.0) for k in range(1, 8)))
    change_table(
        folder, "actions", lambda table: pd.concat(table.query("action == 'none'").assign(stage=k) for k in range(1, 8))
    )
    html = write_report(folder).read_text(encoding="utf-8")
    assert "could not be estimated: nobody was so treated" in words(html, 'p class="lead"')
    assert "no estimate No treatment" in words(html, 'figure id="figure-gains-by-estimator"')
    assert "Of 7 stages, 6 are drawn" in words(html)
    assert "Stage 7: every action" in words(html)
    assert not re.search(r"\b(nan|None|inf)\b", words(html))


def test_the_clinicians_alone(table_run, tmp_path):
    folder = copy_of(table_run, tmp_path)
    keep_methods(folder)
    assert words(write_report(folder).read_text(encoding="utf-8"), "h1").startswith("No policy was compared")


def test_the_authors_preset_shows_the_published_values_and_claims_nothing(hospital_run, tmp_path):
    folder = copy_of(hospital_run, tmp_path)
    keep_methods(folder, "uniform")
    change_settings(folder, preset="authors")
    published = {"wis": 2.099, "mean": 2.09}
    change_table(
        folder, "outcomes", lambda t: t.assign(published_value=t["estimator"].map(published), test_patients=8000)
    )
    html = write_report(folder).read_text(encoding="utf-8")
    assert "no evidence for or against" in words(html, "h1")
    assert re.search(r"2\.090 Uniform .* 2\.099 Why it is not", words(html))
    assert "cohort folder is absent" in words(html)


@pytest.mark.parametrize("name", ["manifest.json", "weights.parquet"])
def test_a_damaged_run_keeps_its_old_report(table_run, tmp_path, name):
    folder = copy_of(table_run, tmp_path)
    os.truncate(folder / name, 40)
    with pytest.raises(InputError, match=name):
        write_report(folder)
    assert report_files(folder) == report_files(table_run)


def test_one_wild_interval_does_not_stretch_the_axis():
    low, high = axis_limits(np.array([1.0, 2.0, np.nan]), np.array([0.5, 1.5, 1.0, 3.0, -1e9, 1e9, np.nan, np.inf]))
    assert -5 < low < 0
    assert 3 < high < 7


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=12))
def test_labels_keep_their_order_and_their_distance(positions):
    places = spread(np.array(positions), 0.05)
    assert (np.diff(places[np.argsort(positions, kind="stable")]) > 0.05 - 1e-9).all()


def test_mimic_iv_is_named_with_its_checks_and_without_the_published_figures(hospital_run, tmp_path):
    folder = copy_of(hospital_run, tmp_path)
    keep_methods(folder, "uniform")
    change_settings(folder, preset="authors")
    change_table(folder, "outcomes", lambda table: table.assign(published_value=2.099))
    check = {"table": "LABEVENTS", "found": "readings out of range", "done": "They were left out.", "matters": True}
    source = {"kind": "mimic", "name": "files", "database": "MIMIC-IV"}
    write_manifest(
        folder, read_manifest(folder) | {"source": source, "checks": [check | {"count": n} for n in (0, 12)]}
    )
    html = write_report(folder).read_text(encoding="utf-8")
    assert "files · MIMIC-IV" in words(html, "header")
    assert "Checks of the source tables: 1 finding " in words(html)
    assert "LABEVENTS 12 readings out of range They were left out." in words(html)
    assert "Published" in words(html_of(hospital_run))
    assert not re.search(r"[Pp]ublished|2\.099|Komorowski", words(html.partition('id="settings"')[0]))


def test_the_first_splits_tree_is_printed_in_clinical_units(hospital_run):
    text = words(html_of(hospital_run), 'section id="conduct"')
    leaves = pd.read_parquet(hospital_run / "rules.parquet")
    assert set(leaves["stage"]) == {1, 2, 3}
    for leaf in leaves.itertuples():
        assert f"{leaf.conditions} {leaf.action}" in text
        assert leaf.action.startswith("fluid: ")


def test_a_risk_is_a_percentage_and_its_difference_is_in_points(table_run):
    rows = pd.read_parquet(table_run / "outcomes.parquet").query("is_primary and unit == 'risk'")
    policy, usual = rows.to_dict("records")
    gain, low, high = (f"{100 * policy[name]:+z.1f}" for name in ("difference", "difference_low", "difference_high"))
    expected = f"{usual['value']:.1%} {policy['verdict']} {gain} {low} to {high}"
    assert f"{OUTCOME} lower is better {expected}" in words(html_of(table_run))


def test_a_small_cohort_shows_mortality_and_its_estimand_but_no_small_cell(hospital_run):
    html = html_of(hospital_run)
    assert "Death in hospital" in words(html.partition("<nav")[0])
    assert "80 mL of fluid in 4 hours too few patients to show" in words(html)
    assert "structured after the TARGET statement Eligibility" in words(html)


@pytest.mark.parametrize("name", ["conclusions", "safety", "profile", "rules"])
def test_the_manual_names_every_column(hospital_run, name):
    page = (Path(__file__).parents[3] / "docs" / "results.md").read_text(encoding="utf-8")
    section = page.split(f"### `{name}.parquet`")[1].split("\n#")[0]
    assert [
        column for column in pd.read_parquet(hospital_run / f"{name}.parquet") if f"`{column}`" not in section
    ] == []
