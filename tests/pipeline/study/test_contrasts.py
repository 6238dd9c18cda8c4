"""One policy against another."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.worlds.observed_care import WORLDS
from pipeline.errors import InputError
from pipeline.reading import read_trajectories
from pipeline.settings import load_settings
from pipeline.study.methods import Label
from pipeline.study.pairs import compared_pairs
from pipeline.study.results import evaluation_tables

GAIN = replace(WORLDS["gain"], n=800)


def judged(world, chances, in_sample=(), **overrides):
    """`chances` gives each policy's chance of treating, from the first feature."""
    settings = load_settings(overrides=overrides)
    table = read_trajectories(world.sample(0)[0], table=settings.table, cohort=settings.cohort)
    first = table.data.states[0][:, 0]
    treats = {Label(name): np.broadcast_to(chance(first), len(first)) for name, chance in chances.items()}
    policies = {label: [np.column_stack([1.0 - chance, chance])] for label, chance in treats.items()}
    return evaluation_tables(table, policies, settings, in_sample=in_sample)


def test_a_contrast_is_paired_and_has_its_own_verdict():
    chances = {"all": lambda x: 1, "nearly all": lambda x: 0.99, "none": lambda x: 0}
    tables = judged(GAIN, chances, in_sample=["none"])
    rows = tables["contrasts"].set_index(["method", "reference"])
    gains = tables["summary"].query("is_primary").set_index("method")
    assert rows.index.tolist() == [("all", "nearly all"), ("all", "none"), ("nearly all", "none")]
    far = rows.loc["all", "none"]
    assert far["difference"] == pytest.approx(gains["difference"]["all"] - gains["difference"]["none"])
    assert 0 < far["difference_low"] < GAIN.effect < far["difference_high"]
    assert (rows["verdict"] == "better").all()
    assert rows.loc[("all", "nearly all"), "margin_sampling"] < gains["margin_sampling"]["all"] / 5
    assert gains["in_sample"][list(chances)].tolist() == [False, False, True]
    assert gains["changed_share"]["all"] + gains["changed_share"]["none"] == pytest.approx(1)


def test_a_guess_that_both_policies_make_cancels_and_one_that_only_one_makes_does_not():
    world = replace(WORLDS["rule for a tenth"], n=1500, effect=1.0)
    chances = {"all": lambda x: 1, "not the sickest": lambda x: x < 0, "as tried": lambda x: x > -1.2}
    tables = judged(world, chances, reference=["all", "clinician"])
    rows = tables["contrasts"].set_index(["method", "reference"])
    assert rows.loc[("not the sickest", "clinician"), "cause"] == "positivity"
    assert rows.loc[("not the sickest", "all"), "verdict"] == "worse"
    assert rows.loc[("not the sickest", "all"), "margin_positivity"] < 0.01
    assert rows.loc[("as tried", "all"), "cause"] == "positivity"


def test_a_study_compares_with_polar_cv_and_an_unknown_reference_is_refused():
    labels = [Label("polar", 5.0), Label("polar_cv"), Label("dtr_q")]
    assert compared_pairs(labels, ()) == [(labels[0], labels[1]), (labels[2], labels[1])]
    assert compared_pairs(labels, ["polar"]) == [(labels[1], labels[0]), (labels[2], labels[0])]
    with pytest.raises(InputError, match=r"`reference` names 'al'.*Did you mean 'all'"):
        judged(GAIN, {"all": lambda x: 1}, reference="al")
