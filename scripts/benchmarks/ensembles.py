"""Many cases: load balance, the framework's own cost, and very large sweeps."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from scripts.benchmarks.measuring import run_study
from tests.support import PAPER_PROBLEM, PAPER_SOLVER, write_study

TINY = {"truth": "pieces", "size": 8, "true_y": 1.0, "noise_level": 0.05, "lam": 0.1}
NO_STEPS = {"y0": 1.0, "max_iterations": 0, "xtol": 0, "gtol": 0}


def balance():
    """Every second case costs about eight times as much, so that taking turns would leave one rank idle."""
    with tempfile.TemporaryDirectory() as folder:
        sweep = {"seed": {"range": [0, 36]}, "schedule": ["exact", "tight"]}
        study = write_study(
            Path(folder, "s.toml"), problem=PAPER_PROBLEM, solver={**PAPER_SOLVER, "max_iterations": 50}, sweep=sweep
        )
        one, two = np.median([[run_study(study, ranks)[1] for ranks in (1, 2)] for _ in range(3)], axis=0)
    print(f"  {one:.1f} s on one rank, {two:.1f} s on two, start-up included: {one / two:.2f} × as fast")


def many_cases():
    with tempfile.TemporaryDirectory() as folder:
        for count in (10_000, 100_000):
            study = write_study(
                Path(folder, "s.toml"), problem=TINY, solver=NO_STEPS, sweep={"seed": {"range": [0, count]}}
            )
            output, seconds, peak = run_study(study)
            with xr.open_dataset(output) as dataset:
                overhead = (seconds - float(dataset.wall_seconds.sum())) / count
            start = time.perf_counter()
            subprocess.run(["parvarpro", "status", output], capture_output=True, check=True, timeout=60)
            print(
                f"  {count:,} cases: {seconds:.1f} s, of which {1e3 * overhead:.2f} ms per case outside the solves; "
                f"{peak / 1e6:.0f} MB; status in {time.perf_counter() - start:.2f} s"
            )


PARTS = {"balance": balance, "many-cases": many_cases}
