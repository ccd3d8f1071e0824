"""`[output] record`: the user's own quantities, by case and iteration."""

import re
import time

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.study.store.checkpoint import saved_iterates
from tests.support import BIN, ROOT, kill, parvarpro, results, start

T = np.linspace(0, 5, 40)
BLUR = {"truth": "pieces", "size": 32, "true_y": 2.0, "noise_level": 0.02}


def counted(seed=0):
    def matrix(y):
        problem.calls += 1
        return np.exp(-np.outer(T, y))

    b = 2 * np.exp(-0.7 * T) + np.random.default_rng(seed).normal(0, 0.01, T.size)
    problem = pv.Problem(pv.MatrixModel(matrix), b)
    problem.calls, problem.seed = 0, seed
    return problem, [2.0]


def mirror(iterate):
    return {"my_y": iterate.y[0], "my_objective": iterate.objective, "x_sum": iterate.x.sum(), "k": iterate.iteration}


def run(record, output="out.nc", seeds=(0,), tables=None, **options):
    study = {"problem": {"factory": counted}, "sweep": {"seed": seeds}, "output": {"record": record, "solution": True}}
    return pv.run_study(study | (tables or {}), output, backend="numpy", quiet=True, **options)


def step_by_step(record, output):
    with pytest.warns(pv.ConvergenceWarning, match="stopped"):
        for runs in range(1, 50):
            if (found := run(record, output, time_limit=1e-3)).status.item() != "pending":
                assert runs > 3
                return found
    raise AssertionError("the case never ends")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"problem": BLUR},
        {"problem": BLUR | {"lam": "gcv", "boundary": "zero"}, "solver": {"schedule": "adaptive"}},
        {"problem": BLUR | {"lam": 0.5}, "solver": {"y0": 1.0}},
    ],
)
def test_every_row_has_its_values_and_the_solve_is_unchanged(tables):
    found, plain = run(mirror, tables=tables), run(None, "plain.nc", tables=tables)
    assert found.attrs["recorded"] == "my_y my_objective x_sum k" and "recorded" not in plain.attrs
    assert found.k.dims == ("seed", "iteration")
    np.testing.assert_array_equal(found.k[0], found.iteration)
    np.testing.assert_array_equal(found.my_y, found.y[..., 0])
    np.testing.assert_array_equal(found.my_objective, found.objective)
    assert found.x_sum[0, -1].item() == pytest.approx(found.x.sum().item())
    xr.testing.assert_identical(results("out.nc").drop_vars(found.attrs["recorded"].split()), results("plain.nc"))


def test_its_time_is_not_the_solves(monkeypatch):
    clock, hours = time.perf_counter, [0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * hours[0])

    def slow(iterate):
        hours[0] += 1
        return {"products": iterate.operator_products}

    found = run(slow, tables={"problem": BLUR | {"lam": "gcv", "boundary": "zero"}})
    assert hours[0] > 3 and found.wall_seconds.item() < 3600 and found.seconds.sum() < 3600
    assert found.products[0, -1] == found.operator_products.sum()


def test_values_survive_growth_and_names_may_be_left_out():
    def record(iterate):
        return {"rate": iterate.y[0]} | ({"late": np.array(2)} if iterate.problem.seed == 1 else {})

    first = run(record)
    assert run(record, seeds=[1, 0]).wall_seconds.sel(seed=0) == first.wall_seconds.item()
    run(record, "whole.nc", seeds=[1, 0])
    xr.testing.assert_identical(grown := results("out.nc"), results("whole.nc"))
    assert grown.late.sel(seed=0).isnull().all() and grown.late.sel(seed=1, iteration=0) == 2


def test_a_total_goes_on_over_interruptions_and_leaves_out_the_recording():
    def record(iterate):
        total = iterate.total("calls", lambda: iterate.problem.calls)
        iterate.problem.calls += 1000
        return {"calls": total, "rate": iterate.y[0]}

    whole, resumed = run(record), step_by_step(record, "steps.nc")
    assert resumed.warnings.item() == ""
    np.testing.assert_array_equal(resumed.rate, whole.rate)
    assert (whole.calls.diff("iteration") > 0).all() and whole.calls.max() < 1000
    np.testing.assert_array_equal(resumed.calls, whole.calls)


