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
# The assumed network, the prediction's image, and the pixels beyond each side of a block on which a rank also works.
LATENCY, BANDWIDTH, SIDE, OVERLAP = 2e-6, 0.2e9, 32768, 20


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
    block = SIDE // 64
    found = counts(4 * block, 2, 16, WEIGHTED["tv_smoothing"])
    for name, problem in zip(REGULARIZERS, (IMAGE, WEIGHTED), strict=True):
        # Both cores are busy, and these images do not fit the cache, as on a full node.
        times = [2 * seconds_an_iteration({**problem, "size": n}, 2)[0] / n**2 for n in (1024, 1536)]
        c, each = np.mean(times), found[name]
        print(f"  {name}: c = {1e9 * c:.0f} ns a pixel, from {1e9 * min(times):.0f} to {1e9 * max(times):.0f}")
        print(f"    {each['bytes'] / 1e3:.0f} kB, {each['messages']:.0f} messages, {each['reductions']:.0f} reductions")
        for ranks in (64, 256, 1024, 4096):
            side = SIDE // math.isqrt(ranks)
            computing, halos = c * (side + 2 * OVERLAP) ** 2, each["bytes"] * side / block / BANDWIDTH
            sending = LATENCY * (each["messages"] + 2 * math.log2(ranks) * each["reductions"]) + halos
            shares = (c * side**2 / (computing + sending - spared) for spared in (0, halos / 2))
            print(
                f"    predicted for {SIDE}² on {ranks:4} ranks: {1e3 * computing:4.0f} + {1e3 * sending:.1f} ms, "
                "efficiency {:.0%}; {:.0%} if half of the halos stay within a node".format(*shares)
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
