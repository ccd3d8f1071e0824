"""Studies of the fit in models.py, and the scenarios that the tests run once and the benchmark many times."""

import random
import shutil
import time
from collections import namedtuple
from pathlib import Path

import numpy as np
import xarray as xr

import parvarpro as pv
from parvarpro.study.store.folder import Store
from tests.sites.faults import WITHOUT_MPI, site
from tests.support import BIN, PAPER_PROBLEM, finish, in_process, kill, results, start, write_study

Begun = namedtuple("Begun", "seed process rank host")


def make_study(folder, cases, solver=None, **arguments):
    shutil.copy(Path(__file__).with_name("models.py"), folder)
    return write_study(
        folder / "study.toml",
        problem={"factory": "models.py:fit", "args": arguments},
        solver={"y0": 1.5, **(solver or {})},
        sweep={"seed": {"range": [0, cases]}},
        output={"solution": True},
    )


def begun(folder):
    path = folder / "begun.txt"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [Begun(*map(int, line.split()[:3]), line.split()[3]) for line in lines]


def wait_for_cases(folder, count, *processes):
    deadline = time.monotonic() + 120
    while len(begun(folder)) < count and any(process.poll() is None for process in processes):
        assert time.monotonic() < deadline
        time.sleep(0.005)


def stored_seeds(folder):
    contents = Store(folder / "study.nc").read(verify=True)
    entries = contents.by_case(contents.manifest) if contents.manifest else []
    return {seed for seed, entry in enumerate(entries) if entry}


def undisturbed(folder, cases, backend="auto"):
    """The results of one process, without pauses, and so without the identities, which these enter."""
    (folder := folder / "undisturbed").mkdir()
    pv.run_study(make_study(folder, cases), folder / "study.nc", backend=backend, quiet=True)
    return results(folder / "study.nc").drop_vars("case_id")


def disturbed_shards(folder, seed, locks, shards=8, cases=96):
    """Shards on nodes whose clocks differ by hours, killed at random, among merges and a second job.

    Returns how many processes were killed. Fails if a finished case is ever missing, or the dataset differs.
    """
    rng, study, finished = random.Random(seed), make_study(folder, cases, pause=0.25), set()

    def command(*words):
        node = rng.randrange(shards)
        variables = site(locks, node, clock=3600 * (node - shards // 2)) | WITHOUT_MPI
        return start(BIN / "parvarpro", *words, cwd=folder, env=variables)

    def shard(index):
        return command("run", study, "--shard", f"{index}/{shards}")

    def assert_nothing_is_lost():
        # A process that has begun another case has finished the one before.
        latest = {}
        for case in begun(folder):
            finished.update([latest[case.process]] if case.process in latest else [])
            latest[case.process] = case.seed
        stored = stored_seeds(folder)
        assert finished <= stored, f"lost: {sorted(finished - stored)}"
        finished.update(stored)

    jobs, others, kills = [shard(index) for index in range(shards)], [], 0
    try:
        for goal in sorted(rng.sample(range(2, cases), 4)):
            wait_for_cases(folder, goal, *jobs)
            time.sleep(rng.random() / 4)
            if jobs[index := rng.randrange(shards)].poll() is None:
                kill(jobs[index])
                jobs[index], kills = shard(index), kills + 1
            second_job = ("run", study, "--time-limit", rng.choice(["0", "1h"]))
            others.append(command(*rng.choice([("merge", "study.nc"), second_job])))
            assert_nothing_is_lost()
        time.sleep(2 * rng.random())
        if (victim := rng.choice(others)).poll() is None:
            others.remove(victim)
            kill(victim)
            kills += 1
        for process in jobs + others:
            # Where two land on one node, or locks hold across nodes, the later is refused.
            done = finish(process, expect=None)
            assert done.returncode in (0, 75) or "Another job is writing" in done.stderr, done.stderr
            assert_nothing_is_lost()
    finally:
        for process in jobs + others:
            if process.poll() is None:
                kill(process)
    count = len(begun(folder))
    finish(command("run", study))
    assert not finished.intersection(case.seed for case in begun(folder)[count:])
    assert not (folder / "study.nc.work").exists()
    xr.testing.assert_identical(results(folder / "study.nc").drop_vars("case_id"), undisturbed(folder, cases, "numpy"))
    return kills


def blur_study(folder, cases=1):
    solver = {"schedule": "tight", "max_iterations": 3, "xtol": 0, "gtol": 0}
    tables = {"solver": solver, "sweep": {"seed": {"range": [0, cases]}}, "output": {"solution": True}}
    return write_study(folder / "blur.toml", problem=PAPER_PROBLEM, **tables)


def on_one_host(study):
    in_process("run", study, "-o", study.with_name("one.nc"))
    return results(study.with_name("one.nc"))


def difference_across_hosts(hosts, study, expected, ranks=2):
    """The largest in x and y from those of one host, with each case on two ranks."""
    output = study.with_name("two.nc")
    hosts.parvarpro("run", study, "-o", output, "--overwrite", "--ranks-per-case", 2, ranks=ranks)
    found = results(output)
    assert (found.status == "completed").all()
    return max(float(np.abs(found[name].values - expected[name].values).max()) for name in ("x", "y"))


def cases_of_a_held_first_rank(hosts, folder):
    """Of 16, on three ranks, where it needs 5 s for one and the others 0.05 s."""
    hosts.parvarpro("run", make_study(folder, 16, pause=0.05, first_rank_holds=5.0), ranks=3, cwd=folder)
    assert sorted(case.seed for case in begun(folder)) == list(range(16))
    return sum(case.rank == 0 for case in begun(folder))
