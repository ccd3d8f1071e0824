"""The order of a distributed vector's entries, which is the same on any number of ranks.

A vector is a series of pieces. A piece that is given as a length is a consecutive range, which the next rank continues.
Any other is a `Share`, whose entries can be moved into such ranges.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from parvarpro.parallel.group import Group


class Share(ABC):
    """This rank's entries of an array. Its methods are collective, and take and give flat values."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of entries."""

    @property
    @abstractmethod
    def range_count(self) -> int:
        """The length of this rank's range."""

    @abstractmethod
    def to_range(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def from_range(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def widened(self, width: int) -> "Share":
        """That of an array with so many numbers in place of each entry."""


Piece = int | Share


def widened(piece: Piece, width: int) -> Piece:
    return piece.widened(width) if isinstance(piece, Share) else piece * width


def own_counts(pieces: Sequence[Piece]) -> list[int]:
    return [piece.count if isinstance(piece, Share) else piece for piece in pieces]


def range_counts(pieces: Sequence[Piece]) -> list[int]:
    return [piece.range_count if isinstance(piece, Share) else piece for piece in pieces]


def range_starts(group: Group, pieces: Sequence[Piece]) -> tuple[list[int], int]:
    """Where this rank's range of each piece starts in the whole vector, and that vector's length. Collective."""
    lengths = group.stacked(np.array(range_counts(pieces), dtype=np.int64)).T
    return (lengths.cumsum().reshape(lengths.shape) - lengths)[:, group.rank].tolist(), int(lengths.sum())


def to_ranges(pieces: Sequence[Piece], vector: np.ndarray) -> Iterator[np.ndarray]:
    """This rank's range of each piece."""
    for piece, part in zip(pieces, np.split(vector, np.cumsum(own_counts(pieces))[:-1]), strict=True):
        yield piece.to_range(part) if isinstance(piece, Share) else part


def from_ranges(pieces: Sequence[Piece], ranges: Iterable[np.ndarray]) -> np.ndarray:
    """The inverse of `to_ranges`."""
    pairs = zip(pieces, ranges, strict=True)
    return np.concatenate([piece.from_range(part) if isinstance(piece, Share) else part for piece, part in pairs])
