"""The built-in point-spread functions, with analytic derivatives. To add one, write a `Psf` and list it at the end.

A kernel is cut only where it has fallen below rounding, so that A(y) stays smooth as its support changes. The shapes
are those of Hansen, Nagy and O'Leary (2006), "Deblurring Images: Matrices, Spectra, and Filtering", section 3.3.
"""

import math

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Profile, Psf
from parvarpro.problem.parameters import Parameter

# exp(−8.5²/2) is below the rounding of the peak.
_CUT = 8.5
# The standard deviation by which the sharp edges of a disc or a streak are smoothed, so that they have derivatives.
EDGE_WIDTH = 0.5
# A first guess at an ellipse is this much longer than round, since the angle of a round blur has no effect.
_ELONGATION = 1.15
# Moffat's β: its domain, from tails that hold all the light to a Gaussian; a typical value; and α/σ at that value.
_BETA_RANGE, _TYPICAL_BETA, _ALPHA_PER_SIGMA = (0.5, 100.0), 3.0, 2.3
# A streak of length one has this standard deviation.
_STREAK_DEVIATION = 1 / math.sqrt(12)
_ANGLE = Parameter("angle", period=math.pi, size=1.0)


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
    """exp(−r²/2σ²)."""

    separable = suits_volumes = True

    def describe(self) -> list[Parameter]:
        return [self.length("sigma")]

    def reach(self, y: np.ndarray) -> float:
        return _CUT * y[0]

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        squared = (down**2 + across**2) / y[0] ** 2
        values = np.exp(-0.5 * squared)
        return values, [values * squared / y[0]]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.full(len(self.names), sigma)

    def kernels(self, y: np.ndarray, oversampling: int = 1, *, derivatives: bool = True) -> list[Kernel]:
        if len(self.shape) < 3:
            return super().kernels(y, oversampling, derivatives=derivatives)
        # The entry of y that is the width along each axis.
        owners, lines = (0, len(y) - 1, len(y) - 1), []
        for owner, length in zip(owners, self.shape, strict=True):
            radius = math.ceil(_CUT * y[owner] * oversampling)
            line = self.profile(y[[owner]], np.arange(-radius, radius + 1) / oversampling, np.zeros(1))
            lines.append(self.scaled(line, (length,)))
        # By the product rule, a term for each axis.
        slopes = [tuple(line[other == axis] for other, line in enumerate(lines)) for axis in range(3)]
        return [
            Kernel(terms=[tuple(line[0] for line in lines)]),
            *(Kernel(terms=[slopes[axis] for axis in range(3) if owners[axis] == j]) for j in range(len(y))),
        ]


class AxialGaussian(Gaussian):
    """A Gaussian with one σ along a volume's first axis and another across it, as in a microscope's stack of planes.

    See Zhang, Zerubia and Olivo-Marin (2007), "Gaussian approximations of fluorescence microscope point-spread function
    models".
    """

    def describe(self) -> list[Parameter]:
        if len(self.shape) != 3:
            raise InputError(
                'psf = "axial-gaussian" needs a volume: three axes, of which the last is longer than 4. '
                'For a signal or an image, use "gaussian" or "anisotropic-gaussian".'
            )
        return [self.length("sigma_axial", axes=[0]), self.length("sigma_lateral", axes=[1, 2])]

    def reach(self, y: np.ndarray) -> float:
        return _CUT * max(y)

    def width(self, y: np.ndarray) -> float:
        return float(max(y))


class AnisotropicGaussian(Psf):
    """A Gaussian with σ₁ along the angle and σ₂ across it."""

    def describe(self) -> list[Parameter]:
        if len(self.shape) == 1:
            raise InputError('psf = "anisotropic-gaussian" needs an image, but the data are a signal. Use "gaussian".')
        return [self.length("sigma1"), self.length("sigma2"), _ANGLE]

    def reach(self, y: np.ndarray) -> float:
        return _CUT * max(y[:2])

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        along, beside = _rotated(y[2], down, across)
        first, second = (along / y[0]) ** 2, (beside / y[1]) ** 2
        values = np.exp(-0.5 * (first + second))
        turning = along * beside * (y[1] ** -2 - y[0] ** -2)
        return values, [values * first / y[0], values * second / y[1], values * turning]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([_ELONGATION * sigma, sigma / _ELONGATION, angle])

    def width(self, y: np.ndarray) -> float:
        return float(max(y[:2]))

    def canonical(self, y: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A quarter turn swaps the widths.
        turns = round(y[2] / (math.pi / 2))
        order = [1, 0, 2] if turns % 2 else [0, 1, 2]
        return np.append(y[order][:2], y[2] - turns * math.pi / 2), covariance[np.ix_(order, order)]


class Moffat(Psf):
    """(1 + r²/α²)^−β, the seeing of a telescope: Moffat (1969). Its tails never fall below rounding."""

    uses_support = True

    def describe(self) -> list[Parameter]:
        return [self.length("alpha"), Parameter("beta", *_BETA_RANGE, is_scale=True)]

    def reach(self, y: np.ndarray) -> float:
        return self.support

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        squared = (down**2 + across**2) / y[0] ** 2
        values = (1 + squared) ** -y[1]
        return values, [values * 2 * y[1] * squared / (y[0] * (1 + squared)), -values * np.log1p(squared)]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([_ALPHA_PER_SIGMA * sigma, _TYPICAL_BETA])

    def width(self, y: np.ndarray) -> float:
        # By the width at half height, since the variance may be all in the tails.
        return y[0] * math.sqrt((2 ** (1 / y[1]) - 1) / math.log(4))


class Defocus(Psf):
    """A disc with a smoothed edge."""

    is_smooth = False

    def describe(self) -> list[Parameter]:
        return [self.length("radius", collapses_below=EDGE_WIDTH)]

    def reach(self, y: np.ndarray) -> float:
        return y[0] + _CUT * EDGE_WIDTH

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        values, slope = _edge(y[0] - np.hypot(down, across))
        return values, [slope]

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.array([2 * sigma])


class Motion(Psf):
    """A straight streak with smoothed edges."""

    is_smooth = False

    def describe(self) -> list[Parameter]:
        return [self.length("length", widths=4, collapses_below=2 * EDGE_WIDTH), _ANGLE][: len(self.shape)]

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
        return np.array([sigma / _STREAK_DEVIATION, angle][: len(self.names)])


PSFS: dict[str, type[Psf]] = {
    "gaussian": Gaussian,
    "anisotropic-gaussian": AnisotropicGaussian,
    "moffat": Moffat,
    "defocus": Defocus,
    "motion": Motion,
    "axial-gaussian": AxialGaussian,
}
