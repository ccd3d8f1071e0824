"""Operators and layouts against dense algebra, on up to nine ranks, some of which hold nothing."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import parvarpro as pv
from parvarpro.linalg.blocks import Batch, repeated, side_by_side
from parvarpro.linalg.composite import reweighted
from parvarpro.linalg.layout import Layout
from parvarpro.linalg.matrices import as_operator
from parvarpro.linalg.stack import System
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group, split_evenly
from tests import dense
from tests.linalg.grids import whole
from tests.linalg.test_regularizers import every_regularizer
from tests.support import on_ranks


def share(group, length):
    return np.arange(*split_evenly(length, group.size)[group.rank : group.rank + 2])


def places(group, lengths):
    """Where this rank's entries lie in the stacked vectors of blocks with those lengths."""
    return np.concatenate(
        [start + share(group, n) for start, n in zip(np.cumsum([0, *lengths]), lengths, strict=False)]
    )


def check(operator, matrix, heights, widths):
    group, rng = operator.group, np.random.default_rng(0)
    rows, columns = places(group, heights), places(group, widths)
    x, u = rng.standard_normal((5, matrix.shape[1])), rng.standard_normal((5, len(matrix)))
    for chosen in (0, slice(None)):
        own_x, own_u = (np.ascontiguousarray(v[chosen][..., k]) for v, k in ((x, columns), (u, rows)))
        np.testing.assert_allclose(operator @ own_x, (x @ matrix.T)[chosen][..., rows], atol=1e-12)
        np.testing.assert_allclose(operator.adjoint_times(own_u), (u @ matrix)[chosen][..., columns], atol=1e-12)
    np.testing.assert_allclose(operator.sparse().toarray(), matrix[rows][:, whole(group, columns)], atol=1e-14)
    assert operator.norm_bound() >= np.linalg.norm(matrix, 2) * (1 - 1e-12)


def every_operator(comm):
    group, rng = Group(comm), np.random.default_rng(1)
    A, B, L, batch = (rng.standard_normal(shape) for shape in [(11, 7), (4, 13), (6, 7), (3, 10, 5)])
    B *= rng.random(B.shape) < 0.4
    first, second, penalty = (as_operator(each, group, "A", whole=True) for each in (A, sp.csr_array(B), L))
    check(first, A, [11], [7])
    check(second, B, [4], [13])
    check(repeated(first, 3), scipy.linalg.block_diag(A, A, A), [11] * 3, [7] * 3)
    check(side_by_side([repeated(first, 2), second]), scipy.linalg.block_diag(A, A, B), [11, 11, 4], [7, 7, 13])
    check(Batch(group, batch[:, share(group, 10)]), scipy.linalg.block_diag(*batch), [10] * 3, [5] * 3)
    weights = rng.random(11)
    check(reweighted(first, weights[share(group, 11)]), weights[:, None] * A, [11], [7])
    stacked = np.vstack([scipy.linalg.block_diag(A, A), 0.3 * scipy.linalg.block_diag(L, L)])
    check(System(repeated(first, 2), penalty, 0.3, 2), stacked, [11, 11, 6, 6], [7, 7])


def every_layout(comm):
    group, rng = Group(comm), np.random.default_rng(2)
    x = rng.standard_normal((4, 5, 3))
    for offsets in (split_evenly(20, group.size), 5 * split_evenly(4, group.size)):
        layout = Layout(group, {"north": 4, "east": 5, "channel": 3}, offsets)
        own = layout.own(x)
        np.testing.assert_array_equal(own, x.reshape(20, 3)[layout.points].T.ravel())
        np.testing.assert_array_equal(layout.gathered(layout.shaped(own)), x)
        np.testing.assert_array_equal(whole(group, layout.raveled(own)), x.ravel())
        assert layout.columns == len(own) and layout.own(x.T) is None


def test_on_one_rank():
    every_operator(None)
    every_layout(None)


def petsc_matrix_in_its_own_layout(comm):
    """The last rank has most columns, and the first most rows. No entry may be read."""
    PETSc, rng = petsc.module(), np.random.default_rng(3)
    A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    starts = np.append(0, 30 - np.arange(comm.size)[::-1])
    rows, columns = slice(*starts[comm.rank : comm.rank + 2]), 12 if comm.rank == comm.size - 1 else 0
    values = sp.csr_array(A[rows])
    arrays = values.indptr.astype(PETSc.IntType), values.indices.astype(PETSc.IntType), values.data
    matrix = PETSc.Mat().createAIJ(((values.shape[0], 30), (columns, 12)), csr=arrays, comm=comm)
    problem = pv.Problem(pv.DistributedModel(lambda y: matrix), b[rows], "identity", 0.3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("parvarpro.linalg.matrices.PetscMatrix.sparse", None)
        patch.setattr("parvarpro.solving._prepare_uncertainty", lambda *_: None)
        x = pv.solve(problem, [], comm=comm, schedule="tight", preconditioner="none").x
    np.testing.assert_allclose(x, dense.tikhonov(A, b, np.eye(12), 0.3)[:columns], atol=1e-9)


def _everything(comm):
    for part in (every_operator, every_layout, every_regularizer, petsc_matrix_in_its_own_layout):
        part(comm)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 9])
def test_on_ranks(ranks):
    on_ranks(ranks, _everything)


def test_the_jacobians_solves_use_an_operators_block_product(backend):
    rng, widths = np.random.default_rng(4), []
    base, slopes, x = rng.standard_normal((60, 20)), 0.1 * rng.standard_normal((4, 60, 20)), rng.standard_normal(20)

    def operator(y, has_blocks):
        A = base + np.tensordot(y, slopes, 1)
        blocks = {"matmat": lambda X: (widths.append(X.shape[1]), A @ X)[1], "rmatmat": A.T.dot}
        return LinearOperator(A.shape, A.dot, A.T.dot, dtype=float, **(blocks if has_blocks else {}))

    def solved(has_blocks):
        model = pv.MatrixModel(lambda y: operator(y, has_blocks), lambda y: list(slopes))
        b = (base + slopes.sum(axis=0)) @ x + 1e-3 * np.cos(np.arange(60))
        return pv.solve(pv.Problem(model, b), np.zeros(4), schedule="tight", backend=backend)

    single, blocked = solved(False), solved(True)
    np.testing.assert_allclose(blocked.y, single.y, rtol=1e-8)
    assert widths.count(4) > blocked.history.jacobian_iterations.sum() / 8
