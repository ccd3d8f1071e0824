"""Studies that are dicts, with functions in the place of their names; scripts as studies; a factory's start."""

import functools
import sys

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests.study.slurm.stand_ins import StandIns
from tests.support import finish, in_process, parvarpro, results, start, write_study

T = np.linspace(0, 5, 40)
BLUR = {"truth": "pieces", "size": 32, "true_y": 2.0, "noise_level": 0.02, "lam": 0.05}
SCRIPT = """
import numpy as np
import parvarpro as pv
import shapes

t, WORDS = np.linspace(0, 5, 40), {"a", "b", "c"}

def make(seed):
    b = shapes.decay(t) + np.random.default_rng(seed).normal(0, 0.001 * len(WORDS), 40)
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(t, y))), b), [1.0]

study = {"problem": {"factory": make}, "sweep": {"seed": range(3)}, "slurm": {"time": "1h"}}
study["output"] = {"record": lambda iterate: {"rate": iterate.y[0]}}
if __name__ == "__main__":
    print("cases", pv.run_study(study, "out.nc", backend="numpy").status.size)
"""


def decay(seed=0, rate=0.7):
    b = 2 * np.exp(-rate * T) + np.random.default_rng(seed).normal(0, 0.01, T.size)
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(T, y))), b), [2 * rate]


def run(study, **options):
    return pv.run_study(study, **{"backend": "numpy", "quiet": True} | options)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def script(tmp_path):
    (tmp_path / "shapes.py").write_text("import numpy as np\nRATE = 0.7\ndef decay(t): return np.exp(-RATE * t)\n")
    (tmp_path / "paper.py").write_text(SCRIPT)
    return tmp_path / "paper.py"


def test_a_dict_is_the_same_study_as_its_file(tmp_path):
    run(write_study(tmp_path / "a.toml", problem=BLUR, sweep={"seed": [0, 1], "y0": [1.5, 2.5]}))
    sweep = {"seed": range(2), "y0": np.array([1.5, 2.5])}
    study = {"name": "b", "problem": BLUR | {"size": np.int64(32), "factory": None}, "sweep": sweep}
    run(study)
    xr.testing.assert_identical(results("a.nc"), results("b.nc"))
    assert list(study) == ["name", "problem", "sweep"]


def test_a_study_grows_and_each_case_has_the_factorys_start():
    first = run({"problem": {"factory": decay}, "sweep": {"arg_rate": (0.5, 1.0)}})
    grown = run({"problem": {"factory": decay}, "sweep": {"arg_rate": [0.5, 1.0, 2.0]}})
    assert grown.wall_seconds[:2].values.tolist() == first.wall_seconds.values.tolist()
    assert grown.y.isel(iteration=0, parameter=0).values.tolist() == [1.0, 2.0, 4.0]
    np.testing.assert_allclose(grown.y_final[:, 0], [0.5, 1.0, 2.0], rtol=0.02)
    assert run({"problem": {"factory": decay}, "solver": {"y0": 0.3}}, output="own.nc").y[0].item() == 0.3


@pytest.mark.parametrize(
    ("y0", "keys", "words"),
    [(None, {}, "needs y0"), ("a", {}, "start that python:lambda"), ([1.0], {"true_y": [1, 2]}, "true_y must")],
)
def test_a_case_without_a_usable_start_fails(y0, keys, words):
    with pytest.warns(pv.ConvergenceWarning):
        found = run({"problem": {"factory": lambda: (decay()[0], y0), **keys}})
    assert words in found.message.item()


def test_functions_are_swept_and_known_by_what_they_hold():
    def tolerance(eps, k, *_):
        return eps

    def bell(offsets, y):
        return np.exp(-0.5 * (offsets[0] / y[0]) ** 2)

    def study(*values):
        schedules = [functools.partial(tolerance, eps) for eps in values]
        solver = {"y0": 2.5, "max_iterations": 1, "xtol": 0, "gtol": 0, "step": "full"}
        return {"problem": BLUR | {"psf": bell}, "solver": solver, "sweep": {"schedule": schedules}}

    first = run(study(1e-5, 1e-7))
    assert first.schedule.values.tolist() == ["python:tolerance", "python:tolerance_2"]
    assert first.tolerance.isel(iteration=0).values.tolist() == [1e-5, 1e-7]
    assert run(study(1e-7, 1e-5)).wall_seconds.values.tolist() == first.wall_seconds.values.tolist()[::-1]
    with pytest.raises(pv.InputError, match="are the same schedule"):
        run(study(1e-5, 1e-5))


