"""A(y) against line integrals that are known otherwise, and its derivatives against differences."""

from unittest import mock

import numpy as np
import pytest
from skimage.transform import radon

import parvarpro as pv
from parvarpro.inner import compiled
from parvarpro.inner.singular_values import largest_singular_value
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from parvarpro.tomography import phantom, projector, rays
from parvarpro.tomography.memory import bytes_a_rank
from parvarpro.tomography.projector import Beams, Grids
from tests.support import on_ranks
from tests.tomography.scans import blank, bound, bumps, half_turn, sinogram

EVERYTHING = ["angles", "shifts", "centre"]
#: That of three boxes with the widths 1, 1/√2 and 2/√5.
KERNEL_VARIANCE = (1 + 1 / 2 + 4 / 5) / 12


def projected(image, angles, bins, **settings):
    local, y0 = bound(blank(pv.TomographyModel(angles, size=image.shape, **settings), (len(angles), bins)))
    return (local.model.at(y0).operator @ image.ravel()).reshape(len(angles), -1)


def distance(values, expected):
    return np.abs(values - expected).max() / np.abs(expected).max()


def test_line_integrals_are_the_analytic_ones_at_any_angle():
    angles = np.array([0, 13, np.rad2deg(np.arctan(0.5)), 45, 90, 133, 200, -70])
    found = projected(bumps((64, 80), KERNEL_VARIANCE), angles, 90, centre=41.3)
    assert distance(found, sinogram(64, angles, 41.3, 90)) < 4e-3


def test_binning_keeps_the_units_of_x_and_of_the_centre():
    angles = half_turn(7)
    found = projected(bumps((64, 64), KERNEL_VARIANCE), angles, 272, centre=130.2, binning=3)
    assert distance(found, sinogram(192, angles, 130.2, 272)[:, 1:270:3]) < 4e-3


