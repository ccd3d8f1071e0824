"""Passing distributed arrays through the first rank, which writes them."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.parallel.group import Group


def stream_to_first_rank(group: Group, parts: list[np.ndarray]) -> Iterator[np.ndarray]:
    """On the first rank, each part of every rank in turn, so that it never holds more than one share."""
    for part in parts:
        if group.rank:
            group.comm.send(len(part.reshape(-1)), dest=0)
            group.comm.Send(np.ascontiguousarray(part), dest=0)
            continue
        yield part
        for source in range(1, group.size):
            share = np.empty(group.comm.recv(source=source))
            group.comm.Recv(share, source=source)
            yield share


@contextmanager
def spooled(group: Group, parts: list[np.ndarray], shape: tuple[int, ...], folder: Path) -> Iterator[list[np.ndarray]]:
    """On the first rank, whole arrays of this shape, mapped from a temporary file in `folder`. Collective.

    An exception in the block is raised on every rank.
    """
    if group.size == 1:
        yield [part.reshape(shape) for part in parts]
        return
    stream, arrays = stream_to_first_rank(group, [np.asarray(part, float) for part in parts]), []
    with group.agreeing():
        try:
            if group.rank == 0:
                with tempfile.TemporaryFile(dir=folder) as file:
                    for share in stream:
                        share.tofile(file)
                    arrays = list(np.memmap(file, float, "r", shape=(len(parts), *shape)))
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror or error}. Check its free space.") from None
        finally:
            drain(stream)
    with group.agreeing(idly=True):
        yield arrays


def drain(stream: Iterator[np.ndarray]) -> None:
    """Sends this rank's parts; on the first rank after a failed write, frees those that wait to send."""
    for _ in stream:
        pass
