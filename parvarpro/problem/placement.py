"""Where a user's own layout puts the entries of x: in the blocks of a PETSc DMDA, or anywhere, as in a mesh."""

from typing import Any, NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.linalg.grid import Grid
from parvarpro.parallel import petsc
from parvarpro.parallel.exchange import Scattered
from parvarpro.parallel.group import Group, split_evenly
from parvarpro.parallel.pieces import Share
from parvarpro.problem.axes import Axes

#: The axis of a DMDA's degrees of freedom, if it has several at each point.
COMPONENT = "component"


class Placement(NamedTuple):
    """This rank's entries of x, and the axes of the whole if they are known."""

    share: Share
    axes: Axes | None = None


def placement(dm: Any, x_order: Any, group: Group, is_whole: bool) -> Placement | None:
    """From the keywords of `Problem`. Collective."""
    if dm is not None and x_order is not None:
        raise InputError("dm and x_order both say where the entries of x go. Give one of the two.")
    if dm is not None and is_whole and group.size > 1:
        raise InputError("On several ranks, dm needs a DistributedModel, of which each rank gives its own rows.")
    if dm is not None:
        return of_dmda(dm, group)
    return None if x_order is None else Placement(_scattered(x_order, group, is_whole))


def of_dmda(dm: Any, group: Group) -> Placement:
    """Its first direction is the last axis, so that NumPy's order is PETSc's natural one."""
    if not petsc.is_dmda(dm):
        raise InputError(f"dm must be a PETSc DMDA, not a {type(dm).__name__}. For another layout, give x_order.")
    if (size := dm.getComm().getSize()) != group.size or group.any(dm.getComm().getRank() != group.rank):
        raise InputError(f"dm is shared among {size} rank(s), but the solve among {group.size}. Give both one comm.")
    cuts = tuple(np.append(0, lengths).cumsum() for lengths in dm.getOwnershipRanges()[::-1])
    is_periodic = all(kind == petsc.module().DM.BoundaryType.PERIODIC for kind in dm.getBoundaryType())
    grid, components = Grid(group, cuts, is_periodic), dm.getDof()
    lengths = dict(Axes.of_shape(grid.shape).lengths)
    coords = dict(zip(lengths, _positions(dm, grid), strict=False))
    return Placement(
        grid.widened(components), Axes(lengths | {COMPONENT: components} if components > 1 else lengths, coords)
    )


def _positions(dm: Any, grid: Grid) -> list[np.ndarray]:
    """Those along each axis, if the DMDA has coordinates that lie on straight lines."""
    if not (vector := dm.getCoordinates()):
        return []
    points, lines = vector.array_r.reshape(*grid.block_shape[: grid.ndim], -1)[..., ::-1], []
    for axis, (part, length) in enumerate(zip(grid.box, grid.shape, strict=True)):
        table = points[..., axis].swapaxes(0, axis).reshape(part.stop - part.start, -1)
        line = np.zeros(length)
        if not any(other.start for other in grid.box if other is not part):
            line[part] = table[:, 0]
        lines.append(line := grid.group.sum(line))
        if grid.group.any(not np.allclose(table, line[part, None], rtol=1e-12, atol=1e-12 * np.ptp(line))):
            return []
    return lines


def _scattered(given: Any, group: Group, is_whole: bool) -> Scattered:
    with group.agreeing():
        order = np.asarray(given)
        if order.ndim != 1 or (order.dtype.kind not in "iu" and order.size):
            raise InputError("x_order must be a vector of whole numbers: the place of each entry in the stored x.")
    if is_whole:
        order = order[slice(*split_evenly(len(order), group.size)[group.rank : group.rank + 2])]
    share = Scattered(group, order.astype(np.int64))
    is_outside = group.any(bool(np.any((order < 0) | (order >= share.size))))
    if is_outside or group.any(bool(np.any(share.to_range(np.ones(len(order))) != 1))):
        raise InputError(
            f"x_order must hold each number from 0 to {share.size - 1:,} once, over all ranks. Leave out ghost entries."
        )
    return share
