"""A user's own point-spread function: `psf = f`, where f(offsets, y) is its profile, on any scale.

Unless the user has set its radius, that doubles while the kernel's rim holds light. Each new shell fades in with the
light of the rim before it, so that the kernel stays a smooth function of y.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Profile, Psf
from parvarpro.imaging.psf.measured import LEAST_SUM
from parvarpro.linalg.matrices import real_array
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.model import Guarantees
from parvarpro.problem.parameters import Parameter, format_vector
from parvarpro.problem.user_model import UserFunctions, UserModel
from parvarpro.user_code.functions import UserFunction

# A kernel with less than this share away from its centre is no blur. A user's may be narrow and mean something, as a
# faint echo does, so this is far stricter than the test of the built-in ones.
_COLLAPSED_SHARE = 1e-3
# With more than this share on the first ring beyond the support, the cut changes the blur.
_TOLERATED_CUT = 1e-3
# The rim begins at this share of the radius, so that it spans any ripples.
_RIM = 0.75
# A kernel grows to no more entries than this, since each of its derivatives takes several such tables.
_MOST_TAPS = 5e6
_REMEDY = "It must return an array of the shape of offsets[0]."


class FunctionPsf(Psf):
    """Its derivatives come from finite differences. With `may_grow`, `support` is only the least radius."""

    uses_support = suits_volumes = True
    guarantees = Guarantees(tells_collapse=True)

    def __init__(
        self,
        function: UserFunction,
        parameters: Sequence[Parameter],
        shape: tuple[int, ...],
        normalization: str,
        support: int,
        may_grow: bool,
    ) -> None:
        self._function, self._parameters, self._may_grow = function, parameters, may_grow
        self._unpacks = not function.accepts(2)
        if self._unpacks and len(shape) == 3:
            raise function.fault("does not take (offsets, y)", "For a volume, define it in that way.")
        if self._unpacks and not function.accepts(3):
            raise function.fault("takes neither (offsets, y) nor (down, across, y)", "Define it in one of those ways.")
        super().__init__(shape, normalization, support)

    def describe(self) -> Sequence[Parameter]:
        return self._parameters

    def reach(self, y: np.ndarray) -> float:
        radius = self.support
        # The function need not be defined beyond its support.
        with suppress(InputError, ModelError):
            sizes = self._sizes(y, radius) if self._may_grow else None
            while sizes is not None and radius < max(self.shape) and (4 * radius + 1) ** len(self.shape) <= _MOST_TAPS:
                if not _fading(sizes, _distances(self.offsets(radius)), radius):
                    break
                sizes, radius = self._sizes(y, 2 * radius), 2 * radius
        return radius

    def _sizes(self, y: np.ndarray, radius: int) -> np.ndarray:
        return np.abs(self._called(y, *self.offsets(radius)))

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray | None:
        return None if self.parameters else np.empty(0)

    @property
    def is_mirror_symmetric(self) -> bool:
        return False

    def _values(self, y: np.ndarray, *lines: np.ndarray) -> np.ndarray:
        values, radius = self._called(y, *lines), self.support
        while radius < lines[0].max():
            distances = _distances(lines)
            fading = _fading(np.abs(values), distances, radius)
            values, radius = np.where(distances > radius, fading * values, values), 2 * radius
        if not values.sum() > LEAST_SUM * np.abs(values).sum():
            raise ModelError(f'the psf "{self._function.name}" has no positive sum at y = {format_vector(y)}')
        return values

    def _called(self, y: np.ndarray, *lines: np.ndarray) -> np.ndarray:
        function, where, table = (
            self._function,
            f"at y = {format_vector(y)}",
            np.array(np.broadcast_arrays(*lines)),
        )
        offsets = table if len(self.shape) > 1 else table[..., 0]
        arguments = list(offsets) if self._unpacks else [offsets[: len(self.shape)]]
        with function.blamed(where), np.errstate(all="ignore"):
            try:
                given = function.function(*arguments, y.copy())
            except (OverflowError, FloatingPointError, ZeroDivisionError) as error:
                raise ModelError(f'the psf "{function.name}" raised {type(error).__name__} {where}') from error
        try:
            values = real_array(given, "it")
        except InputError:
            raise function.fault(f"returned a {type(given).__name__} that is no real array {where}", _REMEDY) from None
        if values.shape not in (offsets.shape[1:], (1, *offsets.shape[1:])):
            found = "None" if given is None else f"the shape {values.shape}"
            raise function.fault(f"returned {found} for offsets of shape {offsets.shape} {where}", _REMEDY)
        if not np.isfinite(values).all():
            raise ModelError(f'the psf "{function.name}" gives inf or NaN {where}')
        return values.reshape(table.shape[1:])

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray, *further: np.ndarray) -> Profile:
        def column(point: np.ndarray) -> np.ndarray:
            values = self._values(point, down, across, *further)
            return values.reshape(-1) / values.sum()

        shape = np.broadcast(down, across, *further).shape
        functions = UserFunctions(column, None, None, None, whole=True)
        model = UserModel(functions, Group(), (math.prod(shape),), self.parameters)
        values, *slopes = (each.operator.to_dense().reshape(shape) for each in (model.at(y), *model.derivatives(y)))
        return values, slopes

    def kernels(self, y: np.ndarray, oversampling: int = 1, *, derivatives: bool = True) -> list[Kernel]:
        offsets = self.offsets(int(self.reach(y)) * oversampling, oversampling)
        profile = self.profile(y, *offsets) if derivatives else (self._values(y, *offsets), [])
        return [Kernel(part).trimmed(sys.float_info.epsilon) for part in self.scaled(profile, self.shape)]

    def is_collapsed(self, y: np.ndarray) -> bool:
        kernel = self.kernels(y, derivatives=False)[0]
        return 1 - abs(kernel.values[kernel.radius]) / np.abs(kernel.values).sum() < _COLLAPSED_SHARE

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        radius, share = int(self.reach(y)), 0.0
        with suppress(InputError, ModelError):
            wider = self._sizes(y, radius + 1)
            share = 1 - wider[(slice(1, -1),) * len(self.shape)].sum() / wider.sum()
        if self._may_grow and share > _TOLERATED_CUT:
            message = f'the psf "{self._function.name}" has not died away at {radius} pixels, the most that it is given'
            yield Notice("psf-truncated", message, "Take any background off it, or give the psf_radius that you mean.")


def _distances(lines: Sequence[np.ndarray]) -> np.ndarray:
    """From the centre, along the farthest axis."""
    return reduce(np.maximum, map(np.abs, lines))


def _fading(sizes: np.ndarray, distances: np.ndarray, radius: int) -> float:
    """The weight of what lies beyond the radius. It rises from 0 to 1 as the rim's share nears the tolerated cut."""
    is_inside = distances <= radius
    total = sizes[is_inside].sum()
    share = sizes[is_inside & (distances > _RIM * radius)].sum() / total if total else 1.0
    rise = min(max(2 * share / _TOLERATED_CUT - 1, 0.0), 1.0)
    return rise**2 * (3 - 2 * rise)
