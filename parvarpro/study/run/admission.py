"""Refusing a study whose cases would not fit in the nodes' memory."""

from parvarpro.errors import InputError
from parvarpro.parallel.memory import format_bytes
from parvarpro.study.spec.footprint import INTERPRETER_BYTES


def refuse_if_too_large(footprint: tuple[float, str] | None, ranks_a_node: int, available: float) -> None:
    if footprint is not None and (footprint[0] - INTERPRETER_BYTES) * ranks_a_node > available:
        raise InputError(
            f"The largest case needs about {format_bytes(footprint[0])} of memory a rank, with {ranks_a_node} at work "
            f"on a node that has {format_bytes(available)} available. {footprint[1]}"
        )
