"""What the values of a column show: an axis, a part of a picture, or the noise of another column."""

import math

import numpy as np

#: Fewer values may ascend, or step evenly, by chance.
SHORTEST_AXIS = 10
#: Steps that agree within this share are equal, which allows for the digits that were printed.
_SAME_STEP = 0.05
#: An even axis may lack some rows.
_EVEN_SHARE = 0.9
#: An axis with repeated measurements still moves on in this share of its rows.
_MOVING_SHARE = 0.1
#: Neighbouring steps of a calibrated or logarithmic axis differ by less. Those of sorted measurements do by 1.1.
_SMOOTH_STEPS = 0.25
#: In a picture, a column differs from its neighbour by less than this many times what the next two differ.
_APART = 4.0
#: The mean square of second differences over that of first ones is 2 or 3 across unrelated columns, and at least 1
#: unless one is near the mean of its neighbours.
_SMOOTH_BENDS = 0.7
#: Errors are stated loosely, but seldom off by more than this factor.
_ERROR_SLACK = 3.0
#: Differences of this order leave little of a resolved signal.
_ORDER = 4
_NORMAL_MEDIAN = 0.6745  # of |z|
#: Numbers that programs write for "no value". They are that only if they lie so many ranges from all other values.
_SENTINELS, _SENTINEL_DISTANCE = (-999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999, -999999, 9.9e37, 9.91e37), 3


def _steps(values: np.ndarray) -> np.ndarray:
    """Between the values that are there, and positive for the most part."""
    steps = np.diff(values[~np.isnan(values)])
    return steps if steps.sum() >= 0 else -steps


def is_ordered(values: np.ndarray, *, strictly: bool = True) -> bool:
    """Whether the values ascend or descend."""
    steps = _steps(values)
    return bool(steps.size and steps.min() >= 0 and np.mean(steps > 0) >= (1 if strictly else _MOVING_SHARE))


def is_even(values: np.ndarray) -> bool:
    """Whether enough values are ordered in equal steps."""
    if len(steps := _steps(values)) + 1 < SHORTEST_AXIS or steps.min() <= 0:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) <= _SAME_STEP) >= _EVEN_SHARE)


def has_smooth_steps(values: np.ndarray) -> bool:
    """For values that are strictly ordered."""
    return bool(np.median(np.abs(np.diff(np.log(_steps(values))))) < _SMOOTH_STEPS)


def is_counter(values: np.ndarray) -> bool:
    """Whether they number the rows."""
    return bool(len(values) >= SHORTEST_AXIS and values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _distance(values: np.ndarray, other: np.ndarray) -> float:
    return math.sqrt(np.nansum(np.square(values - other)))


def are_alike(values: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns differ by much less than they vary, as neighbours in a picture do."""
    return 2 * _distance(values, other) <= _distance(values, np.full_like(values, np.nanmean(values)))


def is_smooth_across(columns: list[np.ndarray]) -> bool:
    """Whether the columns' shapes change gradually from one to the next, as in a blurred picture."""
    shapes = np.array([column - np.nanmean(column) for column in columns])
    slopes, bends = (
        np.nansum(np.square(np.diff(shapes, order, axis=0))) / max(len(columns) - order, 1) for order in (1, 2)
    )
    return len(columns) > 2 and bool(bends < _SMOOTH_BENDS * slopes)


def stands_apart(values: np.ndarray, neighbour: np.ndarray, next_one: np.ndarray) -> bool:
    """Whether a column at the edge fails to continue the two within."""
    return _distance(values, neighbour) > _APART * _distance(neighbour, next_one)


def is_error_of(errors: np.ndarray, signal: np.ndarray) -> bool:
    """Whether `errors` are positive, and either are √signal or match the signal's scatter from row to row."""
    known = ~np.isnan(signal) & (errors > 0)
    if np.any(errors < 0) or known.sum() < max(SHORTEST_AXIS, len(errors) / 2):
        return False
    errors, signal = errors[known], signal[known]
    if np.ptp(signal) and np.median(np.abs(np.sqrt(np.abs(signal)) / errors - 1)) < _SAME_STEP:
        return True
    scatter = np.diff(signal, _ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    ratio = np.median(np.abs(scatter) / errors[_ORDER // 2 : -_ORDER // 2]) / _NORMAL_MEDIAN
    return bool(1 / _ERROR_SLACK < ratio < _ERROR_SLACK)


def sentinels(values: np.ndarray) -> np.ndarray:
    """Where a number such as −999 stands for a missing value."""
    found = np.isin(values, _SENTINELS)
    others = values[~found & ~np.isnan(values)]
    if not found.any() or len(others) < SHORTEST_AXIS:
        return np.zeros_like(found)
    # No sign that is foreign to all the other values arises by chance, however far they range.
    reach = 0 if others.min() >= 0 and values[found].max() < 0 else _SENTINEL_DISTANCE * np.ptp(others)
    return found & ((values < others.min() - reach) | (values > others.max() + reach))
