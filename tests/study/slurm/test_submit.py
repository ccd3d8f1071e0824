"""What `submit` prints, refuses and does to the output. None of it needs SLURM."""

import os
import re
import subprocess
import sys

import pytest

from parvarpro.study.slurm.scripts import shell_word
from parvarpro.study.store.folder import Store
from tests.study.slurm.stand_ins import BASH
from tests.study.slurm.studies import AWKWARD, assert_solved, begun, make_study
from tests.support import ROOT, finish, in_process, parvarpro, results, write_study

ACCEPT = 'cat >/dev/null; mapfile calls <"$0.calls"; echo "Notice: disks are 99% full"; echo "10${#calls[@]};site"'


def directives(script):
    return re.findall(r"^#SBATCH (.*)", script, re.MULTILINE)


def test_a_dry_run_prints_the_script_alone_and_writes_nothing(stand_ins, tmp_path):
    table = {"nodes": 2, "tasks": 8, "time": "2h", "partition": "short", "account": 1234, "extra": ["--qos=long"]}
    study = make_study(tmp_path, slurm=table)
    with (tmp_path / "model.py").open("a") as model:
        model.write("print('imported')\n")
    before = set(tmp_path.iterdir())
    options = ["--dry-run", "--overwrite", "--set", "slurm.time=03:00:00"]
    script = parvarpro("submit", study, *options, cwd=tmp_path, env=stand_ins.variables).stdout
    assert set(tmp_path.iterdir()) == before
    assert script.startswith("#!/bin/bash\n")
    wanted = "--nodes=2 --ntasks=8 --time=03:00:00 --partition=short --account=1234 --qos=long --open-mode=append"
    assert set(directives(script)) >= {*wanted.split(), "--requeue"}
    assert "--overwrite" not in script
    assert f"exec {os.path.dirname(sys.executable)}/python" in script


def test_a_study_without_the_table_leaves_the_choices_to_the_site(stand_ins):
    script = stand_ins.parvarpro("submit", ROOT / "studies" / "paper.toml", "--dry-run").stdout
    assert "--ntasks=1" in directives(script)
    assert not re.search("--(time|partition|account|mem|array)=", script)


def test_the_memory_of_the_login_node_does_not_count(stand_ins, tmp_path):
    study = write_study(tmp_path / "huge.toml", problem={"truth": "pieces", "size": 10**11, "true_y": 3.0})
    assert "--ntasks=4096" in stand_ins.parvarpro("submit", study, "--ranks-per-case", 4096, "--dry-run").stdout


@pytest.mark.parametrize("text", [AWKWARD, "", "back\\slash 'é'", "\\\n'", os.fsdecode(b"\xff1"), "~", "*"])
def test_any_text_is_one_word_on_one_line(text):
    word = shell_word(text)
    printed = subprocess.run([BASH, "-c", f"printf '%s|' {word}"], capture_output=True, timeout=30).stdout
    assert printed == os.fsencode(text) + b"|"
    assert len(word.splitlines()) == 1


def test_names_and_paths_stay_text_in_the_job(stand_ins, tmp_path):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    study = make_study(folder, 2, {"modules": ["gcc/12", "$(x);y"], "setup": ["echo set up >note"]}, name=AWKWARD)
    stand_ins.add("module")
    stand_ins.add("touch")
    done = finish(stand_ins.start_job(study, "-o", folder / "study.nc", "--set", f"name={AWKWARD}!"))
    assert f"{AWKWARD}!: 2 cases".replace("\r", "") in done.stdout + done.stderr
    assert_solved(folder, 2)
    assert stand_ins.calls("module") == ["load gcc/12 $(x);y"]
    assert (tmp_path / "note").read_text() == "set up\n"
    assert not stand_ins.calls("touch")
    assert "--partition=none" not in directives((tmp_path / "job.sh").read_text())


@pytest.mark.parametrize("table", [{"modules": "absent"}, {"setup": ["false # a comment", "true"]}])
def test_a_job_that_cannot_be_set_up_ends(stand_ins, tmp_path, table):
    stand_ins.add("module", "exit 1")
    finish(stand_ins.start_job(make_study(tmp_path, slurm=table)), expect=2)
    assert not begun(tmp_path)


