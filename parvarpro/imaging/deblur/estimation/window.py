"""The part of the data that one rank studies closely: all of them, or their busiest window if they are large."""

from dataclasses import dataclass

import numpy as np

from parvarpro.imaging.deblur.estimation.interface import Observation
from parvarpro.imaging.geometry import data_grid

# The longest side, in a signal and in an image. That is over sixty widths of the widest blur that is searched for.
_LONGEST = {1: 2**16, 2: 1024}
# That of a volume's block, which is only checked for the blur's shape.
_LONGEST_IN_A_VOLUME = 96
# Differences over this many pixels tell where the scene is busy.
_LAG = 4


@dataclass(frozen=True)
class Window:
    """`channels` has them first. `usable` is false where a pixel was filled in, and None if none was."""

    channels: np.ndarray
    usable: np.ndarray | None

    @property
    def filled_share(self) -> float:
        """That of the variance which lies in pixels that were filled in."""
        if self.usable is None:
            return 0.0
        squares = np.sum((self.channels - self.channels.mean()) ** 2, axis=0)
        return float(squares[~self.usable].sum() / (squares.sum() or 1.0))


def window_of(observation: Observation, channels: int) -> Window | None:
    """Collective. Only the first rank gets it. Its values are scaled to about one."""
    group, grid = observation.group, data_grid(observation.group, observation.shape)
    slabs = observation.data.reshape(channels, *grid.table_shape) / (group.max_norm(observation.data) or 1.0)
    longest, corner = _LONGEST[grid.ndim], [0, 0]
    if max(grid.shape) > longest:
        # The differences stay within a row, and so do not depend on how the ranks share the rows.
        steps = slabs[..., _LAG:] - slabs[..., :-_LAG] if grid.ndim == 2 else slabs - group.sum(slabs.sum()) / grid.size
        busy = np.sum(steps**2, axis=0)
        profiles = np.concatenate(group.allgather(busy.sum(axis=1))), group.sum(busy.sum(axis=0))
        corner = group.broadcast([_busiest(profile, longest) for profile in profiles])
    top, left = corner
    part = np.s_[:, max(top - grid.start, 0) : max(top + longest - grid.start, 0), left : left + longest]
    weights = observation.weights
    own = slabs[part], None if weights is None else np.all(weights.reshape(slabs.shape)[part] > 0, axis=0)
    pieces = [own] if group.size == 1 else group.comm.gather(own)
    if group.rank:
        return None
    values = np.concatenate([piece[0] for piece in pieces], axis=1)
    values = values.reshape(values.shape[: 1 + grid.ndim])
    usable = None if weights is None else np.concatenate([piece[1] for piece in pieces]).reshape(values.shape[1:])
    return Window(values, usable)


def block_of(observation: Observation) -> np.ndarray:
    """Collective. The busiest block of a volume, scaled to about one. It is empty but on the first rank."""
    group, grid = observation.group, data_grid(observation.group, observation.shape)
    planes = observation.data.reshape(-1, *grid.shape[1:]) / (group.max_norm(observation.data) or 1.0)
    busy, side = (planes[..., _LAG:] - planes[..., :-_LAG]) ** 2, _LONGEST_IN_A_VOLUME
    axial = np.concatenate(group.allgather(busy.sum(axis=(1, 2))))
    profiles = axial, group.sum(busy.sum(axis=(0, 2))), group.sum(busy.sum(axis=(0, 1)))
    first, top, left = group.broadcast([_busiest(profile, side) for profile in profiles])
    own = planes[max(first - grid.start, 0) : max(first + side - grid.start, 0), top : top + side, left : left + side]
    pieces = [own] if group.size == 1 else group.comm.gather(own)
    return own[:0] if group.rank else np.concatenate(pieces)


def _busiest(profile: np.ndarray, length: int) -> int:
    if len(profile) <= length:
        return 0
    sums = np.append(0.0, np.cumsum(profile))
    return int(np.argmax(sums[length:] - sums[:-length]))
