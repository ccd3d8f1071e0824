"""The linear step of a splitting: Hx = c with H = MᵀM + νI, for a series of c that differ less and less.

Where no transform inverts H, a few preconditioned conjugate gradients go on from the last x. H stays the same, so the
latest directions serve again at no cost in products: Erhel and Guyomarc'h (2000), "An augmented conjugate gradient
method for solving consecutive symmetric positive definite linear systems".
"""

import math
from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from parvarpro.inner.preconditioners.selection import Preconditioning
from parvarpro.inner.resolvents import resolvent_of
from parvarpro.inner.singular_values import smallest_singular_value
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Resolvent

# The directions that are kept.
_MEMORY = 4
# Further steps are better spent on the next c.
_MOST_STEPS = 40
# Steps of LOBPCG for the least singular value.
_EIGEN_STEPS = 8


class SmoothStep(ABC):
    """`system` is M."""

    system: System
    is_exact = False

    @abstractmethod
    def solve(self, right: np.ndarray, small_gain: float) -> np.ndarray:
        """A new array. An iteration ends at a step that gains less than this share of what all have gained."""

    @abstractmethod
    def condition(self) -> float:
        """κ₂(M), roughly."""


class ByTransform(SmoothStep):
    """Where a transform diagonalizes H."""

    is_exact = True

    def __init__(self, system: System, shift: float, resolvent: Resolvent) -> None:
        self.system, self._resolvent, self._invert = system, resolvent, resolvent.times(shift, 1.0)

    def solve(self, right: np.ndarray, small_gain: float) -> np.ndarray:
        return self._invert(right)

    def condition(self) -> float:
        return math.sqrt(self._resolvent.largest / self._resolvent.least)


class ByGradients(SmoothStep):
    """Its error falls along with the changes of c."""

    def __init__(self, system: System, shift: float, norm: float, start: np.ndarray) -> None:
        self.system, self._shift, self._norm = system, shift, norm
        self._precondition = Preconditioning("auto").build(system, self._norm) or np.copy
        self._x, self._image = start, self._times(start)
        #: Directions p, each with pᵀHp = 1 and conjugate to the others, and Hp.
        self._directions = deque[tuple[np.ndarray, np.ndarray]](maxlen=_MEMORY)

    def _times(self, v: np.ndarray) -> np.ndarray:
        image = self.system.adjoint_times(self.system @ v)
        return image + self._shift * v if self._shift else image

    def solve(self, right: np.ndarray, small_gain: float) -> np.ndarray:
        group, x, residual = self.system.group, self._x.copy(), right - self._image

        def gain_along(direction: np.ndarray, image: np.ndarray) -> float:
            length = group.dot(direction, residual)
            x[:] += length * direction
            residual[:] -= length * image
            return length**2

        total = sum(gain_along(*pair) for pair in self._directions)
        for _ in range(_MOST_STEPS):
            direction = self._precondition(residual)
            for earlier, image in self._directions:
                direction -= group.dot(image, direction) * earlier
            image = self._times(direction)
            if not (curvature := group.broadcast(group.dot(direction, image))) > 0:
                break
            self._directions.append((direction / math.sqrt(curvature), image / math.sqrt(curvature)))
            total += (gain := gain_along(*self._directions[-1]))
            if group.broadcast(gain <= small_gain * total):
                break
        self._x, self._image = x, right - residual
        return x

    def condition(self) -> float:
        return self._norm / smallest_singular_value(self.system, self._norm, self._precondition, _EIGEN_STEPS)


def make_smooth_step(system: System, shift: float, norm: float, start: np.ndarray) -> SmoothStep:
    """`shift` is ν, and `norm` about ‖M‖₂."""
    resolvent = resolvent_of(system)
    if resolvent is not None and resolvent.least > 0:
        return ByTransform(system, shift, resolvent)
    return ByGradients(system, shift, norm, start)
