"""Numbers, arrays and plain tuples of them as one array of doubles, which MPI sends without pickling."""

from typing import Any

import numpy as np

# Each value starts with its place in this list. Doubles hold whole numbers below the limit exactly.
_KINDS = (type(None), bool, int, float, np.bool_, np.int64, np.float64, tuple, np.ndarray)
_ARRAY_TYPES = (np.dtype(float), np.dtype(bool))
_LARGEST_WHOLE = 2**53


def encoded(value: Any) -> np.ndarray | None:
    """None for a value of any other kind."""
    if (kind := type(value)) not in _KINDS:
        return None
    parts: list[Any] = [[_KINDS.index(kind)]]
    if kind is tuple:
        parts += [[len(value)], *map(encoded, value)]
    elif kind is np.ndarray:
        is_plain = value.dtype in _ARRAY_TYPES
        parts += [[_ARRAY_TYPES.index(value.dtype), value.ndim, *value.shape], value.ravel()] if is_plain else [None]
    elif value is not None:
        parts.append([value] if isinstance(value, float) or abs(int(value)) < _LARGEST_WHOLE else None)
    return None if any(part is None for part in parts) else np.concatenate(parts, dtype=float)


def decoded(numbers: np.ndarray) -> tuple[Any, np.ndarray]:
    """The first value, and the numbers that follow it."""
    kind: Any = _KINDS[int(numbers[0])]
    if kind is tuple:
        values, rest = [], numbers[2:]
        for _ in range(int(numbers[1])):
            value, rest = decoded(rest)
            values.append(value)
        return tuple(values), rest
    if kind is np.ndarray:
        shape, rest = np.split(numbers[3:], [int(numbers[2])])
        entries, rest = np.split(rest, [int(shape.prod())])
        return entries.astype(_ARRAY_TYPES[int(numbers[1])]).reshape(shape.astype(int)), rest
    return (None, numbers[1:]) if kind is type(None) else (kind(numbers[1]), numbers[2:])