def test_a_changed_function_is_refused_and_its_results_stay():
    before = run({"problem": {"factory": functools.partial(decay, rate=0.5)}})
    with pytest.raises(pv.InputError, match="python:decay has changed, or a function or a value"):
        run({"problem": {"factory": functools.partial(decay, rate=0.6)}})
    xr.testing.assert_identical(xr.load_dataset("study.nc"), before)


def test_a_model_that_is_closed_over_is_unchanged_by_its_use():
    problem, y0 = decay()
    study = {"problem": {"factory": lambda: (problem, y0)}}
    assert run(study).wall_seconds == run(study).wall_seconds


def test_a_function_that_cannot_be_checked_is_never_reused_or_discarded(capsys):
    stream = (rate for rate in [0.7])
    study = {"problem": {"factory": lambda: decay(rate=0.7 if stream else 0)}}
    before = run(study)
    assert "since it uses `stream`" in capsys.readouterr().err
    with pytest.raises(pv.InputError, match="no telling whether python:lambda has changed"):
        run(study)
    xr.testing.assert_identical(xr.load_dataset("study.nc"), before)
    assert run(study, overwrite=True).wall_seconds != before.wall_seconds


def test_a_module_that_a_function_imports_runs_as_it_is_in_memory(tmp_path, monkeypatch):
    (tmp_path / "own_constants.py").write_text("RATE = 0.5\n")
    monkeypatch.syspath_prepend(tmp_path)

    def make():
        from own_constants import RATE

        return decay(rate=RATE)

    study = {"problem": {"factory": make}}
    try:
        assert run(study).wall_seconds == run(study).wall_seconds
        sys.modules["own_constants"].RATE = 1.5
        with pytest.raises(pv.InputError, match="has changed"):
            run(study)
        assert run(study, overwrite=True).y[0].item() == 3.0
    finally:
        del sys.modules["own_constants"]


@pytest.mark.parametrize(
    ("study", "words"),
    [
        ([1], "not a list"),
        ({"problem": {1: 2}}, "must be text"),
        ({"problem": BLUR, "sweep": {"seed": range(10**30)}}, "limit"),
        ({"problem": {"factory": decay, "args": {"rate": abs}}}, "cannot be stored"),
        ({"problem": BLUR, "output": {"record": 3}}, r"f\(iterate\)"),
        ({"problem": BLUR, "output": {"record": lambda: 1}}, "one argument"),
        ({"problem": {"zzzz_width": 1}}, r"nearest names are (\w+, ){3}\w+\.$"),
    ],
)
def test_a_bad_dict_is_refused(study, words):
    with pytest.raises(pv.InputError, match=words):
        run(study)


def test_a_script_is_one_study_under_mpiexec_python_and_the_command(script):
    assert finish(start(sys.executable, script, ranks=2)).stdout.count("cases 3") == 2
    told = parvarpro("run", script, "--set", "seed=[0,1,2,3]").stdout
    assert "3 of them stored already" in told and "numpy backend" in told
    shapes = script.with_name("shapes.py")
    shapes.write_text(shapes.read_text().replace("0.7", "0.75"))
    assert "python:make has changed" in finish(start(sys.executable, script), expect=1).stderr


def test_a_submitted_script_leaves_nothing_for_python_to_compute(script, tmp_path):
    batch = parvarpro("submit", script, "--dry-run").stdout
    assert "--time=01:00:00" in batch and f"--output {tmp_path}/out.nc" in batch
    assert not (tmp_path / "out.nc").exists()
    (tmp_path / "job.sh").write_text(batch)
    finish(StandIns(tmp_path).start_job())
    assert "3 of them stored already" in finish(start(sys.executable, script)).stdout


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1", "without calling"),
        ("\n1 / 0", "fails at line 2: ZeroDivisionError"),
        ("import parvarpro\nparvarpro.run_study({'problem': {'factory': lambda: eval('1')}})", "could not resume"),
    ],
)
def test_a_script_that_cannot_be_submitted(text, words, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "bad.py").write_text(text)
    assert words in in_process("submit", "bad.py", "--dry-run", expect=2).stderr
