"""The quadratic model of the criterion around an iterate, and the steps that it proposes."""

import math
from abc import ABC, abstractmethod
from itertools import repeat
from operator import le, lt, mul, truediv
from typing import Any

import numpy as np

from parvarpro.linalg import lapack
from parvarpro.outer.trust_region import Damped, within_radius
from parvarpro.parallel.group import Group

Box = tuple[np.ndarray, np.ndarray]

#: Unit columns with a smaller singular value than this are dependent, to half the digits.
DEPENDENT = 1e-8
#: A parameter with this much of their null vector is named as one of them.
INVOLVED = 0.1
# A step may overshoot the radius by these factors, without bounds and with them: the radius is itself a guess.
_OVERSHOOT, _BOUNDED_OVERSHOOT = 1.05, 1.2
# With columns of at most unit length, this is the least damping that has any effect.
_LEAST_DAMPING = 1e-12
# Singular values below this share of the largest are rounding.
_NUMERICAL_ZERO = 1e-13
# With unit columns and an inverse of smaller norm, no singular value is anywhere near that.
_WELL_CONDITIONED = 1e8
# The bounded problem is solved to rounding, since its step decides convergence.
_BOUNDED_TOLERANCE = 1e-15


class LocalModel(ABC):
    """The criterion changes by about ½‖Rs + c‖² − ½‖c‖² with a step s, where R need not be at hand.

    Whatever a decision rests on is the first rank's, since other processors may round differently. So the methods are
    collective.
    """

    #: Parameters on which the criterion does not depend here.
    idle: np.ndarray
    #: The best step within the bounds of the solve, once the reduced problem has asked for it.
    newton_step: np.ndarray | None = None

    @property
    @abstractmethod
    def gradient(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def column_norms(self) -> np.ndarray:
        """Those of R, or bounds on them."""

    @abstractmethod
    def step(self, room: Box, radius: float = math.inf, scales: np.ndarray | None = None) -> np.ndarray:
        """The best step within `room` with ‖scales · s‖ ≤ radius, or nearly so."""

    @abstractmethod
    def image_norm(self, step: np.ndarray) -> float:
        """‖Rs‖: by how much a step that it has proposed changes the residual."""

    @abstractmethod
    def decrease(self, step: np.ndarray) -> float:
        """What a step that it has proposed promises."""

    @abstractmethod
    def with_diagonal(self, gradient: np.ndarray, curvature: np.ndarray) -> "LocalModel":
        """The model with a further term, whose Hessian is diagonal."""

    @abstractmethod
    def with_rows(self, rows: Any, values: np.ndarray) -> "LocalModel":
        """The model with the further term ½‖rows · s + values‖². The rows may be sparse."""

    @abstractmethod
    def dependent(self, judged: np.ndarray, allowed: int = 0) -> np.ndarray:
        """The judged parameters that can change together without changing the residual, in more ways than allowed."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps of it."""

    def start(self, step: np.ndarray) -> np.ndarray | None:
        """A guess at the x that belongs to the end of the step, if it has a better one than the present x."""
        return None


class FactoredModel(LocalModel):
    """Keeping the factor R, rather than RᵀR, spares the condition number of the Jacobian from being squared.

    The columns of R are zero for the `idle` parameters.
    """

    def __init__(self, group: Group, R: np.ndarray, c: np.ndarray, idle: np.ndarray) -> None:
        self.group, self.R, self.c, self.idle = group, R, c, idle
        self._norms = np.hypot.reduce(R, axis=0, initial=0.0)
        #: −R⁻¹c, and the Frobenius norm of R⁻¹ with unit columns: inf if there is none.
        self._full, self._inverse_norm = np.empty(0), math.inf
        if 0 < len(R) == R.shape[1] == np.count_nonzero(self._norms):
            scaled, self._inverse_norm = lapack.solve_square(R / self._norms, c)
            self._full = scaled / -self._norms if self._inverse_norm < _WELL_CONDITIONED else self._full

    @property
    def gradient(self) -> np.ndarray:
        return self.c.dot(self.R)

    @property
    def column_norms(self) -> np.ndarray:
        return self._norms

    def image_norm(self, step: np.ndarray) -> float:
        return self.group.broadcast(length_of(self.c if step is self._full else self.R.dot(step)))

    def decrease(self, step: np.ndarray) -> float:
        if step is self._full:
            return self.group.broadcast(float(self.c.dot(self.c)) / 2)
        image = self.R.dot(step)
        return self.group.broadcast(-float(image.dot(self.c + image / 2)))

    def with_diagonal(self, gradient: np.ndarray, curvature: np.ndarray) -> "FactoredModel":
        root = np.sqrt(curvature)
        rows = np.eye(len(root), self.R.shape[1]) * root[:, None]
        extra = np.divide(gradient, root, out=np.zeros_like(root), where=root > 0)
        return self.with_rows(rows, extra)

    def with_rows(self, rows: Any, values: np.ndarray) -> "FactoredModel":
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        rows = np.hstack([rows, np.zeros((len(rows), self.R.shape[1] - rows.shape[1]))])
        idle = self.idle & ~rows.any(axis=0)
        return FactoredModel(self.group, np.vstack([self.R, rows]), np.concatenate([self.c, values]), idle)

    def dependent(self, judged: np.ndarray, allowed: int = 0) -> np.ndarray:
        found = np.zeros(len(judged), bool)
        # Any of the unit columns have a condition number of at most √r ‖R⁻¹‖.
        may_be_dependent = not self._inverse_norm * math.sqrt(len(self._norms)) < 1 / DEPENDENT
        if may_be_dependent and len(columns := np.flatnonzero(judged)) > 1 + allowed:
            _, values, directions = lapack.svd(self.R[:, columns] / self.column_norms[columns])
            found[columns] = (values[-1 - allowed] < DEPENDENT * values[0]) & (
                np.abs(directions[-1 - allowed]) > INVOLVED
            )
        return self.group.broadcast(found)

    def valley(self, j: int) -> tuple[np.ndarray, float]:
        """The step s with s_j = 1 in which the other parameters best make up for y_j, and its ‖Rs‖. Not collective."""
        norms, step = self._norms, np.zeros(len(self._norms))
        others = (norms > 0) & (np.arange(len(norms)) != j)
        columns = self.R[:, others] / norms[others]
        slopes = -np.linalg.lstsq(columns, self.R[:, j], rcond=None)[0]
        step[others], step[j] = slopes / norms[others], 1.0
        return step, float(np.linalg.norm(self.R[:, j] + columns @ slopes))

    def stored(self) -> dict[str, Any]:
        return {"R": self.R, "c": self.c, "idle": self.idle}

    @classmethod
    def restored(cls, group: Group, stored: dict[str, Any]) -> "FactoredModel":
        c, idle = np.array(stored["c"], dtype=float), np.array(stored["idle"], dtype=bool)
        return cls(group, np.reshape(stored["R"], (len(c), len(idle))), c, idle)

    def step(self, room: Box, radius: float = math.inf, scales: np.ndarray | None = None) -> np.ndarray:
        scales = self._norms if scales is None else scales
        step = self._full_step(room, radius, scales)
        return self.group.broadcast(self._held_step(room, radius, scales) if step is None else step)

    def _full_step(self, room: Box, radius: float, scales: np.ndarray) -> np.ndarray | None:
        """−R⁻¹c, if R is far from singular in these scales and nothing holds that step back, as is the rule."""
        if not self._inverse_norm < _WELL_CONDITIONED:
            return None
        if not is_inside(self._full, room):
            return None
        if scales is not self._norms:
            shares = list(map(truediv, scales.tolist(), self._norms.tolist()))
            if not self._inverse_norm * max(shares) < _WELL_CONDITIONED * min(shares):
                return None
        is_short = radius == math.inf or length_of(self._full, scales) <= _OVERSHOOT * radius
        return self._full if is_short else None

    def _held_step(self, room: Box, radius: float, scales: np.ndarray) -> np.ndarray:
        step, free = np.zeros(len(scales)), (scales > 0) & (room[0] < room[1])
        if not (count := np.count_nonzero(free)):
            return step
        # A slice takes a fraction of the time of a mask.
        chosen = slice(None) if count == len(free) else free
        scales = scales[chosen]
        matrix, lower, upper = self.R[:, chosen] / scales, room[0][chosen] * scales, room[1][chosen] * scales
        scaled, damping = _damped(matrix, self.c, radius)
        if np.count_nonzero((scaled < lower) | (scaled > upper)):
            outside, scaled = scaled, _bounded(matrix, self.c, damping, (lower, upper), scaled)
            while np.linalg.norm(scaled) > _BOUNDED_OVERSHOOT * radius:
                damping = max(4 * damping, _LEAST_DAMPING)
                scaled = _bounded(matrix, self.c, damping, (lower, upper), outside)
        step[chosen] = scaled / scales
        return clipped(step, room)


# The next three functions work on lists, since a call to NumPy takes longer than a loop over a few parameters.
def length_of(values: np.ndarray, scales: np.ndarray | None = None) -> float:
    """The 2-norm, of the values times any scales. It is safe from overflow."""
    return math.hypot(*(values.tolist() if scales is None else map(mul, scales.tolist(), values.tolist())))


def is_inside(values: np.ndarray, box: Box) -> bool:
    """Whether all are strictly within the box."""
    listed = values.tolist()
    return all(map(lt, box[0].tolist() + listed, listed + box[1].tolist()))


def is_within(step: np.ndarray, share: float, sizes: np.ndarray) -> bool:
    """Whether no entry is longer than this share of its size."""
    return all(map(le, map(abs, step.tolist()), map(mul, repeat(share), sizes.tolist())))


def clipped(values: np.ndarray, box: Box) -> np.ndarray:
    """As `numpy.clip`, in a fifth of its time for a few values."""
    return np.minimum(np.maximum(values, box[0]), box[1])


def _damped(matrix: np.ndarray, c: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The step of at most that length, and its damping."""
    left, values, right = lapack.svd(matrix)
    kept = slice(np.count_nonzero(values > _NUMERICAL_ZERO * values[0]))
    values, slopes, right = values[kept], -(values * (left.T @ c))[kept], right[kept]

    def damped(damping: float) -> Damped[np.ndarray]:
        parts = slopes / (values**2 + damping)
        length = length_of(parts)
        is_outside = length > radius
        return Damped(
            parts, length, length / np.sum((parts / length) ** 2 / (values**2 + damping)) if is_outside else 0
        )

    parts, damping = within_radius(damped, radius, _OVERSHOOT)
    return parts @ right, damping


def _bounded(matrix: np.ndarray, c: np.ndarray, damping: float, box: Box, outside: np.ndarray) -> np.ndarray:
    """The damped step within a box. The bounds that a step `outside` it has crossed are mostly those that hold it."""
    count = matrix.shape[1]
    if count == 1:
        return np.clip(-(matrix.T @ c) / (np.sum(matrix**2) + damping), *box)
    stacked, target = np.vstack([matrix, math.sqrt(damping) * np.eye(count)]), np.concatenate([-c, np.zeros(count)])
    step = clipped(outside, box)
    held = step != outside
    if np.count_nonzero(held) < count:
        step[~held] = _damped(stacked[:, ~held], stacked.dot(step * held) - target, math.inf)[0]
    is_pushed_out = (stacked.dot(step) - target).dot(stacked) * np.sign(step - outside) >= 0
    if np.array_equal(clipped(step, box), step) and is_pushed_out[held].all():
        return step
    from scipy.optimize import lsq_linear

    size = length_of(c)
    ends = box[0] / size, box[1] / size
    return size * lsq_linear(stacked, target / size, ends, method="bvls", tol=_BOUNDED_TOLERANCE).x
