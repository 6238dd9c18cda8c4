import numpy as np
import pytest

from polar_core.boosting import boost

SETTINGS = {"learning_rate": 0.3, "num_leaves": 4}


def step(n=600):
    rng = np.random.default_rng(0)
    inputs = rng.random((n, 3))
    return inputs, (inputs[:, 1] > 0.5) + rng.normal(0, 0.3, n)


def test_trees_find_a_step_and_name_its_input(capfd):
    inputs, target = step()
    trees = boost(inputs, target, SETTINGS | {"force_col_wise": True}, n_trees=12)
    assert np.abs(trees.predict(inputs) - (inputs[:, 1] > 0.5)).mean() < 0.1
    assert (trees.n_trees, trees.gains.argmax(), trees.held_out_loss) == (12, 1, None)
    assert capfd.readouterr() == ("", "")


def test_two_rare_flags_that_seldom_meet_stay_two_inputs():
    flags = 1.0 * (np.random.default_rng(0).random((100_000, 2)) < 0.015)
    trees = boost(flags, flags.prod(axis=1), {"learning_rate": 0.5, "min_data_in_leaf": 5}, n_trees=10)
    assert trees.predict(np.ones((1, 2))) == pytest.approx(1, abs=0.01)


def test_held_out_rows_stop_the_growth():
    inputs, target = step()
    held_out = np.arange(600) < 200
    trees = boost(inputs, target, SETTINGS, n_trees=200, train=~held_out, held_out=held_out, patience=5)
    assert trees.held_out_loss == pytest.approx(np.square(trees.predict(inputs) - target)[held_out].mean(), rel=1e-4)
    assert len(trees.structures()) == trees.n_trees < 30


def test_without_a_split_the_fit_is_the_weighted_mean():
    trees = boost(np.ones((3, 1)), np.array([0.0, 0, 1]), SETTINGS, n_trees=5, weights=np.array([1.0, 1, 6]))
    assert trees.predict(np.ones((1, 1))) == pytest.approx(0.75)
