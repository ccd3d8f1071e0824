"""The worst orders of events between jobs that cannot see each other's locks, each played step by step."""

import errno
import fcntl
import os
import shutil
import sys
import time
from pathlib import Path

import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.parallel import launch
from parvarpro.study.run.request import Request
from parvarpro.study.run.runner import Run
from parvarpro.study.run.stalls import StallReport
from parvarpro.study.run.status import status_report
from parvarpro.study.run.stopping import Stopper
from parvarpro.study.store import journal, merging, removal
from parvarpro.study.store.folder import Store
from tests.study.slurm.stand_ins import StandIns
from tests.support import finish, in_process, parvarpro, results, start

OUTPUT, WORK = Path("study.nc"), Path("study.nc.work")


@pytest.fixture
def lying_locks(monkeypatch):
    for name in ("flock", "fcntl"):
        monkeypatch.setattr(fcntl, name, lambda *_: 0)


def shard(index, count=2, *options):
    """In this process, since it is the order of events that matters here."""

    request, stopper, stalls = (
        Request(Path("study.toml"), OUTPUT, shard=(index, count)),
        Stopper(*options),
        StallReport(600),
    )
    try:
        return Run(request, launch.world()[0], stopper, stalls).execute()
    finally:
        stopper.restore()
        stalls.close()


def before_the_first(monkeypatch, module, name, event):
    """Lets `event` happen just before that function is first called."""
    original = getattr(module, name)

    def patched(*arguments, **keywords):
        monkeypatch.setattr(module, name, original)
        event()
        return original(*arguments, **keywords)

    monkeypatch.setattr(module, name, patched)


def result_for(case_id):
    facts = {"message": "", "traceback": "", "schedule_used": "", "parameters": [], "arrays": {}}
    return journal.Record(case_id, 0, 1, 1.0, facts)


def stored_ids():
    return {case_id for case_id, entry in Store(OUTPUT).read(verify=True).entries.items() if entry.has_result}


@pytest.mark.parametrize("moment", ["write_dataset", "publish"])
def test_a_slow_merge_of_a_part_cannot_replace_the_whole(own_study, lying_locks, monkeypatch, moment):
    own_study(seed={"range": [0, 6]})
    shard(0)

    def finish_and_clear():
        shard(1)
        Store(OUTPUT).merge()
        assert not WORK.exists()

    before_the_first(monkeypatch, merging, moment, finish_and_clear)
    Store(OUTPUT).merge()
    assert (results(OUTPUT).status == "converged").all()


def test_journals_stay_if_a_slow_merge_has_just_replaced_the_whole(own_study, lying_locks, monkeypatch):
    own_study(seed={"range": [0, 6]})
    shard(0)
    Store(OUTPUT).merge()
    shutil.copy(OUTPUT, "part.nc")
    shard(1)
    before_the_first(monkeypatch, removal, "remove_partial_files", lambda: Path("part.nc").replace(OUTPUT))
    Store(OUTPUT).merge()
    assert (results(OUTPUT).status == "converged").all()
    assert not WORK.exists()


def test_a_dataset_that_is_replaced_during_a_merge_does_not_mix_up_cases(own_study, lying_locks, monkeypatch):
    expected = pv.run_study(own_study(seed=[0, 1, 2]), "whole.nc")
    pv.run_study(own_study(seed=[1, 0]), "reversed.nc")
    pv.run_study(own_study(seed=[0, 1]))
    before_the_first(monkeypatch, merging, "copy_to_journal", lambda: Path("reversed.nc").replace(OUTPUT))
    xr.testing.assert_identical(pv.run_study(own_study(seed=[0, 1, 2])).y_final, expected.y_final)


@pytest.mark.parametrize("moment", ["before the merge", "as it clears", "after it"])
def test_the_record_of_an_unseen_job_survives_a_merge(own_study, lying_locks, monkeypatch, moment):
    """Its case is one that a larger version of the study has."""
    own_study(seed=[0, 1])
    shard(0, 1)
    live = journal.RunJournal(WORK / "journal-aaaaaaaaaaaa-0")

    def append():
        live.append(result_for(b"a case of theirs"))

    if moment == "before the merge":
        append()
    elif moment == "as it clears":
        before_the_first(monkeypatch, removal, "remove_merged_journals", append)
    remarks = Store(OUTPUT).merge()
    if moment == "after it":
        assert not WORK.exists()
        append()
    else:
        assert "1 results of another version" in remarks[0]
    assert b"a case of theirs" in stored_ids()
    live.close()
    assert len(stored_ids()) == 3


def test_only_closed_journals_are_joined(own_study, lying_locks):
    own_study(seed=[0, 1])
    WORK.mkdir()
    live = journal.RunJournal(WORK / "journal-aaaaaaaaaaaa-0")
    for number in range(40):
        journal.RunJournal(WORK / f"journal-bbbbbbbbbbbb-{number}").close()
    with pytest.warns(pv.ConvergenceWarning):
        pv.run_study("study.toml", time_limit=0)
    assert not list(WORK.glob("journal-bbbbbbbbbbbb-*"))
    assert (WORK / "journal-aaaaaaaaaaaa-0").exists()
    live.close()