def test_the_convention_is_that_of_scikit_image():
    image, angles = bumps((81, 81)), half_turn(12) + 4
    expected = radon(image, angles, circle=False).T
    assert distance(projected(image, angles, expected.shape[1], centre=expected.shape[1] // 2), expected) < 0.01


def test_a_flat_image_has_no_ripple_along_the_diagonal_or_the_knights_move():
    for angle in (45.0, np.rad2deg(np.arctan(0.5))):
        middle = projected(np.ones((60, 200)), np.array([angle, 0, 90]), 41)[0]
        assert distance(middle, 60 / np.cos(np.deg2rad(angle))) < 2e-3


def test_the_phantoms_integrals_are_those_of_its_image():
    image, angles = phantom.image(Grid.in_slabs(Group(), (201, 201))).reshape(201, 201), half_turn(5) + 9
    expected = radon(image, angles, circle=False).T
    bins = expected.shape[1]
    found = phantom.line_integrals(image.shape, Beams(np.deg2rad(angles), np.full(5, bins // 2)), bins)
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


def products_agree_with_dense_algebra(comm, views, size=(2, 9), bins=8):
    """The reference is the one-rank matrix, and its differences. Some rays miss the image, and some pixels the rays."""
    projector._BLOCK_SIZE, before = 1, projector._BLOCK_SIZE
    model = pv.TomographyModel(half_turn(views), EVERYTHING, size=size, binning=2, centre=bins - 3.0)
    problem = blank(model, (views, 2 * bins + 1), weights=1 + np.arange(views))
    (alone, y0), (local, _), rng = bound(problem), bound(problem, comm), np.random.default_rng(0)
    y, x, u = y0 + rng.normal(size=len(y0)), rng.normal(size=size).ravel(), rng.normal(size=bins * views)
    image, group = Grid.in_blocks(local.group, size), local.group
    own_x, own_u = image.own(x.reshape(size)), Grid.in_slabs(group, (views, bins)).own(u.reshape(-1, bins))
    numbers = image.numbers([*map(np.arange, size)]).ravel()

    def dense(y):
        return alone.model.at(y).operator.to_dense()

    def whole(part):
        return np.concatenate(group.allgather(part))

    # An operator stays what it was when later ones have used the memory that they share.
    A = local.model.at(y).operator
    for other in (y, y0, y + (np.arange(len(y)) == 2)):
        local.model.at(other).operator @ own_x.ravel()
        np.testing.assert_allclose(whole(A @ own_x.ravel()), dense(y) @ x, atol=1e-12)
    np.testing.assert_allclose(whole(A.adjoint_times(own_u.ravel()))[numbers], dense(y).T @ u, atol=1e-12)
    for count in (2, 3, 5):
        scales = np.arange(count)[:, None] - 0.5
        images, backs = A @ (scales * own_x.ravel()), A.adjoint_times(scales * own_u.ravel())
        np.testing.assert_allclose([*map(whole, images)], scales * (dense(y) @ x), atol=1e-11)
        np.testing.assert_allclose([whole(each)[numbers] for each in backs], scales * (dense(y).T @ u), atol=1e-11)
    np.testing.assert_allclose(A.to_dense()[:, numbers], dense(y), atol=1e-13)
    assert np.linalg.norm(dense(y), 2) <= A.norm_bound()
    slopes = [(dense(y + step) - dense(y - step)) / 2e-6 for step in 1e-6 * np.eye(len(y))]
    U = whole(local.model.sensitivity(y, own_x.ravel()).toarray())
    np.testing.assert_allclose(U, np.transpose([slope @ x for slope in slopes]), atol=1e-6)
    for derivative, slope in zip(local.model.derivatives(y), slopes, strict=True):
        np.testing.assert_allclose(derivative.operator.to_dense()[:, numbers], slope, atol=1e-6)
    np.testing.assert_allclose(local.gauge, alone.gauge, atol=1e-10)
    group.release()
    projector._BLOCK_SIZE = before


def test_products_and_derivatives():
    products_agree_with_dense_algebra(None, 7)


def test_views_beyond_the_memory_limit_are_built_for_each_product(monkeypatch):
    monkeypatch.setattr(projector, "_MOST_HELD", 38 * 18 * 3)
    products_agree_with_dense_algebra(None, 7)
    local, y0 = bound(blank(pv.TomographyModel(40, size=(40, 40)), (40, 8)))
    local.model.at(y0).operator @ np.ones(1600)
    assert not local.model._store.blocks


@pytest.mark.parametrize("is_compiled", [True, False])
def test_the_sweep_needs_no_matrix(monkeypatch, is_compiled):
    pytest.importorskip("numba")
    monkeypatch.delenv(compiled.SWITCH, raising=False)
    monkeypatch.setattr(projector, "_LEAST_SWEPT", 0)
    monkeypatch.setattr(projector.ViewOperator, "_built", None)
    if not is_compiled:
        monkeypatch.setattr(projector, "compiled", lambda *_: rays)
    products_agree_with_dense_algebra(None, 3, *[(23, 25), 30] * is_compiled)


@pytest.mark.parametrize("switch", ["0", "1"])
def test_a_large_scan_needs_little_memory(monkeypatch, switch):
    monkeypatch.setenv(compiled.SWITCH, switch)
    layout = Grids(*(Grid.in_slabs(Group(), shape) for shape in ((1024, 1024), (720, 1024))))
    assert bytes_a_rank(layout, 1) < (1e9 if compiled.is_on_offer() else 2e9)


def on_blocks(comm):
    """A tiny image; then a rank without a view, and blocks whose shadows are narrower than the detector."""
    for least in (projector._LEAST_SWEPT, 0):
        with mock.patch.object(projector, "_LEAST_SWEPT", least):
            products_agree_with_dense_algebra(comm, 7, (3, 2))
            products_agree_with_dense_algebra(comm, 3, (14, 15), 26)


def test_products_and_derivatives_on_blocks():
    on_ranks(4, on_blocks, timeout=120)


@pytest.mark.parametrize("unit", ["degrees", "radians"])
def test_check_model_passes(unit):
    model = pv.TomographyModel(4, EVERYTHING, size=8, angle_unit=unit)
    check = pv.check_model(blank(model, (4, 12)), [0.1, -0.2, 0.0, 0.3, 0.4, 0.0, -0.3, 0.2, 5.2])
    assert check.ok and len(check.derivative_errors) == 9, check


@pytest.mark.parametrize("angles", [half_turn(20), np.linspace(-20, 20, 9), half_turn(3)])
@pytest.mark.parametrize("lam", [0.0, 1.0, 3.0, 30.0])
def test_the_norm_is_within_a_hundredth_from_below(angles, lam):
    local, y0 = bound(blank(pv.TomographyModel(angles, size=(12, 16)), (len(angles), 15)))
    system = System(local.model.at(y0).operator, local.regularizer, lam)
    assert 0.99 <= largest_singular_value(system) / np.linalg.norm(system.to_dense(), 2) <= 1 + 1e-12
