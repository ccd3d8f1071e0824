"""A start in the right valley, for a blur whose spectrum has zeros.

A streak or a disc of a half or a third of the true size has some of the true zeros, so the likelihood has a minimum at
each of them. The zeros themselves are read as `deblur` reads them.
"""

from collections.abc import Callable

import numpy as np

from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.psf.families import Defocus, Motion
from parvarpro.problem.local import LocalProblem

# Valleys are at least this wide, as a share of a length or in radians.
_VALLEY = 0.03


def better_start(
    family: BlurFamily, shape: tuple[int, ...], problem: LocalProblem
) -> Callable[[np.ndarray], np.ndarray | None] | None:
    """The problem's field of that name. `shape` is that of the whole data."""
    psf, group, data, channels, layout = family.psf, family.group, problem.data, problem.channels, problem.layout
    # Uneven weights put ripples of their own into the spectrum.
    if not isinstance(psf, Defocus | Motion) or problem.diagonalization is None:
        return None

    def from_zeros(y0: np.ndarray) -> np.ndarray | None:
        # Most blurs never need these, and they take long to import.
        from parvarpro.imaging.deblur.estimation import estimator, interface, survey, views, window

        part, name = (
            window.window_of(interface.Observation(layout.in_order(data), shape, group), channels),
            type(psf).__name__.lower(),
        )
        zeros = views.on_first_rank(group, lambda: part and survey.Survey(part, is_linear=True).zeros(name))
        if not (zeros and zeros.are_clear):
            return None
        y = estimator.parameters_of(zeros, psf)[0]
        y[1:] -= np.pi * np.round((y - y0)[1:] / np.pi)
        return y if max([abs(y[0] / y0[0] - 1), *np.abs(y - y0)[1:]]) > _VALLEY else None

    return from_zeros
