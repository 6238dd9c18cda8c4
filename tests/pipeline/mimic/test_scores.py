"""SOFA and SIRS at and beside every threshold."""

import pytest

from tests.pipeline.mimic.ward import Ward

ward = Ward()


def over_bins(add, values):
    """A stay that has one of the values in each bin."""
    stay = ward.admit(leaves=48)
    for index, value in enumerate(values):
        add(stay, 4 * index + 2, value)
    return stay


def lab(item):
    return lambda stay, hour, value: stay.lab(item, hour, value)


def chart(item):
    return lambda stay, hour, value: stay.chart(item, hour, value)


def oxygen_ratio(stay, hour, ratio):
    stay.lab(50821, hour, round(ratio * 0.28, 6)).chart(190, hour, 0.28)  # 112 / 0.28 falls just short of 400


def urine(stay, hour, volume):
    stay.output(40055, hour, volume)


def norepinephrine(stay, hour, rate):
    stay.metavision(221906, hour, hour + 1, rate=rate, rateuom="mcg/kg/min").chart(52, hour, 90)


BANDS = [
    ("sofa_lung", oxygen_ratio, {400: 0, 399: 1, 300: 1, 299: 2, 200: 2, 199: 3, 100: 3, 99: 4}),
    ("sofa_clotting", lab(51265), {150: 0, 149: 1, 100: 1, 99: 2, 50: 2, 49: 3, 20: 3, 19: 4}),
    ("sofa_liver", lab(50885), {1.1: 0, 1.2: 1, 1.9: 1, 2: 2, 5.9: 2, 6: 3, 11.9: 3, 12: 4}),
    ("sofa_circulation", chart(52), {70: 0, 69: 1, 65: 1, 64: 2}),
    ("sofa_circulation", norepinephrine, {0: 0, 0.001: 3, 0.1: 3, 0.1001: 3, 0.101: 4, 0.5: 4}),
    ("sofa_brain", chart(198), {15: 0, 14: 1, 13: 1, 12: 2, 10: 2, 9: 3, 6: 3, 5: 4}),
    ("sofa_kidney", lab(50912), {1.1: 0, 1.2: 1, 1.9: 1, 2: 2, 3.4: 2, 3.5: 3, 4.9: 3, 5: 4}),
    ("sofa_kidney", urine, {84: 0, 83: 3, 34: 3, 33: 4, 0: 4}),
    ("SIRS", chart(676), {37.9: 0, 38: 1, 36.1: 0, 36: 1}),
    ("SIRS", chart(618), {19: 0, 20: 1}),
    ("SIRS", lab(50818), {33: 0, 32: 1}),
    ("SIRS", lab(51301), {11.9: 0, 12: 1, 4: 0, 3.9: 1}),
]


@pytest.mark.parametrize(("column", "stay", "points"), [(name, over_bins(add, at), at) for name, add, at in BANDS])
def test_bands_have_no_gaps_and_the_highest_wins(cohort, column, stay, points):
    assert cohort.values(stay, column)[: len(points)] == list(points.values())


anuric_once = ward.admit().output(40055, 6, 0)


def test_urine_is_scored_only_where_it_was_charted(cohort):
    assert cohort.values(anuric_once, "sofa_kidney") == [0, 4, 0, 0, 0, 0]


shocked = ward.admit().chart(52, 1, 60).metavision(221906, 1, 2, rate=0.3, rateuom="mcg/kg/min")
shocked.chart(618, 1, 30).lab(50818, 1, 25).chart(211, 2, 102)


def test_sums(cohort):
    assert [cohort.values(shocked, name)[0] for name in ("SOFA", "SOFA_no_pressor", "SIRS")] == [6, 4, 2]
    bins = cohort.files["bins"]
    assert bins.filter(like="sofa_").sum(axis=1).tolist() == bins["SOFA"].tolist()
