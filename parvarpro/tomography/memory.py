"""The memory that a scan needs on each rank."""

import math

from parvarpro.errors import InputError
from parvarpro.parallel.memory import available_bytes, format_bytes
from parvarpro.tomography.projector import Grids

_DOUBLE = 8
# Vectors at the peak of a step: images for the views that are being built, and others of each kind.
_BUILDING_IMAGES, _VECTORS = 30, 40
# Less than this is taken to fit without asking the machine.
_HARMLESS_BYTES = 2**28

REMEDY = "Use binning, more nodes, or a smaller size if the object fits it."


def bytes_a_rank(layout: Grids, ranks: int) -> float:
    """At the peak of a step, without the interpreter."""
    pixels = math.ceil(layout.image.size / ranks)
    vectors = _BUILDING_IMAGES * pixels + _VECTORS * (pixels + layout.sinogram.size / ranks)
    return layout.held_bytes(pixels) + _DOUBLE * vectors


def refuse_if_too_large(layout: Grids) -> None:
    """Raises InputError, on all ranks, where one rank's share would not fit in memory."""
    group = layout.image.group
    needed = bytes_a_rank(layout, group.size)
    if needed > _HARMLESS_BYTES and needed > (available := -group.max(-available_bytes())):
        (rows, columns), views = layout.image.shape, layout.sinogram.shape[0]
        raise InputError(
            f"{views:,} views of {rows:,} × {columns:,} pixels need about {format_bytes(needed)} on each rank, but "
            f"{format_bytes(available)} are available. {REMEDY}"
        )
