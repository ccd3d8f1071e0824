"""The model y ↦ A(y) of a blur, and the PSF that settings stand for."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.files import open_array
from parvarpro.imaging.blur import Blur
from parvarpro.imaging.geometry import Geometry, blurred_axes
from parvarpro.imaging.kernels import Kernel
from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.psf.families import PSFS
from parvarpro.imaging.psf.measured import MeasuredPsf, Measurement
from parvarpro.imaging.psf.user import FunctionPsf
from parvarpro.imaging.settings import BlurSettings, PsfSettings, is_file, is_function
from parvarpro.linalg.grid import Grid
from parvarpro.notices import Notice
from parvarpro.parallel.group import Group
from parvarpro.problem.model import Affine, Model
from parvarpro.problem.parameters import default_names, format_vector, free_parameters
from parvarpro.problem.problem import Box
from parvarpro.user_code.functions import as_function

Settings = TypeVar("Settings", bound=PsfSettings)

# A last axis so many times shorter than both others holds spectral bands, unless the PSF is one for volumes.
_THINNESS = 2


class BlurFamily(Model):
    """`form` is the key `operator`."""

    def __init__(self, geometry: Geometry, psf: Psf, form: str = "auto") -> None:
        super().__init__(geometry.data.group, psf.parameters)
        self.geometry, self.psf, self._form, self.guarantees = geometry, psf, form, psf.guarantees
        self._latest: tuple[bytes | None, list[Kernel]] = (None, [])

    def _kernels(self, y: np.ndarray, derivatives: bool) -> list[Kernel]:
        if self._latest[0] == y.tobytes() and len(self._latest[1]) > derivatives * len(y):
            return self._latest[1]
        if isinstance(self.psf, FunctionPsf):
            # The first rank's, so that all agree on its size and its symmetry.
            with self.group.agreeing():
                kernels = self.psf.kernels(y, derivatives=derivatives) if self.group.rank == 0 else []
            if self.group.size > 1:
                kernels = [*map(Kernel, self.group.broadcast(tuple(each.values for each in kernels)))]
        else:
            for name, value, lower, upper in zip(self.parameter_names, y, self.lower, self.upper, strict=True):
                if not lower <= value <= upper:
                    raise ModelError(f"{name} = {value:.6g} is outside the PSF's range [{lower:g}, {upper:g}]")
            kernels = self.psf.kernels(y)
        self._latest = y.tobytes(), kernels
        return kernels

    def kernel(self, y: np.ndarray) -> Kernel:
        return self._kernels(y, derivatives=False)[0]

    def at(self, y: np.ndarray) -> Affine:
        return Affine(Blur(self.geometry, self.kernel(y), self._form))

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        return [Affine(Blur(self.geometry, kernel)) for kernel in self._kernels(y, derivatives=True)[1:]]

    def degeneracy(self, y: np.ndarray) -> str | None:
        if self.psf.is_collapsed(y):
            return f"the blur collapsed to no blur (y = {format_vector(y)})"
        for each, value in zip(self.parameters, y, strict=True):
            if each.is_scale and value >= each.upper:
                return f"{each.name} ran to the limit of the PSF, {each.upper:g}"
        return None

    def doubts(self, y: np.ndarray) -> Iterator[Notice]:
        return self.psf.doubts(y)


def with_psf_loaded(settings: Settings, folder: Path) -> Settings:
    """The settings with a file's kernel, or a file's function, in the place of its name."""
    psf = settings.psf
    if is_file(psf):
        kernel = open_array(folder / psf)
        return settings.model_copy(update={"psf": Measurement(kernel.rows(0, kernel.shape[0]), f'"{psf}"')})
    return settings.model_copy(update={"psf": as_function("psf", psf, folder)}) if is_function(psf) else settings


def make_psf(settings: BlurSettings, shape: tuple[int, ...], box: Box | None = None) -> Psf:
    """`box` holds the user's bounds on y, from which a function learns how many parameters it has."""
    psf, normalization = with_psf_loaded(settings, Path()).psf, settings.normalization
    if function := as_function("psf", psf):
        if box is None:
            raise InputError(f'The psf "{function.name}" needs a start y0, with a number for each of its parameters.')
        names = settings.psf_names or default_names(len(box[0]))
        if len(names) != len(box[0]):
            raise InputError(f"y0 has {len(box[0])} values, but psf_names has {len(names)}. Give one for each.")
        may_grow = not settings.given("psf_radius")
        return FunctionPsf(function, free_parameters(names, *box), shape, normalization, settings.psf_radius, may_grow)
    if isinstance(psf, str):
        if len(shape) == 3 and not PSFS[psf].suits_volumes:
            raise InputError(
                f'Data of shape {shape} are a volume, for which psf = "{psf}" has no form. Use "axial-gaussian", or a '
                "measured PSF. If the last axis holds channels, say so with BlurModel(channels=True)."
            )
        return PSFS[psf](shape, normalization, settings.psf_radius)
    return MeasuredPsf(
        psf if isinstance(psf, Measurement) else Measurement(np.array(psf), "array"), shape, normalization
    )


def _blurred_shape(shape: tuple[int, ...], psf: Any, channels: bool | None) -> tuple[int, ...]:
    """The shape without its axis of channels, if it has one."""
    if len(shape) == 3 and channels is None:
        axes = np.ndim(psf.values if isinstance(psf, Measurement) else psf)
        needs_volume = axes == 3 or psf == "axial-gaussian"
        is_thin = _THINNESS * shape[2] <= min(shape[:2])
        channels = blurred_axes(shape) == 2 or (is_thin and not needs_volume)
    return shape[:2] if channels else shape


def blur_family(
    group: Group,
    shape: tuple[int, ...],
    settings: BlurSettings,
    box: Box | None = None,
    channels: bool | None = None,
    cut: Callable[..., Grid] = Grid.in_blocks,
) -> BlurFamily:
    """The model for data of this shape. `channels` says whether a third axis holds channels, if that is known."""
    with group.agreeing():
        settings = with_psf_loaded(settings, Path())
        grid = cut(group, _blurred_shape(shape, settings.psf, channels), settings.boundary == "periodic")
        psf = make_psf(settings, grid.shape, box)
    return BlurFamily(Geometry(grid, settings.boundary, settings.margin), psf, settings.operator)


def check_kernel(family: BlurFamily, y: np.ndarray) -> None:
    """A user's function that gives no kernel where the user has put y is bad input, not a step to reject."""
    if isinstance(family.psf, FunctionPsf):
        try:
            family.kernel(y)
        except ModelError as error:
            raise InputError(
                f"{str(error)[0].upper()}{str(error)[1:]}. Mend the function, or choose another y."
            ) from None