@pytest.mark.parametrize(
    ("configuration", "shards", "sizes"),
    [
        ("", 1002, [1001, 1]),
        ("MaxArraySize            = 4", 9, [4, 4, 1]),
        ("MaxArraySize = 9\nSchedulerParameters = defer,max_array_tasks=5", 9, [5, 4]),
        ("", 5000, [1001, 99]),
    ],
)
def test_the_arrays_hold_each_shard_once(stand_ins, tmp_path, configuration, shards, sizes):
    if configuration:
        stand_ins.add("scontrol", f"echo '{configuration}'")
    printed = stand_ins.parvarpro("submit", make_study(tmp_path, 1100, {"shards": shards}), "--dry-run").stdout
    arrays = re.findall(r"--array=0-(\d+).*?\(\((\d+) \+ SLURM_ARRAY_TASK_ID\)\)/(\d+)", printed, re.DOTALL)
    assert [int(last) + 1 for last, _, _ in arrays] == sizes
    found = [(int(first) + index, int(count)) for last, first, count in arrays for index in range(int(last) + 1)]
    assert found == [(shard, sum(sizes)) for shard in range(sum(sizes))]
    assert printed.count("parvarpro merge") == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "sbatch is not on the PATH"),
        (["--set", "factory=absent.py:make"], "there is no file"),
        (["--set", "slurm.time=soon"], "time = "),
        (["--backend", "numpy", "--ranks-per-case", 2], "numpy backend"),
        (["-o", "study.toml", "--overwrite"], "is also an input"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(stand_ins, tmp_path, options, cause):
    assert cause in stand_ins.parvarpro("submit", make_study(tmp_path), *options, expect=2).stderr
    assert not list(tmp_path.glob("study.nc*"))


def test_a_folder_in_which_slurm_cannot_name_a_log_is_refused(stand_ins, tmp_path):
    folder = tmp_path / "back\\slash"
    folder.mkdir()
    arguments = ["submit", make_study(tmp_path), "-o", tmp_path / "study.nc"]
    done = in_process(*arguments, cwd=folder, env=stand_ins.variables, expect=2)
    assert "Submit from another folder" in done.stderr


def test_stored_results_are_discarded_only_on_request(stand_ins, tmp_path):
    study = make_study(tmp_path, 2)
    in_process("run", study, cwd=tmp_path)
    stand_ins.add("sbatch", ACCEPT)
    assert "Nothing to submit" in stand_ins.parvarpro("submit", study).stdout
    assert "would discard 2" in stand_ins.parvarpro("submit", study, "--set", "y0=0.7", expect=2).stderr
    assert not stand_ins.calls("sbatch")
    assert "Submitted job 102" in stand_ins.parvarpro("submit", study, "--set", "y0=0.7", "--overwrite").stdout
    assert not (tmp_path / "study.nc").exists()
    assert "pending  2" in stand_ins.parvarpro("status", "study.nc").stdout


def test_an_output_that_is_being_written_is_left_alone(stand_ins, tmp_path):
    study = make_study(tmp_path, 2)
    in_process("run", study, cwd=tmp_path)
    stand_ins.add("sbatch", ACCEPT)
    store = Store(tmp_path / "study.nc")
    store.begin(store.existing().manifest, None, False)
    try:
        refused = parvarpro("submit", study, "--overwrite", cwd=tmp_path, env=stand_ins.variables, expect=2)
        assert "Another job" in refused.stderr
    finally:
        store.end()
    assert (tmp_path / "study.nc").exists()


def test_each_failure_is_retried_once_however_often_the_job_is_requeued(stand_ins, tmp_path):
    study = make_study(tmp_path, 4, fail=[0, 1, 3])
    in_process("run", study, cwd=tmp_path, expect=1)
    (tmp_path / "begun.txt").unlink()
    stand_ins.add("sbatch", f'cat >"{tmp_path}/job.sh"; echo 7')
    stand_ins.parvarpro("submit", study, "--retry-failed")
    # A run that its time limit stops after one case, which fails again.
    in_process("run", study, "--time-limit", "0", cwd=tmp_path, expect=75)
    assert begun(tmp_path) == [0]
    (tmp_path / "mended").touch()
    finish(stand_ins.start_job(), expect=1)
    assert begun(tmp_path) == [0, 1, 3]
    assert results(tmp_path / "study.nc").status.values.tolist() == ["failed", "converged", "converged", "converged"]
    assert not (tmp_path / "study.nc.work").exists()


def test_shards_are_withdrawn_if_their_merge_is_refused(stand_ins, tmp_path):
    stand_ins.add("sbatch", f'[[ $* = *dependency* ]] && echo "too many jobs" >&2 && exit 1\n{ACCEPT}')
    stand_ins.add("scontrol", "echo MaxArraySize = 2")
    stand_ins.add("scancel")
    assert "too many jobs" in stand_ins.parvarpro("submit", make_study(tmp_path, slurm={"shards": 3}), expect=2).stderr
    assert stand_ins.calls("sbatch")[-1] == "--parsable --dependency=afterany:101:102 --clusters=site"
    assert stand_ins.calls("scancel") == ["--clusters=site 101", "--clusters=site 102"]


def test_a_job_submitted_from_another_does_not_inherit_its_allocation(stand_ins, tmp_path):
    stand_ins.add("sbatch", "env >passed; echo 8")
    inside = {"SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": "3", "SLURM_MPI_TYPE": "pmix", "SBATCH_ACCOUNT": "site"}
    stand_ins.parvarpro("submit", make_study(tmp_path), env=inside)
    passed = (tmp_path / "passed").read_text().splitlines()
    assert [name for name, value in inside.items() if f"{name}={value}" in passed] == list(inside)[2:]


def test_the_scripts_to_copy_name_studies_that_exist():
    named = {name for path in ROOT.glob("slurm/*") for name in re.findall(r"studies/\w+\.toml", path.read_text())}
    assert len(named) == 3
    assert [name for name in named if not (ROOT / name).exists()] == []
