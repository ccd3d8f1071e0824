"""`plot_fit` draws the numbers of the result."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import parvarpro as pv

T = np.linspace(3, 0, 20)
NOISE = 0.01 * np.random.default_rng(0).standard_normal((20, 8))
MODEL = pv.MatrixModel(lambda y: np.exp(-np.outer(T, y)))


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_a_curve_with_weights_and_data_left_out():
    b, weights = np.exp(-T) + NOISE[:, 0], np.r_[0, 0, np.linspace(1, 2, 18)]
    b[:2] = np.nan, 40.0
    result = pickle.loads(pickle.dumps(pv.solve(pv.Problem(MODEL, b, weights=weights), 0.5)))
    top, bottom = pv.plot_fit(result, T, label="time").axes
    data, fit, left_out = (line.get_xydata()[::-1] for line in top.lines)
    np.testing.assert_allclose(data[2:], np.c_[T, b][2:])
    assert np.isnan(data[:2, 1]).all()
    np.testing.assert_allclose(fit, np.c_[T, result.fitted])
    np.testing.assert_allclose(left_out, np.c_[T, b][:2])
    np.testing.assert_allclose(bottom.lines[0].get_ydata()[::-1][2:], (weights * (b - result.fitted))[2:])
    assert top.get_ylim()[1] < 2 and (bottom.get_xlabel(), bottom.get_ylabel()) == ("time", "weighted residual")


def test_counts_have_the_residuals_of_their_deviance():
    result = pv.solve(pv.Problem(MODEL, np.random.default_rng(0).poisson(5 * np.exp(-T)), likelihood="poisson"), 0.5)
    drawn = pv.plot_fit(result).axes[1].lines[0].get_ydata()
    assert np.sum(drawn**2) == pytest.approx(2 * result.objective) and np.all(drawn * result.residuals > 0)


def test_joint_data_as_the_parts_of_a_complex_curve_and_as_an_image():
    wave, table = (1 + 2j) * np.exp(-T) + NOISE[:, 0], np.exp(-T)[:, None] + NOISE
    problem = pv.JointProblem([pv.Problem(MODEL, wave), pv.Problem(MODEL, table, weights=np.arange(20) != 3)])
    result = pv.solve(problem, 0.5)
    real, imaginary, image = pv.plot_fit(result).subfigs
    np.testing.assert_allclose(
        [band.axes[0].lines[0].get_ydata() for band in (real, imaginary)], [wave.real, wave.imag]
    )
    data, fit, residuals = (axes.images[0].get_array() for axes in image.axes[:3])
    np.testing.assert_allclose(fit, result.fitted[1])
    np.testing.assert_allclose(np.delete(data, 3, axis=0), np.delete(table, 3, axis=0))
    assert np.flatnonzero(residuals.mask.any(axis=1)).tolist() == [3]


@pytest.mark.filterwarnings("ignore")
def test_what_is_refused():
    problem = pv.Problem(MODEL, np.exp(-T))
    for arguments, words in [
        ((problem,), "takes the Result"),
        ((pv.solve(problem, -1e4),), "solve failed"),
        ((pv.solve(problem, 1.0), T[1:]), "each of the 20 rows"),
    ]:
        with pytest.raises(pv.InputError, match=words):
            pv.plot_fit(*arguments)
