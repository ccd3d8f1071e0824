"""Studies on several ranks, and the pitfalls of MPI."""

import json
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import parvarpro as pv
from parvarpro.parallel import launch, petsc
from tests import support
from tests.support import (
    PAPER_DATA,
    PAPER_PROBLEM,
    PAPER_SOLVER,
    ROOT,
    in_process,
    on_ranks,
    parvarpro,
    results,
    write_study,
)

SCHEDULES = ["exact", "fixed", "harmonic", "halving", "tight"]


def run(study, ranks, *options, name="out", **more):
    output = study.with_name(f"{name}-{ranks}-{len(options)}.nc")
    if ranks == 1 and not more:
        in_process("run", study, "-o", output, *options)
    else:
        parvarpro("run", study, "-o", output, *options, ranks=ranks, **more)
    return results(output)


@pytest.mark.slow
def test_the_dataset_is_identical_on_any_number_of_ranks(tmp_path, backend):
    study = write_study(
        tmp_path / "s.toml",
        problem=PAPER_PROBLEM,
        solver={**PAPER_SOLVER, "max_iterations": 3},
        sweep={"y0": [2.0, 4.0], "seed": [0, 1], "schedule": SCHEDULES},
        output={"solution": True, "diagnostics": True},
    )
    alone, shared = (run(study, ranks, "--backend", backend) for ranks in (1, 3 if backend == "petsc" else 2))
    xr.testing.assert_identical(shared, alone)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_a_shared_case_agrees_with_the_reference(tmp_path, ranks):
    files = {"data": PAPER_DATA / "data.txt", "truth": PAPER_DATA / "truth.txt"}
    study = write_study(
        tmp_path / "s.toml",
        problem={**PAPER_PROBLEM, **files},
        solver={**PAPER_SOLVER, "max_iterations": 2, "y0": 2.0},
        sweep={"schedule": ["exact", "tight"]},
        output={"solution": True, "diagnostics": True, "uncertainty": True},
    )
    alone, shared = run(study, 1), run(study, ranks, "--ranks-per-case", ranks)
    expected = json.loads((PAPER_DATA / "expected.json").read_text())["y0=2.0"]
    np.testing.assert_allclose(shared.y.sel(schedule="tight").squeeze(), expected["y"][:3], atol=1e-8)
    for name in ("y", "x", "objective", "rre", "gradient_norm", "condition", "y_std"):
        np.testing.assert_allclose(shared[name], alone[name], rtol=1e-6 if name == "y_std" else 0, atol=1e-7)


@pytest.mark.slow
def test_images_and_their_noise_are_the_same_on_any_number_of_ranks(tmp_path):
    np.save(tmp_path / "colour.npy", np.random.default_rng(0).random((150, 131, 2)))
    study = write_study(
        tmp_path / "s.toml",
        problem={"size": [150, 131], "true_y": 1.0, "noise_level": 0.1, "lam": 0.3, "margin": 2, "seed": 5},
        solver={"schedule": "tight", "max_iterations": 0, "xtol": 0, "gtol": 0, "y0": 1.0},
        sweep={
            "zip": {
                "noise": ["gaussian", "laplace", "poisson", "poisson"],
                "truth": ["colour.npy", "phantom", "phantom", "colour.npy"],
                "boundary": ["unknown", "periodic", "zero", "reflect"],
                "oversampling": [1, 2, 1, 2],
            }
        },
        output={"solution": True},
    )
    alone, shared = run(study, 1), run(study, 3, "--ranks-per-case", 3)
    for name in ("b", "x_true", "x"):
        np.testing.assert_allclose(shared[name], alone[name], atol=1e-8)


@pytest.mark.parametrize(("ranks", "per_case", "cases"), [(3, 1, 1), (4, 2, 3), (4, 2, 1)])
def test_idle_ranks_do_not_hang_petsc(tmp_path, ranks, per_case, cases):
    solver = {"schedule": "halving", "max_iterations": 2, "xtol": 0, "gtol": 0}
    study = write_study(
        tmp_path / "s.toml", problem=PAPER_PROBLEM, solver=solver, sweep={"seed": {"range": [0, cases]}}
    )
    assert (run(study, ranks, "--ranks-per-case", per_case, "--backend", "petsc").status == "completed").all()


@pytest.mark.parametrize("where", ["factory", "matrix"])
def test_an_error_on_one_rank_fails_that_case_only(own_study, where):
    study = own_study("lopsided", {"where": where}, seed=[0, 1, 2])
    done = parvarpro("run", study, "--ranks-per-case", 2, ranks=2, expect=1)
    dataset = xr.load_dataset("study.nc")
    assert dataset.status.values.tolist() == ["converged", "failed", "converged"]
    assert "fail_if" in dataset.traceback.sel(seed=1).item()
    assert (done.stdout + done.stderr).count("only here") == 1


def test_a_rank_that_leaves_the_others_in_a_collective_ends_the_job(own_study):
    study = own_study("lopsided", {"where": "before a collective"}, seed=[0, 1, 2])
    ended = parvarpro("run", study, "--ranks-per-case", 2, ranks=2, expect=None)
    assert ended.returncode != 0
    assert ended.stderr.count("only here") == 1
    parvarpro("run", study, "--ranks-per-case", 2, ranks=2, expect=1)
    assert results("study.nc").status.values.tolist() == ["converged", "failed", "converged"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "data=absent.txt"], "absent.txt"),
        (["--set", "shedule=exact"], 'Did you mean "schedule"'),
        (["--ranks-per-case", "2"], "divide the number of ranks"),
        (["--ranks-per-case", "3", "--backend", "numpy"], "solves a case on one rank"),
        (["--no-such-flag"], "--no-such-flag"),
    ],
)
def test_bad_input_gets_one_message_however_many_ranks(tmp_path, options, words):
    study = write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM)
    refused = parvarpro("run", study, *options, ranks=3 if "--ranks-per-case" in options else 2, expect=2, cwd=tmp_path)
    assert refused.stderr.count("parvarpro:") == 1
    assert words in refused.stderr
    assert "Traceback" not in refused.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


