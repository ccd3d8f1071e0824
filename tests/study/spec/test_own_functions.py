"""Users' functions and measured kernels in a study: sweeps, identities, ranks, failures, notes and the report."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

import parvarpro as pv
from tests.support import PAPER_PROBLEM, PAPER_SOLVER, ROOT, parvarpro, results, write_study

MINE = """
import numpy as np

def halves(k, eps0):
    return eps0 / 2**k

def plain(y, lam):
    return lambda v: v

def bell(offsets, y):
    return np.exp(-0.5 * (offsets**2).sum(axis=0) / y[0] ** 2)

def breaks(k, eps0):
    from mpi4py import MPI
    return eps0 / (k < 2 or MPI.COMM_WORLD.rank < MPI.COMM_WORLD.size - 1)
"""
PROBLEM = {**PAPER_PROBLEM, "size": 48, "true_y": 1.5}
SOLVER = {**PAPER_SOLVER, "y0": 1.2, "max_iterations": 3, "schedule": "halving", "eps0": 1e-7}
TWINS = {
    "schedule": ["halving", "Mine.py:halves"],
    "preconditioner": ["none", "Mine.py:plain"],
    "psf": ["gaussian", "Mine.py:bell"],
}
KNOWN = {"truth": "phantom", "size": [14, 12], "noise_level": 0.01, "lam": 0.05}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The study's folder is not the working directory."""
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    Path("in/Mine.py").write_text(MINE)
    np.savetxt("in/star.csv", [[0, 1, 0, 0], [1, 6, 3, 1], [0, 2, 1, 0]], delimiter=",")


def study(problem=PROBLEM, solver=SOLVER, **sweep):
    return write_study(Path("in/s.toml"), problem=problem, solver=solver, sweep=sweep, output={"solution": True})


def run(*arguments, output="s.nc", **sweep):
    return pv.run_study(study(*arguments, **sweep), output, quiet=True, overwrite=True)


def check_twins(dataset):
    assert (dataset.status == "completed").all() and (dataset.warnings == "").all()
    assert dataset.schedule_used.isel(psf=0, preconditioner=0).values.tolist() == TWINS["schedule"]
    assert (dataset.tolerance == 1e-7 / 2**dataset.iteration).all()
    final = dataset.y_final.max("parameter").values
    assert np.ptp(final) < 1e-5 and final.mean() == pytest.approx(1.5, rel=0.1)


def test_functions_are_swept_beside_their_built_in_twins():
    check_twins(run(**TWINS))


@pytest.mark.parametrize(("ranks", "a_case"), [(2, 2), (3, 1)])
def test_functions_run_on_ranks(ranks, a_case):
    parvarpro("run", study(**TWINS), "--ranks-per-case", a_case, ranks=ranks, timeout=100)
    check_twins(results("s.nc"))


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_function_that_raises_on_one_rank_fails_its_case_only(ranks):
    path = study(schedule=["Mine.py:breaks", "halving"])
    parvarpro("run", path, "--ranks-per-case", ranks or 1, ranks=ranks, expect=1, timeout=100)
    dataset = results("s.nc")
    assert dataset.status.values.tolist() == ["failed", "completed"]
    assert dataset.warnings.values.tolist() == ["exception", ""]
    assert '"Mine.py:breaks" failed at k = 2, with ZeroDivisionError' in dataset.message[0].item()


@pytest.mark.parametrize("key", TWINS)
@pytest.mark.slow
def test_an_edited_function_changes_the_identity_of_its_cases_only(key):
    before, word = run(**{key: TWINS[key]}).case_id.values, run(**{key: TWINS[key][:1]}).case_id.values
    with Path("in/Mine.py").open("a") as file:
        file.write("EDITED = True\n")
    after = run(**{key: TWINS[key]}).case_id.values
    assert word[0] == before[0] == after[0] and before[1] != after[1]


def test_results_of_a_function_are_not_reused_after_an_edit():
    run(schedule=TWINS["schedule"])
    Path("in/Mine.py").write_text(MINE.replace("2**k", "3**k"))
    with pytest.raises(pv.InputError, match=r"Mine\.py"):
        pv.run_study("in/s.toml", "s.nc", quiet=True)


