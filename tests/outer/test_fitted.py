"""`result.fitted` and `result.residuals`, against the model evaluated by hand."""

import pickle

import numpy as np
import pytest
from scipy.ndimage import convolve

import parvarpro as pv
from tests.support import on_ranks, unpickled

T = np.linspace(0, 4, 21)


def matrix(y):
    return np.exp(-np.outer(T, y))


def check_columns(comm, weights_axes):
    rng = np.random.default_rng(0)
    b = matrix([0.5, 3.0]) @ [[2, 1, 3], [1, 4, 2]] + 0.5 * T[:, None] + 0.01 * rng.standard_normal((21, 3))
    weights = rng.uniform(1, 3, b.shape[:weights_axes])
    b[4], b[7], weights[4], weights[7] = np.nan, 50.0, 0, 0
    model = pv.MatrixModel(matrix, offset=lambda y: y[0] * T)
    result = pv.solve(pv.Problem(model, b, weights=weights), [0.4, 2.0], comm=comm)
    expected = matrix(result.y) @ result.x + result.y[0] * T[:, None]
    for each in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(each.fitted, expected, rtol=1e-12)
        np.testing.assert_allclose(each.residuals, b - expected, atol=1e-12)
    assert np.nansum((weights.T * result.residuals.T) ** 2) / 2 == pytest.approx(result.objective)


def check_image(comm, boundary="reflect"):
    image, kernel = np.random.default_rng(1).random((9, 7, 3)), np.outer([1, 2, 1], [1, 4, 1]) / 24
    result = pv.solve(pv.Problem(pv.BlurModel(kernel, boundary=boundary), image, lam=0.1), [], comm=comm)
    inner = np.s_[1:-1, 1:-1] if boundary == "unknown" else np.s_[:]
    np.testing.assert_allclose(result.fitted[inner], convolve(result.x, kernel[..., None])[inner], atol=1e-12)
    np.testing.assert_allclose(result.fitted + result.residuals, image)


@pytest.mark.parametrize("weights_axes", [1, 2])
def test_columns_with_an_offset_and_data_left_out(weights_axes):
    check_columns(None, weights_axes)


@pytest.mark.parametrize("boundary", ["reflect", "unknown"])
def test_a_colour_image(boundary):
    check_image(None, boundary)


def test_a_binned_scan_has_the_shape_of_its_sinogram():
    sinogram = np.tile(np.exp(-(np.linspace(-3, 3, 17) ** 2)), (6, 1))
    model = pv.TomographyModel(np.arange(6) * 30.0, [], binning=2)
    result = pv.solve(pv.Problem(model, sinogram, lam=1e-3), None)
    means = sinogram[:, :16].reshape(6, 8, 2).mean(axis=2).repeat(2, axis=1)
    np.testing.assert_allclose(result.fitted[:, :16], means, atol=0.02)
    assert np.isnan(result.residuals[:, 16]).all()


def test_they_do_not_follow_later_changes_to_the_users_arrays():
    times = T.copy()
    result = pv.solve(pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(times, y))), np.exp(-T)), 0.5)
    times *= 2
    np.testing.assert_allclose(result.fitted, np.exp(-T), rtol=1e-6)


def test_a_start_that_cannot_be_evaluated_gives_nan():
    with pytest.warns(pv.ConvergenceWarning):
        result = pv.solve(pv.Problem(pv.MatrixModel(matrix), np.exp(-T)), -1e4)
    assert result.fitted.shape == T.shape and np.isnan(result.fitted).all() and np.isnan(result.residuals).all()


def test_pickles_load_without_them_and_without_the_users_functions():
    earlier = unpickled("half-done")
    assert earlier.fitted is None and earlier.residuals is None
    result = pv.solve(pv.Problem(pv.MatrixModel(matrix), np.exp(-T)), 0.5, schedule=lambda k, eps0: 1e-12)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).fitted, result.fitted)


def check_ranks(comm):
    check_columns(comm, 2)
    check_image(comm)
    rows, b = np.array(pv.local_rows(len(T), comm)), matrix([0.5, 3.0]) @ [2, 1]
    result = pv.solve(pv.Problem(pv.DistributedModel(lambda y: matrix(y)[rows]), b[rows]), [0.4, 2.0], comm=comm)
    np.testing.assert_allclose(result.fitted, b[rows], rtol=1e-6)


@pytest.mark.slow
def test_on_two_ranks():
    on_ranks(2, check_ranks, timeout=100)
