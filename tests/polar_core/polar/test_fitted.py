import json

import numpy as np
import pytest

from polar_core import storage
from polar_core.data import Histories, Trajectories
from polar_core.polar.fitted import fit_policy
from polar_core.polar.learner import Polar
from polar_core.settings import GPSettings, PolarSettings
from tests.polar_core.worlds import COIN, helps_the_sick, simulate


@pytest.fixture(scope="module")
def data():
    return simulate(COIN, helps_the_sick, 400, 0)


@pytest.fixture(scope="module")
def fitted(data):
    return fit_policy(data, Polar(PolarSettings(support=0.05, gp=GPSettings(inducing_points=16, steps=5)), c=5))


def test_a_saved_policy_gives_the_same_answers(fitted, data, tmp_path):
    storage.save(fitted, tmp_path)
    loaded, histories = storage.load(tmp_path), data.histories(1)
    np.testing.assert_array_equal(loaded.probabilities(histories), fitted.probabilities(histories))
    np.testing.assert_array_equal(loaded.uncertainty(histories), fitted.uncertainty(histories))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "has format 99"), ({"model": {"class": "Path", "fields": {}}}, "cannot be read")],
)
def test_later_formats_and_unlisted_classes_are_refused(fitted, tmp_path, change, message):
    storage.save(fitted, tmp_path)
    file = tmp_path / storage.STRUCTURE_FILE
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(storage.StorageError, match=message):
        storage.load(tmp_path)


def test_histories_far_from_the_data_are_flagged(fitted):
    assert fitted.unfamiliar(simulate(COIN, helps_the_sick, 500, 1).histories(1)).mean() < 0.02
    out_of_range = Histories((np.array([[0.5, 4.0]]),), np.zeros((1, 0), dtype=int))
    odd_pair = Histories((np.array([[0.0, 0.5]]), np.array([[0.95, 0.5]])), np.zeros((1, 1), dtype=int))
    assert fitted.unfamiliar(out_of_range).all()
    assert fitted.unfamiliar(odd_pair).all()


def test_cross_validation_rejects_a_c_that_gives_up_a_real_gain():
    rng = np.random.default_rng(0)
    actions = (rng.random((1000, 1)) < 0.1).astype(int)
    data = Trajectories((rng.random((1000, 2)),), actions, actions + rng.standard_normal((1000, 1)), (np.eye(2),))
    assert fit_policy(data, Polar(PolarSettings(dynamics="linear", c=(1, 200, 400)))).c == 1
