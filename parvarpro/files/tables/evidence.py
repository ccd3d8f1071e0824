"""What the order of a column's values shows: an axis, or a part of a picture."""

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
#: A long column is judged by about so many of its steps.
_JUDGED_STEPS = 5000
#: Numbers that programs write for "no value". They are that only if they lie so many ranges from all other values.
_SENTINELS, _SENTINEL_DISTANCE = (-999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999, -999999, 9.9e37, 9.91e37), 3


def _steps(values: np.ndarray) -> np.ndarray:
    """Between the values that are there, and positive for the most part. A complex column counts by its real part."""
    stride = max(len(values) // _JUDGED_STEPS, 1)
    if stride > 1:
        steps = values.real[1::stride] - values.real[:-1:stride]
        steps = steps[np.isfinite(steps)]
    else:
        steps = np.diff(values.real[np.isfinite(values)])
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
    return bool(np.median(np.abs(np.diff(np.log(_steps(values[:_JUDGED_STEPS]))))) < _SMOOTH_STEPS)


def is_counter(values: np.ndarray, shortest: int = SHORTEST_AXIS) -> bool:
    """Whether they number the rows."""
    ends_fit = len(values) >= shortest and values[0] in (0, 1) and values[-1] - values[0] == len(values) - 1
    return bool(ends_fit and np.all(np.diff(values) == 1))


def distance(values: np.ndarray, other: np.ndarray | float) -> float:
    return float(np.sqrt(np.nansum(np.square(np.abs(values - other)))))


def are_alike(values: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns differ by much less than they vary, as neighbours in a picture do."""
    return 2 * distance(values, other) <= distance(values, np.nanmean(values))


def sentinels(values: np.ndarray) -> np.ndarray:
    """The places where a number such as −999 stands for a missing value."""
    places = np.flatnonzero((values <= -999) | (values >= 9.9e37))
    places = places[np.isin(values[places], _SENTINELS)]
    others = np.delete(values, places) if places.size else values[:0]
    if len(others := others[~np.isnan(others)]) < SHORTEST_AXIS:
        return places[:0]
    # No sign that is foreign to all the other values arises by chance, however far they range.
    reach = 0 if others.min() >= 0 and values[places].max() < 0 else _SENTINEL_DISTANCE * np.ptp(others)
    return places[(values[places] < others.min() - reach) | (values[places] > others.max() + reach)]
