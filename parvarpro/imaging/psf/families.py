"""Point-spread functions with analytic derivatives.

Lengths are in pixels. Angles are in radians, from the direction of increasing row towards that of increasing column.
A kernel is cut only where it has fallen below rounding, so that A(y) stays smooth as its support changes.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.kernels import Kernel

# exp(−8.5²/2) is below the rounding of the peak.
_CUT = 8.5
# The standard deviation by which the sharp edges of a disc or a streak are smoothed.
EDGE_WIDTH = 0.5
NARROWEST = 0.05

Profile = tuple[np.ndarray, list[np.ndarray]]


class Psf(ABC):
    #: Parameter names for a signal and for an image.
    names_by_dimension: tuple[tuple[str, ...], tuple[str, ...]]
    separable = False
    #: Whether its spectrum falls without ripples.
    is_smooth = True

    def __init__(self, shape: tuple[int, ...], normalization: str, support: int) -> None:
        self.shape, self.support = shape, support
        self._first_row = normalization == "first-row"
        self.names = self.names_by_dimension[len(shape) - 1]
        # Wider blurs leave nothing to recover, and their kernels would outgrow the image many times.
        widest = float(max(shape[0] if len(shape) == 1 else max(shape) / 4, 8))
        limits = {"angle": (-math.inf, math.inf), "beta": (0.5, 100.0), "length": (NARROWEST, 4 * widest)}
        self.lower, self.upper = (
            np.array([limits.get(name, (NARROWEST, widest)) for name in self.names]).reshape(-1, 2).T
        )

    @abstractmethod
    def reach(self, y: np.ndarray) -> float:
        """The distance beyond which the kernel is cut."""

    @abstractmethod
    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        """The kernel before scaling at the given offsets, and its derivatives."""

    @abstractmethod
    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        """Parameters for a blur about as wide as a Gaussian of that σ."""

    def width(self, y: np.ndarray) -> float:
        """The inverse of `of_width`, along the longest axis."""
        return float(y[0] / self.of_width(1.0)[0])

    def canonical(self, y: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same blur with the least angle, and the covariance to go with it."""
        if "angle" not in self.names:
            return y, covariance
        period = math.pi / (len(y) - 1)
        turns = round(y[-1] / period)
        order = [1, 0, 2] if len(y) == 3 and turns % 2 else list(range(len(y)))
        return np.append(y[order][:-1], y[-1] - turns * period), covariance[np.ix_(order, order)]

    def is_collapsed(self, y: np.ndarray) -> bool:
        """Whether the blur is too narrow for the pixels to show."""
        return max(self.kernels(y)[0].spreads) < 0.5

    def kernels(self, y: np.ndarray, oversampling: int = 1, *, derivatives: bool = True) -> list[Kernel]:
        """The kernel followed by its derivatives, on a grid `oversampling` times finer than the pixels."""
        radius = math.ceil(self.reach(y) * oversampling)
        offsets = np.arange(-radius, radius + 1) / oversampling
        origin = np.zeros((1, 1))
        if len(self.shape) == 2 and self.separable:
            line = self.profile(y, offsets[:, None], origin)
            down, across = ([part[:, 0] for part in self._scaled(line, (length,))] for length in self.shape)
            return [
                Kernel(terms=[(down[0], across[0])]),
                Kernel(terms=[(down[1], across[0]), (down[0], across[1])]),
            ]
        profile = self.profile(y, offsets[:, None], offsets[None, :] if len(self.shape) == 2 else origin)
        return [Kernel(part) for part in self._scaled(profile if derivatives else (profile[0], []), self.shape)]

    def _scaled(self, profile: Profile, shape: tuple[int, ...]) -> list[np.ndarray]:
        values, slopes = profile
        summed: tuple[slice, ...] = ()
        if self._first_row:
            summed = tuple(slice(side // 2, side // 2 + n) for side, n in zip(values.shape, shape, strict=False))
        total = values[summed].sum()
        return [values / total, *((slope - values * (slope[summed].sum() / total)) / total for slope in slopes)]


def _rotated(angle: float, down: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates along and beside the direction `angle`. Their derivatives in it are `beside` and −`along`."""
    cosine, sine = math.cos(angle), math.sin(angle)
    return cosine * down + sine * across, cosine * across - sine * down


def _edge(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smooth step from 0 to 1, and its slope."""
    from scipy.special import ndtr

    scaled = distance / EDGE_WIDTH
    return ndtr(scaled), np.exp(-0.5 * scaled**2) / (EDGE_WIDTH * math.sqrt(2 * math.pi))


class Gaussian(Psf):
    names_by_dimension = (("sigma",), ("sigma",))
    separable = True

    def reach(self, y: np.ndarray) -> float:
        return _CUT * y[0]

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        squared = (down**2 + across**2) / y[0] ** 2
        values = np.exp(-0.5 * squared)
        return values, [values * squared / y[0]]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([sigma])


class AnisotropicGaussian(Psf):
    names_by_dimension = ((), ("sigma1", "sigma2", "angle"))

    def reach(self, y: np.ndarray) -> float:
        return _CUT * max(y[:2])

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        along, beside = _rotated(y[2], down, across)
        first, second = (along / y[0]) ** 2, (beside / y[1]) ** 2
        values = np.exp(-0.5 * (first + second))
        turning = along * beside * (y[1] ** -2 - y[0] ** -2)
        return values, [values * first / y[0], values * second / y[1], values * turning]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        # Unequal, since the angle of a round blur has no effect.
        return np.array([1.15 * sigma, sigma / 1.15, angle])

    def width(self, y: np.ndarray) -> float:
        return float(max(y[:2]))


class Moffat(Psf):
    names_by_dimension = (("alpha", "beta"), ("alpha", "beta"))

    def reach(self, y: np.ndarray) -> float:
        return self.support

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        squared = (down**2 + across**2) / y[0] ** 2
        values = (1 + squared) ** -y[1]
        return values, [values * 2 * y[1] * squared / (y[0] * (1 + squared)), -values * np.log1p(squared)]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([2.3 * sigma, 3.0])

    def width(self, y: np.ndarray) -> float:
        # By the width at half height, since the variance may be all in the tails.
        return y[0] * math.sqrt((2 ** (1 / y[1]) - 1) / math.log(4))


class Defocus(Psf):
    names_by_dimension = (("radius",), ("radius",))
    is_smooth = False

    def reach(self, y: np.ndarray) -> float:
        return y[0] + _CUT * EDGE_WIDTH

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        values, slope = _edge(y[0] - np.hypot(down, across))
        return values, [slope]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([2 * sigma])

    def is_collapsed(self, y: np.ndarray) -> bool:
        return y[0] < EDGE_WIDTH


class Motion(Psf):
    names_by_dimension = (("length",), ("length", "angle"))
    is_smooth = False

    def reach(self, y: np.ndarray) -> float:
        return y[0] / 2 + _CUT * EDGE_WIDTH

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        along, beside = _rotated(y[1] if len(y) > 1 else 0.0, down, across)
        inner, inner_slope = _edge(y[0] / 2 - np.abs(along))
        outer, outer_slope = _edge(-y[0] / 2 - np.abs(along))
        sideways = np.exp(-0.5 * (beside / EDGE_WIDTH) ** 2)
        values = (inner - outer) * sideways
        turning = beside * (np.sign(along) * (outer_slope - inner_slope) * sideways + values * along / EDGE_WIDTH**2)
        return values, [0.5 * (inner_slope + outer_slope) * sideways, turning][: len(y)]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([math.sqrt(12) * sigma, angle][: len(self.names)])

    def is_collapsed(self, y: np.ndarray) -> bool:
        return y[0] < 2 * EDGE_WIDTH


PSFS: dict[str, type[Psf]] = {
    "gaussian": Gaussian,
    "anisotropic-gaussian": AnisotropicGaussian,
    "moffat": Moffat,
    "defocus": Defocus,
    "motion": Motion,
}


def make_psf(name: str, shape: tuple[int, ...], normalization: str = "unit-sum", support: int = 32) -> Psf:
    psf = PSFS[name](shape, normalization, support)
    if not psf.names:
        raise InputError(f'psf = "{name}" needs an image, but the data are a signal. Use "gaussian".')
    return psf
