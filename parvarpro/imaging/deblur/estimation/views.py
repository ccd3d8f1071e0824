"""The form in which the data are fitted.

The blur is found where a transform diagonalizes the problem, so that the criterion is exact and cheap. The cosine
transform suits most data. But it cannot tell a slanted blur from its mirror image, and it sees a kink wherever the
scene runs on past the border, which in clean data passes for sharp detail. The data are then tapered towards the
border and taken as periodic instead, and restored under the boundary "unknown".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from parvarpro.imaging.deblur.estimation.ends import likeliest_boundary
from parvarpro.imaging.deblur.estimation.interface import Observation
from parvarpro.imaging.deblur.estimation.noise import Noise
from parvarpro.imaging.deblur.estimation.periodogram import ramp
from parvarpro.imaging.deblur.estimation.start import FLAT_REGIONS, PHOTOGRAPH, SIGNAL, BinnedSpectrum, Start
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry, channel_count, data_grid
from parvarpro.imaging.problem import blur_problem
from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.symbols import Symbols
from parvarpro.linalg.transform import Transform
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.settings import PenaltySettings

T = TypeVar("T")

# A blur this much wider in the tapered data shows that the borders misled the cosine transform.
_BORDER_EFFECT = 1.1
# Data that stand out from the noise by this factor are clean enough to show the kinks at their borders.
_CLEAN_CONTRAST = 10.0
# A signal that is skewed more than this consists of spikes.
_SPIKY_SKEWNESS = 2.5
# So many samples at each end of a signal are enough to tell its boundary.
_END_SAMPLES = 4096


def on_first_rank(group: Group, work: Callable[[], T]) -> T:
    """Collective. All get the first rank's answer, so that rounding cannot make them disagree."""
    with group.agreeing():
        answer = work() if group.rank == 0 else None
    return group.broadcast(answer)


@dataclass(frozen=True)
class View:
    """The data as they are fitted, under the boundary "reflect" or "periodic", and what the search found in them."""

    data: np.ndarray
    boundary: str
    spectrum: BinnedSpectrum
    start: Start


class Views:
    """All its methods are collective. Coloured `noise` is buried under white. A `known` y is not searched for."""

    def __init__(
        self,
        observation: Observation,
        psf: Psf,
        settings: DeblurSettings,
        noise: Noise | None,
        known: np.ndarray | None,
    ) -> None:
        self._data, self._shape, self._group = observation.data, observation.shape, observation.group
        self._psf, self._settings, self._channels = psf, settings, channel_count(observation.shape)
        self._noise, self._holds_y = noise if noise is not None and noise.is_coloured else None, known is not None
        self._y0 = known if known is not None or settings.y0 is None else np.array(settings.y0)

    def family(self, boundary: str) -> BlurFamily:
        return BlurFamily(Geometry(data_grid(self._group, self._shape, boundary == "periodic"), boundary), self._psf)

    def problem(self, data: np.ndarray, boundary: str, **penalty: Any) -> LocalProblem:
        return blur_problem(self.family(boundary), self._shape, PenaltySettings.model_validate(penalty), data)

    def best(self) -> tuple[View, str]:
        """The view in which to find the blur, and the boundary for restoring."""
        wanted = self._settings.boundary
        if wanted == "periodic" or (wanted == "reflect" and not self._is_slanted()):
            return self._view(self._data, wanted), wanted
        if wanted != "auto" or self._is_slanted():
            return self._tapered(), "unknown" if wanted == "auto" else wanted
        mirrored = self._view(self._data, "reflect")
        if len(self._shape) == 1:
            return self._by_the_ends(mirrored, self._tapered())
        # Noise drowns the kinks, and they cannot mislead about a blur that is known.
        if mirrored.start.contrast < _CLEAN_CONTRAST or not self._psf.names:
            return mirrored, "reflect"
        tapered = self._tapered()
        # Near its zeros, a blur magnifies any misfit at the border.
        if self._holds_y or tapered.start.width > _BORDER_EFFECT * mirrored.start.width:
            return tapered, "unknown"
        return mirrored, "reflect"

    def _by_the_ends(self, mirrored: View, tapered: View) -> tuple[View, str]:
        """A signal's few features near its ends are too precious to taper away without evidence."""
        grid = data_grid(self._group, self._shape)
        places = np.arange(grid.start, grid.stop)
        is_near_an_end = np.minimum(places, grid.size - 1 - places) < _END_SAMPLES
        ends = np.concatenate(self._group.allgather(self._data[is_near_an_end]))
        fits = [(self.family("reflect").kernel(view.start.y), view.start) for view in (mirrored, tapered)]
        boundary = on_first_rank(self._group, lambda: likeliest_boundary(ends, fits))
        return mirrored if boundary == "reflect" else tapered, boundary

    def _view(self, data: np.ndarray, boundary: str, kept_power: float = 1.0) -> View:
        family, group = self.family(boundary), self._group
        if self._noise is not None:
            transform, unit = Transform(family.geometry.data), kept_power * group.max_norm(self._data) ** 2
            channels = data.reshape(self._channels, -1)
            data = np.concatenate([self._noise.buried(channel, transform, unit) for channel in channels])
        scene = FLAT_REGIONS if self._settings.regularizer == "tv" else PHOTOGRAPH
        if len(self._shape) == 1:
            scene = SIGNAL
        symbols = Symbols(family, data, self._channels)
        spectrum = BinnedSpectrum(symbols, group, self._psf, boundary == "periodic", self._channels, scene)
        is_spiky = len(self._shape) == 1 and self._skewness() > _SPIKY_SKEWNESS
        return View(
            data, boundary, spectrum, on_first_rank(group, lambda: spectrum.fit(self._y0, is_spiky, self._holds_y))
        )

    def _skewness(self) -> float:
        deviations = self._data - self._group.sum(self._data.sum()) / self._shape[0]
        deviations /= self._group.norm(deviations) or 1.0
        return abs(self._group.sum(np.sum(deviations**3))) * math.sqrt(self._shape[0])

    def _tapered(self) -> View:
        grid = data_grid(self._group, self._shape)
        down, across = ramp(grid.shape[0]), ramp(grid.width)
        taper, channels = (
            np.outer(down[grid.start : grid.stop], across).reshape(-1),
            self._data.reshape(self._channels, -1),
        )
        means = self._group.sum(channels @ taper) / self._group.sum(taper.sum())
        kept_power = float(np.mean(down**2) * np.mean(across**2))
        return self._view(((channels - means[:, None]) * taper).reshape(-1), "periodic", kept_power)

    def _is_slanted(self) -> bool:
        psf = self._psf
        if psf.is_mirror_symmetric or len(self._shape) == 1:
            return False
        if self._y0 is None or any(each.period for each in psf.parameters):
            return True
        return not self.family("reflect").kernel(self._y0).is_mirror_symmetric
