"""A blur on blocks takes the iterations of one rank, and sends only halos."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import parvarpro as pv
from tests.inner.sparse_models import differences
from tests.support import on_ranks, parvarpro, results, without_uncertainty, write_study


@without_uncertainty()
def solves_as_one_rank_does(comm):
    from tests.traffic import PICKLING, a_step, an_iteration, blurred_problem, one_solve

    warnings.simplefilter("ignore")
    # The weights of the second reach beyond any overlap, and those of the third do not.
    for regularizer, smoothing in (("gradient", None), ("oracle-tv", 1e-6), ("oracle-tv", 1e-2)):
        problem, y = blurred_problem((160, 170), regularizer, smoothing)
        alone, shared = (one_solve(problem, y, each) for each in (None, comm))
        assert shared.history.inner_iterations[0] <= 1.3 * alone.history.inner_iterations[0]
        np.testing.assert_allclose(shared.x, alone.x, atol=1e-4)
        np.testing.assert_allclose(shared.fitted, alone.fitted, atol=1e-5)
        assert not an_iteration(problem, y, comm)["Alltoallv"]
        assert not set(a_step(problem, y - 0.2, comm)) & {*PICKLING, "Alltoallv"}


def test_iterations_and_traffic_on_four_ranks():
    on_ranks(4, solves_as_one_rank_does)


@without_uncertainty()
def users_parts_see_rows(comm):
    warnings.simplefilter("ignore")
    rng, seen = np.random.default_rng(0), []
    b, upper = rng.random((2, 14, 15, 2))
    scales, model = 1 + rng.random(14 * 15), pv.BlurModel(boundary="periodic")
    for L, keys in (("gradient", {"x_bounds": (None, upper)}), (sp.diags(scales), {}), ("laplacian", {})):
        problem = pv.Problem(model, b, L, 0.3, **keys)
        alone = pv.solve(problem, 1.0, bounds=(1, 1))
        shared = pv.solve(problem, 1.0, bounds=(1, 1), comm=comm, callback=lambda each: bool(seen.append(each.x.shape)))
        np.testing.assert_allclose(shared.x, alone.x, atol=1e-5)
    assert set(seen) == {(len(pv.local_rows(14, comm)), 15, 2)}
    roughness = differences(14, 15).toarray()
    inverse = np.linalg.inv(np.diag(scales**2) + 0.09 * roughness.T @ roughness)
    # The blur is too narrow to show, so this is the exact inverse.
    problem = pv.Problem(pv.BlurModel(), b[..., 0], "gradient", 0.3, weights=scales.reshape(14, 15))
    keys = {"bounds": (0.05, 0.05), "schedule": "fixed", "preconditioner": lambda y, lam: inverse}
    result = pv.solve(problem, 0.05, comm=comm, **keys)
    assert result.history.inner_iterations[0] == 1


def test_a_users_parts_see_rows_and_not_blocks():
    on_ranks(4, users_parts_see_rows)


@pytest.mark.parametrize("problem", [{"noise": "poisson", "boundary": "unknown", "margin": 3}, {"oversampling": 2}])
def test_a_study_stopped_on_four_ranks_ends_on_three_as_on_one(tmp_path, problem):
    problem = {"truth": "phantom", "size": [40, 38], "true_y": 1.5, "noise_level": 0.02, "lam": 0.1, **problem}
    solver = {"y0": 1.5, "bounds": [1.5, 1.5], "schedule": "adaptive", "eps0": 0.1}
    study = write_study(tmp_path / "s.toml", problem=problem, solver=solver, output={"solution": True})
    parvarpro("run", study, "--ranks-per-case", 4, "--time-limit", 0, ranks=4, cwd=tmp_path, expect=75)
    assert any(tmp_path.glob("s.nc.work/checkpoint-*"))
    parvarpro("run", study, "--ranks-per-case", 3, ranks=3, cwd=tmp_path)
    alone, shared = pv.run_study(study, tmp_path / "alone.nc", quiet=True), results(tmp_path / "s.nc")
    for name in ("x", "b", "x_true"):
        np.testing.assert_allclose(shared[name], alone[name], atol=1e-4 if name == "x" else 1e-12)
