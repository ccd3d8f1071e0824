"""What a point-spread function is: a kernel for each y, scaled to unit sum, with its derivatives.

For a profile p and its sum s, the kernel is p/s, and its derivative (p′ − p s′/s)/s.

Lengths are in pixels. Angles are in radians, from the direction of increasing row towards that of increasing column.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from parvarpro.imaging.kernels import Kernel
from parvarpro.notices import Notice
from parvarpro.problem.model import Guarantees
from parvarpro.problem.parameters import Parameter

#: The least that a length can be. Long before that, it is lost between the pixels.
NARROWEST = 0.05
#: The radius, in pixels, at which a kernel with endless tails is cut: some ten widths of a typical blur.
DEFAULT_SUPPORT = 32
# A blur may be a quarter as wide as an image, or as wide as a signal, and always this wide. Wider ones leave nothing to
# recover, and their kernels would outgrow the image many times.
_LEAST_WIDEST = 8
# A kernel that spreads less than this along every axis is too narrow for the pixels to show.
_COLLAPSED_SPREAD = 0.5

#: Values at a table of offsets, and their derivatives in each parameter.
Profile = tuple[np.ndarray, list[np.ndarray]]


class Psf(ABC):
    """The family of kernels for data of a given shape. `support` is the key `psf_radius`."""

    #: Whether the profile is that of a signal times itself, so that an image is blurred axis by axis.
    separable = False
    #: Whether it has a form for volumes.
    suits_volumes = False
    #: Whether its spectrum falls without ripples.
    is_smooth = True
    #: Whether `support` says where it is cut.
    uses_support = False
    guarantees = Guarantees(mild_cancellation=True, no_symmetries=True, tells_collapse=True, right_derivatives=True)

    def __init__(self, shape: tuple[int, ...], normalization: str = "unit-sum", support: int = DEFAULT_SUPPORT) -> None:
        self.shape, self.support, self._first_row = shape, support, normalization == "first-row"
        self.widest = float(max(shape[0] if len(shape) == 1 else max(shape) / 4, _LEAST_WIDEST))
        #: For each parameter that is a length, the axes that it is measured along.
        self.axes_of_lengths: dict[str, Sequence[int]] = {}
        self.parameters = self.describe()
        self.names = [each.name for each in self.parameters]
        self.lower = np.array([each.lower for each in self.parameters], dtype=float)
        self.upper = np.array([each.upper for each in self.parameters], dtype=float)

    @abstractmethod
    def describe(self) -> Sequence[Parameter]:
        """The entries of y."""

    @abstractmethod
    def reach(self, y: np.ndarray) -> float:
        """The distance beyond which the kernel is cut."""

    @abstractmethod
    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        """The kernel before scaling at the given offsets, a column and a row, and its derivatives."""

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray | None:
        """Parameters for a blur about as wide as a Gaussian of that σ, if they can be told."""
        return None

    def width(self, y: np.ndarray) -> float:
        """The σ of a Gaussian that is about as wide, along the longest axis."""
        if (unit := self.of_width(1.0)) is not None and len(y):
            return float(y[0] / unit[0])
        return max(*self.kernels(y, derivatives=False)[0].spreads, _COLLAPSED_SPREAD)

    def length(
        self, name: str, widths: float = 1.0, collapses_below: float = -math.inf, axes: Sequence[int] = ()
    ) -> Parameter:
        """A parameter in pixels, along all axes or those given, which may reach so many times the widest blur."""
        self.axes_of_lengths[name] = axes or range(len(self.shape))
        return Parameter(name, NARROWEST, widths * self.widest, is_scale=True, collapses_below=collapses_below)

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether every kernel is. One that can be turned is not."""
        return all(each.period is None for each in self.parameters)

    def canonical(self, y: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same blur with the least angle, and the covariance to go with it."""
        pairs = zip(y, self.parameters, strict=True)
        return np.array([math.remainder(value, each.period or math.inf) for value, each in pairs]), covariance

    def is_collapsed(self, y: np.ndarray) -> bool:
        """Whether the blur is too narrow for the pixels to show: as its parameters say, or else by its spread."""
        if any(each.collapses_below > -math.inf for each in self.parameters):
            return any(map(Parameter.is_collapsed, self.parameters, y))
        return max(self.kernels(y)[0].spreads) < _COLLAPSED_SPREAD

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        return iter(())

    def offsets(self, radius: int, oversampling: int = 1) -> tuple[np.ndarray, ...]:
        """Those of a kernel's entries: a column down, a row across, and for a volume a third such line."""
        line = np.arange(-radius, radius + 1) / oversampling
        return np.ix_(*[line] * len(self.shape)) if len(self.shape) > 1 else (line[:, None], np.zeros((1, 1)))

    def kernels(self, y: np.ndarray, oversampling: int = 1, *, derivatives: bool = True) -> list[Kernel]:
        """The kernel followed by its derivatives, on a grid `oversampling` times finer than the pixels."""
        offsets = self.offsets(math.ceil(self.reach(y) * oversampling), oversampling)
        if len(self.shape) == 2 and self.separable:
            values, slopes_of_values = self.profile(y, offsets[0], np.zeros((1, 1)))
            line = values, slopes_of_values if derivatives else []
            down, across = ([part[:, 0] for part in self.scaled(line, (length,))] for length in self.shape)
            slopes = zip(down[1:], across[1:], strict=True)
            return [
                Kernel(terms=[(down[0], across[0])]),
                *(Kernel(terms=[(first, across[0]), (down[0], second)]) for first, second in slopes),
            ]
        values, slopes_of_values = self.profile(y, *offsets)
        return [Kernel(part) for part in self.scaled((values, slopes_of_values if derivatives else []), self.shape)]

    def scaled(self, profile: Profile, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The kernel's entries and their derivatives. Under "first-row", the centre and what follows it sum to one."""
        values, slopes = profile
        summed: tuple[slice, ...] = ()
        if self._first_row:
            summed = tuple(slice(side // 2, side // 2 + n) for side, n in zip(values.shape, shape, strict=False))
        total = values[summed].sum()
        return [values / total, *((slope - values * (slope[summed].sum() / total)) / total for slope in slopes)]
