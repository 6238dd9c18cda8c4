import pandas as pd
import pytest

from pipeline.study import brief, headline
from pipeline.study.columns import CONFOUNDER_COLUMNS, OUTCOME_COLUMNS, SAFETY_COLUMNS, SUBGROUP_COLUMNS, typed
from pipeline.study.summary import summary_table
from pipeline.study.wording.conclusions import conclusions_table

GAIN, LOSS, UNCLEAR = (
    ("better", "gain", 2, 1, 3),
    ("worse", "loss", -2, -3, -1),
    ("cannot tell", "includes_zero", 0.1, -1, 1),
)
THIN = ("cannot tell", "thin_support", 2, 1, 3)
MORE_DEATHS, FEWER_DEATHS = ("worse", "loss", 0.02, 0.01, 0.03), ("better", "gain", -0.02, -0.03, -0.01)


def tables_of(policies, hazard_rate=None, **shared):
    """`policies` gives each method's verdict, cause and difference for each outcome."""
    shared = {
        "ess": 50,
        "capped_ess": 50,
        "confidence": 0.95,
        "splits": 1,
        "test_patients": 2000,
        "patients_needed": 1350,
    } | shared
    shared["domain"] = "sepsis" if any("sofa" in name for name in next(iter(policies.values()))) else ""
    rows = []
    for outcome in next(iter(policies.values())):
        own = shared | {"outcome": outcome, "unit": "risk" if outcome.startswith("died") else "", "better": "higher"}
        for method, outcomes in policies.items():
            found = dict(
                zip(
                    ("verdict", "cause", "difference", "difference_low", "difference_high"),
                    outcomes[outcome],
                    strict=True,
                )
            )
            found |= {"method": method, "reason": f"because of {found['cause']}", "value": 0.2 + found["difference"]}
            rows += [own | found | {"estimator": name, "is_primary": name == "sdr"} for name in ("sdr", "wis")]
        rows.append(own | {"method": "clinician", "estimator": "mean", "is_primary": True, "value": 0.2})
    tables = {"outcomes": typed(rows, OUTCOME_COLUMNS)}
    if hazard_rate is not None:
        hazard = {"hazard": "untreated_shock", "rate": hazard_rate, "clinician_rate": 0.2, "hazardous_actions": 2}
        tables["safety"] = typed([hazard | {"method": method} for method in policies], SAFETY_COLUMNS)
    return tables | {"summary": summary_table(tables["outcomes"])}


def conclusion_of(tables):
    return conclusions_table(tables).iloc[0]


@pytest.mark.parametrize(
    ("outcomes", "hazard_rate", "word", "clause"),
    [
        ({"sofa": GAIN, "sofa_no_pressor": GAIN}, 0.2, "better", "better than the clinicians on SOFA"),
        ({"sofa": GAIN, "sofa_no_pressor": UNCLEAR}, 0.1, "mixed", "but its gain comes from withholding vasopressors"),
        ({"sofa": GAIN, "sofa_no_pressor": LOSS}, 0.1, "mixed", "but its gain comes from withholding vasopressors"),
        ({"sofa": GAIN, "sofa_no_pressor": ("better", "gain", 0.5, 0.2, 0.8)}, 0, "mixed", "but most of its gain"),
        ({"sofa": GAIN, "sofa_no_pressor": THIN}, 0, "mixed", "but no gain is shown without"),
        ({"sofa": THIN, "sofa_no_pressor": UNCLEAR}, 0, "cannot tell", "apparent gain comes from withholding"),
        ({"sofa": LOSS, "sofa_no_pressor": GAIN}, 0, "mixed", "but its loss comes from giving vasopressors"),
        ({"sofa": GAIN, "sofa_no_pressor": GAIN}, 0.201, "mixed", "but it leaves shock untreated more often"),
        ({"sofa_no_pressor": GAIN, "sofa_five_organs": UNCLEAR}, 0, "mixed", "comes from blood pressure alone"),
        ({"sofa_five_organs": GAIN, "sofa": LOSS}, 0, "better", "on five-organ SOFA"),
        ({"sofa_five_organs": GAIN, "died_in_hospital": MORE_DEATHS}, 0, "mixed", "but it does worse on death"),
        ({"sofa_five_organs": UNCLEAR, "died_in_hospital": MORE_DEATHS}, 0, "worse", "but it does worse on death"),
        ({"sofa_five_organs": UNCLEAR, "died_in_hospital": FEWER_DEATHS}, 0, "cannot tell", "cannot be told apart"),
        ({"reward": GAIN, "sofa": LOSS}, None, "mixed", "but it does worse on SOFA"),
    ],
)
def test_what_speaks_against_a_verdict_stands_in_its_sentence(outcomes, hazard_rate, word, clause):
    tables = tables_of({"polar_cv": outcomes}, hazard_rate)
    row, (table, lines) = conclusion_of(tables), headline(tables)
    assert (row["conclusion"], row["verdict"]) == (word, next(iter(outcomes.values()))[0])
    assert clause in row["headline"]
    assert clause in lines[0].split(". ")[0]
    assert (table["verdict"][0] == "better") == (word == "better")