def test_a_run_survives_the_removal_of_its_folder(own_study, monkeypatch):
    own_study(seed={"range": [0, 6]})
    appends, append = [], journal.JournalWriter.append

    def append_then_remove(*arguments):
        append(*arguments)
        appends.append(shutil.rmtree(WORK) if len(appends) == 3 else None)

    monkeypatch.setattr(journal.JournalWriter, "append", append_then_remove)
    assert shard(0, 1) == 0
    parvarpro("merge", OUTPUT)
    assert (results(OUTPUT).status == "converged").all()


def test_a_study_is_done_though_its_folder_cannot_be_removed(own_study, tmp_path, monkeypatch):
    study, unlink = own_study(seed=[0, 1]), os.unlink
    shard(0, 1)
    (WORK / ".nfs00000001").touch()

    def busy(path, **options):
        if ".nfs" in str(path):
            raise OSError(errno.EBUSY, "Device or resource busy")
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", busy)
    monkeypatch.setattr(Path, "unlink", lambda path, missing_ok=False: busy(path) if path.exists() else None)
    stand_ins = StandIns(tmp_path)
    stand_ins.add("sbatch", "cat >/dev/null; echo 7")
    assert "Submitted job 7" in stand_ins.parvarpro("submit", study).stdout
    Store(OUTPUT).merge()
    assert os.listdir(WORK) == [".nfs00000001"]
    assert "Nothing to submit" in stand_ins.parvarpro("submit", study).stdout


@pytest.mark.slow
def test_a_shard_opens_its_own_files_and_one_other(own_study):
    own_study(seed={"range": [0, 40]})
    for index in range(20):
        shard(index, 20, *(["0"] if index == 7 else []))
    program = (
        "import sys; from parvarpro.cli import main; "
        "sys.addaudithook(lambda event, details: event == 'open' and print('OPEN', details[0])); "
        "sys.exit(main(['run', 'study.toml', '--shard', '7/20']))"
    )
    opened = {line for line in finish(start(sys.executable, "-c", program)).stdout.splitlines() if "/journal-" in line}
    assert len([line for line in opened if ".20.7-" not in line]) == 1
    assert len(stored_ids()) == 40


def test_shards_of_another_count_repeat_nothing(own_study, started):
    own_study(seed={"range": [0, 12]})
    for index, count in [(0, 2), (0, 3), (1, 3), (2, 3)]:
        shard(index, count)
    assert sorted(int(seed) for seed, _, _ in started()) == list(range(12))


def test_a_shard_refuses_to_discard_the_results_of_another(own_study):
    own_study(seed=[0, 1])
    shard(0)
    own_study(seed=[2, 3])
    with pytest.raises(pv.InputError, match="would discard 1"):
        shard(1)


def test_a_case_that_fails_when_asked_for_more_is_failed_and_keeps_its_old_result(own_study, started):
    first = pv.run_study(own_study(seed=[0]))
    Path("break-0").touch()
    with pytest.warns(pv.ConvergenceWarning, match="failed"):
        assert pv.run_study(own_study(seed=[0], output={"uncertainty": True})).status == "failed"
    assert pv.run_study(own_study(seed=[0])).wall_seconds == first.wall_seconds


def test_the_age_is_that_of_the_last_result_and_not_of_a_later_run(own_study):
    own_study(seed=[0, 1])
    shard(0)
    then = time.time() - 3 * 3600
    for path in WORK.glob("journal-*"):
        os.utime(path, (then, then))
    assert shard(1, 2, "0") == 75
    assert "last result: 3.0 h ago" in status_report(Store(OUTPUT))[0]


def test_shards_that_the_first_release_left_half_done_resume(tmp_path):
    """Of three, one had finished and one was killed within a record. None has a label or a seal."""
    shutil.copytree(Path(__file__).with_name("half-done"), tmp_path, dirs_exist_ok=True)
    contents = Store(tmp_path / "study.nc").existing()
    old = {number: entry.seconds for number, entry in enumerate(contents.by_case(contents.manifest)) if entry}
    assert len(old) == 5
    told = [in_process("run", "study.toml", "--shard", f"{index}/3", cwd=tmp_path).stdout for index in range(3)]
    assert ["3 of them stored" in told[0], "2 of them stored" in told[1], "stored" in told[2]] == [True, True, False]
    in_process("merge", "study.nc", cwd=tmp_path)
    dataset = xr.load_dataset(tmp_path / "study.nc")
    assert (dataset.status == "completed").all()
    assert dataset.wall_seconds.values[list(old)].tolist() == list(old.values())
    assert not (tmp_path / "study.nc.work").exists()
