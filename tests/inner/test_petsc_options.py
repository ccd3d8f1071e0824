"""Each -pc_type works on MᵀM or is refused with cause and remedy, and so is an M beyond PETSc's integers."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import parvarpro as pv
from parvarpro.inner.backends import make_backend, petsc_options
from parvarpro.inner.iterative import IterativeSolver
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from tests import dense
from tests.inner.sparse_models import LAM, Survey, differences, iterations, one_solve
from tests.support import PAPER_PROBLEM, on_ranks, parvarpro, without_uncertainty, write_study

SURVEY = Survey(differences(18, 17), samples=12)
X = dense.tikhonov(SURVEY.matrix([0.3]).toarray(), SURVEY.b, SURVEY.penalty.toarray(), LAM)
#: The most iterations that each type may take, as a share of those without any.
SHARES = {
    **dict.fromkeys(["cholesky", "lu", "redundant"], 0.05),
    **dict.fromkeys(["gamg", "hypre"], 0.2),
    **dict.fromkeys(["bjacobi", "asm", "icc", "ilu", "sor"], 0.5),
    **dict.fromkeys(["jacobi", "pbjacobi"], 0.9),
}


def options(**given):
    return petsc_options.lent("", given)


def counts(result):
    return np.array([iterations(result), result.history.jacobian_iterations[0]])


def why_refused(kind, ranks):
    has = petsc.module().Sys.hasExternalPackage
    if kind == "hypre" and not has("hypre"):
        return "built with hypre.*Use gamg"
    if ranks > 1 and (kind in ("icc", "ilu") or (kind in ("cholesky", "lu") and not has("mumps"))):
        return f"across {ranks} ranks.*Use bjacobi"
    return None


@without_uncertainty()
def every_type(comm):
    plain = one_solve(SURVEY.problem(), preconditioner="none", comm=comm)
    for prefix in petsc_options.PREFIXES:
        for kind, share in SHARES.items():
            with options(**{"pc_type": "redundant", f"{prefix}pc_type": kind}):
                if reason := why_refused(kind, comm.size):
                    with pytest.raises(pv.InputError, match=f"-{prefix}pc_type {kind} in PETSc's options.*{reason}"):
                        one_solve(SURVEY.problem(), comm=comm)
                    continue
                result = one_solve(SURVEY.problem(), comm=comm)
            np.testing.assert_allclose(result.x, X, atol=1e-6)
            np.testing.assert_allclose(result.history.gradient_norm, plain.history.gradient_norm, rtol=1e-5)
            shares = counts(result) / counts(plain)
            assert shares[1] <= share, (prefix, kind, shares)
            assert shares[0] <= (SHARES["redundant"] if prefix else share), (prefix, kind, shares)
            assert (counts(result)[1] > 3) == (share > SHARES["redundant"]), (prefix, kind, shares)
            assert not result.warnings
    with options(pc_type="gamg", jacobian_pc_type="none"):
        assert counts(one_solve(SURVEY.problem(), comm=comm))[1] == pytest.approx(counts(plain)[1], rel=0.05)
    every_refusal(comm)


def every_refusal(comm):
    image = np.random.default_rng(0).random((12, 9))
    free, assembled = (pv.Problem(pv.BlurModel(operator=f), image, "gradient", LAM) for f in ("matrix-free", "sparse"))
    for name in ("pc_type", "jacobian_pc_type"):
        for kind in ("ilu", "gamg", "jacobi"):
            with options(**{name: kind}), pytest.raises(pv.InputError, match=r'the entries.*operator = "sparse"'):
                one_solve(free, 1.0, comm=comm)
        for kind in ("gamgg", "fieldsplit", "python"):
            with options(**{name: kind}), pytest.raises(pv.InputError, match=f"{kind} in PETSc.*Use one of gamg"):
                one_solve(SURVEY.problem(), comm=comm)
    expected = one_solve(free, 1.0, comm=comm).x
    for problem, kind in ((free, "none"), (assembled, "gamg"), (assembled, "bjacobi")):
        with options(pc_type=kind):
            np.testing.assert_allclose(one_solve(problem, 1.0, comm=comm).x, expected, atol=1e-6)
    refusals = [
        ({"ksp_type": "preonly", "pc_type": "redundant"}, "cannot solve a least-squares problem"),
        ({"jacobian_ksp_type": "preonly"}, "would leave the Jacobian inexact"),
        ({"pc_type": "sor", "pc_sor_local_forward": True}, "is not symmetric"),
        ({"pc_type": "bjacobi", "sub_pc_type": "nonesuch"}, "could not set up -pc_type bjacobi"),
    ]
    for given, reason in refusals:
        with options(**given), pytest.raises(pv.InputError, match=reason):
            one_solve(SURVEY.problem(), comm=comm)
    assert not petsc.module().Options().getAll().keys() - {"no_signal_handler"}


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_type_works_or_is_refused(ranks):
    on_ranks(ranks, every_type, timeout=280)


def test_a_users_linear_operator_has_no_entries():
    model = pv.MatrixModel(lambda y: aslinearoperator(SURVEY.matrix(y)))
    with options(pc_type="ilu"), pytest.raises(pv.InputError, match=r"in place of linear operators.*remove that"):
        one_solve(pv.Problem(model, SURVEY.b, SURVEY.penalty, LAM))


def test_a_preconditioner_that_ends_the_jacobians_solve_is_told():
    group, signs = Group(), np.resize([1.0, -1.0], len(X))
    backend = make_backend("petsc", group)
    A = Matrix(group, SURVEY.penalty)
    backend.load(System(A, None, 0.0), lambda v: signs * v)
    assert backend.normal_cg(A.adjoint_times(A @ X)[None], np.array([1e-8]), 10_000).exhausted
    group.release()


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"schedule": "tight", "preconditioner": "jacobi"}, "takes the place of the given preconditioner"),
        ({}, "has no effect on a direct solve"),
        ({"schedule": "tight", "backend": "numpy"}, "has no effect on the numpy backend"),
    ],
)
def test_an_option_that_overrides_or_is_idle_is_told(monkeypatch, keys, told):
    petsc.module()
    monkeypatch.setenv("PETSC_OPTIONS", "-pc_type gamg")
    with options(pc_type="gamg"), pytest.warns(pv.SettingWarning, match=f"-pc_type gamg in PETSC_OPTIONS {told}"):
        assert pv.solve(SURVEY.problem(), 0.3, **keys).success


def test_a_study_tells_it_before_it_runs(tmp_path):
    study = write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM, solver={"preconditioner": "none"})
    done = parvarpro("run", study, "--dry-run", cwd=tmp_path, env={"PETSC_OPTIONS": "-pc_type gamg"})
    assert "takes the place of the given preconditioner" in done.stdout + done.stderr


def narrow_indices():
    if petsc.index_range().bits > 32:
        pytest.skip("this PETSc has 64-bit indices")


@pytest.mark.parametrize(
    ("rows", "entries", "told"), [(2**31, None, "2,147,483,648 rows"), (10**9, 2**31, "too many entries")]
)
def test_32_bit_indices_are_refused_before_any_product(rows, entries, told):
    narrow_indices()
    huge = mock.Mock(Operator, group=Group(), rows=rows, columns=10**8, assembled=bool(entries), has_entries=True)
    huge.entry_count.return_value = entries
    solver = IterativeSolver(make_backend("petsc", huge.group))
    tracemalloc.start()
    with pytest.raises(pv.InputError, match=f"{told}.*--with-64-bit-indices"):
        solver.load(System(huge, None, 0.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert {call[0] for call in huge.method_calls} <= {"entry_count"}


def test_a_study_beyond_32_bit_indices_is_refused_before_it_starts(tmp_path):
    narrow_indices()
    problem = {"truth": "phantom", "size": 27_000, "true_y": 3.0, "regularizer": "gradient", "lam": LAM}
    study = write_study(tmp_path / "s.toml", problem=problem)
    done = parvarpro("run", study, "--ranks-per-case", 2, ranks=2, cwd=tmp_path, expect=None)
    assert done.returncode
    assert "--with-64-bit-indices" in done.stderr


def test_a_message_names_the_file_that_holds_the_option(tmp_path):
    (tmp_path / ".petscrc").write_text("-ksp_type gmres\n")
    problem = {"truth": "pieces", "size": 32, "true_y": 2.0, "lam": 0.1}
    study = write_study(tmp_path / "s.toml", problem=problem, solver={"schedule": "halving"})
    told = parvarpro("run", study, "--backend", "petsc", cwd=tmp_path, expect=1).stderr
    assert f"-ksp_type gmres in {tmp_path / '.petscrc'}" in told and "PETSC_OPTIONS" not in told
