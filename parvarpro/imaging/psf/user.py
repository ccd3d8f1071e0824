"""A user's own point-spread function: `psf = f`, where f(offsets, y) is its profile, on any scale."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress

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
_REMEDY = "It must return an array of the shape of offsets[0]."


class FunctionPsf(Psf):
    """Its derivatives come from finite differences. With `checks_support`, a kernel that is cut short is a doubt."""

    uses_support = suits_volumes = True
    guarantees = Guarantees(balanced_columns=True, tells_collapse=True)

    def __init__(
        self,
        function: UserFunction,
        parameters: Sequence[Parameter],
        shape: tuple[int, ...],
        normalization: str,
        support: int,
        checks_support: bool,
    ) -> None:
        self._function, self._parameters, self._checks_support = function, parameters, checks_support
        self._unpacks = not function.accepts(2)
        if self._unpacks and len(shape) == 3:
            raise function.fault("does not take (offsets, y)", "For a volume, define it in that way.")
        if self._unpacks and not function.accepts(3):
            raise function.fault("takes neither (offsets, y) nor (down, across, y)", "Define it in one of those ways.")
        super().__init__(shape, normalization, support)

    def describe(self) -> Sequence[Parameter]:
        return self._parameters

    def reach(self, y: np.ndarray) -> float:
        return self.support

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray | None:
        return None if self.parameters else np.empty(0)

    @property
    def is_mirror_symmetric(self) -> bool:
        return False

    def _values(self, y: np.ndarray, *lines: np.ndarray) -> np.ndarray:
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
        if not values.sum() > LEAST_SUM * np.abs(values).sum():
            raise ModelError(f'the psf "{function.name}" has no positive sum {where}')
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
        offsets = self.offsets(self.support * oversampling, oversampling)
        profile = self.profile(y, *offsets) if derivatives else (self._values(y, *offsets), [])
        return [Kernel(part).trimmed(sys.float_info.epsilon) for part in self.scaled(profile, self.shape)]

    def is_collapsed(self, y: np.ndarray) -> bool:
        kernel = self.kernels(y, derivatives=False)[0]
        return 1 - abs(kernel.values[kernel.radius]) / np.abs(kernel.values).sum() < _COLLAPSED_SHARE

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        share = 0.0
        # The function need not be defined beyond its support.
        with suppress(InputError, ModelError):
            wider = np.abs(self._values(y, *self.offsets(self.support + 1)))
            share = 1 - wider[(slice(1, -1),) * len(self.shape)].sum() / wider.sum()
        if self._checks_support and share > _TOLERATED_CUT:
            message = f'the psf "{self._function.name}" is cut off at {self.support} pixels, where it has not died away'
            yield Notice(
                "psf-truncated", message, "Give a psf_radius that holds it; any but the default is taken as meant."
            )
