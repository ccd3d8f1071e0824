"""What a cluster asks for, at full length. The tests run the same scenarios once. Two hosts need root."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

from parvarpro.study.store.folder import Store
from parvarpro.study.store.journal import RUN, JournalReader, JournalWriter, scan
from parvarpro.study.store.names import Share
from scripts.benchmarks.measuring import in_turns, require
from tests.sites import studies
from tests.sites.hosts import Hosts, obstacle
from tests.support import parvarpro

REPEATS = 20
CASES_A_SHARD = 10


@contextmanager
def _folder():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def two_hosts():
    if reason := obstacle():
        print(f"  skipped: {reason}")
        return
    with _folder() as folder, Hosts(folder) as hosts:
        expected = studies.on_one_host(study := studies.blur_study(folder))
        largest = max(studies.difference_across_hosts(hosts, study, expected) for _ in range(REPEATS))
        require(largest < 1e-9, f"two hosts differ from one by {largest:.0e}")
        print(f"  one case across two hosts: {REPEATS} runs of {REPEATS} ended, within {largest:.0e} of one host")
        print(f"  a first rank held for 5 s a case took {studies.cases_of_a_held_first_rank(hosts, folder)} of 16")


def disturbed_shards():
    """Each round has eight shards and random kills. The kinds of lock take turns."""
    kinds, kills = ("all-local", 37, "flock-local", "all-local", 524), 0
    for seed in range(REPEATS):
        with _folder() as folder:
            kills += studies.disturbed_shards(folder, seed, kinds[seed % len(kinds)])
    print(f"  {REPEATS} rounds with {kills} kills: no finished case lost, and each dataset equals an undisturbed one")


def _finished_shards(folder, count, cases):
    """The files that so many shards leave. One really runs, and the others get copies of its records."""
    study = studies.make_study(folder, cases)
    parvarpro("run", study, "--shard", f"0/{count}", cwd=folder)
    store = Store(folder / "study.nc")
    manifest, reader = store.existing().manifest, JournalReader()
    (first,) = store.folder.glob("journal-*")
    run, case = (next(e for e in scan(first, verify=True) if (e.status == RUN) == is_run) for is_run in (True, False))
    run, record = reader.record(run), reader.record(case)
    record.facts["arrays"] = {}
    division = Share.of(manifest, (0, count)).division
    for index in range(1, count):
        (store.folder / f"shard-{index}-of-{count}.lock").touch()
        run.facts["run"]["id"] = f"{index:012x}"
        writer = JournalWriter(store.journal_path(f"{division}.{index}-{index:012x}", 0))
        writer.append(run)
        for number in manifest.study.share((index, count)):
            record.case_id = manifest.case_ids[number]
            writer.append(record)
        writer.close()
    reader.close()
    return lambda: parvarpro("run", study, "--shard", f"1/{count}", cwd=folder).stdout


def shard_start():
    """The whole command, for a shard that finds its own cases stored."""
    with _folder() as few, _folder() as many:
        tasks = {n: _finished_shards(folder, n, CASES_A_SHARD * n) for n, folder in ((10, few), (1000, many))}
        seconds, told = in_turns(tasks, 7)
    require(all(f"{CASES_A_SHARD} of them stored already" in text for text in told.values()), "a shard lost its cases")
    print(
        f"  {seconds[10]:.2f} s among 10 shards, {seconds[1000]:.2f} s among 1,000: {seconds[1000] / seconds[10]:.2f} ×"
    )


PARTS = {"two-hosts": two_hosts, "disturbed-shards": disturbed_shards, "shard-start": shard_start}
