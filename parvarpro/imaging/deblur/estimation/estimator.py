"""Finding the blur.

The blur is found where a transform diagonalizes the problem, so that the criterion is exact and cheap. The cosine
transform suits most data. But it cannot tell a slanted blur from its mirror image, and it sees a kink wherever the
scene runs on past the border, which in clean data passes for sharp detail. The data are then tapered towards the
border and taken as periodic instead, and restored under the boundary "unknown".
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from parvarpro.imaging.deblur.estimation.interface import Estimate, Observation
from parvarpro.imaging.deblur.estimation.start import FLAT_REGIONS, PHOTOGRAPH, SIGNAL, BinnedSpectrum, Start
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.family import BlurFamily
from parvarpro.imaging.geometry import Geometry, data_grid
from parvarpro.imaging.model import blur_problem
from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.symbols import Symbols
from parvarpro.notices import Notice
from parvarpro.outer.api import solve_local
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.result import Iterate
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.verdicts import Verdict
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.settings import PenaltySettings

# The share of each side over which the taper rises.
_TAPER = 0.15
# A blur this much wider in the tapered data shows that the borders misled the cosine transform.
_BORDER_EFFECT = 1.1
# Data that stand out from the noise by this factor are clean enough to show the kinks at their borders.
_CLEAN_CONTRAST = 10.0
# Narrower blurs than this σ, in a signal and in an image, are within the softness of sharp data.
_NARROWEST_CERTAIN = {1: 0.6, 2: 0.8}
# Pure noise gains less log-likelihood than this from the search's few parameters.
_LEAST_EVIDENCE = 12.0
# A signal that is skewed more than this consists of spikes.
_SPIKY_SKEWNESS = 2.5
# A length whose standard deviation is a larger share of it is poorly determined.
_VAGUE_SHARE = 0.25
# The blur is refined far below its uncertainty, which is some percent. Its solves are tight, and take one iteration.
_REFINING = {"schedule": "fixed", "eps0": 1e-9, "xtol": 1e-3, "max_iterations": 50}
# So many deviations either way hold nine in ten of a normal variable.
_NINETY_PERCENT = 1.645

_NO_SIGNAL = Notice("no-signal", "the data are constant, or cannot be told from pure noise", "")


def estimate_blur(
    observation: Observation, psf: Psf, settings: DeblurSettings, progress: Callable[[str, Iterate], object]
) -> Estimate:
    """Collective. Of the settings, it reads y0, criterion, boundary, regularizer and backend."""
    return _Estimator(observation, psf, settings, progress).run()


class _Estimator:
    def __init__(
        self, observation: Observation, psf: Psf, settings: DeblurSettings, progress: Callable[[str, Iterate], object]
    ) -> None:
        self.data, self.shape, self.group = observation.data, observation.shape, observation.group
        self._psf, self.settings, self._progress = psf, settings, progress
        self._channels = math.prod(self.shape) // math.prod(psf.shape)

    def _family(self, boundary: str, margin: int = 1) -> BlurFamily:
        return BlurFamily(
            Geometry(data_grid(self.group, self.shape, boundary == "periodic"), boundary, margin), self._psf
        )

    def _problem(self, data: np.ndarray, boundary: str, margin: int = 1, **penalty: Any) -> LocalProblem:
        return blur_problem(self._family(boundary, margin), self.shape, PenaltySettings.model_validate(penalty), data)

    def _start(self, data: np.ndarray, boundary: str) -> Start:
        scene, y0 = FLAT_REGIONS if self.settings.regularizer == "tv" else PHOTOGRAPH, self.settings.y0
        if len(self.shape) == 1:
            scene = SIGNAL
        symbols = Symbols(self._family(boundary), data, self._channels)
        spectrum = BinnedSpectrum(symbols, self.group, self._psf, boundary == "periodic", self._channels, scene)
        is_spiky = len(self.shape) == 1 and self._skewness() > _SPIKY_SKEWNESS
        with self.group.agreeing():
            start = spectrum.fit(None if y0 is None else np.array(y0), is_spiky) if self.group.rank == 0 else None
        return self.group.broadcast(start)

    def _skewness(self) -> float:
        deviations = self.data - self.group.sum(self.data.sum()) / self.shape[0]
        deviations /= self.group.norm(deviations) or 1.0
        return abs(self.group.sum(np.sum(deviations**3))) * math.sqrt(self.shape[0])

    def _tapered(self) -> np.ndarray:
        grid = data_grid(self.group, self.shape)

        def ramp(start: int, stop: int, length: int) -> np.ndarray:
            position = (np.arange(start, stop) + 0.5) / length
            return np.sin(np.pi / 2 * np.minimum(np.minimum(position, 1 - position) / _TAPER, 1)) ** 2

        window = np.outer(ramp(grid.start, grid.stop, grid.shape[0]), ramp(0, grid.width, grid.width)).reshape(-1)
        channels = self.data.reshape(self._channels, -1)
        means = self.group.sum(channels @ window) / self.group.sum(window.sum())
        return ((channels - means[:, None]) * window).reshape(-1)

    def _is_slanted(self) -> bool:
        psf, y0 = self._psf, self.settings.y0
        if psf.is_mirror_symmetric or len(self.shape) == 1:
            return False
        if y0 is None or any(each.period for each in psf.parameters):
            return True
        return not self._family("reflect").kernel(np.array(y0)).is_mirror_symmetric

    def _view(self) -> tuple[np.ndarray, str, Start, str]:
        """The data and the boundary with which to find the blur, the start, and the boundary for restoring."""
        wanted = self.settings.boundary
        if wanted == "periodic":
            return self.data, wanted, self._start(self.data, wanted), wanted
        mirrored = None if self._is_slanted() or wanted == "unknown" else self._start(self.data, "reflect")
        # A signal's few features near its ends are too precious to taper away, and noise drowns the kinks.
        if mirrored is not None and (wanted != "auto" or len(self.shape) == 1 or mirrored.contrast < _CLEAN_CONTRAST):
            wanted = "reflect" if wanted == "auto" else wanted
            return self.data, "reflect", mirrored, wanted
        tapered = self._tapered()
        start = self._start(tapered, "periodic")
        if mirrored is not None and start.width < _BORDER_EFFECT * mirrored.width:
            return self.data, "reflect", mirrored, "reflect"
        return tapered, "periodic", start, "unknown" if wanted == "auto" else wanted

    def run(self) -> Estimate:
        settings, (data, view, start, boundary) = self.settings, self._view()
        scene = {"regularizer": "power-law", "slope": start.slope, "knee": start.knee, "softness": start.softness}
        rule = CRITERIA[settings.criterion].rule
        problem = self._problem(data, view, 1, lam=start.lam if rule is None else rule.name, **scene)
        problem.first_lam = start.lam
        is_hopeless = start.evidence < _LEAST_EVIDENCE
        refining = {**_REFINING, "y0": start.y, "criterion": settings.criterion}
        solver = SolverSettings.model_validate(refining | ({"max_iterations": 0} if is_hopeless else {}))

        def watch(iterate: Iterate) -> None:
            self._progress("refining the blur", iterate)

        found, verdict = solve_local(problem, solver, settings.backend, watch)
        y, covariance = self._psf.canonical(found.y, found.y_cov)
        symbols = Symbols(self._family("reflect"), self.data, self._channels)
        noise_level = self._problem(self.data, "reflect").relative_noise(symbols.noise_variance(y))
        if is_hopeless:
            verdict = Verdict("degenerate", _NO_SIGNAL)
        if verdict.status not in ("degenerate", "failed"):
            verdict = verdict._replace(notices=(*verdict.notices, *self._doubts(y, covariance, start)))
        interval = y[:, None] + _NINETY_PERCENT * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])
        return Estimate(self._psf, y, covariance, interval, boundary, scene, found.lam, noise_level, verdict, found)

    def _doubts(self, y: np.ndarray, covariance: np.ndarray, start: Start) -> Iterator[Notice]:
        if start.hides_noise:
            message = "the blur leaves no frequency to the noise alone, so lam and the noise level are uncertain"
            yield Notice("noise-hidden", message, "Give noise_level if you know it.")
        if len(y) and start.width < _NARROWEST_CERTAIN[len(self._psf.shape)]:
            message = "the blur is too narrow to tell from the scene's own softness; the data may be sharp already"
            yield Notice("narrow-blur", message, "Compare the result with the data before you use it.")
        lengths = np.array([each.is_scale for each in self._psf.parameters], dtype=bool)
        if np.any(np.sqrt(np.diag(covariance))[lengths] > _VAGUE_SHARE * y[lengths]):
            message = "the criterion is nearly flat, so the blur is poorly determined"
            yield Notice("vague-blur", message, "Use more data, or a PSF with fewer parameters.")
