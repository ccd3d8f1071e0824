"""A mask that picks some points of a grid. One that may be meant for another grid is refused."""

import os

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks
from parvarpro.files.formats import format_of
from parvarpro.files.reading import split_source
from parvarpro.files.stacks.reading import read_stack
from parvarpro.files.stacks.stack import Stack

#: Labels and affine maps are often stored in single precision.
_SAME_WITHIN = 1e-4


def read_mask(source: str | os.PathLike, grid: Stack) -> np.ndarray:
    """True where the file has a number other than zero, in the shape of `grid`. Axes of length one do not count."""
    mask, kind = read_stack(source, "none", has_flags=True), format_of(split_source(source)[0])
    chosen = np.isfinite(mask.values) & (mask.values != 0)
    if kind == "PNG" and chosen.ndim == 3:
        chosen = chosen.any(axis=-1)
    if kind == "JPEG":
        raise InputError(f"{source}: JPEG smears a mask's edges with values other than zero. Save it as PNG.")
    ours, theirs = ([axis for axis, length in enumerate(each.shape) if length > 1] for each in (grid.values, chosen))
    if grid.names and mask.names and {grid.names[axis] for axis in ours} == {mask.names[axis] for axis in theirs}:
        theirs = [mask.names.index(grid.names[axis]) for axis in ours]
    if [grid.values.shape[axis] for axis in ours] != [chosen.shape[axis] for axis in theirs]:
        raise InputError(
            f"{source}: the mask has shape {checks.describe_shape(chosen.shape)}, but the data without their signal "
            f"axis have {checks.describe_shape(grid.values.shape)}. Give a value for each signal."
        )
    pairs: list[tuple[list | None, list | None]] = [
        (grid.attributes.get(key), values) for key, values in mask.attributes.items()
    ]
    if kind in (None, "NetCDF"):
        pairs += [(_labels(grid, one), _labels(mask, other)) for one, other in zip(ours, theirs, strict=True)]
    if any(one and other and _differ(one, other) for one, other in pairs):
        raise InputError(
            f"{source}: the mask's labels or coordinates differ from those of the data, so it may pick the wrong "
            "signals. Put it on the data's grid, in the data's order."
        )
    return np.moveaxis(chosen, theirs, range(len(theirs))).reshape(grid.values.shape)


def _labels(stack: Stack, axis: int) -> list | None:
    return stack.coordinates.get(axis, {}).get("values")


def _differ(one: list, other: list) -> bool:
    """Texts and numbers are not compared with each other: one side may only count its rows."""
    if isinstance(one[0], str) or isinstance(other[0], str):
        return isinstance(one[0], str) and isinstance(other[0], str) and one != other
    return not np.allclose(one, other, rtol=0, atol=_SAME_WITHIN * np.ptp(one))