def test_a_gain_says_what_would_erase_it_and_whom_it_harms():
    tables = tables_of({"policy": {"reward": GAIN}}, confounding_to_erase=1.4, unsupported_share=0.02)

    def beside(strength):
        recorded = typed([{"feature": "lactate", "odds_ratio_median": strength}], CONFOUNDER_COLUMNS)
        return conclusion_of(tables | {"confounders": recorded})

    assert (beside(1.2)["conclusion"], beside(1.5)["conclusion"]) == ("better", "fragile")
    assert beside(1.2)["grounds"].startswith("2.0% of its choices")
    assert "never got. To erase the gain, a hidden confounder" in beside(1.2)["sentence"]
    assert beside(1.2)["sentence"].endswith(
        "1.40-fold; the strongest recorded one, lactate, typically does so 1.20-fold."
    )
    harmed = tables["outcomes"][:1].assign(group="sex", level="male", verdict="worse")
    assert (
        "worse in the subgroup “sex: male”"
        in conclusion_of(tables | {"subgroups": typed(harmed, SUBGROUP_COLUMNS)})["headline"]
    )


def test_no_other_policy_is_left_as_plain_better_or_undecided():
    policies = {"polar_cv": (GAIN, GAIN), "no_treatment": (GAIN, LOSS), "mopo": (THIN, THIN), "ddqn": (UNCLEAR,) * 2}
    tables = tables_of({name: {"sofa": one, "sofa_no_pressor": two} for name, (one, two) in policies.items()})
    text = "\n".join(headline(tables)[1])
    assert "no_treatment is estimated to do better than the clinicians on SOFA, but its gain comes from" in text
    assert "Cannot tell for mopo: thin support" in text
    assert "Cannot tell for ddqn: the interval includes 0." in text
    assert "\n".join(headline(tables["summary"])[1]) == text


def test_mortality_is_a_risk_and_a_difference_of_risks():
    lines = headline(tables_of({"polar_cv": {"sofa": GAIN, "died_in_hospital": FEWER_DEATHS}}))[1]
    assert "18.0% against the clinicians' 20.0%, a difference of -2.0 percentage points (-3.0 to -1.0)" in lines[1]


def test_a_risk_that_is_a_models_guess_is_not_quoted():
    guess = ("cannot tell", "weights_died_out", -0.19, -0.2, 0.05)
    line = headline(tables_of({"polar_cv": {"sofa": THIN, "died_in_hospital": guess}}))[1][1]
    assert line.startswith("Cannot tell") and "of death in hospital, beside the clinicians' 20.0%" in line
    assert "1.0%" not in line


@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1, 1e6])
def test_an_interval_keeps_its_digits_in_any_unit(scale):
    limits = (1.234 * scale, 0.456 * scale, 2.012 * scale)
    table, lines = headline(tables_of({"policy": {"reward": ("better", "gain", *limits)}}))
    for text in (table.iloc[0, 2], lines[0]):
        shown = pd.Series([text]).str.findall(r"\+[\d.]+")[0]
        assert list(map(float, shown)) == pytest.approx(limits, abs=0.06 * scale)


def test_the_brief_names_both_conclusions_in_short_sentences_and_shows_no_guess():
    guess = ("cannot tell", "weights_died_out", 1.777, 0.61, 2.94)
    policies = {
        "polar_cv": {"sofa": guess, "sofa_no_pressor": guess, "died_in_hospital": guess},
        "polar_anchored": {"sofa": GAIN, "sofa_no_pressor": LOSS, "died_in_hospital": FEWER_DEATHS},
        "dtr_q": {"sofa": guess, "sofa_no_pressor": guess, "died_in_hospital": guess},
        "mopo": {"sofa": UNCLEAR, "sofa_no_pressor": UNCLEAR, "died_in_hospital": UNCLEAR},
        "uniform": {"sofa": LOSS, "sofa_no_pressor": LOSS, "died_in_hospital": UNCLEAR},
    }
    tables = tables_of(policies, 0.9, changed_share=0.31)
    table, paragraphs = brief(tables)
    assert table["method"].tolist() == ["polar_cv", "polar_anchored", "mopo (best baseline)", "clinician"]
    assert paragraphs[0].startswith("POLAR cannot be judged") and "Too few patients" in paragraphs[0]
    assert "comes from withholding vasopressors" in paragraphs[1].split(". ")[0]
    assert "31% of their decisions" in paragraphs[1] and "-2.0 percentage points" in paragraphs[1]
    assert max(len(sentence.split()) for text in paragraphs for sentence in text.split(". ")) <= 30
    for text in (str(table), *paragraphs, str(headline(tables)[0]), *headline(tables)[1]):
        assert "1.78" not in text and "177.7" not in text

    tables["outcomes"]["leads"] = tables["outcomes"]["method"] == "polar_anchored"
    assert brief(tables)[1][0].startswith("Anchored POLAR")


def test_where_no_gain_is_shown_the_brief_says_what_is_ruled_out():
    assert "rule out a gain of more than 1.00." in brief(tables_of({"policy": {"reward": UNCLEAR}}))[1][0]


def test_an_anchored_policy_that_changes_nothing_says_so():
    nothing = ("cannot tell", "includes_zero", 0, 0, 0)
    table, paragraphs = brief(tables_of({"polar_anchored": {"reward": nothing}}, changed_share=0))
    assert paragraphs[0].startswith("Anchored POLAR changes nothing of usual care. It found no change")
    assert table["verdict"][0] == "no change"
