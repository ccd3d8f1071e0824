"""Numbers, arrays and plain tuples of them as one array of doubles, which MPI sends without pickling."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

# Each value starts with its place in this list. Doubles hold whole numbers below the limit exactly.
_KINDS = (type(None), bool, int, float, np.bool_, np.int64, np.float64, tuple, np.ndarray)
_ARRAY_TYPES = (np.dtype(float), np.dtype(bool))
_LARGEST_WHOLE = 2**53
# Longer arrays are quicker to pickle than to decode.
_MOST_ENTRIES = 2**14


def encoded(value: Any) -> np.ndarray | None:
    """None for a value of any other kind."""
    if (kind := type(value)) not in _KINDS:
        return None
    parts: list[Any] = [[_KINDS.index(kind)]]
    if kind is tuple:
        parts += [[len(value)], *map(encoded, value)]
    elif kind is np.ndarray:
        is_plain = value.dtype in _ARRAY_TYPES and value.size <= _MOST_ENTRIES
        parts += [[_ARRAY_TYPES.index(value.dtype), value.ndim, *value.shape], value.ravel()] if is_plain else [None]
    elif value is not None:
        parts.append([value] if isinstance(value, float) or abs(int(value)) < _LARGEST_WHOLE else None)
    return None if any(part is None for part in parts) else np.concatenate(parts, dtype=float)


def decoded(numbers: Iterator[float]) -> Any:
    kind: Any = _KINDS[int(next(numbers))]
    if kind is tuple:
        return tuple(decoded(numbers) for _ in range(int(next(numbers))))
    if kind is np.ndarray:
        dtype, axes = _ARRAY_TYPES[int(next(numbers))], int(next(numbers))
        shape = [int(next(numbers)) for _ in range(axes)]
        return np.fromiter(numbers, float, math.prod(shape)).astype(dtype).reshape(shape)
    return None if kind is type(None) else kind(next(numbers))
