"""The queues in files, with real ranks racing for them."""

import errno
import os
import time
from pathlib import Path

from parvarpro.parallel.group import Group
from parvarpro.study.run.dispatch.files import FileQueues
from tests.support import on_ranks


def race(comm, folder):
    for tickets in (1, 2, 7, 3000):
        for idle in (None, 0, 1):
            queues = FileQueues(Group(comm), 1, tickets, Path(folder, f"{tickets}-{idle}"))
            own = []
            while comm.rank != idle and (ticket := queues.claim()) is not None:
                own.append(ticket)
                queues.count_finished()
            assert sorted(ticket for each in comm.allgather(own) for ticket in each) == list(range(tickets))
            assert queues.finished() == tickets
            comm.Barrier()
            queues.close()


def test_every_ticket_is_given_once_also_those_of_a_group_that_never_asks(tmp_path):
    on_ranks(3, race, str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_quick_cases_are_taken_in_batches_and_slow_ones_singly(tmp_path, monkeypatch):
    now, queues = [0.0], FileQueues(Group(), 1, 10_000, tmp_path / "queue")
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def renames(cases, seconds):
        names = set()
        for _ in range(cases):
            queues.claim()
            now[0] += seconds
            names.update(tmp_path.glob("queue/next-*"))
        return len(names)

    assert renames(20, 5.0) == 20
    assert renames(2000, 0.001) < 20


def test_a_rename_that_took_effect_but_reports_a_missing_file_loses_no_ticket(tmp_path, monkeypatch):
    """As NFS does when it repeats a request."""

    def rename(old, new, real=os.rename):
        real(old, new)
        raise FileNotFoundError(errno.ENOENT, "No such file")

    queues = FileQueues(Group(), 1, 50, tmp_path / "queue")
    monkeypatch.setattr(os, "rename", rename)
    assert list(iter(queues.claim, None)) == list(range(50))
