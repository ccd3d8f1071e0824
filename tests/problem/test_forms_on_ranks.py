"""Complex, batched and joint problems on several ranks, and in studies."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import parvarpro as pv
from parvarpro.inference.driver import Solve
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from parvarpro.study.store import checkpoint
from tests.all_unknowns import WAYS, Dataset, Reference, batch, decays, noise, spectrum, three_datasets
from tests.support import on_ranks, results, without_bias, write_study

FACTORY = """
import parvarpro as pv
from tests.problem.test_forms_on_ranks import kinds

def make(kind):
    problems = [each.problem(truth=each.x) for each in kinds()[kind]]
    return pv.JointProblem(problems) if kind == "joint" else problems[0]
"""


def kinds():
    return {
        "complex": [spectrum(weights=np.linspace(0, 2, 41), L=np.diff(np.eye(3), axis=0), lam=0.3)],
        "columns": [spectrum(x=1 + noise(1, (3, 2), True))],
        "real": [spectrum(x=np.array([1.0, -2, 0.5]))],
        "batch": [batch(24, lam=0.01)],
        "joint": [*three_datasets(), batch(4)],
    }


def study(folder, y0, kinds):
    (folder / "model.py").write_text(FACTORY)
    output = {"solution": True, "uncertainty": True}
    tables = {"problem": {"factory": "model.py:make"}, "solver": {"y0": y0}, "sweep": {"args": {"kind": kinds}}}
    return write_study(folder / "study.toml", **tables, output=output)


def distributed(dataset, comm):
    """Its problem, from this rank's rows alone."""
    rows, penalties = pv.local_rows(len(dataset.b), comm), pv.local_rows(2, comm)

    def matrix(y):
        own = dataset.matrix(y)[..., rows, :]
        return own if own.ndim == 3 else sp.csr_array(own)

    weights, L = (
        None if each is None else each[own] for each, own in [(dataset.weights, rows), (dataset.L, penalties)]
    )
    return pv.Problem(
        pv.DistributedModel(matrix, names=dataset.names), dataset.b[rows], L, dataset.lam, weights=weights
    )


def loop_of(problem, y0, group):
    settings = SolverSettings.checked({"y0": y0}, "solve")
    return Solve(bind(problem, group, settings), settings, "numpy")


@without_bias()
def solve_on_ranks(comm, folder):
    cases = kinds()
    for kind, way in zip(["columns", "batch", "joint"], [WAYS[1], WAYS[0], WAYS[2]], strict=True):
        reference, problems = Reference(*cases[kind]), [each.problem() for each in cases[kind]]
        problem = pv.JointProblem(problems) if kind == "joint" else problems[0]
        result = pv.solve(problem, reference.y0, comm=comm, **way)
        reference.check(result, deviations=False)
        np.testing.assert_allclose(result.y_cov, reference.y_cov, rtol=1e-3, atol=1e-6 * reference.y_cov.max())

    pair = [*cases["complex"], *cases["batch"]]
    reference = Reference(*pair)
    result = pv.solve(pv.JointProblem([distributed(each, comm) for each in pair]), reference.y0, comm=comm)
    for own, whole, residuals, dataset in zip(result.x, reference.x, result.residuals, pair, strict=True):
        np.testing.assert_allclose(own, whole[pv.local_rows(3, comm)], atol=1e-5)
        assert len(residuals) == len(pv.local_rows(len(dataset.b), comm)) and np.abs(residuals).max() < 0.5

    def inverse(y, lam):
        matrices = [each.matrix(y) for each in plain]
        return sp.block_diag([np.linalg.inv(A.T @ A) for A in matrices])

    plain = [Dataset(decays(count), ["slow", "fast"], [0.7, 4], np.ones(2), count) for count in (9, 14)]
    settings = {"schedule": "tight", "preconditioner": inverse, "xtol": 0, "gtol": 0, "max_iterations": 0}
    result = pv.solve(pv.JointProblem([each.problem() for each in plain]), [0.7, 4], comm=comm, **settings)
    assert result.history.inner_iterations[0] <= 2

    # A checkpoint of several ranks gives one rank its own x.
    path, y0, group = Path(folder, "checkpoint"), [0.7, 4, 6, 4, 9], Group(comm)
    shared, alone = loop_of(problem, y0, group), loop_of(problem, y0, Group())
    for loop in (shared, alone):
        loop.run(watch=lambda state: True)
    checkpoint.save(path, shared.state, group, shared.problem.layout.pieces, 0)
    for loop in (shared, alone):
        x, local = loop.state.point.x, loop.problem
        np.testing.assert_allclose(checkpoint.load(path, local.group, local.layout.pieces, 0).point.x, x, rtol=1e-9)
    group.release()
    pv.run_study(Path(folder, "study.toml"), Path(folder, "ranks.nc"), ranks_per_case=comm.size, comm=comm, quiet=True)


def as_complex(x):
    return (x.sel(part="real") + 1j * x.sel(part="imag")).values


@pytest.mark.slow
def test_two_ranks_give_scipys_fit(tmp_path):
    study(tmp_path, [0.8, 4.2, 6.2, 4.1, 9.1], ["joint"])
    on_ranks(2, solve_on_ranks, str(tmp_path))
    reference, stored = Reference(*kinds()["joint"]), xr.load_dataset(tmp_path / "ranks.nc").isel(arg_kind=0)
    np.testing.assert_allclose(stored.y_final, reference.y, rtol=1e-6)
    assert stored.x.dims == ("index", "channel", "part", "dataset")
    for number, right in enumerate(reference.x):
        x = stored.x.sel(dataset=number).dropna("index", how="all").dropna("channel", how="all")
        found = as_complex(x) if np.iscomplexobj(right) else x.sel(part="real").values
        np.testing.assert_allclose(found.reshape(right.shape), right, atol=1e-5)


@pytest.mark.slow
def test_a_study_of_real_and_complex_x_grows_and_is_reported(tmp_path, no_bias):
    pv.run_study(study(tmp_path, [0.7, 4.1, 9.1], ["complex", "real"]), tmp_path / "study.nc", quiet=True)
    first = results(tmp_path / "study.nc")
    pv.run_study(study(tmp_path, [0.7, 4.1, 9.1], ["complex", "real", "columns"]), tmp_path / "study.nc", quiet=True)
    grown = xr.load_dataset(tmp_path / "study.nc")
    np.testing.assert_array_equal(grown.x.isel(arg_kind=[0, 1], channel=0), first.x)
    for kind in ("complex", "real", "columns"):
        (dataset,), case = kinds()[kind], grown.sel(arg_kind=kind).dropna("channel", how="all", subset=["x"])
        reference = Reference(dataset)
        np.testing.assert_allclose(case.y_std, np.sqrt(np.diag(reference.y_cov)), rtol=1e-4)
        for name, right in (("x", reference.x[0]), ("x_true", dataset.x)):
            np.testing.assert_allclose(as_complex(case[name].fillna(0)).reshape(right.shape), right, atol=1e-5)
