"""x in a user's own layout: on a DMDA, or in any order. The reference is dense algebra in the natural order."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import parvarpro as pv
from parvarpro.parallel import petsc
from tests.inner.sparse_models import differences
from tests.support import ROOT, on_ranks, parvarpro, results, write_study

SHAPE, LAM = (6, 7), 0.3
N = np.prod(SHAPE)
GAINS, B = np.random.default_rng(0).uniform(0.5, 1.5, (2, 2, N))


def natural_numbers(da):
    """Those of this rank's entries."""
    box = tuple(slice(*ends) for ends in da.getRanges()[::-1])
    return np.arange(np.prod(da.sizes) * da.dof).reshape(*da.sizes[::-1], da.dof)[box].ravel()


def two_readings(own, first, L="identity", **keys):
    """Each entry is read as it is, and with a gain that depends on y. This rank's are numbered from `first` on."""
    pick = sp.csr_array((np.ones(len(own)), first + np.arange(len(own)), np.arange(len(own) + 1)), shape=(len(own), N))

    def sensitivity(y, x):
        return np.append(0 * x, GAINS[1, own] * x)[:, None]

    def matrix(y):
        return sp.vstack([pick, sp.diags(GAINS[0, own] + y[0] * GAINS[1, own]) @ pick], format="csr")

    return pv.Problem(pv.DistributedModel(matrix, sensitivity=sensitivity), B[:, own].ravel(), L, LAM, **keys)


def x_at(y, L):
    gains = GAINS[0] + y[0] * GAINS[1]
    return np.linalg.solve(np.diag(1 + gains**2) + LAM**2 * (L.T @ L).toarray(), B[0] + gains * B[1])


def make(kind, comm):
    """The factory of the studies, too."""
    PETSc = petsc.module()
    if kind == "mesh":
        own = np.array_split(np.random.default_rng(1).permutation(N), comm.size)[::-1][comm.rank]
        return two_readings(
            own, sum(comm.allgather(len(own))[: comm.rank]), x_order=own, x_shape=SHAPE, truth=B[0, own]
        )
    sizes, dof = ((7, 3), 2) if kind == "components" else (SHAPE[::-1], 1)
    da = PETSc.DMDA().create(sizes, dof=dof, proc_sizes=None if kind == "blocks" else (comm.size, 1), comm=comm)
    da.setUniformCoordinates(0.0, 3.0, 1.0, 2.0)
    own, first = natural_numbers(da), da.createGlobalVec().owner_range[0]
    if kind != "unsaid":
        return two_readings(own, first, "identity" if dof > 1 else "gradient", dm=da, truth=B[0, own])
    matrix = da.createMat()
    matrix.shift(2.0)
    return pv.Problem(pv.DistributedModel(lambda y: matrix * (1 + 0 * y[0])), B[0, own])


def solves_in_place(comm):
    for kind, L in (("blocks", differences(*SHAPE)), ("mesh", sp.identity(N)), ("components", sp.identity(N))):
        problem = make(kind, comm)
        result = pv.solve(problem, 0.1, comm=petsc.module().Comm(comm), criterion="residual", bounds=(0, 0.5))
        own = problem.x_order if kind == "mesh" else natural_numbers(problem.dm)
        np.testing.assert_allclose(result.x.ravel(), x_at(result.y, L)[own], atol=1e-6)
        assert result.x.ndim == {"blocks": 2, "mesh": 1, "components": 3}[kind]
    da, own = problem.dm, np.array(pv.local_rows(N, comm))
    for words, problem in (
        ("one entry a point", two_readings(own, own[0], "gradient", x_order=own[::-1])),
        ("each number from 0 to 41 once", two_readings(own, own[0], x_order=own // 2)),
        ("each number from 0 to 41 once", two_readings(own, own[0], x_order=own + 1)),
        ("whole numbers", two_readings(own, own[0], x_order=own / 1)),
        ("not shared out", two_readings(own, own[0], x_order=np.array(pv.local_rows(40, comm)))),
        ("one of the two", two_readings(own, own[0], x_order=own, dm=da)),
        ("must be a PETSc DMDA", two_readings(own, own[0], dm="grid")),
        (
            "first direction last",
            two_readings(natural_numbers(da), da.createGlobalVec().owner_range[0], dm=da, x_shape=N),
        ),
        (
            "Give both one comm",
            two_readings(own, own[0], dm=petsc.module().DMDA().create((7, 6), comm=comm.Split(comm.rank))),
        ),
    ):
        with pytest.raises(pv.InputError, match=words):
            pv.solve(problem, 0.1, comm=comm)


def test_x_stays_in_its_layout():
    on_ranks(4, solves_in_place)


def test_a_study_stores_the_natural_order_and_resumes_on_other_ranks(tmp_path):
    factory = f"import sys\nsys.path.insert(0, {str(ROOT)!r})\nfrom tests.problem.test_layouts import make\n"
    Path(tmp_path / "model.py").write_text(factory)
    for kind, L in (("columns", differences(*SHAPE)), ("mesh", sp.identity(N)), ("unsaid", None)):
        problem = {"factory": "model.py:make", "args": {"kind": kind}}
        solver = {
            "y0": 0.1,
            "schedule": "adaptive",
            "criterion": "residual",
            "bounds": [0, 0.5] if L is not None else [0.1, 0.1],
        }
        study = write_study(tmp_path / f"{kind}.toml", problem=problem, solver=solver, output={"solution": True})
        if L is not None:
            parvarpro("run", study, "--ranks-per-case", 3, "--time-limit", 0, ranks=3, cwd=tmp_path, expect=75)
        parvarpro("run", study, "--ranks-per-case", 2, ranks=2, cwd=tmp_path)
        stored = results(tmp_path / f"{kind}.nc")
        expected = B[0] / 2 if L is None else x_at(stored.y_final.values, L).reshape(SHAPE)
        np.testing.assert_allclose(stored.x, expected, atol=1e-6)
        if L is not None:
            np.testing.assert_array_equal(stored.x_true.values.ravel(), B[0])
    coordinates = xr.load_dataset(tmp_path / "columns.nc").x.coords
    np.testing.assert_allclose(coordinates["column"], np.linspace(0, 3, 7))
    np.testing.assert_allclose(coordinates["row"], np.linspace(1, 2, 6))


def test_one_rank_keeps_its_own_order_and_needs_no_petsc():
    order, A = np.array([2, 0, 1]), np.diag([1.0, 2.0, 4.0])
    result = pv.solve(pv.Problem(pv.MatrixModel(lambda y: A), np.ones(3), x_order=order), [])
    np.testing.assert_allclose(result.x, [1, 0.5, 0.25])
    with pytest.raises(pv.InputError, match="knows the axes"):
        pv.Problem(pv.BlurModel(), np.ones(3), x_order=order)
