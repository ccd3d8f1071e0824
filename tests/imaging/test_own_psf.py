"""Measured kernels and users' functions as the PSF, against scipy.ndimage, dense algebra and the built-in shapes."""

import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import parvarpro as pv
from parvarpro.imaging.family import make_psf
from parvarpro.imaging.settings import BlurSettings
from tests.dense import differences, matrix_of, tikhonov
from tests.imaging.scenes import error, gaussian_psf, observed, steps
from tests.support import on_ranks, without_uncertainty

pytestmark = pytest.mark.filterwarnings("error::parvarpro.SettingWarning")

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric", "unknown": "symmetric"}
MARGIN, LAM = 2, 0.1
TIGHT = {"schedule": "fixed", "eps0": 1e-11}
# The shapes of the data and of the kernel: odd, even, one row, one column, one point, and larger than the data.
SHAPES = [((17,), (5,)), ((17,), (4,)), ((6,), (15,))]
SHAPES += [((9, 8), kernel) for kernel in ((3, 5), (4, 2), (1, 4), (5, 1), (1, 1), (21, 20))]
SIGNAL = observed(steps(192), 2.5, 0.02)[0]
IMAGE = observed(np.add.outer(steps(72, 1), steps(64, 2)), 1.8, 0.02)[0]


def gaussian(offsets, y):
    return 7 * np.exp(-0.5 * (offsets**2).sum(axis=0) / y[0] ** 2)


