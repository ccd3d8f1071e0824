"""One case on many ranks, at a fixed size for each: iterations, traffic and memory, and the cost model that they feed.

These counts are exact on more ranks than cores. `python -m scripts.benchmarks.blocks SIDE AXES` prints them as JSON.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from scripts.benchmarks.measuring import require, run_study
from scripts.benchmarks.scale import IMAGE, WEIGHTED, seconds_an_iteration
from tests.support import without_uncertainty, write_study

# The side of a rank's block, and the blocks along each axis.
SIZES = {2: (128, (2, 4, 6)), 3: (24, (2, 3))}
REGULARIZERS = ("gradient", "oracle-tv")
PATIENT = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
# The assumed network, and the prediction's image.
LATENCY, BANDWIDTH, SIDE = 2e-6, 0.2e9, 32768


def counts(side, axes, ranks, *smoothing):
    command = ["mpiexec", "-n", ranks, sys.executable, "-m", "mpi4py", "-m", __name__, side, axes, *smoothing]
    done = subprocess.run([*map(str, command)], env=os.environ | PATIENT, capture_output=True, text=True, timeout=3000)
    require(not done.returncode, done.stderr)
    return json.loads(done.stdout)


def blocks():
    for axes, (side, blocks_an_axis) in SIZES.items():
        for count in blocks_an_axis:
            alone, shared = (counts(side * count, axes, ranks) for ranks in (1, count**axes))
            for name in REGULARIZERS:
                one, many = alone[name], shared[name]
                require(np.allclose(one["x"], many["x"], rtol=0, atol=1e-4), f"{name} on {count**axes} ranks")
                print(
                    f"  {side * count}^{axes} on {count**axes:2} ranks, {name:9}: {many['iterations']} iterations "
                    f"({one['iterations']} on one); {many['bytes'] / 1e3:.0f} kB in {many['messages']:.0f} messages"
                    f"{', all to all' * bool(many['Alltoallv'])}; a step's calls {many['step']}"
                )


def memory():
    os.environ.update(PATIENT)
    for name, problem in (("gradient", IMAGE), ("oracle-tv", WEIGHTED)):
        peaks = []
        for count in (1, 2, 4, 6):
            with tempfile.TemporaryDirectory() as folder:
                solver = {"y0": 2.8, "max_iterations": 1, "xtol": 0, "gtol": 0, "schedule": "adaptive"}
                sized = {**problem, "size": 384 * count}
                study = write_study(Path(folder, "s.toml"), problem=sized, solver=solver, output={"solution": True})
                peaks.append(run_study(study, count**2, "--ranks-per-case", count**2, interrupted=True)[2])
        print(
            f"  {name:9}: the busiest rank's MB, with 384² for each of 1, 4, 16 and 36:", *(p // 10**6 for p in peaks)
        )


def cost_model():
    """The traffic is that of an inner rank of 16, with the prediction's own block."""
    block = 512
    found = counts(4 * block, 2, 16, WEIGHTED["tv_smoothing"])
    for name, problem in zip(REGULARIZERS, (IMAGE, WEIGHTED), strict=True):
        # Two ranks with a block each show what the halo of one side adds to the computing.
        shapes = ([block, block], 1), ([2 * block, block], 2)
        alone, paired = (seconds_an_iteration({**problem, "size": shape}, ranks)[0] for shape, ranks in shapes)
        # The four sides of a block add four times what one side does.
        extra, each = 4 * max(paired - alone, 0.0), found[name]
        print(f"  {name}: {1e9 * alone / block**2:.0f} ns a pixel alone, {1e9 * paired / block**2:.0f} beside another")
        print(f"    {each['bytes'] / 1e3:.0f} kB, {each['messages']:.0f} messages, {each['reductions']:.0f} reductions")
        for ranks in (64, 256, 1024, 4096):
            side = SIDE // math.isqrt(ranks)
            computing = alone * (side / block) ** 2 + extra * side / block
            latencies = each["messages"] + 2 * math.log2(ranks) * each["reductions"]
            sending = LATENCY * latencies + each["bytes"] * side / block / BANDWIDTH
            print(
                f"    predicted for {SIDE}² on {ranks:4} ranks: {1e3 * computing:4.0f} + {1e3 * sending:.1f} ms, "
                f"efficiency {alone * (side / block) ** 2 / (computing + sending):.0%}"
            )


PARTS = {"blocks": blocks, "blocks-memory": memory, "cost-model": cost_model}

if __name__ == "__main__":
    from mpi4py import MPI

    from tests.traffic import a_step, an_iteration, blurred_problem, one_solve

    warnings.simplefilter("ignore")
    comm, told = MPI.COMM_WORLD, {}
    for regularizer in REGULARIZERS:
        shape = (int(sys.argv[1]),) * int(sys.argv[2])
        problem, y = blurred_problem(shape, regularizer, *map(float, sys.argv[3:]))
        with without_uncertainty():
            result = one_solve(problem, y, comm)
            told[regularizer] = {
                "iterations": int(result.history.inner_iterations[0]),
                "x": result.x.flat[::97].tolist(),
            }
            if comm.size > 1:
                busiest = max(comm.allgather(an_iteration(problem, y, comm)), key=lambda each: each["bytes"])
                told[regularizer] |= busiest | {"step": a_step(problem, y - 0.2, comm, schedule="adaptive")}
    if comm.rank == 0:
        print(json.dumps(told))
