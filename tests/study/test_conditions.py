"""Bounds on x, likelihoods and absolute weights as the keys of a study, and across a checkpoint."""

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.inference.driver import Solve
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.plan.binding import bind
from parvarpro.study.store import checkpoint
from tests.support import in_process, write_study

MODEL = """
import numpy as np
import parvarpro as pv

def make(seed=0):
    t = np.linspace(0, 12, 60)
    counts = np.random.default_rng(seed).poisson(30 * np.exp(-((t / 3) ** 1.3)))
    model = pv.MatrixModel(lambda y: np.column_stack([np.exp(-t / y), np.ones(60)]))
    return pv.Problem(model, counts, likelihood="huber", x_bounds=(-1, 99))
"""
SIGNAL = {"truth": "pieces", "size": 64, "true_y": 2.0, "noise_level": 0.03, "lam": 0.05}


def made(**changes):
    exec(MODEL, names := {})
    problem = names["make"]()
    vars(problem).update(changes)
    return problem


def test_the_keys_replace_a_factorys_and_can_be_swept(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    sweep = {"likelihood": ["gaussian", "poisson"], "x_bounds": [[-np.inf, np.inf], [0, np.inf]]}
    tables = {"problem": {"factory": "model.py:make", "absolute_weights": True}, "solver": {"y0": 2}, "sweep": sweep}
    in_process("run", write_study(tmp_path / "s.toml", **tables, output={"uncertainty": True}), "-o", tmp_path / "s.nc")
    dataset = xr.load_dataset(tmp_path / "s.nc")
    for likelihood in sweep["likelihood"]:
        for number, box in enumerate(sweep["x_bounds"]):
            case = dataset.sel(likelihood=likelihood).isel(x_bounds=number)
            alone = pv.solve(made(likelihood=likelihood, x_bounds=box, absolute_weights=True), 2)
            assert [case.y_final.item(), case.y_std.item()] == pytest.approx([*alone.y, *alone.y_std], rel=1e-8)
    assert len(np.unique(dataset.y_final.round(4))) == 4 and len(np.unique(dataset.case_id)) == 4


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_built_in_problem_takes_them(tmp_path, likelihood):
    problem = {**SIGNAL, "noise": "poisson", "x_bounds": [0, 0.5], "likelihood": likelihood}
    tables = {"problem": problem, "solver": {"y0": 2, "bounds": [2, 2]}, "output": {"solution": True}}
    dataset = pv.run_study(write_study(tmp_path / "s.toml", **tables), tmp_path / "s.nc", quiet=True)
    given = pv.Problem(
        pv.BlurModel(), dataset.b, "gradient", 0.05, x_bounds=(0, 0.5), likelihood=likelihood, absolute_weights=True
    )
    assert dataset.warnings.item() == "" and dataset.x.max() == 0.5 and dataset.x.min() == 0
    assert dataset.x.values == pytest.approx(pv.solve(given, 2, bounds=(2, 2)).x, abs=1e-8)


@pytest.mark.parametrize(
    ("problem", "more", "words"),
    [
        ({"x_bounds": [1, 0]}, {}, "above its upper"),
        ({"x_bounds": 0}, {}, "a pair"),
        ({"likelihood": "huber"}, {"solver": {"criterion": "gcv"}}, "outliers would rule"),
        ({"x_bounds": [0, 1]}, {"output": {"diagnostics": True}}, "plain least squares"),
    ],
)
def test_what_cannot_run_is_refused_before_any_work(tmp_path, problem, more, words):
    study = write_study(tmp_path / "s.toml", problem={**SIGNAL, **problem}, **more)
    assert words in in_process("run", study, "--dry-run", expect=2).stderr


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({}, {"schedule": "exact"}),
        ({"x_bounds": (0, np.inf)}, {"schedule": "halving", "outer_solver": "joint"}),
        ({"likelihood": "poisson", "lam": "gcv"}, {"schedule": "adaptive"}),
    ],
)
def test_a_checkpoint_goes_on_as_the_solve_would_have(tmp_path, changes, keys):
    settings, group = SolverSettings.checked({"y0": 1.0, "max_iterations": 5, **keys}, ""), Group()
    whole, resumed = (Solve(bind(made(**changes), group, settings), settings, "numpy") for _ in range(2))
    whole.run(watch=lambda state: len(state.rows) == 3 and checkpoint.save(tmp_path / "c", state, group, [2], 0))
    resumed.run(checkpoint.load(tmp_path / "c", group, [2], 0))
    rows = (np.delete(loop.state.rows, -1, axis=1) for loop in (whole, resumed))
    assert len(whole.state.rows) > 4 and np.array_equal(*rows, equal_nan=True)