def restored_densely(b, kernel, boundary):
    """The kernel's centre is its entry [rows // 2, columns // 2], and a point becomes a copy of it."""
    margin = MARGIN * (boundary == "unknown")
    shape, inner = tuple(n + 2 * margin for n in b.shape), tuple(slice(margin, margin + n) for n in b.shape)

    def blur(scene):
        padded = np.pad(scene, [((side - 1) // 2, side // 2) for side in kernel.shape], MODES[boundary])
        return scipy.signal.convolve(padded, kernel / kernel.sum(), "valid", "direct")[inner]

    x = tikhonov(matrix_of(blur, shape), b.ravel(), differences(shape, boundary == "periodic"), LAM)
    return x.reshape(shape)[inner]


def restored(b, kernel, boundary, operator="auto", **keys):
    margin = {"margin": MARGIN} if boundary == "unknown" else {}
    model = pv.BlurModel(kernel, boundary=boundary, operator=operator, **margin)
    result = pv.solve(pv.Problem(model, b, "gradient", LAM), [], **keys)
    assert result.success and result.y.shape == (0,) and result.warnings == []
    return result.x


def random_pair(shape, kernel_shape):
    rng = np.random.default_rng(0)
    return rng.random(shape), 300 * rng.random(kernel_shape) ** 3


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("shapes", SHAPES, ids=str)
def test_a_measured_kernel_of_any_shape(shapes, boundary):
    b, kernel = random_pair(*shapes)
    expected = restored_densely(b, kernel, boundary)
    assert restored(b, kernel, boundary) == pytest.approx(expected, abs=1e-9)
    for operator in ("sparse", "matrix-free"):
        assert restored(b, kernel, boundary, operator, backend="numpy", **TIGHT) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("shape", [(3, 5), (4, 2)])
def test_the_centre_is_that_of_ndimage(shape):
    scene, kernel = random_pair((12, 11), shape)
    b = scipy.ndimage.convolve(scene, kernel / kernel.sum(), mode="wrap")
    assert pv.solve(pv.Problem(pv.BlurModel(kernel, boundary="periodic"), b), []).x == pytest.approx(scene, abs=1e-8)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.slow
def test_every_preconditioner_serves_an_asymmetric_kernel(boundary, backend):
    for shapes, word in itertools.product(
        [((40,), (6,)), ((18, 17), (4, 3))], ["none", "jacobi", "spectral", "multigrid"]
    ):
        b, kernel = random_pair(*shapes)
        x = restored(b, kernel, boundary, preconditioner=word, backend=backend, **TIGHT)
        assert x == pytest.approx(restored_densely(b, kernel, boundary), abs=1e-7), word
    b, kernel = random_pair((40,), (6,))
    x = restored(b, kernel, boundary, preconditioner="banded", backend=backend, **TIGHT)
    assert x == pytest.approx(restored_densely(b, kernel, boundary), abs=1e-7)


def test_colour_channels_share_a_kernel_from_a_file(tmp_path):
    b, kernel = random_pair((9, 8, 3), (4, 3))
    np.savetxt(tmp_path / "Star.csv", kernel, delimiter=",")
    expected = np.dstack([restored_densely(b[..., c], kernel, "reflect") for c in range(3)])
    assert restored(b, tmp_path / "Star.csv", "reflect", **TIGHT) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (np.zeros((3, 3)), "sums to 0"),
        ([[1.0, -1.0]], "sums to 0"),
        (-np.ones((3, 3)), "sums to -9"),
        (np.ones(3), "one row or one column"),
        ([[1.0, np.nan]], "finite numbers"),
        (np.ones((3, 3, 3)), "needs a grey table"),
        ([[1.0, 2.0], [3.0]], "vector, table or stack"),
        (np.ones((3, 3)) * 1j, "vector, table or stack"),
        ("absent.npy", "absent.npy"),
    ],
)
def test_a_bad_kernel_is_explained(kernel, words):
    with pytest.raises(pv.InputError, match=words):
        pv.solve(pv.Problem(pv.BlurModel(kernel), IMAGE, lam=LAM), [])


def test_a_kernel_that_may_be_wrapped_round_or_have_an_echo_gets_a_warning():
    with pytest.warns(pv.ConvergenceWarning, match="fftshift"):
        pv.solve(pv.Problem(pv.BlurModel([1, 0.2, 0, 0, 0, 0, 0.5, 0, 0.1]), SIGNAL, lam=LAM), [])
    # One that only falls from its first entry is taken as it is.
    restored(SIGNAL, 0.5 ** np.arange(9), "reflect")


def test_a_measured_kernel_takes_no_start():
    with pytest.raises(pv.InputError, match=r"no parameters. Give y0 = \[\]"):
        pv.solve(pv.Problem(pv.BlurModel([1, 2, 1]), SIGNAL, lam=LAM), 2.0)


def blind(psf, b, y0=1.5, comm=None, **keys):
    return pv.solve(
        pv.Problem(pv.BlurModel(psf, **keys), b, "gradient", "marginal"), y0, criterion="marginal", comm=comm
    )


@pytest.mark.parametrize("b", [SIGNAL, IMAGE], ids=["signal", "image"])
def test_a_function_finds_what_the_built_in_shape_does(b):
    expected = blind("gaussian", b)
    for psf in (gaussian, lambda down, across, y: gaussian(np.array([down, across]), y)):
        found = blind(psf, b, psf_names=["width"])
        assert found.status == "converged" and found.parameter_names == ("width",) and found.warnings == []
        assert (*found.y, *found.y_std, found.lam) == pytest.approx((*expected.y, *expected.y_std, expected.lam), 1e-3)
        assert error(found.x, expected.x) < 1e-4


def test_a_functions_derivatives_serve_the_papers_criterion():
    b, truth = observed(steps(160), 2.5, 0.02)
    found, expected = (
        pv.solve(pv.Problem(pv.BlurModel(psf), b, "oracle-tv", 0.03, truth=truth), 1.5)
        for psf in (gaussian, "gaussian")
    )
    assert found.status == "converged" and found.y == pytest.approx(expected.y, rel=1e-7)


def test_offsets_run_down_and_across_from_the_point():
    def ghost(offsets, y):
        return 1.0 * ((offsets[0] == 0) & (offsets[1] == 0)) + 0.5 * ((offsets[0] == 1) & (offsets[1] == -2))

    scene = np.random.default_rng(0).random((9, 8))
    b = (scene + 0.5 * np.roll(scene, (1, -2), (0, 1))) / 1.5
    assert pv.solve(pv.Problem(pv.BlurModel(ghost, boundary="periodic"), b), []).x == pytest.approx(scene)


@pytest.mark.parametrize("kernel", [gaussian_psf(1.5), gaussian_psf(2)[12, :-1], np.tril(gaussian_psf(1))[:-1, 3:-3]])
def test_a_kernel_that_is_wrapped_round_is_centred(kernel):
    b = IMAGE if kernel.ndim == 2 else SIGNAL
    assert restored(b, np.fft.ifftshift(kernel), "reflect") == pytest.approx(restored(b, kernel, "reflect"))


def lorentzian(offsets, y):
    return 1 / (1 + (offsets**2).sum(axis=0) / y[0] ** 2)


def ring(offsets, y):
    return np.maximum(1 - (np.sqrt((offsets**2).sum(axis=0)) - y[0]) ** 2 / 9, 0) ** 2


def blurred_by(function, y, scene, radius):
    kernel = function(np.indices((2 * radius + 1,) * scene.ndim) - radius, [y])
    return scipy.signal.fftconvolve(np.pad(scene, radius, "symmetric"), kernel / kernel.sum(), "valid")


@pytest.mark.parametrize(
    ("function", "y", "shape", "keys", "radius"),
    [
        (gaussian, 25.0, (300,), {}, 200),
        (gaussian, 20.0, (80, 70), {}, 160),
        (ring, 45.0, (300,), {}, 50),
        (lorentzian, 2.0, (2000,), {}, 2000),
        (lorentzian, 8.0, (300,), {"psf_radius": 20}, 20),
        (gaussian, 25.0, (300,), {"psf_radius": 32}, 32),
    ],
)
def test_a_function_gets_the_radius_that_holds_it_unless_one_is_given(function, y, shape, keys, radius):
    b = np.cumsum(np.random.default_rng(0).normal(size=shape), axis=0)
    result = pv.solve(pv.Problem(pv.BlurModel(function, **keys), b, "gradient", LAM), y, bounds=(y, y))
    assert result.warnings == [] and error(result.fitted, blurred_by(function, y, result.x, radius)) < 2e-3


def test_the_radius_follows_y():
    b = observed(steps(1500), 18.0, 0.005)[0]
    own, built_in = (pv.deblur(b, psf, y0=4.0) for psf in (gaussian, "gaussian"))
    assert own.y == pytest.approx([18.0], rel=0.03) and built_in.y == pytest.approx(own.y, rel=0.03)
    assert own.warnings == built_in.warnings


def test_the_kernel_grows_without_a_jump():
    psf = make_psf(BlurSettings(psf=lorentzian), (5000,), (np.zeros(1), np.full(1, np.inf)))
    ys = np.linspace(0.15, 0.2, 41)[:, None]
    assert psf.reach(ys[0]) < psf.reach(ys[-1])
    values, slopes = np.transpose([[k.values[k.radius] for k in psf.kernels(y)] for y in ys])
    assert np.diff(values) == pytest.approx((slopes[1:] + slopes[:-1]) / 2 * np.diff(ys[:, 0]), abs=1e-5)


def test_a_function_that_never_dies_away_gets_a_warning():
    problem = pv.Problem(pv.BlurModel(lambda offsets, y: gaussian(offsets, y) + 1), SIGNAL, lam=LAM)
    with pytest.warns(pv.ConvergenceWarning, match="psf_radius"):
        assert [notice.code for notice in pv.solve(problem, 2.0, bounds=(2, 2)).warnings] == ["psf-truncated"]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda offsets, y: y[5], "IndexError"),
        (lambda offsets, y: 1 / 0, "ZeroDivisionError"),
        (lambda offsets, y: None, "None"),
        (lambda offsets, y: "wide", "str"),
        (lambda offsets, y: 1.0, "shape"),
        (lambda offsets, y: np.ones((3, 3)), "shape"),
        (lambda offsets, y: offsets[0] * np.nan, "NaN"),
        (lambda offsets, y: offsets[0], "no positive sum"),
        (lambda offsets, y: 1j * gaussian(offsets, y), "real"),
    ],
)
def test_a_function_at_fault_is_named(body, words):
    def mine(offsets, y):
        return body(offsets, y)

    for attempt in (lambda: blind(mine, SIGNAL), lambda: pv.deblur(IMAGE, mine, y0=2.0)):
        with pytest.raises(pv.InputError, match=f'psf "mine".*{words}'):
            attempt()


