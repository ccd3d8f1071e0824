"""Refusing a study whose cases would not fit in the nodes' memory."""

from collections import Counter

from parvarpro.errors import InputError
from parvarpro.parallel.memory import Memory, format_bytes
from parvarpro.study.spec.footprint import INTERPRETER_BYTES


def refuse_if_too_large(footprint: tuple[float, str] | None, ranks: list[Memory], most_at_work: int) -> None:
    """Judges each node by its own memory and ranks, and each process by its own limit.

    `footprint` holds the bytes that a rank needs, and how to need fewer.
    """
    if footprint is None:
        return
    needed, remedy = footprint
    need = f"The largest case needs about {format_bytes(needed)} of memory a rank"
    crowds = Counter(rank.node for rank in ranks)
    for rank in ranks:
        crowd = min(crowds[rank.node], most_at_work)
        # The interpreters are running, so what is available already allows for them.
        if (needed - INTERPRETER_BYTES) * crowd > rank.of_node:
            raise InputError(
                f"{need}, with {crowd} at work on {rank.node}, a node that has {format_bytes(rank.of_node)} available. "
                f"{remedy}"
            )
        if needed > rank.of_process:
            raise InputError(
                f"{need}, but `ulimit -v` allows a process {format_bytes(rank.of_process)} on {rank.node}. "
                f"{remedy} Or raise that limit."
            )
