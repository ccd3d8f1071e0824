"""A measured point-spread function: `psf = array`, which leaves no parameter to find."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Profile, Psf
from parvarpro.notices import Notice
from parvarpro.problem.parameters import Parameter

#: A kernel whose sum is a smaller share of its absolute values is mostly cancellation, and cannot be scaled to sum one.
LEAST_SUM = 1e-6
# A kernel that peaks in its first entry is wrapped round if its far end is this many times brighter than its centre.
_WRAPPED_CONTRAST = 10
# Entries below this share of the peak are no part of its spot.
_FAINT = 0.02
_NEEDS = {
    1: "a signal, which needs a vector",
    2: "an image, which needs a grey table",
    3: "a volume, which needs a stack of planes",
}
# By the axes of the kernel and of the data.
_HINTS = {
    (1, 2): " For a blur along one axis, give a table of one row or one column.",
    (2, 3): " For a blur within each plane, give the array psf[None].",
}


@dataclass(frozen=True, eq=False)
class Measurement:
    """A kernel as it was given, and what to call it in a message."""

    values: np.ndarray
    name: str


class MeasuredPsf(Psf):
    """The image of a point, in any units. Its centre is the entry [rows // 2, columns // 2], and so for planes."""

    is_smooth, suits_volumes = False, True

    def __init__(self, given: Measurement, shape: tuple[int, ...], normalization: str) -> None:
        super().__init__(shape, normalization)
        values, name = given.values, given.name
        if len(shape) == 1 and values.size == max(values.shape, default=0):
            values = values.reshape(-1, 1)
        elif values.ndim != len(shape):
            hint = _HINTS.get((values.ndim, len(shape)), "")
            raise InputError(f"The PSF {name} has shape {values.shape}, but the data are {_NEEDS[len(shape)]}.{hint}")
        is_wrapped = _is_wrapped(np.abs(values))
        if is_wrapped and _is_one_spot(centred := np.fft.fftshift(values)):
            values, is_wrapped = centred, False
        # The largest entry as the unit keeps the sums from overflowing.
        padded = np.pad(values / (np.abs(values).max() or 1.0), [(0, 1 - side % 2) for side in values.shape])
        with np.errstate(all="ignore"):
            scaled = self.scaled((padded, []), shape)[0]
        if not (padded.sum() > 0 and np.abs(scaled).sum() < 1 / LEAST_SUM):
            raise InputError(
                f"The PSF {name} sums to {values.sum():.3g}, so it cannot be scaled to sum to one. "
                "Give the image of a point, with its background taken off."
            )
        self._kernel = Kernel(scaled).trimmed(0.0)
        self._name, self._is_wrapped = name, is_wrapped

    def describe(self) -> list[Parameter]:
        return []

    def reach(self, y: np.ndarray) -> float:
        return max(self._kernel.radius)

    def profile(self, y: np.ndarray, down: np.ndarray, across: np.ndarray) -> Profile:
        raise InputError("A measured PSF is known at whole pixels only. Use oversampling = 1.")

    def of_width(self, sigma: float, angle: float = 0.0) -> np.ndarray:
        return np.empty(0)

    @property
    def is_mirror_symmetric(self) -> bool:
        return self._kernel.is_mirror_symmetric

    def is_collapsed(self, y: np.ndarray) -> bool:
        return False

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        if self._is_wrapped:
            message = f"the PSF {self._name} peaks in its first entry, and may wrap round as for a Fourier transform"
            yield Notice("psf-wrapped", message, "If so, move its peak to the centre, with numpy.fft.fftshift.")

    def kernels(self, y: np.ndarray, oversampling: int = 1, *, derivatives: bool = True) -> list[Kernel]:
        return [self._kernel] if oversampling == 1 else super().kernels(y, oversampling)


def _is_wrapped(table: np.ndarray) -> bool:
    far_end = max(table.take(-1, axis).flat[0] * (side > 1) for axis, side in enumerate(table.shape))
    return table.argmax() == 0 and far_end > _WRAPPED_CONTRAST * table[tuple(side // 2 for side in table.shape)]


def _is_one_spot(centred: np.ndarray) -> bool:
    """Whether its bright entries join up round the centre. Otherwise the far end may have been meant as an echo."""
    from scipy import ndimage

    is_bright = np.abs(centred) > _FAINT * np.abs(centred).max()
    return ndimage.label(is_bright, np.ones((3,) * centred.ndim))[1] == 1
