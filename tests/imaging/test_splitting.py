"""The splitting with which `deblur` restores images, against dense algebra."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal

import parvarpro as pv
from parvarpro.imaging.deblur import splitting
from parvarpro.imaging.geometry import Geometry, data_grid
from parvarpro.imaging.kernels import Kernel, Waves
from parvarpro.linalg.differences import Gradient
from parvarpro.parallel.group import Group
from tests.dense import differences, matrix_of
from tests.imaging import detectors
from tests.imaging.scenes import error, photograph
from tests.support import on_ranks

SHAPE, LAM = (10, 12), 0.1
ROUND, SLANTED = np.outer([1, 2, 1], [1, 2, 1]) / 16, np.array([[3, 1, 0], [0, 4, 1], [0, 0, 1]]) / 10


def split(kernel, boundary, data, weights, noise=1e-7, are_counts=False, nonnegative=False):
    geometry = Geometry(data_grid(Group(), SHAPE, boundary == "periodic"), boundary, 2)
    solver = splitting.Splitting(geometry, Kernel(kernel), Gradient(geometry.scene), LAM, noise)
    return solver.solve(data, weights, are_counts, nonnegative)


def dense(kernel, boundary):
    """A, L, and which unknowns are visible. The sizes with a margin are the next that transform quickly."""
    is_periodic = boundary == "periodic" or kernel is SLANTED
    shape, margin = (((18, 20), 4) if is_periodic else ((15, 16), 2)) if boundary == "unknown" else (SHAPE, 0)
    seen = np.arange(np.prod(shape)).reshape(shape)[margin : margin + SHAPE[0], margin : margin + SHAPE[1]].ravel()
    blur = matrix_of(lambda x: scipy.ndimage.convolve(x, kernel, mode="wrap" if is_periodic else "reflect"), shape)
    return blur[seen], differences(shape, is_periodic), seen


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(
    ("kernel", "boundary"), [(ROUND, "reflect"), (ROUND, "unknown"), (SLANTED, "periodic"), (SLANTED, "unknown")]
)
def test_weighted_least_squares_in_two_channels(kernel, boundary, nonnegative):
    rng, (A, L, seen) = np.random.default_rng(0), dense(kernel, boundary)
    data, weights = rng.random((2, len(A))), rng.choice([0, 0.5, 1, 3], (2, len(A)))
    found, penalty = split(kernel, boundary, data.ravel(), weights.ravel(), nonnegative=nonnegative), 0.0
    for b, w, ours, fitted in zip(data, weights, np.split(found.x, 2), np.split(found.fitted, 2), strict=True):
        M, d = np.vstack([w[:, None] * A, LAM * L]), np.r_[w * b, np.zeros(len(L))]
        x = scipy.optimize.nnls(M, d)[0] if nonnegative else np.linalg.lstsq(M, d, rcond=None)[0]
        assert x.min() <= 0 and found.has_settled
        np.testing.assert_allclose([ours, fitted], [x[seen], A @ x], atol=1e-5)
        penalty += np.sum((LAM * L @ x) ** 2)
    assert found.penalty == pytest.approx(penalty, rel=1e-4)


def test_counts_meet_the_conditions_of_the_minimum():
    rng, (A, L, _) = np.random.default_rng(0), dense(ROUND, "reflect")
    b, used = rng.poisson(A @ (30.0 * (rng.random(len(A)) < 0.2))).astype(float), 1.0 * (rng.random(len(A)) < 0.9)
    x = split(ROUND, "reflect", b, used, are_counts=True, nonnegative=True).x
    gradient = A.T @ (used * (1 - b / np.maximum(A @ x, 1e-300))) + LAM**2 * L.T @ L @ x
    assert 0 < np.count_nonzero(x) < len(x) and np.abs(np.minimum(x, gradient)).max() < 1e-4


def shaken():
    kernel = detectors.shaken_kernel()
    clean = scipy.signal.convolve(photograph("small_camera")[30:110, 70:166], kernel, "valid")
    b = clean + 0.004 * np.random.default_rng(0).standard_normal(clean.shape)
    b[20:26, 30:36] = np.nan
    return b, kernel, photograph("small_camera")[38:102, 78:158]


@pytest.mark.filterwarnings("ignore::parvarpro.SettingWarning")
def test_stopping_at_the_noise_costs_no_accuracy(monkeypatch):
    b, kernel, truth = shaken()
    quick = pv.deblur(b, kernel, nonnegative=True)
    monkeypatch.setattr(splitting, "_MEAN_MOVE", 0.005)
    tight = pv.deblur(b, kernel, nonnegative=True)
    assert quick.history.inner_iterations[-1] < tight.history.inner_iterations[-1]
    assert np.linalg.norm(quick.x - truth) < 1.01 * np.linalg.norm(tight.x - truth) and quick.x.min() >= 0


@pytest.mark.filterwarnings("ignore::parvarpro.SettingWarning")
def test_sweeps_that_run_out_get_a_warning(monkeypatch):
    monkeypatch.setattr(splitting, "_MOST_RUNS", 2)
    with pytest.warns(pv.ConvergenceWarning):
        assert "unfinished-solves" in [each.code for each in pv.deblur(*shaken()[:2]).warnings]


def same_as_on_one_rank(comm):
    b, kernel, _ = shaken()
    for options in ({"nonnegative": True}, {"likelihood": "poisson"}):
        data = np.round(1000 * np.abs(b))
        assert error(pv.deblur(data, kernel, comm=comm, **options).x, pv.deblur(data, kernel, **options).x) < 2e-3


def test_on_three_ranks():
    on_ranks(3, same_as_on_one_rank)


def test_kept_waves_serve_kernels_of_any_size():
    waves = Waves(frequencies := np.linspace(-3, 3, 7))
    for radius in (2, 0, 3, 9, 1):
        for wave in (np.cos, np.sin):
            expected = wave(np.outer(frequencies, np.arange(-radius, radius + 1)))
            np.testing.assert_array_equal(waves.table(wave, radius), expected)
