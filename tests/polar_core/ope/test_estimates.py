import numpy as np
import pytest

from polar_core import storage
from polar_core.ope import Estimates

VALUES = np.random.default_rng(0).normal(size=(2, 3, 50))
MEANS = Estimates.mean(VALUES).labelled(outcome="ab", policy=[("polar", 5.0), ("dtr_q", None), ("uniform", None)])


def assert_same(first, second):
    np.testing.assert_allclose(first.value, second.value)
    np.testing.assert_allclose(first.influence, second.influence, atol=1e-12)


def test_a_difference_lines_up_axes_by_name_and_is_paired():
    assert_same(MEANS - MEANS.sel(policy=("dtr_q", None)), Estimates.mean(VALUES - VALUES[:, 1:2]))
    assert_same(MEANS - MEANS.sel(outcome="a"), Estimates.mean(VALUES - VALUES[:1]))


def test_a_subgroup_is_the_mean_of_its_members():
    members = np.arange(50) % 3 == 0
    part = MEANS.subgroup(members)
    assert_same(Estimates(part.value, part.influence[..., members]), Estimates.mean(VALUES[..., members]))
    assert not part.influence[..., ~members].any()


def test_an_average_skips_splits_without_a_value():
    undefined = Estimates(MEANS.value * np.nan, MEANS.influence * np.nan, MEANS.axes)
    assert_same(Estimates.average([MEANS, undefined, MEANS]), MEANS)


def test_labels_survive_storage_and_wrong_ones_are_named():
    assert_same(storage.from_arrays(storage.to_arrays(MEANS)).sel(policy=("polar", 5.0)), Estimates.mean(VALUES[:, 0]))
    with pytest.raises(KeyError, match="stage"):
        MEANS.sel(stage=1)
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        MEANS.labelled(outcome="ab")


def test_labels_are_lined_up_in_any_order_or_refused():
    outcomes, policies = MEANS.axes.values()
    turned = Estimates.mean(VALUES[::-1, [2, 0, 1]].transpose(1, 0, 2))
    turned = turned.labelled(policy=[policies[2], *policies[:2]], outcome=outcomes[::-1])
    assert not (MEANS - turned).value.any()
    assert not (turned - MEANS).influence.any()
    assert_same(Estimates.average([MEANS, turned]), MEANS)
    assert_same(MEANS.sel(outcome="a") - MEANS, Estimates.mean(VALUES[:1] - VALUES))
    with pytest.raises(ValueError, match="labels"):
        MEANS - MEANS.labelled(outcome="ac", policy=policies)
    with pytest.raises(ValueError, match="axes"):
        MEANS.sel(outcome="a") + MEANS.sel(policy=policies[0])
    with pytest.raises(ValueError, match="same units"):
        MEANS + MEANS.clustered(np.zeros(50, int), 1)
