"""Finished work is never lost or repeated: kills, signals, growth, failures and shards."""

import random
import re
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests.support import BIN, PAPER_PROBLEM, finish, in_process, kill, results, start, write_study

WORK = Path("study.nc.work")
LONG = {"max_iterations": 25, "xtol": 0, "gtol": 0, "schedule": "adaptive", "y0": 1.0}


def run(*options, **more):
    return start(BIN / "parvarpro", "run", "study.toml", *options, **more)


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition() and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.001)


def size_of(name):
    return Path(name).stat().st_size if Path(name).exists() else 0


def counts():
    text = in_process("status", "study.nc").stdout
    return {word: int(re.search(rf"{word} +(\d+)", text)[1]) for word in ("done", "failed", "pending")}


def uninterrupted():
    pv.run_study("study.toml", "whole.nc", quiet=True)
    return results("whole.nc")


@pytest.mark.parametrize("seed", [1, 2])
def test_kills_at_random_moments_lose_no_finished_case(own_study, started, seed):
    own_study(args={"pause": 0.002}, seed={"range": [0, 150]})
    rng, lost = random.Random(seed), 0
    for ranks in (2, 1, 3):
        goal, process = size_of("started.log") + rng.randrange(20, 400), run(ranks=ranks)
        wait_until(lambda goal=goal: size_of("started.log") >= goal, process)
        time.sleep(rng.random() / 50)
        kill(process)
        lost += ranks
    # The final write, twice: as it begins, and somewhere inside it.
    for delay in (0, rng.random() / 30):
        process = run(ranks=2)
        wait_until(lambda: any(size_of(path) > 20_000 for path in WORK.glob("partial-*/dataset")), process)
        time.sleep(delay)
        kill(process)
    finish(run(ranks=2))
    assert 150 <= len(started()) <= 150 + lost
    assert not WORK.exists()
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


@pytest.mark.parametrize("resumed_on", [1, 2])
def test_a_long_case_continues_from_its_checkpoint(own_study, resumed_on):
    own_study("slow_blur", {"pause": 0.12}, LONG, {"diagnostics": resumed_on == 1})
    process = run()
    wait_until(lambda: any(WORK.glob("checkpoint-*")), process)
    kill(process)
    before = size_of("evaluations.log")
    finish(run("--ranks-per-case", resumed_on, ranks=resumed_on))
    resumed = (size_of("evaluations.log") - before) / resumed_on
    Path("evaluations.log").unlink()
    expected = uninterrupted()
    assert resumed < size_of("evaluations.log")
    if resumed_on == 1:
        xr.testing.assert_identical(results("study.nc"), expected)
    np.testing.assert_allclose(results("study.nc").x, expected.x, atol=1e-8)


@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        ({}, {"schedule": "halving", "xtol": 1e-4}),
        ({"regularizer": "tv", "lam": "discrepancy", "prior": "quadratic", "prior_mean": 3}, {"schedule": "fixed"}),
        ({"regularizer": "gradient", "lam": "marginal", "truth": "phantom", "size": 24}, {"criterion": "marginal"}),
    ],
)
@pytest.mark.slow
def test_a_case_stopped_at_every_step_equals_one_that_ran_through(tmp_path, monkeypatch, problem, solver):
    monkeypatch.chdir(tmp_path)
    write_study(
        Path("study.toml"),
        problem=PAPER_PROBLEM | problem,
        solver={"max_iterations": 6, **solver},
        output={"solution": True},
    )
    stops = 0
    with pytest.warns(pv.ConvergenceWarning, match="pending"):
        while pv.run_study("study.toml", time_limit=0, quiet=True).status == "pending":
            stops += 1
            assert stops < 10
    assert stops >= 3
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, None), (signal.SIGINT, None), (signal.SIGUSR1, None), (signal.SIGUSR1, 2)]
)
def test_a_signal_saves_the_work_and_exits_75(own_study, started, number, ranks):
    own_study(args={"pause": 0.01}, seed={"range": [0, 40]})
    process = run(ranks=ranks)
    wait_until(lambda: size_of("started.log") > 60, process)
    process.send_signal(number)
    assert "resumes" in finish(process, expect=75).stderr
    stored = counts()
    assert stored["done"] > 0 and stored["pending"] > 0
    in_process("merge", "study.nc")
    partial = results("study.nc")
    assert (partial.status == "pending").sum() == stored["pending"] == partial.y_final.isnull().sum()
    started()
    in_process("run", "study.toml")
    assert len(started()) == stored["pending"]


def test_a_step_that_outlasts_a_signal_is_given_up(own_study):
    own_study(args={"pause": 500})
    process = run()
    wait_until(lambda: size_of("started.log"), process)
    process.terminate()
    finish(process, expect=75, timeout=60)
    assert counts() == {"done": 0, "failed": 0, "pending": 1}


def test_status_merge_and_a_second_job_during_a_run(own_study):
    own_study(args={"pause": 0.05}, seed={"range": [0, 2000]})
    process = run()
    try:
        wait_until(lambda: size_of("started.log") > 40, process)
        assert re.search(r"running.*time left: about", in_process("status", "study.nc").stdout, re.DOTALL)
        assert "Another job is writing" in finish(run(), expect=2).stderr
        in_process("merge", "study.nc")
        merged = int((results("study.nc").status == "converged").sum())
        wait_until(lambda: counts()["done"] > merged > 0, process)
        assert len(list(WORK.iterdir())) <= 5
    finally:
        kill(process)
    assert "Stopped" in finish(run("--time-limit", "0.1s"), expect=75).stderr


