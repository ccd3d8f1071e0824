"""Random vectors that are the same on any number of ranks.

Entry i comes from the generator of block i // BLOCK, so a rank draws only the blocks that it overlaps.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from parvarpro.parallel.group import Group
from parvarpro.parallel.pieces import Piece, Share, from_ranges, own_counts, range_counts, range_starts

# Stored results depend on it, since it decides which noise a seed gives.
BLOCK = 1 << 14
# Far from the seeds that users give their noise.
_PROBE_SEEDS = 2**80
Draw = Callable[[np.random.Generator, int, int], np.ndarray]


def draw_range(seed: int, start: int, stop: int, draw: Draw) -> np.ndarray:
    """Entries `start` to `stop`; `draw(generator, first, count)` gives the first `count` entries of a block."""
    values = np.empty(stop - start)
    for first in range(start - start % BLOCK, stop, BLOCK):
        generator = np.random.Generator(np.random.PCG64(seed).jumped(first // BLOCK))
        block = draw(generator, first, min(BLOCK, stop - first))
        values[max(first - start, 0) : first + len(block) - start] = block[max(start - first, 0) :]
    return values


def probe(group: Group, local_size: int, seed: int = 0) -> np.ndarray:
    """A fixed vector of standard normal entries, for starting iterations and testing operators."""
    start = int(group.offsets(local_size)[group.rank])
    if local_size <= BLOCK:
        return _remembered_normal(seed, start, start + local_size).copy()
    return _normal(seed, start, start + local_size)


def probe_in_pieces(group: Group, pieces: Sequence[Piece], seed: int) -> np.ndarray:
    """The same for a vector of several pieces."""
    if group.size == 1 and not any(isinstance(piece, Share) for piece in pieces):
        return probe(group, sum(own_counts(pieces)), seed)
    ranges = zip(range_starts(group, pieces)[0], range_counts(pieces), strict=True)
    return from_ranges(pieces, (_normal(seed, start, start + count) for start, count in ranges))


def _normal(seed: int, start: int, stop: int) -> np.ndarray:
    """Entries of a probe."""
    return draw_range(_PROBE_SEEDS + seed, start, stop, lambda generator, _, count: generator.standard_normal(count))


_remembered_normal = lru_cache(maxsize=16)(_normal)