def test_a_step_to_where_a_function_is_undefined_is_turned_back():
    b, truth = observed(steps(160), 2.5, 0.02)
    refused = []

    def once_undefined(offsets, y):
        if abs(y[0] - 1.5) > 0.1 and not refused:
            refused.append(y)
            return np.nan * offsets[0]
        return gaussian(offsets, y)

    found, expected = (
        pv.solve(pv.Problem(pv.BlurModel(psf), b, "oracle-tv", 0.03, truth=truth), 1.5)
        for psf in (once_undefined, "gaussian")
    )
    assert refused and found.status == "converged" and found.y == pytest.approx(expected.y, rel=1e-7)


def test_deblur_takes_a_function():
    found, expected = pv.deblur(IMAGE, gaussian, y0=1.0, psf_names=["width"]), pv.deblur(IMAGE)
    assert found.status == "converged" and found.parameter_names == ("width",)
    assert found.y == pytest.approx(expected.y, rel=0.01) and error(found.x, expected.x) < 0.005
    with pytest.raises(pv.InputError, match="needs a start y0"):
        pv.deblur(IMAGE, gaussian)


@pytest.mark.filterwarnings("ignore:.*no frequency to the noise")
@pytest.mark.parametrize("shape", [(400,), (72, 64)])
@pytest.mark.slow
def test_deblur_takes_a_kernel_the_right_way_round(shape):
    rng = np.random.default_rng(0)
    scene = steps(400) if len(shape) == 1 else np.kron(rng.random((9, 8)), np.ones((8, 8)))
    tail = np.concatenate([np.zeros(6), 0.7 ** np.arange(7)])
    kernel = tail if len(shape) == 1 else np.outer(tail, tail[::-1])
    b = scipy.ndimage.convolve(scene, kernel / kernel.sum()) + 0.003 * rng.standard_normal(shape)
    result = pv.deblur(b, kernel)
    assert result.success and result.y.shape == (0,) and error(result.x, scene) < 0.5 * error(b, scene)


def own_psfs_on_ranks(comm):
    cases = [((17,), (4,), "matrix-free"), ((9, 8), (4, 3), "sparse"), ((4, 5), (11, 12), "matrix-free")]
    for (*shapes, operator), boundary in itertools.product(cases, MODES):
        b, kernel = random_pair(*shapes)
        with without_uncertainty():
            x = restored(b, kernel, boundary, operator, comm=comm, **TIGHT)
        assert x == pytest.approx(restored_densely(b, kernel, boundary), abs=1e-7)
    assert blind(gaussian, SIGNAL, comm=comm).y == pytest.approx(blind("gaussian", SIGNAL).y, rel=1e-4)

    def fails_later(offsets, y):
        assert y[0] < 2
        return gaussian(offsets, y)

    with pytest.raises(pv.InputError, match=r'"fails_later".*AssertionError'):
        blind(fails_later, SIGNAL, comm=comm)


def test_own_psfs_on_three_ranks():
    on_ranks(3, own_psfs_on_ranks)
