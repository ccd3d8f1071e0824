"""A user's mask."""

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import open_array
from parvarpro.imaging.geometry import blurred_axes


def mask_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which a mask broadcasts against data: it may be that of one channel, or of one plane."""
    if given == shape:
        return shape
    part = (1, *shape[1:]) if blurred_axes(shape) == 3 else (*shape[:2], 1)
    if len(shape) == 3 and given == (part[1:] if blurred_axes(shape) == 3 else part[:2]):
        return part
    raise InputError(
        f"mask has shape {given}, but the data have {shape}. It must have their shape, or that of one channel or plane."
    )


def read_mask(source: str, shape: tuple[int, ...], start: int, stop: int) -> np.ndarray:
    """A file's mask, ready to broadcast against those rows of the data."""
    stored = open_array(source)
    broadcast = mask_shape(stored.shape, shape)
    if broadcast[0] == 1:
        start, stop = 0, stored.shape[0]
    return stored.rows_with_gaps(start, stop).reshape(-1, *broadcast[1:]) != 0


def checked_mask(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """True where the values are not zero, and ready to broadcast against data of that shape."""
    return values.reshape(mask_shape(values.shape, shape)) != 0
