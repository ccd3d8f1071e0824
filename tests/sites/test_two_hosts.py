"""Studies across two hosts, with whichever MPI the environment has. No variable tells it how to reach the other."""

import os
import re
import signal
import sys

import pytest
import xarray as xr

from tests.sites import studies
from tests.sites.faults import site
from tests.sites.hosts import NAMES, is_open_mpi
from tests.sites.studies import begun, make_study, undisturbed, wait_for_cases
from tests.support import BIN, finish, kill, results, start

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("hosts")]
ROUNDING = 1e-9
needs_the_wheel = pytest.mark.skipif("is_open_mpi()", reason="only the mpich wheel needs its network chosen")
once = pytest.mark.skipif("is_open_mpi()", reason="it does not depend on the MPI library, and runs with MPICH")


def test_an_ensemble_equals_that_of_one_process(hosts, tmp_path):
    told = hosts.parvarpro("run", make_study(tmp_path, 60, pause=0.002), ranks=3, cwd=tmp_path).stdout
    assert sorted(case.seed for case in begun(tmp_path)) == list(range(60))
    assert {case.host for case in begun(tmp_path)} == set(NAMES)
    assert "60/60 cases" in told
    assert not (tmp_path / "study.nc.work").exists()
    xr.testing.assert_identical(results(tmp_path / "study.nc").drop_vars("case_id"), undisturbed(tmp_path, 60))


def test_one_case_across_both_finishes_every_time_and_equals_that_of_one(hosts, tmp_path):
    """With UCX, three runs in four hang."""
    expected = studies.on_one_host(study := studies.blur_study(tmp_path))
    for _ in range(1 if is_open_mpi() else 3):
        assert studies.difference_across_hosts(hosts, study, expected) < ROUNDING


def test_several_groups_that_each_span_both(hosts, tmp_path):
    expected = studies.on_one_host(study := studies.blur_study(tmp_path, cases=3))
    assert studies.difference_across_hosts(hosts, study, expected, ranks=4) < ROUNDING


def test_the_others_keep_getting_work_while_the_first_rank_is_held(hosts, tmp_path):
    assert studies.cases_of_a_held_first_rank(hosts, tmp_path) <= 2


def test_a_signal_to_one_rank_stops_those_of_both(hosts, tmp_path):
    job = start(*hosts.mpiexec(2), BIN / "parvarpro", "run", make_study(tmp_path, 2000, pause=0.2), cwd=tmp_path)
    try:
        wait_for_cases(tmp_path, 6, job)
        while not (second := [case.process for case in begun(tmp_path) if case.rank == 1]):
            wait_for_cases(tmp_path, len(begun(tmp_path)) + 1, job)
        os.kill(second[0], signal.SIGUSR1)
        assert "The same command resumes" in finish(job, expect=75, timeout=100).stderr
    finally:
        kill(job) if job.poll() is None else None
    assert studies.stored_seeds(tmp_path) <= {case.seed for case in begun(tmp_path)}
    assert len(studies.stored_seeds(tmp_path)) >= len(begun(tmp_path)) - 2


@once
def test_an_output_that_one_host_cannot_see_is_refused(hosts, tmp_path):
    output = hosts.private / "study.nc"
    refused = hosts.parvarpro("run", make_study(tmp_path, 4), "-o", output, cwd=tmp_path, expect=2)
    assert re.search(r"west does not see .* all nodes share", refused.stderr)
    assert not begun(tmp_path)


@needs_the_wheel
@pytest.mark.parametrize(
    ("imports", "variables", "provider", "remedy"),
    [
        ("parvarpro, mpi4py.MPI", {}, "tcp", None),
        ("parvarpro, mpi4py.MPI", {"MPICH_CH4_NETMOD": "ofi"}, "tcp", None),
        ("parvarpro, mpi4py.MPI", {"FI_PROVIDER": "sockets"}, "sockets", None),
        ("parvarpro, mpi4py.MPI", {"MPIR_CVAR_CH4_NETMOD": "ucx"}, None, None),
        ("mpi4py.MPI", {}, None, "MPIR_CVAR_CH4_NETMOD=ofi and FI_PROVIDER=^sockets"),
    ],
)
def test_the_network_is_chosen_unless_the_user_has_or_it_is_too_late(hosts, imports, variables, provider, remedy):
    """MPICH itself tells which of libfabric's providers it uses. Under `sockets`, a few starts of a hundred hang."""
    program = f"import os, {imports}; from parvarpro.parallel.launch import network_remark; print(network_remark())"
    # UCX may hang as it ends, so the processes leave without it.
    ending = "mpi4py.MPI.COMM_WORLD.Barrier(); os._exit(0)"
    command = (*hosts.mpiexec(2), sys.executable, "-u", "-c", f"{program}; {ending}")
    told = finish(start(*command, env={"MPIR_CVAR_DEBUG_SUMMARY": "1", **variables}), expect=None, timeout=60).stdout
    assert re.findall(r"libfabric provider: (\w+)", told) == [provider] * bool(provider), told
    assert re.findall(r"Import parvarpro first, or set (.*?)\.", told) == [remedy] * 2 * bool(remedy), told


@pytest.mark.parametrize(
    ("locks", "verdict", "warning"),
    [
        ("flock-local", "hold across nodes", None),
        pytest.param("all-local", "do not hold across nodes", "granted again on east, west", marks=once),
        pytest.param(524, "none", "no locks on east, west", marks=once),
    ],
)
def test_the_self_test_tells_how_far_locks_hold(hosts, tmp_path, locks, verdict, warning):
    variables = [f"{name}={value}" for name, value in site(locks).items()]
    told = finish(
        start(*hosts.mpiexec(2), "env", *variables, BIN / "parvarpro", "doctor", "--self-test", tmp_path)
    ).stdout
    for line in (
        f"locks +{verdict}",
        "solve +over 2 ranks.*",
        "files .* 2 nodes",
        "dispatch +16 cases.*",
        ".* has passed.",
    ):
        assert re.search(f"^{line}$", told, re.M), told
    assert re.findall(r"^WARNING: .*?((?:granted|no locks).*?)\. .*Ask the site", told, re.M) == [warning] * bool(
        warning
    )
    assert not list(tmp_path.iterdir())


@once
def test_the_self_test_finds_a_folder_that_is_not_shared(hosts):
    told = hosts.parvarpro("doctor", "--self-test", hosts.private, expect=1).stdout
    assert re.search(r"^FAILED: .* not seen on west\. Write results to a file system that all nodes share", told, re.M)
    assert "passed" not in told