def test_a_foreign_launcher_is_refused_before_any_write(tmp_path):
    study = write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM)
    # The variables by which a launcher of the other MPI family announces two ranks.
    is_open_mpi = "hydra" not in support.finish(support.start(support.MPIEXEC, "--version")).stdout.lower()
    foreign = {"PMI_SIZE": "2"} if is_open_mpi else {"OMPI_COMM_WORLD_SIZE": "2"}
    assert "srun --mpi=pmi2" in parvarpro("run", study, env=foreign, cwd=tmp_path, expect=2).stderr
    assert "MISMATCH" in parvarpro("doctor", env=foreign, expect=1).stdout
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]
    parvarpro("run", study, env={"SLURM_NTASKS": "8"}, cwd=tmp_path)


@pytest.mark.parametrize(("chosen", "expected"), [("", "threads-1"), ("2", "threads-2")])
def test_one_blas_thread_unless_the_user_says_otherwise(own_study, tmp_path, chosen, expected):
    parvarpro(
        "run",
        own_study("threads"),
        ranks=2,
        env=dict.fromkeys(launch.THREAD_VARIABLES, "") | {"OMP_NUM_THREADS": chosen},
    )
    assert [path.name for path in tmp_path.glob("threads-*")] == [expected]


@pytest.mark.parametrize("as_separate_nodes", [False, True])
def test_the_others_get_work_while_the_first_rank_is_busy(own_study, started, as_separate_nodes):
    parvarpro(
        "run",
        own_study("hog", seed={"range": [0, 12]}),
        ranks=3,
        env={"MPIR_CVAR_NOLOCAL": str(int(as_separate_nodes))},
    )
    assert sorted(int(seed) for seed, _, _ in started()) == list(range(12))


def test_petsc_options_reach_the_solver(tmp_path):
    solver = {**PAPER_SOLVER, "max_iterations": 0, "schedule": "fixed", "eps0": 1e-6}
    study = write_study(tmp_path / "s.toml", problem=PAPER_PROBLEM, solver=solver)
    view = parvarpro(
        "run", study, "--ranks-per-case", 2, ranks=2, cwd=tmp_path, env={"PETSC_OPTIONS": "-ksp_view"}
    ).stdout
    assert "type: lsqr" in view
    assert "type: mpiaij" in view
    jacobi = run(study, 1, env={"PETSC_OPTIONS": "-pc_type jacobi"})
    assert jacobi.ratio < 1e-6
    assert jacobi.inner_iterations < 0.8 * results(tmp_path / "s.nc").inner_iterations


def test_the_distributed_example_on_any_number_of_ranks(tmp_path):
    found = []
    for ranks in (1, 3):
        options = ["-o", tmp_path / f"{ranks}.nc", "--set", "n=2000", "--set", "seed=0", "--ranks-per-case", ranks]
        parvarpro("run", ROOT / "studies" / "heat_source.toml", *options, ranks=ranks)
        found.append(results(tmp_path / f"{ranks}.nc").squeeze())
    np.testing.assert_allclose(found[1].y_final, found[0].y_final, rtol=1e-8)
    assert (abs(found[1].y_final - [2.0, 0.5]) < 4 * found[1].y_std).all()


def petsc_matrices(comm):
    PETSc, rng = petsc.load(), np.random.default_rng(0)
    first, second = (sp.random(41, 17, 0.4, format="csr", random_state=seed) for seed in (1, 2))
    b, rows, columns = (
        (first + 0.7 * second) @ rng.random(17) + 0.01 * rng.random(41),
        pv.local_rows(41, comm),
        pv.local_rows(17, comm),
    )

    def aij(matrix, own=rows):
        local = sp.csr_array(matrix)[own.start : own.stop]
        csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
        return PETSc.Mat().createAIJ(((len(own), matrix.shape[0]), (len(columns), 17)), csr=csr, comm=comm)

    expected = pv.solve(pv.Problem(pv.MatrixModel(lambda y: first + y[0] * second), b, lam=0.1), 0.3)
    for wrap in (aij, lambda matrix: PETSc.Mat().createTranspose(aij(matrix).transpose())):
        model = pv.DistributedModel(
            lambda y, wrap=wrap: wrap(first + y[0] * second), lambda y, wrap=wrap: [wrap(second)]
        )
        problem = pv.Problem(model, b[rows], aij(sp.identity(17), columns), 0.1)
        assert pv.check_model(problem, 0.3, comm=comm)
        result = pv.solve(problem, 0.3, schedule="adaptive", comm=comm)
        np.testing.assert_allclose([*result.y, *result.x], [*expected.y, *expected.x[columns]], atol=1e-7)


def test_a_model_of_petsc_matrices():
    on_ranks(2, petsc_matrices)


def test_run_study_from_a_script_on_two_ranks(own_study):
    script = "import parvarpro as pv; assert (pv.run_study('study.toml', quiet=True).status == 'converged').sum() == 3"
    own_study(seed=[0, 1, 2])
    support.finish(support.start(sys.executable, "-c", script, ranks=2))
    assert xr.load_dataset("study.nc").attrs["ranks"] == 2