def test_a_plain_counter_that_restarts_is_reported():
    found = step_by_step(lambda iterate: {"calls": iterate.problem.calls, "rate": iterate.y[0]}, "out.nc")
    assert found.warnings.item() == "record-restarted" and "record of calls jumps" in found.message.item()


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        ("raise", "ZeroDivisionError"),
        (None, "returned null"),
        ({"a": "1"}, 'a = "1"'),
        ({"a": np.ones(2)}, "real numbers"),
        ({"a": 1j}, "real numbers"),
        ({"a b": 1}, "A name is"),
        *(({name: 1}, "is taken") for name in ("rre", "y", "seed", "y0_value", "status_char", "index", "arg_n")),
    ],
)
def test_a_bad_record_fails_its_case_alone(returned, words):
    def faulty(iterate):
        if iterate.problem.seed == 1 and iterate.iteration == 2:
            return 1 / 0 if returned == "raise" else returned
        return {"fine": 1}

    with pytest.warns(pv.ConvergenceWarning):
        found = run(faulty, seeds=[0, 1])
    assert found.status.values.tolist() == ["converged", "failed"]
    assert 'record "python:faulty"' in found.message[1].item() and words in found.message[1].item()


def test_a_record_is_added_mended_and_then_held_to(tmp_path):
    file = tmp_path / "mine.py"
    run(None)
    file.write_text("def f(iterate): return 1")
    with pytest.warns(pv.ConvergenceWarning):
        run("mine.py:f")
    file.write_text("def f(iterate): return {'a': 1}")
    before = run("mine.py:f")
    assert (before.a == 1).all()
    file.write_text("def f(iterate): return {'a': 2}")
    for record, words in (("mine.py:f", "mine.py:f have changed"), (None, "now no value"), (mirror, "now python:")):
        with pytest.raises(pv.InputError, match=words):
            run(record)
    xr.testing.assert_identical(xr.load_dataset("out.nc"), before)


def test_the_checkpoint_of_another_record_is_not_continued():
    with pytest.warns(pv.ConvergenceWarning, match="stopped"):
        run(lambda _: {"a": 1}, time_limit=1e-3)
    assert (run(lambda _: {"a": 2}).a == 2).all()


PAUSE = """
    if os.path.exists("pause") and iterate.iteration in (2, 3):
        time.sleep(2.1 if iterate.iteration == 2 else 100)
"""


@pytest.mark.parametrize("first", ["gauss-newton", "varpro"])
def test_the_manuals_pde_study_is_the_same_after_a_kill_and_on_other_ranks(first, tmp_path):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "comparing.md").read_text(encoding="utf-8"), re.DOTALL)
    # The pause lets a checkpoint fall due, and leaves time for the kill.
    script = "import os, time\n" + code[0].replace("def record(iterate):\n", f"def record(iterate):{PAUSE}")
    (tmp_path / "compare.py").write_text(script)
    (tmp_path / "studies").symlink_to(ROOT / "studies")
    keys = ["seed=[0]", f'method=["{first}", "alternating"]', "max_iterations=8"]
    command = ["run", "compare.py", *(word for key in keys for word in ("--set", key))]
    parvarpro(*command, "-o", "whole.nc")
    (tmp_path / "pause").touch()
    process, deadline = start(BIN / "parvarpro", *command), time.monotonic() + 60
    while not any(saved_iterates(path) == 3 for path in tmp_path.glob("*.work/checkpoint-*")):
        if process.poll() is not None or time.monotonic() > deadline:
            break
        time.sleep(0.05)
    kill(process)
    (tmp_path / "pause").unlink()
    assert list(tmp_path.glob("*.work/checkpoint-*"))
    parvarpro(*command, ranks=2)
    whole, resumed = results("whole.nc"), results("compare.nc")
    assert (whole.pde_solves.sel({"method": "alternating"}).diff("iteration") > 0).all()
    xr.testing.assert_identical(resumed, whole)
