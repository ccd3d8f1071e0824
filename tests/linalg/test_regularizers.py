"""Differences and transforms on one to three axes, against SciPy, their adjoints and their sparse forms."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from parvarpro.linalg.blocks import repeated
from parvarpro.linalg.differences import Gradient, Laplacian
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.regularizers import PowerLaw, TotalVariation
from parvarpro.linalg.transform import Transform
from parvarpro.model_check import adjoint_error
from parvarpro.parallel.group import Group
from tests.linalg.grids import assembled, own, uneven_grid, whole

LONGEST = {1: 40, 2: 31, 3: 9}


def check_regularizers(group, periodic, shape, seed):
    rng = np.random.default_rng(seed)
    grid, scene = uneven_grid(group, shape, rng, periodic), rng.standard_normal(shape)
    x, gradient = own(grid, scene), Gradient(grid)
    axes = range(len(shape))
    differences = np.concatenate(
        [np.roll(scene, -1, axis) - scene if periodic else np.diff(scene, axis=axis) for axis in axes], axis=None
    )
    weighted = TotalVariation.around(gradient, x, 0.1)
    laplacian = -scipy.ndimage.laplace(scene, mode="wrap" if periodic else "reflect").ravel()
    np.testing.assert_allclose(np.sort(whole(group, gradient @ x)), np.sort(differences), atol=1e-13)
    assert group.norm(weighted @ x) ** 2 == pytest.approx(np.sum(differences**2 / np.hypot(differences, 0.1)))
    np.testing.assert_allclose(assembled(grid, Laplacian(grid) @ x), laplacian, atol=1e-12)
    shifted = laplacian + 0.25 * (scene - scene.mean()).ravel()
    np.testing.assert_allclose(assembled(grid, PowerLaw(grid, (4.0, 0.5, 0.0)) @ x), shifted, atol=1e-12)
    for operator in (gradient, weighted, Laplacian(grid), repeated(weighted, 2)):
        assert adjoint_error(operator) < 1e-12
        vector = np.resize(x, operator.columns) + np.arange(operator.columns)
        np.testing.assert_allclose(operator.sparse() @ whole(group, vector), operator @ vector, atol=1e-10)
    alone = Gradient(Grid.in_slabs(Group(), shape, periodic))
    assert group.dot(gradient.probe(1), gradient @ x) == pytest.approx(alone.probe(1) @ differences)
    np.testing.assert_array_equal(whole(group, grid.to_range(x)), scene.ravel())
    transform = Transform(grid)
    assert transform.total(np.abs(transform.forward(x)) ** 2) == pytest.approx(np.sum(scene**2))
    # The symbols are the eigenvalues of LᵀL in the transform's basis.
    for operator in (gradient, Laplacian(grid)):
        filtered = transform.filter(x, operator.symbol(*transform.frequencies))
        matrix = sp.vstack(group.allgather(operator.sparse()))
        np.testing.assert_allclose(whole(group, filtered), matrix.T @ (matrix @ whole(group, x)), atol=1e-10)
        assert operator.symbol(*transform.frequencies).max(initial=0) <= operator.norm_bound() ** 2 * (1 + 1e-12)
    group.release()


@pytest.mark.parametrize("axes", LONGEST)
@given(periodic=st.booleans(), data=st.data(), seed=st.integers(0, 2**32))
def test_regularizers(axes, periodic, data, seed):
    check_regularizers(Group(), periodic, data.draw(st.tuples(*[st.integers(2, LONGEST[axes])] * axes)), seed)


def every_regularizer(comm):
    rng = np.random.default_rng(comm.size)
    for axes, longest in LONGEST.items():
        for periodic in (False, True) * 3:
            check_regularizers(
                Group(comm), periodic, tuple(rng.integers(2, longest, axes).tolist()), rng.integers(2**32)
            )
