"""Finding the blur, and removing it.

The blur is found where a transform diagonalizes the problem, so that the criterion is exact and cheap. The cosine
transform suits most data. But it cannot tell a slanted blur from its mirror image, and it sees a kink wherever the
scene runs on past the border, which in clean data passes for sharp detail. The data are then tapered towards the
border and taken as periodic instead, and restored under the boundary "unknown".
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.deblur.start import FLAT_REGIONS, PHOTOGRAPH, SIGNAL, BinnedSpectrum, Start
from parvarpro.imaging.family import BlurFamily, blur_family, check_kernel
from parvarpro.imaging.geometry import Geometry, channel_count, data_grid
from parvarpro.imaging.model import blur_problem
from parvarpro.imaging.settings import BlurSettings, PsfSettings
from parvarpro.imaging.symbols import Symbols
from parvarpro.notices import Notice
from parvarpro.outer.api import solve_local
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.result import Iterate, Result
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.verdicts import Verdict
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.settings import PenaltySettings

# Fewer samples a side give no spectrum to fit; more channels suggest that the last axis is something else.
_SHORTEST_SIDE, _MOST_CHANNELS = 16, 4
# The share of each side over which the taper rises.
_TAPER = 0.15
# A blur this much wider in the tapered data shows that the borders misled the cosine transform.
_BORDER_EFFECT = 1.1
# Data that stand out from the noise by this factor are clean enough to show the kinks at their borders.
_CLEAN_CONTRAST = 10.0
# Narrower blurs than this σ, in a signal and in an image, are within the softness of sharp data.
_NARROWEST_CERTAIN = {1: 0.6, 2: 0.8}
# The likeliest λ takes the blur as known. A little more hardly raises the error, and damps the ringing of a wrong one.
_CAUTION = 1.25
# Pure noise gains less log-likelihood than this from the search's few parameters.
_LEAST_EVIDENCE = 12.0
# A signal that is skewed more than this consists of spikes.
_SPIKY_SKEWNESS = 2.5
# A length whose standard deviation is a larger share of it is poorly determined.
_VAGUE_SHARE = 0.25
# The share of the data's range by which a sound restoration may exceed them on both sides.
_LARGEST_OVERSHOOT = 0.6
# The margin in widths of a smooth blur and of one with edges, and how many more pixels are tried for a quick transform.
_SMOOTH_MARGIN, _EDGED_MARGIN, _SPARE_MARGINS = 1.2, 2.0, 6
# The blur is refined far below its uncertainty, which is some percent. Its solves are tight, and take one iteration.
_REFINING = {"schedule": "fixed", "eps0": 1e-9, "xtol": 1e-3, "max_iterations": 50}
# The restoration is solved to well below the noise; more tightly for "tv", whose weights feed on its error.
_RESTORING_STEPS, _RESTORING_TOLERANCE, _TV_TOLERANCE = 100, 1e-4, 1e-5

_NO_SIGNAL = Notice("no-signal", "the data are constant, or cannot be told from pure noise", "")
_LEFT_ALONE = "The blur cannot be identified, so the data are left as they are."


@dataclass
class Deblurring:
    """`data` are this rank's rows of an array of `shape`, flattened one channel after the other."""

    data: np.ndarray
    shape: tuple[int, ...]
    settings: DeblurSettings
    group: Group
    #: Is told the stage, and each iterate in it.
    progress: Callable[[str, Iterate], object] = lambda stage, iterate: None

    def __post_init__(self) -> None:
        self._channels, given = channel_count(self.shape), self.settings
        if min(self.shape[:2]) < _SHORTEST_SIDE or self._channels > _MOST_CHANNELS:
            raise InputError(
                f"The data have shape {self.shape}. Deblurring needs a signal, or an image of at most "
                f"{_MOST_CHANNELS} channels (the last axis), with at least {_SHORTEST_SIDE} samples a side."
            )
        blur = BlurSettings().model_copy(update={name: getattr(given, name) for name in PsfSettings.model_fields})
        start = SolverSettings(y0=given.y0)
        family = blur_family(self.group, self.shape, blur, None if given.y0 is None else start.box(len(given.y0)))
        self._psf = family.psf
        if given.y0 is not None:
            start.check_start(family.parameter_names, family.lower, family.upper)
            check_kernel(family, np.array(given.y0))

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

    def _solve(self, stage: str, problem: LocalProblem, settings: dict[str, Any]) -> tuple[Result, Verdict]:
        def watch(iterate: Iterate) -> None:
            self.progress(stage, iterate)

        return solve_local(problem, SolverSettings.model_validate(settings), self.settings.backend, watch)

    def run(self) -> Result:
        """The result, with this rank's rows of x."""
        settings, (data, view, start, boundary) = self.settings, self._view()
        scene = {"regularizer": "power-law", "slope": start.slope, "knee": start.knee, "softness": start.softness}
        rule = CRITERIA[settings.criterion].rule
        problem = self._problem(data, view, 1, lam=start.lam if rule is None else rule.name, **scene)
        problem.first_lam = start.lam
        is_hopeless = start.evidence < _LEAST_EVIDENCE
        refining = {**_REFINING, "y0": start.y, "criterion": settings.criterion}
        found, verdict = self._solve(
            "refining the blur", problem, refining | ({"max_iterations": 0} if is_hopeless else {})
        )
        y, covariance = self._psf.canonical(found.y, found.y_cov)
        result = dataclasses.replace(found, y=y, x=problem.shaped(self.data), _uncertainty=None)
        result.y_cov = covariance
        symbols = Symbols(self._family("reflect"), self.data, self._channels)
        result.noise_estimate = self._problem(self.data, "reflect").relative_noise(symbols.noise_variance(y))
        if is_hopeless:
            verdict = Verdict("degenerate", _NO_SIGNAL)
        if verdict.status in ("degenerate", "failed") and isinstance(cause := verdict.outcome, Notice):
            verdict = verdict._replace(
                outcome=dataclasses.replace(cause, remedy=f"{cause.remedy} {_LEFT_ALONE}".strip())
            )
        else:
            restored = self._restored(found, scene, boundary, self._margin(y))
            result.x, result.lam, result.objective = restored.x, restored.lam, restored.objective
            result._rows, result.n_iterations = (
                [*found._rows, [*y, *restored._rows[-1][len(y) :]]],
                found.n_iterations + 1,
            )
            result.wall_seconds += restored.wall_seconds
            doubts = list(self._doubts(result, restored, start))
            verdict = verdict._replace(notices=(*verdict.notices, *doubts))
        verdict = verdict._replace(notices=(*verdict.notices, *settings.unused()))
        result.status, result.message, result.warnings = verdict.status, verdict.message, verdict.warnings
        return result

    def _margin(self, y: np.ndarray) -> int:
        """Enough to free the border, and a little more if that makes the transforms quicker."""
        least = math.ceil(self._psf.width(y) * (_SMOOTH_MARGIN if self._psf.is_smooth else _EDGED_MARGIN))
        margins = range(least, least + _SPARE_MARGINS)
        return min(margins, key=lambda m: max(_largest_factor(n + 2 * m) for n in self.shape[:2]))

    def _restored(self, found: Result, scene: dict[str, Any], boundary: str, margin: int) -> Result:
        settings, lam = self.settings, self.settings.lam
        if lam == "auto":
            rules: dict[str, float | str] = {"power-law": _CAUTION * found.lam, "tv": "marginal"}
            lam = "discrepancy" if settings.noise_level else rules.get(settings.regularizer, "gcv")
        penalty = {**scene, "regularizer": settings.regularizer, "lam": lam, "noise_level": settings.noise_level}
        tolerance = _TV_TOLERANCE if settings.regularizer == "tv" else _RESTORING_TOLERANCE
        solver = {"schedule": "fixed", "eps0": tolerance, "max_iterations": _RESTORING_STEPS}
        fixed = {"y0": found.y, "bounds": (found.y, found.y)}
        return self._solve("restoring", self._problem(self.data, boundary, margin, **penalty), solver | fixed)[0]

    def _overshoot(self, x: np.ndarray) -> float:
        """Relative to the data's range, and on the lesser side, since sharpened peaks rightly rise on one."""
        ours, theirs = (
            np.array([self.group.max((sign * values).max(initial=-math.inf)) for sign in (1, -1)])
            for values in (x, self.data)
        )
        return float((ours - theirs).min() / theirs.sum())

    def _doubts(self, result: Result, restored: Result, start: Start) -> Iterator[Notice]:
        for notice in restored.warnings:
            if notice not in result.warnings:
                yield dataclasses.replace(notice, message=f"in restoring, {notice.message}")
        if start.hides_noise:
            message = "the blur leaves no frequency to the noise alone, so lam and the noise level are uncertain"
            yield Notice("noise-hidden", message, "Give noise_level if you know it.")
        if len(result.y) and start.width < _NARROWEST_CERTAIN[len(self._psf.shape)]:
            message = "the blur is too narrow to tell from the scene's own softness; the data may be sharp already"
            yield Notice("narrow-blur", message, "Compare the result with the data before you use it.")
        if self._overshoot(restored.x) > _LARGEST_OVERSHOOT:
            message = "the result overshoots the data far on both sides, so the blur may be too wide"
            yield Notice("overshoot", message, "Try a larger lam.")
        lengths = np.array([each.is_scale for each in self._psf.parameters], dtype=bool)
        if np.any(result.y_std[lengths] > _VAGUE_SHARE * result.y[lengths]):
            message = "the criterion is nearly flat, so the blur is poorly determined"
            yield Notice("vague-blur", message, "Use more data, or a PSF with fewer parameters.")


def _largest_factor(number: int) -> int:
    """The largest prime factor, by trial."""
    factor = 2
    while factor * factor <= number:
        number, factor = (number // factor, factor) if number % factor == 0 else (number, factor + 1)
    return number
