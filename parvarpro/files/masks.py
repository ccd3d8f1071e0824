"""A mask that picks some points of a grid. One that may be meant for another grid is refused."""

import itertools
import os

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import checks, formats
from parvarpro.files.reading import split_source
from parvarpro.files.stacks import Stack, read_stack

#: Two places are the same within this share of a step, which allows for single precision.
_SAME_WITHIN = 0.05


def read_mask(source: str | os.PathLike, grid: Stack) -> np.ndarray:
    """True where the file has a number other than zero, in the shape of `grid`. Axes of length one do not count."""
    mask, kind = read_stack(source, "none", has_flags=True), formats.format_of(split_source(source)[0])
    chosen = np.isfinite(mask.values) & (mask.values != 0)
    if kind is formats.PNG and chosen.ndim == 3:
        chosen = chosen.any(axis=-1)
    if kind is formats.JPEG:
        raise InputError(f"{source}: JPEG smears a mask's edges with values other than zero. Save it as PNG.")
    ours, theirs = ([axis for axis, length in enumerate(each.shape) if length > 1] for each in (grid.values, chosen))
    if grid.names and mask.names and {grid.names[axis] for axis in ours} == {mask.names[axis] for axis in theirs}:
        theirs = [mask.names.index(grid.names[axis]) for axis in ours]
    if [grid.values.shape[axis] for axis in ours] != [chosen.shape[axis] for axis in theirs]:
        raise InputError(
            f"{source}: the mask has shape {checks.describe_shape(chosen.shape)}, but the data without their signal "
            f"axis have {checks.describe_shape(grid.values.shape)}. Give a value for each signal."
        )
    pairs = [(_labels(grid, one), _labels(mask, other)) for one, other in zip(ours, theirs, strict=True)]
    is_labelled = kind in (None, formats.NETCDF, formats.HDF5)
    if _is_displaced(grid, mask) or (
        is_labelled and any(one and other and _differ(one, other) for one, other in pairs)
    ):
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
    if isinstance(one[0], int) and isinstance(other[0], int):
        return one != other
    step = np.diff(np.unique(one)).min(initial=np.ptp(one))
    return not np.allclose(one, other, rtol=0, atol=_SAME_WITHIN * step)


def _is_displaced(grid: Stack, mask: Stack) -> bool:
    """Whether the two affine maps put some corner of the volume in different places."""
    if not (grid.attributes and mask.attributes):
        return False
    ours, theirs = (np.reshape(each.attributes["affine"], (4, 4))[:3] for each in (grid, mask))
    corners = np.array([*itertools.product(*((0, n - 1) for n in (*mask.values.shape, 1, 1)[:3]), [1])]).T
    voxel = np.linalg.norm(ours[:, :3], axis=0).min()
    return bool(np.linalg.norm((ours - theirs) @ corners, axis=0).max() > _SAME_WITHIN * voxel)
