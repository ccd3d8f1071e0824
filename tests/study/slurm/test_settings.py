import datetime

import pytest

from parvarpro.errors import InputError
from parvarpro.study.slurm import directives
from parvarpro.study.slurm_settings import SlurmSettings


def checked(**table):
    return SlurmSettings.checked(table, "[slurm]")


def options(**table):
    return directives.for_run(checked(**table), "name", 1, None)


@pytest.mark.parametrize(
    ("given", "written"),
    [
        (30, "00:30:00"),
        ("30", "00:30:00"),
        ("30:00", "00:30:00"),
        ("1:30:00", "01:30:00"),
        (datetime.time(1, 30), "01:30:00"),
        ("1-12", "1-12:00:00"),
        ("1-12:30", "1-12:30:00"),
        ("2-00:00:00", "2-00:00:00"),
        ("36h", "1-12:00:00"),
        ("90s", "00:02:00"),
    ],
)
def test_a_time_means_what_it_does_to_sbatch(given, written):
    assert f"--time={written}" in options(time=given)


@pytest.mark.parametrize(("given", "written"), [("16G", "16G"), ("500 mb", "500M"), ("1.5GiB", "1536M"), (0, "0")])
def test_memory_is_written_as_sbatch_takes_it(given, written):
    assert f"--mem={written}" in options(memory=given)


@pytest.mark.parametrize(("time", "margin"), [("1m", 20), ("10m", 60), ("2d", 300)])
def test_the_warning_comes_earlier_in_a_longer_job(time, margin):
    assert f"--signal=B:USR1@{margin}" in options(time=time)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("time", value) for value in (0, -5, "soon", True, "1e999h", "400d", [1])],
        *[("memory", value) for value in (16, "16", "much", False)],
        *[("partition", value) for value in ("", "a b", "a\n#SBATCH --qos=x", "it's", ["a"])],
        *[("launcher", value) for value in ("", "''", "srun 'open", "srun\nrm x", 3)],
        *[("extra", value) for value in (["qos=long"], ["--qos=a\nrm x"], ["--comment='open"], {"qos": "long"})],
        ("modules", [3]),
        ("setup", ["a\nb"]),
        ("nodes", 0),
        ("tasks", 1.5),
        ("shards", 0),
        ("max_requeues", -1),
    ],
)
def test_a_bad_value_is_refused_with_its_key(key, value):
    with pytest.raises(InputError, match=rf"(?s)\[slurm\]: {key} = .* It must be"):
        checked(**{key: value})


def test_a_misspelt_key_gets_a_suggestion():
    with pytest.raises(InputError, match='Did you mean "tasks"'):
        checked(ntasks=2)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [("--array=0-3", "`shards`"), ("-t 5", "`time`"), ("--qos=a -N2", "`nodes`"), ("#SBATCH --signal=TERM", "Remove")],
)
def test_extra_cannot_undo_what_submit_relies_on(line, remedy):
    with pytest.raises(InputError, match=remedy):
        directives.check_extra(checked(extra=[line]))


def test_extra_may_hold_options_that_only_begin_alike():
    directives.check_extra(checked(extra=["--time-min=5", "--wait-all-nodes=1", "--ntasks-per-core=1"]))


@pytest.mark.parametrize(
    ("table", "ranks_per_case", "tasks"),
    [({}, 1, 1), ({}, 4, 4), ({"nodes": 3}, 2, 4), ({"nodes": 2, "tasks_per_node": 8}, 4, 16), ({"tasks": 6}, 3, 6)],
)
def test_the_tasks_make_whole_groups(table, ranks_per_case, tasks):
    assert directives.count_tasks(checked(**table), ranks_per_case) == tasks


@pytest.mark.parametrize(
    ("table", "ranks_per_case", "cause"),
    [
        ({"tasks": 6}, 4, "must divide"),
        ({}, 0, "at least 1"),
        ({"nodes": 4, "tasks": 2}, 1, "cannot fill"),
        ({"nodes": 2, "tasks_per_node": 2, "tasks": 5}, 1, "more than"),
    ],
)
def test_sizes_that_do_not_fit_are_refused(table, ranks_per_case, cause):
    with pytest.raises(InputError, match=cause):
        directives.count_tasks(checked(**table), ranks_per_case)
