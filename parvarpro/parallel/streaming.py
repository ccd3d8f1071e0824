"""Passing distributed arrays through the first rank, which writes them."""

from collections.abc import Iterator, Sequence

import numpy as np

from parvarpro.parallel.group import Group


def stream_to_first_rank(group: Group, parts: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """On the first rank, each part of every rank in turn, so that it never holds more than one share."""
    for part in parts:
        if group.rank:
            group.comm.Send(np.array([part.size], np.int64), dest=0)
            group.comm.Send(np.ascontiguousarray(part, float), dest=0)
            continue
        yield part
        for source in range(1, group.size):
            group.comm.Recv(size := np.empty(1, np.int64), source=source)
            group.comm.Recv(share := np.empty(size[0]), source=source)
            yield share


def drain(stream: Iterator[np.ndarray]) -> None:
    """Sends this rank's parts; on the first rank after a failed write, frees those that wait to send."""
    for _ in stream:
        pass
