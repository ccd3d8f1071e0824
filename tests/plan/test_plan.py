"""The plan says what runs, and goes by the settings' values."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import parvarpro as pv
from parvarpro.outer.settings import SolverSettings
from tests import dense
from tests.support import PAPER_PROBLEM, in_process, write_study

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning", "error::parvarpro.SettingWarning")

RNG = np.random.default_rng(0)
T = np.linspace(0, 5, 60)
SIGNAL = dense.paper_matrix(2.0, 700) @ np.repeat(RNG.random(14), 50) + 0.01 * RNG.standard_normal(700)
DECAYS = 2 * np.exp(-0.5 * T) + np.exp(-3 * T) + 0.01 * RNG.standard_normal(60)


def smoothing(y):
    return sp.diags([y[0], 1.0, y[0]], [-1, 0, 1], (700, 700))


PROBLEMS = {
    "direct": (pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(T, y))), DECAYS), [0.3, 2.0]),
    "transform": (pv.Problem(pv.BlurModel(boundary="reflect"), SIGNAL, "gradient", 0.02), [2.5]),
    "iterative": (pv.Problem(pv.MatrixModel(smoothing), SIGNAL, "gradient", 0.3, prior=pv.QuadraticPrior(0.3)), [0.4]),
}
DEFAULTS = {name: field.default for name, field in SolverSettings.model_fields.items() if name != "y0"}


@pytest.mark.parametrize("way", PROBLEMS)
def test_writing_out_every_default_changes_nothing(way):
    plain, written = pv.solve(*PROBLEMS[way]), pv.solve(*PROBLEMS[way], **DEFAULTS)
    assert written.plan == plain.plan and plain.plan.inner.word == way
    assert written.history.drop_vars("seconds").identical(plain.history.drop_vars("seconds"))
    assert bool(plain.history.inner_iterations.any()) == (way == "iterative")


def test_it_reads_as_a_few_lines_with_reasons_and_survives_pickling():
    result = pv.solve(*PROBLEMS["iterative"], backend="numpy", inner_solver="lsmr", preconditioner="jacobi")
    lines = str(result.plan).splitlines()
    assert len(lines) < 12 and max(map(len, lines)) < 120
    assert 'LSMR on the numpy backend with the preconditioner "jacobi", since M is too large' in str(result.plan)
    assert pickle.loads(pickle.dumps(result)).plan == result.plan


def test_a_dry_run_prints_the_plan_that_the_solve_has(tmp_path):
    path = write_study(tmp_path / "study.toml", problem=PAPER_PROBLEM, solver={"y0": 2.0, "schedule": "halving"})
    printed = in_process("run", path, "--dry-run", "--backend", "numpy").stdout
    b, truth, _ = dense.paper_arrays()
    problem = pv.Problem(pv.BlurModel(boundary="zero", normalization="first-row"), b, "oracle-tv", 0.0379, truth=truth)
    lines = str(pv.solve(problem, 2.0, schedule="halving", backend="numpy").plan).splitlines()
    assert len(lines) > 4 and all(line in printed for line in lines)
    assert list(tmp_path.iterdir()) == [path]