def test_a_measured_kernel_simulates_and_restores():
    dataset, kernel = run(KNOWN, {}, psf=["star.csv"]).squeeze("psf"), np.loadtxt("in/star.csv", delimiter=",")
    clean = scipy.ndimage.convolve(dataset.x_true.values, kernel / kernel.sum())
    assert np.linalg.norm(dataset.b - clean) == pytest.approx(0.01 * np.linalg.norm(clean))
    assert dataset.status == "converged" and dataset.sizes["parameter"] == 0
    inline = run({**KNOWN, "psf": kernel.tolist()}, {})
    assert inline.x.values == pytest.approx(dataset.x.values)
    np.savetxt("in/star.csv", kernel[::-1], delimiter=",")
    assert run(KNOWN, {}, psf=["star.csv"]).case_id != dataset.case_id


def test_bounds_beside_a_measured_kernel_are_noted():
    assert run({**KNOWN, "psf": "star.csv"}, {"bounds": [0, 1]}).warnings == "unused-setting"


@pytest.mark.slow
def test_kernels_are_swept_beside_a_shape(unsaved_figures):
    np.save("in/data.npy", run({**KNOWN, "psf": "star.csv"}, {}).b.values)
    problem = {"data": "data.npy", "lam": 0.05, "prior": "none"}
    dataset = run(problem, {"max_iterations": 0, "xtol": 0, "gtol": 0}, psf=["star.csv", "gaussian"])
    assert np.isfinite(dataset.x).all() and np.isnan(dataset.y_final.values).tolist() == [[True], [False]]
    assert "no parameters" in pv.analysis.write_report(dataset, "report").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"schedule": ["Mine.py:halfs"]}, 'Did you mean "halves"'),
        ({"schedule": ["absent.py:halves"]}, "no file"),
        ({"psf": ["Mine.py:plain"]}, "Mine.py:plain"),
        ({"psf": ["absent.csv"]}, "absent.csv"),
        ({"psf": ["star.csv"]}, "star.csv"),
    ],
)
def test_what_cannot_run_is_refused_before_any_work(keys, words):
    with pytest.raises(pv.InputError, match=words):
        run(**keys)
    assert not Path("s.nc").exists()


def test_the_study_of_schedules_follows_its_functions():
    overrides = {"seed": [0], "size": 48, "max_iterations": 4}
    dataset = pv.run_study(ROOT / "studies/schedules.toml", "s.nc", overrides=overrides, quiet=True).squeeze()
    shares = (dataset.tolerance / dataset.tolerance.isel(iteration=0)).isel(iteration=4)
    assert shares.values[1:] == pytest.approx([1 / 5, 1 / 16, 1 / 25, 1 / 16]) and (dataset.warnings == "").all()


def test_a_key_that_some_case_uses_gets_no_note():
    assert (run(schedule=["exact", "halving"], eps_factor=[0.25]).warnings == "").all()


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["exact", "auto"])
def test_a_key_that_no_case_uses_is_noted_in_the_dataset_and_the_report(schedule, capfd, unsaved_figures):
    dataset = pv.run_study(study(PROBLEM, {"y0": 1.2, "eps0": 1e-3}, schedule=[schedule]), "s.nc")
    assert dataset.warnings.item() == "unused-setting" and "eps0 has no effect" in capfd.readouterr().err
    page = pv.analysis.write_report(dataset, "report").read_text(encoding="utf-8")
    assert "1 good case had a setting without effect" in page and "ended with a warning" not in page


def test_a_tolerance_that_one_case_cannot_follow_is_noted_there():
    problem = {"truth": "pieces", "size": 48, "true_y": 1.5, "noise_level": 0.02}
    solver = {"criterion": "marginal", "schedule": "fixed", "xtol": 1e-3}
    dataset = run(problem, solver, eps0_kappa=[0.01, 0.1])
    assert dataset.warnings.values.tolist() == ["", "unused-setting"]


@pytest.mark.slow
def test_the_report_goes_by_codes_and_recovers_them_from_older_datasets(unsaved_figures):
    dataset = run({**PROBLEM, "regularizer": "gradient"}, {"y0": 1.5, "bounds": [1.4, 2], "schedule": "exact"})
    assert dataset.warnings == "biased-criterion"

    def warns(dataset):
        return "ended with a warning" in pv.analysis.write_report(dataset, "report").read_text(encoding="utf-8")

    assert warns(dataset.assign(message="reworded")) and warns(dataset.drop_vars("warnings"))
    assert not warns(dataset.assign(warnings=""))
