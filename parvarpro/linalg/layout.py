"""Which rank holds which entries of x, and the axes and the order in which users and datasets see them.

The solver's x is flat and real: one channel after the other, with the two parts of a complex entry in turns. Users see
the axes of the grid, in NumPy's order, and then the channels. Each rank has a block of the grid, a
consecutive range of its points, or any points of a user's choice.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from parvarpro.linalg.blocks import spans
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.margin import Margin
from parvarpro.linalg.pairs import as_pairs, from_pairs
from parvarpro.parallel.group import Group
from parvarpro.parallel.pieces import Piece, Share, own_counts, widened

#: The axes that follow those of the grid.
LAST_AXES = ("channel", "part", "dataset")


@dataclass(frozen=True, eq=False)
class Layout:
    """`axes` are those of the stored x. Rank p has the points with the numbers from `offsets[p]` up to the next."""

    group: Group
    axes: Mapping[str, int]
    offsets: np.ndarray
    #: Whether the user's code sees whole vectors, rather than each rank's part.
    is_whole: bool = True
    #: The positions along those axes that have any.
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    margin: Margin | None = None
    #: Which points those are, unless they are numbered in NumPy's order.
    share: Share | None = None

    @classmethod
    def of_grid(cls, grid: Grid, axes: Mapping[str, int], margin: Margin | None = None) -> "Layout":
        share = None if grid.is_in_slabs else grid
        return cls(grid.group, axes, grid.group.offsets(grid.count), margin=margin, share=share)

    @property
    def channels(self) -> int:
        return self.axes.get("channel", 1)

    @property
    def is_complex(self) -> bool:
        return "part" in self.axes

    @property
    def size(self) -> int:
        """The real numbers that are stored."""
        return math.prod(self.axes.values())

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole x as users see it."""
        return tuple(length for name, length in self.axes.items() if name != "part")

    @cached_property
    def grid_shape(self) -> tuple[int, ...]:
        return tuple(length for name, length in self.axes.items() if name not in LAST_AXES)

    @property
    def points(self) -> slice:
        """The numbers of this rank's points."""
        return slice(*self.offsets[self.group.rank : self.group.rank + 2].tolist())

    @property
    def count(self) -> int:
        return self.points.stop - self.points.start

    @cached_property
    def grid(self) -> Grid | None:
        """The grid, if every rank has a block of it."""
        if self.share is not None:
            return self.share if isinstance(self.share, Grid) and self.share.shape == self.grid_shape else None
        rows, remainders = np.divmod(self.offsets, math.prod(self.grid_shape[1:]))
        cuts = rows, *(np.array([0, length]) for length in self.grid_shape[1:])
        return None if remainders.any() else Grid(self.group, cuts)

    @property
    def _is_scattered(self) -> bool:
        return self.share is not None and self.grid is None

    @property
    def piece(self) -> Piece:
        """That of one channel of the solver's x."""
        own = self.share or self.count if self.margin is None else self.margin.scene.piece
        return widened(own, 1 + self.is_complex)

    @property
    def pieces(self) -> list[Piece]:
        return [self.piece] * self.channels

    @property
    def columns(self) -> int:
        """The length of this rank's part of the solver's x."""
        return sum(own_counts(self.pieces))

    def visible(self, x: np.ndarray) -> np.ndarray:
        """The solver's x without its margin."""
        return x if self.margin is None else self.margin.visible(x)

    def in_order(self, visible: np.ndarray) -> np.ndarray:
        """This rank's range of each channel, in NumPy's order. Collective."""
        if self.share is None:
            return visible
        share = self.share.widened(1 + self.is_complex)
        return np.concatenate([*map(share.to_range, np.split(visible, self.channels))])

    def shaped(self, visible: np.ndarray) -> Any:
        """This rank's part as users see it: whole rows of a built-in model's grid, and else its own points. Collective.

        Where those are no block, the grid stays flat.
        """
        grid, rest = self.grid, self.shape[len(self.grid_shape) :]
        if grid is not None and self.is_whole:
            grid, visible = grid.slabs, self.in_order(visible)
        shape = (self.count,) if grid is None else grid.block_shape[: grid.ndim]
        values = from_pairs(visible) if self.is_complex else visible
        return values.reshape(self.channels, -1).T.reshape(*shape, *rest)

    def gathered(self, shaped: Any) -> Any:
        """The whole of what `shaped` gave, if the user's code sees whole vectors. Collective."""
        if not self.is_whole or self.group.size == 1:
            return shaped
        whole = np.concatenate(self.group.allgather(shaped))
        return whole if self._is_scattered else whole.reshape(self.shape)

    def stored(self, visible: np.ndarray) -> np.ndarray:
        """This rank's range of the real array with the `axes`, flat. Collective."""
        return self.in_order(visible).reshape(self.channels, -1, 1 + self.is_complex).swapaxes(0, 1).reshape(-1)

    def raveled(self, visible: np.ndarray) -> np.ndarray:
        """The real numbers of what `shaped` gives, in its order."""
        values = self.shaped(visible).reshape(-1)
        return as_pairs(values) if self.is_complex else values

    def own(self, given: np.ndarray) -> np.ndarray | None:
        """This rank's visible entries, from a user's array like x or like one channel; None for any other shape.

        The grid may be flat. A distributed model's array may hold this rank's points alone. Under `x_order`, it is flat
        and in the order of the columns of A.
        """
        grid, whole = self.grid, [(math.prod(self.grid_shape),), *[self.grid_shape] * (not self._is_scattered)]
        own = [] if self.is_whole else [(self.count,), *([] if grid is None else [grid.block_shape[: grid.ndim]])]
        for shape in own + whole * (self.is_whole or not self._is_scattered):
            if given.shape in (shape, (*shape, self.channels)):
                width = math.prod(given.shape[len(shape) :])
                if shape not in own:
                    table = given.reshape(-1, width)
                    given = table[self.points] if grid is None else grid.own(table.reshape(*grid.shape, width))
                flat = np.broadcast_to(given.reshape(self.count, width), (self.count, self.channels)).T.reshape(-1)
                return as_pairs(flat) if self.is_complex else flat
        return None

    def continued(self, visible: np.ndarray) -> np.ndarray:
        """The inverse of `visible`."""
        if self.margin is None:
            return visible
        return np.concatenate([*map(self.margin.continued, np.split(visible, self.channels))])


