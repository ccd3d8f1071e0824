"""The axes of a user's x, from `x_shape` and `x_coords`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parvarpro.errors import InputError
from parvarpro.keys import as_integer, show
from parvarpro.linalg.layout import LAST_AXES

_NAMES = {1: ("index",), 2: ("row", "column"), 3: ("plane", "row", "column")}


class Axes(NamedTuple):
    """Their lengths by name, and the positions along them if the user gave any."""

    lengths: dict[str, int]
    coords: dict[str, np.ndarray]

    @classmethod
    def of_shape(cls, shape: tuple[int, ...]) -> "Axes":
        names = _NAMES.get(len(shape)) or [f"axis{number}" for number in range(len(shape))]
        return cls(dict(zip(names, shape, strict=True)), {})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.lengths.values())


def checked_axes(x_shape: Any, x_coords: Any) -> Axes | None:
    """None if the user gave neither."""
    axes = None if x_shape is None else Axes.of_shape(_checked_shape(x_shape))
    if x_coords is None:
        return axes
    if not isinstance(x_coords, Mapping) or not x_coords:
        raise InputError('x_coords must give the positions along each axis by name, as in {"north": …, "east": …}.')
    coords = {_checked_name(name): _checked_positions(name, values) for name, values in x_coords.items()}
    named = Axes({name: len(values) for name, values in coords.items()}, coords)
    if axes is not None and axes.shape != named.shape:
        raise InputError(f"x_shape is {axes.shape}, but x_coords has the lengths {named.shape}. Give one of the two.")
    return named


def _checked_shape(given: Any) -> tuple[int, ...]:
    try:
        shape = tuple(map(as_integer, given if np.iterable(given) else [given]))
    except ValueError:
        shape = ()
    if not shape or min(shape) < 1:
        raise InputError(f"x_shape = {show(given)} is not valid. It must hold whole numbers above 0, such as (64, 48).")
    return shape


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str) and name.isidentifier()) or name in LAST_AXES:
        raise InputError(
            f"x_coords cannot have an axis called {name!r}. Use letters, digits and _, and none of "
            f"{', '.join(LAST_AXES)}, which name the axes that may follow yours."
        )
    return name


def _checked_positions(name: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given.tolist() if hasattr(given, "tolist") else given)
    except ValueError:
        values = np.empty(())
    is_sound = values.dtype.kind == "U" or (values.dtype.kind in "iuf" and np.isfinite(values).all())
    if values.ndim != 1 or not len(values) or not is_sound:
        raise InputError(f"x_coords['{name}'] must be a vector of finite numbers or of texts, one for each position.")
    return values
