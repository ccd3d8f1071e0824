"""The step h of a finite difference, fitted to one parameter.

For values of relative precision η, truncation and rounding balance where A changes by η^(1/3) of itself: Dennis and
Schnabel (1983), "Numerical Methods for Unconstrained Optimization and Nonlinear Equations", section 5.6.

A step proportional to |y_j| fails for a peak position of 10⁶ with a width of 1, and for a parameter that passes
through zero. So the three evaluations themselves judge the step: it shrinks while the second difference shows
curvature, and grows while the first difference drowns in rounding. A second difference that no step removes is the
model's own rounding or noise, and the search starts again with that as its precision.
"""

import math

import numpy as np

# Each try costs two evaluations, and this many take the step across some twenty orders of magnitude.
_MAX_TRIES = 8
# A larger second difference is taken for a kink, not for noise.
_COARSEST_PRECISION = 1e-3
# A step stays within this share of |y_j|, or this multiple of η^(1/3) where y_j is near zero.
_LONGEST_SHARE, _LONGEST_NEAR_ZERO = 1e-2, 20
# A second difference shows curvature if it exceeds these multiples of the precision and of its expected size.
ABOVE_ROUNDING, _ABOVE_EXPECTED = 100, 30
# A step is too short, or is cut after it has left the model's domain, by this factor.
_FAR_OFF = 100
# One try changes the step by a factor between these.
_MOST_SHRINKING, _MOST_GROWTH = 1e-3, 1e4
# The size of a column of zeros, by which its differences can be divided.
_NO_SIZE = math.ulp(0.0)


class StepSearch:
    """Names the `step` to try and is told what came of it, until it `is_over`. `width` is that of the domain."""

    step: float
    is_over = False
    #: The model's own noise, if the last try has shown any.
    noise = 0.0
    _tries, _has_shrunk, _largest_bend = 0, False, 0.0

    def __init__(self, value: float, width: float, precision: float) -> None:
        self._value, self.precision, self._ideal = value, precision, precision ** (1 / 3)
        self._longest = width / 4
        if value:
            self._longest = min(max(_LONGEST_SHARE * abs(value), _LONGEST_NEAR_ZERO * self._ideal), self._longest)
        self._try(self._ideal * (abs(value) or 1.0))

    def _try(self, step: float) -> None:
        value = self._value
        self.step = (value + max(min(step, self._longest), 4 * math.ulp(value))) - value
        self.is_over, self._tries = self._tries == _MAX_TRIES, self._tries + 1

    def retreat(self) -> None:
        """The model could not be evaluated at this step."""
        self._has_shrunk = True
        self._try(self.step / _FAR_OFF)

    def judge(self, change: float, bend: float) -> None:
        """Takes the `relative_differences` of this step."""
        ideal, step = self._ideal, self.step
        if bend > ABOVE_ROUNDING * self.precision and bend > _ABOVE_EXPECTED * ideal * change:
            if bend < _COARSEST_PRECISION:
                self._largest_bend = max(bend, self._largest_bend)
            self._has_shrunk, self.noise = True, self._largest_bend
            self._try(step * max(ideal * change / bend, _MOST_SHRINKING))
            return
        # A step that has shrunk until nothing changes has fallen between two rounded values.
        self.noise = 0.0 if change > 0 else self._largest_bend
        if change < ideal / _FAR_OFF and step < self._longest / 2 and not self._has_shrunk:
            self._try(step * (ideal / max(change, ideal / _MOST_GROWTH)))
        else:
            self.is_over = True


def relative_differences(sizes: np.ndarray) -> list[tuple[float, float]]:
    """For each try, the first and second differences of the column that changes most, relative to its size.

    `sizes[:, i, k]` holds the largest entries of column k in try i: of its three values in a line, of half the
    difference of the outer two, and of the second difference.
    """
    shares = sizes[3:] / np.maximum.reduce(sizes[:3], initial=_NO_SIZE)
    changes, bends = shares[0], shares[1]
    return [(changes.item(i, k), bends.item(i, k)) for i, k in enumerate((changes + bends).argmax(1).tolist())]
