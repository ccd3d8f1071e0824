"""Passing distributed arrays through the first rank, which writes them."""

from collections.abc import Iterator

import numpy as np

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


def drain(stream: Iterator[np.ndarray]) -> None:
    """Sends this rank's parts; on the first rank after a failed write, frees those that wait to send."""
    for _ in stream:
        pass
