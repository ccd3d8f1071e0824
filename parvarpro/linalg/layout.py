"""Which rank holds which entries of x, and the axes and the order in which users and datasets see them.

The solver's x is flat and real: one channel after the other, with the two parts of a complex entry in turns. Users see
the axes of the grid, in NumPy's order, and then the channels. Each rank has a consecutive share of the flattened grid.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parvarpro.linalg.blocks import spans
from parvarpro.linalg.grid import Grid
from parvarpro.linalg.pairs import as_pairs, from_pairs
from parvarpro.parallel.group import Group

#: The axes that follow those of the grid.
LAST_AXES = ("channel", "part", "dataset")


class Margin(NamedTuple):
    """Unknowns that the solve has around those that users see."""

    #: This rank's entries of one channel, with those of the margin.
    columns: int
    #: Takes the margin off an x with all its channels.
    visible: Callable[[np.ndarray], np.ndarray]
    #: Gives one channel a margin, with the values of its neighbours.
    continued: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Layout:
    """`axes` are those of the stored x. Rank p has the grid's points from `offsets[p]` up to `offsets[p + 1]`."""

    group: Group
    axes: Mapping[str, int]
    offsets: np.ndarray
    #: Whether the user's code sees whole vectors, rather than each rank's part.
    is_whole: bool = True
    #: The positions along those axes that have any.
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    margin: Margin | None = None

    @classmethod
    def of_grid(cls, grid: Grid, axes: Mapping[str, int], margin: Margin | None = None) -> "Layout":
        return cls(grid.group, axes, grid.row_offsets * grid.width, margin=margin)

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
        """This rank's share of the flattened grid."""
        return slice(*self.offsets[self.group.rank : self.group.rank + 2].tolist())

    @cached_property
    def slabs(self) -> Grid | None:
        """The grid, if every rank has whole rows of it."""
        rows, remainders = np.divmod(self.offsets, math.prod(self.grid_shape[1:]))
        return None if remainders.any() else Grid(self.group, self.grid_shape, rows)

    @property
    def pieces(self) -> list[int]:
        """The lengths of the runs in this rank's part of the solver's x. The next rank continues each run."""
        own = (self.points.stop - self.points.start) * (1 + self.is_complex)
        return [own if self.margin is None else self.margin.columns] * self.channels

    def visible(self, x: np.ndarray) -> np.ndarray:
        """The solver's x without its margin."""
        return x if self.margin is None else self.margin.visible(x)

    def shaped(self, visible: np.ndarray) -> Any:
        """This rank's part as users see it. Where the ranks do not have whole rows, the grid stays flat."""
        values = from_pairs(visible) if self.is_complex else visible
        rest = self.shape[1:] if self.group.size == 1 or self.slabs else self.shape[len(self.grid_shape) :]
        return values.reshape(self.channels, -1).T.reshape(-1, *rest)

    def gathered(self, shaped: Any) -> Any:
        """The whole of what `shaped` gave, if the user's code sees whole vectors. Collective."""
        return np.concatenate(self.group.allgather(shaped)).reshape(self.shape) if self.is_whole else shaped

    def stored(self, visible: np.ndarray) -> np.ndarray:
        """This rank's share of the real array with the `axes`. Collective."""
        return as_pairs(self.shaped(visible)[..., None]) if self.is_complex else self.shaped(visible)

    def raveled(self, visible: np.ndarray) -> np.ndarray:
        """The real numbers of what `shaped` gives, in its order."""
        return self.stored(visible).reshape(-1)

    def own(self, given: np.ndarray) -> np.ndarray | None:
        """This rank's visible entries, from a user's array like x or like one channel; None for any other shape.

        The grid may be flat. A distributed model's array may hold this rank's part alone.
        """
        count, grid = self.points.stop - self.points.start, self.grid_shape
        shares = dict.fromkeys([grid, (math.prod(grid),)], self.points)
        if not self.is_whole:
            rows = [(count // math.prod(grid[1:]), *grid[1:])] if self.slabs else []
            shares = dict.fromkeys([*rows, (count,)], slice(None)) | shares
        for shape, share in shares.items():
            if given.shape in (shape, (*shape, self.channels)):
                table = given.reshape(math.prod(shape), math.prod(given.shape[len(shape) :]))[share]
                flat = np.broadcast_to(table, (count, self.channels)).T.reshape(-1)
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
    def pieces(self) -> list[int]:
        return [length for member in self.members for length in member.pieces]

    def visible(self, x: np.ndarray) -> np.ndarray:
        places = spans([sum(member.pieces) for member in self.members])
        return np.concatenate([member.visible(x[own]) for member, own in zip(self.members, places, strict=True)])

    def _split(self, visible: np.ndarray) -> Iterator[tuple[Layout, np.ndarray]]:
        places = spans([len(member.visible(np.zeros(sum(member.pieces)))) for member in self.members])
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
