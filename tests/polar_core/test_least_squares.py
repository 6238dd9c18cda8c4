"""Against least squares on an augmented design, and against refits."""

import numpy as np
import pytest

from polar_core.least_squares import RidgeFactor, RidgePath, gram_matrix, ridge


def problem(seed, n=30, p=6):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, p)), rng.normal(size=(n, 3)), rng.uniform(0.1, 3, p), rng.uniform(0.2, 4, n)


def augmented(design, targets, penalty, weights):
    """A penalty is one more row for each column, with the target 0."""
    root = np.sqrt(weights)[:, None]
    rows = np.vstack([design * root, np.diag(np.sqrt(penalty))])
    values = np.vstack([targets * root, np.zeros((len(penalty), targets.shape[1]))])
    return np.linalg.lstsq(rows, values, rcond=None)[0]


@pytest.mark.parametrize("n", [0, 3, 30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ridge_is_least_squares_with_a_row_for_each_penalty(n, dtype):
    design, targets, penalty, weights = problem(n, n)
    expected = augmented(design, targets, penalty, weights)
    design = design.astype(dtype)
    tolerance = 1e-4 if dtype is np.float32 else 1e-10
    np.testing.assert_allclose(ridge(design, targets, penalty, weights=weights), expected, atol=tolerance)
    np.testing.assert_allclose(ridge(design, targets[:, 0], penalty, weights=weights), expected[:, 0], atol=tolerance)


def test_a_whole_weight_repeats_its_row():
    design, targets, _, _ = problem(0)
    counts = np.arange(30) % 3
    repeated = ridge(design.repeat(counts, axis=0), targets.repeat(counts, axis=0), 2.0)
    np.testing.assert_allclose(ridge(design, targets, 2.0, weights=counts), repeated)


def test_the_factor_answers_as_the_plain_inverse_does_and_leaves_its_input_alone():
    design, _, penalty, weights = problem(1)
    gram = gram_matrix(design, weights)
    before = gram.copy()
    factor = RidgeFactor(gram, penalty)
    inverse = np.linalg.inv(gram + np.diag(penalty))
    np.testing.assert_array_equal(gram, before)
    np.testing.assert_allclose(factor.root @ factor.root.T, gram + np.diag(penalty), atol=1e-12)
    np.testing.assert_allclose(factor.inverse(), inverse)
    np.testing.assert_allclose(factor.variances(), np.diag(inverse))
    np.testing.assert_allclose(factor.effective_parameters(), np.diag(inverse @ gram))
    assert factor.log_determinant() == pytest.approx(-np.linalg.slogdet(inverse)[1])


def test_leverages_give_the_residuals_of_leaving_a_row_out():
    design, targets, penalty, weights = problem(2)
    residuals = targets - design @ ridge(design, targets, penalty, weights=weights)
    leverages = weights * RidgeFactor(gram_matrix(design, weights), penalty).leverages(design)
    for row in range(5):
        rest = np.arange(30) != row
        refitted = augmented(design[rest], targets[rest], penalty, weights[rest])
        np.testing.assert_allclose(residuals[row] / (1 - leverages[row]), targets[row] - design[row] @ refitted)


def test_the_path_agrees_with_a_fit_at_each_penalty():
    design, targets, _, _ = problem(3, n=5)
    path = RidgePath(gram_matrix(design))
    moments = design.T @ targets
    penalties = np.array([0.01, 1, 50])
    for place, penalty in enumerate(penalties):
        expected = ridge(design, targets, penalty)
        explained = np.square(targets).sum(axis=0) - np.square(targets - design @ expected).sum(axis=0)
        np.testing.assert_allclose(path.solve(moments[:, 0], penalty), expected[:, 0])
        np.testing.assert_allclose(path.solve(moments, penalties)[:, place], expected[:, place])
        np.testing.assert_allclose(path.explained_squares(moments, penalties)[place], explained)
        hat = design @ ridge(design, np.eye(5), penalty)
        assert path.effective_parameters(penalties)[place] == pytest.approx(np.trace(hat))
    assert not path.solve(moments, np.inf).any()
    assert path.explained_squares(moments[:, 0], np.array([np.inf])) == 0


def test_collinear_columns_in_float32_still_fit():
    shares = np.random.default_rng(4).dirichlet(np.ones(5), size=5000).astype(np.float32)
    design = np.hstack([shares, shares, np.ones((5000, 1), np.float32)])
    np.testing.assert_allclose(design @ ridge(design, shares[:, 0], 0.0), shares[:, 0], atol=1e-3)
    assert np.linalg.eigvalsh(gram_matrix(design, precise=True)).min() > -1e-9


def test_no_columns_and_no_targets(capfd):
    assert ridge(np.zeros((4, 0)), np.ones((4, 2)), 1.0).shape == (0, 2)
    assert ridge(np.ones((4, 2)), np.ones((4, 0)), 1.0).shape == (2, 0)
    assert RidgeFactor(np.zeros((0, 0))).leverages(np.zeros((3, 0))).tolist() == [0, 0, 0]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("corner", [np.nan, -1.0])
def test_what_is_no_gram_matrix_is_refused(corner):
    with pytest.raises(np.linalg.LinAlgError):
        RidgeFactor(np.diag([1.0, corner]))
