"""Studies of the problem in model.py, and checks of what became of them."""

import shutil
from pathlib import Path

import numpy as np

from tests.study.slurm.cluster import wait_until
from tests.support import results, write_study

# All that a shell, sbatch or a log's name could take for syntax.
AWKWARD = "a b 'c' \"d\" $HOME $(touch injected) `touch injected` %j é;\r\n#SBATCH --partition=none"
# With a pause for each, far more cases than a first run has time for.
MANY, PAUSE = 60, 2.0


def make_study(folder, cases=6, slurm=None, name=None, solver=None, **arguments):
    shutil.copy(Path(__file__).with_name("model.py"), folder)
    return write_study(
        folder / "study.toml",
        name,
        problem={"factory": "model.py:make", "args": arguments},
        solver={"y0": 0.5, **(solver or {})},
        sweep={"arg_number": list(range(cases))},
        **({"slurm": slurm} if slurm else {}),
    )


def begun(folder, run=None):
    """The cases that were begun, in any run of the job or in the given one."""
    path = folder / "begun.txt"
    lines = [line.split() for line in path.read_text().splitlines()] if path.exists() else []
    return [int(number) for number, its_run in lines if run in (None, int(its_run))]


def assert_not_repeated(folder, ranks=1):
    """No finished case was computed again: each run takes up at most the cases that were under way, one a rank."""
    runs = [begun(folder, run) for run in range(10)]
    for run, cases in enumerate(runs):
        earlier = {number for before in runs[:run] for number in before}
        assert len(set(cases)) == len(cases)
        assert len(earlier.intersection(cases)) <= ranks


def logs(folder):
    return "".join(path.read_text(errors="replace") for path in sorted([*folder.glob("*.log"), *folder.glob("*.out")]))


def wait_for_cases(folder, count):
    wait_until(lambda: len(begun(folder)) >= count, lambda: logs(folder))


def assert_solved(folder, cases, output="study.nc"):
    assert (folder / output).exists(), logs(folder)
    dataset = results(folder / output)
    assert dataset.status.values.tolist() == ["converged"] * cases, logs(folder)
    # Each result is that of its own case: the differences between neighbours are those of the true rates.
    np.testing.assert_allclose(np.diff(dataset.y_final.values[:, 0]), 1e-3, rtol=0.1)
    assert not (folder / f"{output}.work").exists()
