"""The self-test's part beyond the libraries: the output folder from every node, and the dispatch between nodes."""

import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from parvarpro.cli.doctor.examination import Examination
from parvarpro.errors import InputError
from parvarpro.files.atomic import is_gone, replacing, token
from parvarpro.files.sharing import appears
from parvarpro.parallel.group import Group, describe
from parvarpro.study.run.dispatch import open_dispatch
from parvarpro.study.run.progress import counted
from parvarpro.study.store.locks import Lock

_ELSEWHERE = "Write results to a file system that all nodes share and may write, such as the site's scratch space."
_LOCKS_MATTER = (
    "No result is lost by that, but a second job on the same output is not refused and repeats work, and `status` "
    "may miss a running job. Ask the site for locks (Lustre: flock; NFS: no local_lock), or use another folder."
)
# Enough for every rank to take from the queues of others.
_TICKETS_A_RANK = 8
# How long news from another node may take, and how often it is looked for.
_PATIENCE_SECONDS, _RETRY_SECONDS = 10.0, 0.1


def examine(examination: Examination, world: Group, folder: Path) -> None:
    """Collective. Works in a folder of its own within `folder`, and removes it."""
    scratch = world.broadcast(folder.absolute() / f"parvarpro-self-test-{token()}")
    nodes = _Nodes(world)
    if len(nodes.names) == 1:
        examination.warn("Only one node was tested. Run this in a job on several, under the launcher.")
    if world.broadcast(not folder.is_dir()):
        raise InputError(f"{folder} is not a folder. Give --self-test the one that results will be written in.")
    checks: dict[str, Callable[[], str]] = {
        "files": lambda: _check_files(nodes, scratch),
        "renames": lambda: _check_renames(nodes, scratch),
        "locks": lambda: _check_locks(examination, nodes, scratch),
        "dispatch": lambda: _check_dispatch(world, scratch),
    }
    try:
        for name, check in checks.items():
            examination.stage(f"testing {name} in {folder}", f"That file system may be hanging. {_ELSEWHERE}")
            try:
                examination.tell(name, check())
            except Exception as fault:
                examination.fail(f"{name} in {folder}: {describe(fault)}. {_ELSEWHERE}")
                break
    finally:
        world.release()
        if world.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


class _Nodes:
    """Lets one rank of each node act. The nodes form a ring, in which each looks at the files of the next."""

    def __init__(self, world: Group) -> None:
        self.name, self._world = os.uname().nodename, world
        of_ranks = world.allgather(self.name)
        self.names = list(dict.fromkeys(of_ranks))
        self.next = self.names[(self.names.index(self.name) + 1) % len(self.names)]
        self._acts = world.rank == of_ranks.index(self.name)

    def each(self, action: Callable[[], object]) -> list[str]:
        """Collective. Returns the nodes on which the action gave a true value, and raises on all if it did on one."""
        with self._world.agreeing(idly=True):
            try:
                outcome = self._acts and action()
            except OSError as error:
                raise InputError(f'{self.name} gets the error "{error.strerror}"') from None
        return list(filter(None, self._world.allgather(self.name if outcome else None)))


def _check_files(nodes: _Nodes, scratch: Path) -> str:
    """Every node sees the folder, and may write there."""
    nodes.each(scratch.mkdir if nodes.name == nodes.names[0] else lambda: None)
    if blind := nodes.each(lambda: not appears(scratch)):
        raise InputError(f"what {nodes.names[0]} writes is not seen on {', '.join(blind)}")
    nodes.each(lambda: (scratch / f"file-{nodes.name}").write_text("old"))
    if blind := nodes.each(lambda: not appears(scratch / f"file-{nodes.next}")):
        raise InputError(f"the files of other nodes are not seen on {', '.join(blind)}")
    return f"{scratch.parent} is written and read by {counted(len(nodes.names), 'node')}"


def _check_renames(nodes: _Nodes, scratch: Path) -> str:
    """The two things that the safety of results rests on: a file is replaced whole, and only one renames it."""

    def replace() -> None:
        with replacing(scratch / f"file-{nodes.name}", scratch) as temporary:
            temporary.write_text("new")

    def is_new() -> bool:
        return appears(path := scratch / f"file-{nodes.next}") and path.read_text() == "new"

    def win() -> bool:
        try:
            (scratch / f"file-{nodes.names[0]}").rename(scratch / f"won-{nodes.name}")
        except OSError as error:
            if is_gone(error):
                return False
            raise
        return True

    nodes.each(replace)
    if stale := nodes.each(lambda: not _soon(is_new)):
        raise InputError(f"a file that was replaced keeps its old contents on {', '.join(stale)}")
    if len(winners := nodes.each(win)) != 1:
        raise InputError(f"{len(winners)} nodes have each renamed one and the same file")
    return "atomic, and seen by the other nodes"


def _check_locks(examination: Examination, nodes: _Nodes, scratch: Path) -> str:
    """Each node holds a lock, and tries that of the next."""
    own, other = Lock(scratch / f"{nodes.name}.lock"), Lock(scratch / f"{nodes.next}.lock")
    try:
        absent = nodes.each(lambda: not (own.acquire(patience=0) and own.is_real))
        unseen = nodes.each(lambda: appears(scratch / f"{nodes.next}.lock") and other.acquire(patience=0))
    finally:
        own.release()
        other.release()
    if absent:
        examination.warn(f"There are no locks on {', '.join(absent)}. {_LOCKS_MATTER}")
        return "none"
    if unseen:
        examination.warn(f"A lock that is held elsewhere is granted again on {', '.join(unseen)}. {_LOCKS_MATTER}")
        return "do not hold across nodes"
    return "hold across nodes" if len(nodes.names) > 1 else "hold on this node"


def _check_dispatch(world: Group, scratch: Path) -> str:
    """The first rank takes nothing, as if it were busy. The others must share out every ticket once, and then stop."""
    count = _TICKETS_A_RANK * world.size
    dispatch = open_dispatch(world, 1, count, scratch / "queue")
    with world.agreeing(idly=True):
        own = list(iter(dispatch.claim, None)) if world.rank or world.size == 1 else []
    given = sorted(ticket for each in world.allgather(own) for ticket in each)
    is_deaf = world.any(not _soon(lambda: dispatch.stop_requested(world.rank == world.size - 1)))
    dispatch.close()
    if given != list(range(count)):
        raise InputError(f"of {count} cases, {count - len(set(given))} were skipped and {len(given)} given out")
    if is_deaf:
        raise InputError("a request to stop did not reach every rank")
    return f"{count} cases were each given out once, and a stop reached {counted(world.size, 'rank')}"


def _soon(condition: Callable[[], bool]) -> bool:
    """Whether it holds now, or comes to hold in time."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(_RETRY_SECONDS)
    return True