def test_growing_a_sweep_computes_only_the_new_cases(own_study, started):
    pv.run_study(own_study(args={"rate": 2}, seed=[0, 1]))
    started()
    own_study(seed=[2, 1, 0], arg_rate=[2.0, 3.0], jacobian=["full"])
    grown = pv.run_study("study.toml", overrides={"xtol": 1e-9, "sweep.seed": np.array([2, 1, 0])})
    assert sorted(line[:2] for line in started()) == [["0", "3.0"], ["1", "3.0"], ["2", "2.0"], ["2", "3.0"]]
    assert grown.status.dims == ("seed", "arg_rate", "jacobian")
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


@pytest.mark.slow
def test_growth_that_changes_shapes_keeps_the_stored_arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = {"size": [40], "psf": ["gaussian"], "schedule": ["exact", "tight"]}
    tables = {"problem": PAPER_PROBLEM, "solver": {"y0": 2.0}, "output": {"solution": True, "uncertainty": True}}
    pv.run_study(write_study(Path("study.toml"), sweep=sweep, **tables))
    grown = pv.run_study(
        write_study(Path("study.toml"), sweep=sweep | {"size": [64, 40], "psf": ["gaussian", "defocus"]}, **tables)
    )
    assert grown.parameter.values.tolist() == ["sigma", "radius"]
    assert grown.x.sel(size=40).isnull().sum("index").max() == 24
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


def test_asking_for_more_output_computes_again_and_loses_nothing_meanwhile(own_study):
    first = pv.run_study(own_study(seed=[0, 1, 2]))
    in_process("run", "study.toml", "--set", "output.uncertainty=true", "--time-limit", "0", expect=75)
    xr.testing.assert_identical(xr.load_dataset("study.nc"), first)
    with pytest.warns(pv.ConvergenceWarning):
        pv.run_study(own_study(seed=[0, 1, 2], output={"uncertainty": True}), time_limit=0)
    xr.testing.assert_identical(pv.run_study(own_study(seed=[0, 1, 2])).wall_seconds, first.wall_seconds)
    assert pv.run_study(own_study(seed=[0, 1, 2], output={"uncertainty": True})).y_std.notnull().all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": [1, 2]}, "seed: stored with 0, now 1, 2"),
        ({"seed": [0, 1], "solver": {"xtol": 1e-3}}, "xtol: stored with 1e-09, now 0.001"),
        ({"seed": [0, 1], "output": {"solution": False}}, "solution: stored with true"),
        (None, "the contents of models.py:decay have changed"),
    ],
)
@pytest.mark.slow
def test_a_change_that_would_discard_results_is_refused(own_study, change, words):
    pv.run_study(own_study(seed=[0, 1]))
    before = Path("study.nc").read_bytes()
    own_study(**change) if change else Path("models.py").write_text(
        Path("models.py").read_text().replace("0.01", "0.02")
    )
    with pytest.raises(pv.InputError, match=words):
        pv.run_study("study.toml")
    assert Path("study.nc").read_bytes() == before
    assert not WORK.exists()
    pv.run_study("study.toml", overwrite=True)
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


def test_files_are_known_by_their_contents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.sin(np.arange(40) / 3) > 0)
    study = write_study(Path("study.toml"), problem={**PAPER_PROBLEM, "truth": "a.npy"})
    first = pv.run_study(study)
    Path("a.npy").rename("b.npy")
    assert pv.run_study(study, overrides={"truth": "b.npy"}).wall_seconds == first.wall_seconds
    np.save("b.npy", np.arange(40))
    with pytest.raises(pv.InputError, match=r"contents of b\.npy have changed"):
        pv.run_study(study, overrides={"truth": "b.npy"})


def test_a_module_that_the_factory_imports_is_part_of_it(own_study):
    Path("my_constants.py").write_text("RATE = 1\n")
    Path("models.py").write_text("import my_constants\n" + Path("models.py").read_text())
    pv.run_study(own_study())
    Path("my_constants.py").write_text("RATE = 2\n")
    with pytest.raises(pv.InputError, match="have changed"):
        pv.run_study("study.toml")


def test_a_failed_case_is_stored_and_retried_on_request(own_study, started):
    own_study(seed=[0, 1, 2])
    Path("break-1").touch()
    assert "seed 1 is broken" in finish(run(), expect=1).stderr
    failed = xr.load_dataset("study.nc").sel(seed=1)
    assert (failed.status, failed.message) == ("failed", "ValueError: seed 1 is broken")
    assert failed.traceback.item() in Path("study.nc.failures.txt").read_text()
    assert "models.py" in failed.traceback.item()
    Path("break-1").unlink()
    started()
    in_process("run", "study.toml", expect=1)
    assert started() == []
    in_process("run", "study.toml", "--retry-failed")
    assert [seed for seed, _, _ in started()] == ["1"]
    assert not Path("study.nc.failures.txt").exists()
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


def test_shards_at_once_compute_every_case_exactly_once(own_study, started):
    own_study(seed={"range": [0, 20]})
    for process in [run("--shard", f"{index}/3") for index in range(3)]:
        finish(process)
    assert sorted(int(seed) for seed, _, _ in started()) == list(range(20))
    in_process("merge", "study.nc")
    assert not WORK.exists()
    xr.testing.assert_identical(results("study.nc"), uninterrupted())


@pytest.mark.slow
def test_the_journals_of_many_stopped_runs_are_joined(own_study):
    own_study(seed={"range": [0, 30]}, solver={"max_iterations": 1, "xtol": 0, "gtol": 0})
    with pytest.warns(pv.ConvergenceWarning):
        for _ in range(36):
            pv.run_study("study.toml", time_limit=0, quiet=True)
    assert len(list(WORK.glob("journal-*"))) < 10
    pv.run_study("study.toml")
    xr.testing.assert_identical(results("study.nc"), uninterrupted())