@dataclass(frozen=True, eq=False)
class JointLayout(Layout):
    """That of several datasets. Each rank holds its part of one after the other, and users see a list."""

    members: Sequence[Layout] = ()

    @classmethod
    def of(cls, members: Sequence[Layout]) -> "JointLayout":
        coords = {name: values for each in members for name, values in each.coords.items()}
        shared = {k: v for k, v in coords.items() if all(np.array_equal(each.coords.get(k, ()), v) for each in members)}
        is_whole = all(each.is_whole for each in members)
        return cls(members[0].group, _common_axes(members), np.empty(0, int), is_whole, shared, members=members)

    @property
    def channels(self) -> int:
        return 1

    @property
    def is_complex(self) -> bool:
        return False

    @property
    def pieces(self) -> list[Piece]:
        return [piece for member in self.members for piece in member.pieces]

    def visible(self, x: np.ndarray) -> np.ndarray:
        places = spans([member.columns for member in self.members])
        return np.concatenate([member.visible(x[own]) for member, own in zip(self.members, places, strict=True)])

    def _split(self, visible: np.ndarray) -> Iterator[tuple[Layout, np.ndarray]]:
        places = spans([len(member.visible(np.zeros(member.columns))) for member in self.members])
        return ((member, visible[own]) for member, own in zip(self.members, places, strict=True))

    def shaped(self, visible: np.ndarray) -> Any:
        return [member.shaped(part) for member, part in self._split(visible)]

    def gathered(self, shaped: Any) -> Any:
        return [member.gathered(part) for member, part in zip(self.members, shaped, strict=True)]

    def raveled(self, visible: np.ndarray) -> np.ndarray:
        return np.concatenate([member.raveled(part) for member, part in self._split(visible)])

    def stored(self, visible: np.ndarray) -> np.ndarray:
        """The first rank has all rows. What a smaller dataset lacks is NaN."""
        rows, *lengths = self.axes.values()
        table = np.full((0 if self.group.rank else rows, *lengths), np.nan)
        for number, (member, part) in enumerate(self._split(visible)):
            axes = _renamed(member.axes, self.axes)
            whole = np.concatenate(self.group.allgather(member.stored(part))).reshape(*axes.values())
            if self.group.rank == 0:
                absent = {name: number if name == "dataset" else 0 for name in self.axes}
                order = [list(axes).index(name) for name in self.axes if name in axes]
                table[tuple(slice(axes[k]) if k in axes else absent[k] for k in self.axes)] = whole.transpose(order)
        return table


def _renamed(axes: Mapping[str, int], others: Any) -> dict[str, int]:
    """Beside an image, a vector is an image of a single column."""
    return {"row" if name == "index" and "row" in others else name: length for name, length in axes.items()}


def _common_axes(members: Sequence[Layout]) -> dict[str, int]:
    """Axes that hold the x of every dataset."""
    names = {name for member in members for name in member.axes}
    each = [_renamed(member.axes, names) for member in sorted(members, key=lambda member: -len(member.grid_shape))]
    longest = {name: max(axes.get(name, 1) for axes in each) for axes in each for name in axes}
    last = {name: longest.pop(name) for name in LAST_AXES if name in longest}
    return {**longest, **last, "dataset": len(members)}


def flattened(rows: np.ndarray, channels: int) -> np.ndarray:
    """Values with the channels last, as the solver holds them."""
    return rows.reshape(-1, channels).T.reshape(-1)
