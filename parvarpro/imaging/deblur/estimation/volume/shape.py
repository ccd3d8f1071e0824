"""Whether the blur of a volume has the shape of the PSF that was fitted.

The log of a block's spectrum is fitted as that of a free scene, less the quadratic form ωᵀMω of a Gaussian blur with
the covariance M. A scene's preferred directions are much the same at all frequencies, so they do not pass for M. The
entries of M are freed in turn, and the PSF does not fit if one that it lacks gains much likelihood.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from parvarpro.imaging.deblur.estimation.flexible import Fit, Part, Term, fitted, noise_terms, scene_terms
from parvarpro.imaging.deblur.estimation.periodogram import Periodogram
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Psf
from parvarpro.notices import Notice

# The taper rises over half of each side, since a volume's sides are short and its spectrum is steep.
_RISE = 0.5
# The cells are even in arcsinh(ω / knee), with so many to its unit, and reach this frequency.
_KNEE, _CELLS, _HIGHEST = 0.6, 3, 2.6
# The doubts about the scene's log power in a direction, and about an entry of M.
_GRAIN, _OPEN = 1.0, 30.0
# The first guesses of σ², and of the slope of the scene: that of beads, and that of solid bodies.
_STARTS = [{"all": square, "slope": slope} for square in (1.0, 3.0) for slope in (0.0, 3.5)]
# Noise that was smoothed within the planes alone differs by about this much in its curvature along the axis.
_AXIAL_COLOUR = 0.3
# The log-likelihood that a tilt or a lateral ellipse must gain, and an axial width of its own. Scenes alone reached 6.
_LEAST_GAIN = 12.0
# A blur is elongated from this ratio of widths on.
_ELONGATED = 1.25
# The free fit errs on the narrow side. A σ must lie between these multiples of it, with a voxel to spare above.
_NARROWEST, _WIDEST = 0.5, 1.5


class _Shapes:
    """The fits with a round blur, with an axial width of its own, and with any M."""

    def __init__(self, block: np.ndarray, is_coloured: bool) -> None:
        periodogram = Periodogram(block[None], _RISE)
        cells = [np.round(_CELLS * np.arcsinh(each / _KNEE)) for each in periodogram.axes]
        numbers = [np.unique(each, return_inverse=True)[1] for each in cells]
        labels = np.ravel_multi_index(np.ix_(*numbers), [each.max() + 1 for each in numbers])
        bins = periodogram.binned(labels, np.ix_(*periodogram.axes), _HIGHEST)
        (z, y, x), radius = bins.frequencies, bins.radius
        directions = bins.frequencies / radius
        grain = [a * b for a, b in itertools.combinations_with_replacement(directions, 2)]
        grain += [directions[0] ** 4, directions[1] ** 4 + directions[2] ** 4]
        terms = scene_terms(radius, 3) + [Term(f"grain {k}", each, 0.0, _GRAIN) for k, each in enumerate(grain)]
        noise = noise_terms(radius, is_coloured) + [Term("axial colour", z**2, 0.0, _AXIAL_COLOUR)] * is_coloured

        def freed(starts: list[dict[str, float]], **columns: np.ndarray) -> Fit:
            terms.extend(Term(name, -column, 0.0, _OPEN) for name, column in columns.items())
            parts = [Part(terms), Part(noise)]
            return min(fitted(bins, parts, starts), key=lambda fit: fit.loss)

        # The scene prevails in the lowest tenth of the cells, and the noise in the highest.
        logs, tenth = np.log(bins.power[np.argsort(radius)]), len(radius) // 10 + 1
        levels = {"scene": float(np.median(logs[:tenth])), "noise": float(np.median(logs[-tenth:]))}
        self.round = freed([levels | start for start in _STARTS], all=radius**2)
        self.axial = freed([self.round.coefficients], zz=z**2)
        self.any = freed([self.axial.coefficients], zy=2 * z * y, zx=2 * z * x, yx=2 * y * x, yy=y**2 - x**2)

    @property
    def widths(self) -> np.ndarray:
        """The axial and the lateral σ."""
        found = self.axial.coefficients
        return np.sqrt(np.maximum([found["all"] + found["zz"], found["all"]], 0.0))


def misfit(block: np.ndarray, psf: Psf, kernel: Kernel, is_coloured: bool = False) -> Iterator[Notice]:
    """Only a smooth PSF that is round within the planes is checked.

    The noise is free only if it is known to be coloured, since blurred beads have the spectrum of such noise.
    """
    axial, down, across = kernel.spreads
    if not (psf.is_smooth and kernel.is_mirror_symmetric and math.isclose(down, across, rel_tol=1e-6)):
        return
    shapes, remedy = _Shapes(block, is_coloured), "Measure the PSF on beads."
    widths, ours = shapes.widths, np.array([axial, across])
    told = f"σ is about {widths[0]:.1f} along the first axis and {widths[1]:.1f} across it"
    is_elongated = widths.max() > _ELONGATED * widths.min() and shapes.round.loss - shapes.axial.loss > _LEAST_GAIN
    if shapes.axial.loss - shapes.any.loss > _LEAST_GAIN:
        sign = "their blur is tilted, or is not round within the planes"
    elif is_elongated and math.isclose(axial, across, rel_tol=1e-6):
        sign, remedy = f"it is round, but their {told}", 'Use psf = "axial-gaussian", with both widths free.'
    elif psf.of_width(1.0) is not None and np.any((ours < _NARROWEST * widths) | (ours > _WIDEST * widths + 1)):
        sign = f"with fewer assumptions about the scene, their {told}"
    else:
        return
    message = f"this PSF does not fit the data: {sign}. Its parameters and their intervals mean little then"
    yield Notice("psf-misfit", message, remedy)
