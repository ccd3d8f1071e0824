"""What a study over rows costs beyond its fits. docs/many-fits.md has the figures."""

import runpy
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import parvarpro as pv
from parvarpro.study.run.row import RowSolve
from parvarpro.study.run.status import status_report
from parvarpro.study.store.folder import Store
from scripts.benchmarks.measuring import require

MODEL = """
import numpy as np
import parvarpro as pv

t = np.linspace(0, 10, 120)
model = pv.MatrixModel(lambda y: np.column_stack([np.exp(-np.outer(t, y)), np.ones(len(t))]))

def make(b):
    return pv.Problem(model, b)
"""
STUDY = """
[problem]
factory = "model.py:make"
rows = "stack.npy"
signal_axis = -1
[solver]
y0 = [0.3, 2.0]
[output]
solution = true
uncertainty = true
"""


def _write(folder, shape):
    """Two decays and a constant in each row."""
    t, random = np.linspace(0, 10, 120), np.random.default_rng(0)
    slow, fast = random.uniform(0.4, 0.6, (*shape, 1)), random.uniform(2.5, 3.5, (*shape, 1))
    stack = 2 * np.exp(-slow * t) + np.exp(-fast * t) + 0.2 + 0.005 * random.standard_normal((*shape, len(t)))
    np.save(folder / "stack.npy", stack)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return stack


def _timed(task):
    start = time.process_time()
    return task(), time.process_time() - start


def _run(folder, overwrite=True):
    return pv.run_study(folder / "study.toml", folder / "maps.nc", overwrite=overwrite, quiet=True)


def beside_a_loop(shape=(25, 20), repeats=5):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stack, make = _write(folder, shape), runpy.run_path(str(folder / "model.py"))["make"]

        def loop():
            results = (pv.solve(make(b), [0.3, 2.0]) for b in stack.reshape(-1, stack.shape[-1]))
            return np.array([[*each.y, *each.y_std, *each.x, *each.x_std] for each in results])

        ratios = []
        for _ in range(repeats):
            (plain, plain_seconds), (maps, seconds) = _timed(loop), _timed(lambda: _run(folder))
            ratios.append(seconds / plain_seconds)
    ours = np.concatenate([maps[name] for name in ("y_final", "y_std", "x_final", "x_std")], axis=-1)
    require(np.allclose(ours.reshape(plain.shape), plain, rtol=1e-9), "the maps and the loop")
    print(
        f"  {len(plain):,} rows: the loop takes {1e3 * plain_seconds / len(plain):.1f} ms per row, and the study "
        f"{np.median(ratios):.2f} times that ({min(ratios):.2f} to {max(ratios):.2f})"
    )


def at_scale(shape=(400, 250)):
    """Every row is built and stored, but gets the first row's result, which leaves the study's own work."""
    solve, first = RowSolve.run, []

    def repeat_first(self, *arguments):
        first[:] = first or solve(self, *arguments)
        first[0].case_id = self._case_id
        return tuple(first)

    with tempfile.TemporaryDirectory() as name, patch.object(RowSolve, "run", repeat_first):
        folder, count = Path(name), np.prod(shape)
        _write(folder, shape)
        tasks = {
            "planning, building, journal, merge and summary": lambda: _run(folder),
            "running the finished study again": lambda: _run(folder, overwrite=False),
            "status": lambda: status_report(Store(folder / "maps.nc")),
            "report": lambda: pv.analysis.write_report(folder / "maps.nc", folder / "report"),
        }
        for what, task in tasks.items():
            seconds = _timed(task)[1]
            print(f"  {count:,} rows, {what}: {seconds:.1f} s, {1e3 * seconds / count:.3f} ms per row")
        print(f"  the dataset: {(folder / 'maps.nc').stat().st_size / 1e6:.0f} MB")


def rows():
    with warnings.catch_warnings(action="ignore"):
        beside_a_loop()
        at_scale()


PARTS = {"rows": rows}
