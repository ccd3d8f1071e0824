"""Finding the blur, and removing it.

The blur is found where a transform diagonalizes the problem, so that the criterion is exact and cheap. The cosine
transform suits most data. But it cannot tell a slanted blur from its mirror image, and it sees a kink wherever the
scene runs on past the border, which in clean data passes for sharp detail. The data are then tapered towards the
border and taken as periodic instead, and restored under the boundary "unknown".
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.imaging.deblur.start import FLAT_REGIONS, PHOTOGRAPH, SIGNAL, BinnedSpectrum, Start
from parvarpro.imaging.psf.families import Psf
from parvarpro.imaging.symbols import Symbols
from parvarpro.keys import Table, choice, integer, number, vector
from parvarpro.operators.grid import Grid
from parvarpro.outer.api import solve_local
from parvarpro.outer.reduced import check_start
from parvarpro.outer.result import Iterate, Result
from parvarpro.outer.settings import LAM_RULES, PSF_NAMES, BlurSettings, PenaltySettings, SolverSettings
from parvarpro.parallel.group import Group
from parvarpro.problem.local import LocalProblem, blur_family, blur_problem

_SHORTEST_SIDE = 16
# The share of each side over which the taper rises.
_TAPER = 0.15
# A blur this much wider in the tapered data shows that the borders misled the cosine transform.
_BORDER_EFFECT = 1.1
_CLEAN_CONTRAST = 10.0
# Narrower blurs than this σ are within the softness of sharp photographs.
_NARROWEST_CERTAIN = {1: 0.6, 2: 0.8}
# The likeliest λ takes the blur as known. A little more hardly raises the error, and damps the ringing of a wrong one.
_CAUTION = 1.25
_LEAST_EVIDENCE = 12.0
_SPIKY_SKEWNESS = 2.5
_VAGUE_SHARE = 0.25
_LARGEST_OVERSHOOT = 0.6


class DeblurSettings(Table):
    psf: str = choice("gaussian", *PSF_NAMES)
    psf_radius: int = integer(32, 1, 4096)
    y0: tuple[float, ...] | None = vector()
    criterion: str = choice("marginal", "marginal", "gcv", "residual")
    regularizer: str = choice("power-law", "power-law", "gradient", "laplacian", "identity", "tv")
    lam: float | str = number("auto", positive=True, words=("auto", *LAM_RULES))
    noise_level: float | None = number(None, positive=True)
    boundary: str = choice("auto", "auto", "reflect", "zero", "periodic", "unknown")
    backend: str = choice("auto", "auto", "petsc", "numpy")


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
        if min(self.shape[:2]) < _SHORTEST_SIDE or (len(self.shape) == 3 and self.shape[2] > 4):
            raise InputError(
                f"The data have shape {self.shape}. Deblurring needs a signal, or an image of at most 4 channels "
                f"(the last axis), with at least {_SHORTEST_SIDE} samples a side."
            )
        self._channels = self.shape[2] if len(self.shape) == 3 else 1

    def _problem(self, data: np.ndarray, boundary: str, margin: int = 1, **penalty: Any) -> LocalProblem:
        blur = BlurSettings(
            psf=self.settings.psf, psf_radius=self.settings.psf_radius, boundary=boundary, margin=margin
        )
        family = blur_family(self.group, self.shape, blur)
        return blur_problem(family, self.shape, PenaltySettings.model_validate(penalty), data, None, None)

    def _start(self, data: np.ndarray, boundary: str) -> Start:
        problem = self._problem(data, boundary)
        assert problem.blur is not None
        psf, y0 = problem.blur.psf, self.settings.y0
        if y0 is not None:
            check_start(SolverSettings(y0=y0), psf.names, psf.lower, psf.upper)
        scene = SIGNAL if len(self.shape) == 1 else FLAT_REGIONS if self.settings.regularizer == "tv" else PHOTOGRAPH
        symbols, periodic = Symbols(problem, problem.blur), boundary == "periodic"
        spectrum = BinnedSpectrum(symbols, self.group, psf, periodic, self._channels, scene)
        is_spiky = len(self.shape) == 1 and self._skewness() > _SPIKY_SKEWNESS
        return self.group.broadcast(
            spectrum.fit(None if y0 is None else np.array(y0), is_spiky) if self.group.rank == 0 else None
        )

    def _skewness(self) -> float:
        deviations = self.data - self.group.sum(self.data.sum()) / self.shape[0]
        deviations /= self.group.norm(deviations) or 1.0
        return abs(self.group.sum(np.sum(deviations**3))) * math.sqrt(self.shape[0])

    def _tapered(self) -> np.ndarray:
        grid = Grid.split(self.group, self.shape[:2])

        def ramp(start: int, stop: int, length: int) -> np.ndarray:
            position = (np.arange(start, stop) + 0.5) / length
            return np.sin(np.pi / 2 * np.minimum(np.minimum(position, 1 - position) / _TAPER, 1)) ** 2

        window = np.outer(ramp(grid.start, grid.stop, grid.shape[0]), ramp(0, grid.width, grid.width)).reshape(-1)
        channels = self.data.reshape(self._channels, -1)
        means = self.group.sum(channels @ window) / self.group.sum(window.sum())
        return ((channels - means[:, None]) * window).reshape(-1)

    def _view(self) -> tuple[np.ndarray, str, Start, str]:
        """The data and the boundary with which to find the blur, the start, and the boundary for restoring."""
        wanted = self.settings.boundary
        if wanted == "periodic":
            return self.data, wanted, self._start(self.data, wanted), wanted
        is_slanted = self.settings.psf in ("anisotropic-gaussian", "motion") and len(self.shape) > 1
        mirrored = None if is_slanted or wanted == "unknown" else self._start(self.data, "reflect")
        # A signal's few features near its ends are too precious to taper away, and noise drowns the kinks.
        if mirrored is not None and (wanted != "auto" or len(self.shape) == 1 or mirrored.contrast < _CLEAN_CONTRAST):
            wanted = "reflect" if wanted == "auto" else wanted
            return self.data, "reflect", mirrored, wanted
        tapered = self._tapered()
        start = self._start(tapered, "periodic")
        if mirrored is not None and start.width < _BORDER_EFFECT * mirrored.width:
            return self.data, "reflect", mirrored, "reflect"
        return tapered, "periodic", start, "unknown" if wanted == "auto" else wanted

    def _solve(self, stage: str, problem: LocalProblem, **settings: object) -> Result:
        def watch(iterate: Iterate) -> None:
            self.progress(stage, iterate)

        return solve_local(problem, SolverSettings.model_validate(settings), self.settings.backend, watch)

    def run(self) -> Result:
        """The result, with this rank's rows of x."""
        settings, (data, view, start, boundary) = self.settings, self._view()
        scene: dict[str, Any] = {
            "regularizer": "power-law",
            "slope": start.slope,
            "knee": start.knee,
            "softness": start.softness,
        }
        problem = self._problem(
            data, view, lam=start.lam if settings.criterion == "residual" else settings.criterion, **scene
        )
        problem.first_lam, problem.lacks_truth = start.lam, True
        is_hopeless = start.evidence < _LEAST_EVIDENCE
        steps = 0 if is_hopeless else 50
        found = self._solve(
            "refining the blur",
            problem,
            y0=start.y,
            criterion=settings.criterion,
            schedule="fixed",
            eps0=1e-9,
            xtol=1e-3,
            max_iterations=steps,
        )
        assert problem.blur is not None
        psf = problem.blur.psf
        y, deviations = psf.canonical(found.y, found.y_cov)
        result = dataclasses.replace(found, y=y, x=problem.shaped(self.data), _uncertainty=None)
        result.y_cov = deviations
        result.noise_estimate = self._noise_level(y)
        if is_hopeless:
            result.status, result.message = "degenerate", "the data are constant, or cannot be told from pure noise"
        if result.status in ("degenerate", "failed"):
            result.message = (
                f"{result.message.rstrip('.')}. The blur cannot be identified, so the data are left as they are."
            )
            return result
        restored = self._restored(found, scene, boundary, self._margin(psf, y))
        result.x, result.lam, result.objective = restored.x, restored.lam, restored.objective
        result._rows, result.n_iterations = [*found._rows, [*y, *restored._rows[-1][len(y) :]]], found.n_iterations + 1
        result.wall_seconds += restored.wall_seconds
        doubts = self._doubts(result, restored, start)
        result.message = ". Warning: ".join(part.rstrip(".") for part in (found.message, *doubts))
        return result

    def _margin(self, psf: Psf, y: np.ndarray) -> int:
        """Enough to free the border, and a little more if that makes the transforms quicker."""
        least = math.ceil(psf.width(y) * (1.2 if psf.is_smooth else 2.0))
        return min(range(least, least + 6), key=lambda m: max(_largest_factor(n + 2 * m) for n in self.shape[:2]))

    def _noise_level(self, y: np.ndarray) -> float:
        problem = self._problem(self.data, "reflect")
        assert problem.blur is not None
        return problem.relative_noise(Symbols(problem, problem.blur).noise_variance(y))

    def _restored(self, found: Result, scene: dict[str, object], boundary: str, margin: int) -> Result:
        settings = self.settings
        rules = {"power-law": _CAUTION * found.lam, "tv": "marginal"}
        automatic = "discrepancy" if settings.noise_level else rules.get(settings.regularizer, "gcv")
        lam = automatic if settings.lam == "auto" else settings.lam
        penalty = {**scene, "regularizer": settings.regularizer, "lam": lam, "noise_level": settings.noise_level}
        problem = self._problem(self.data, boundary, margin, **penalty)
        fixed = {"y0": found.y, "bounds": (found.y, found.y), "max_iterations": 100}
        return self._solve(
            "restoring", problem, schedule="fixed", eps0=1e-5 if settings.regularizer == "tv" else 1e-4, **fixed
        )

    def _overshoot(self, x: np.ndarray) -> float:
        """Relative to the data's range, and on the lesser side, since sharpened peaks rightly rise on one."""
        ours, theirs = (
            np.array([self.group.max((sign * values).max(initial=-math.inf)) for sign in (1, -1)])
            for values in (x, self.data)
        )
        return float((ours - theirs).min() / theirs.sum())

    def _doubts(self, result: Result, restored: Result, start: Start) -> list[str]:
        doubts = [] if restored.success and "Warning" not in restored.message else [f"in restoring: {restored.message}"]
        if start.hides_noise:
            doubts.append("the blur leaves no frequency to the noise alone, so lam and the noise level are uncertain")
        if start.width < _NARROWEST_CERTAIN[min(len(self.shape), 2)]:
            doubts.append("the blur is too narrow to tell from the scene's own softness; the data may be sharp already")
        if self._overshoot(restored.x) > _LARGEST_OVERSHOOT:
            doubts.append(
                "the result overshoots the data far on both sides, so the blur may be too wide; try a larger lam"
            )
        lengths = np.array([name != "angle" for name in result.parameter_names])
        if np.any(result.y_std[lengths] > _VAGUE_SHARE * result.y[lengths]):
            doubts.append("the criterion is nearly flat, so the blur is poorly determined")
        return doubts


def _largest_factor(number: int) -> int:
    """The largest prime factor, by trial."""
    factor = 2
    while factor * factor <= number:
        number, factor = (number // factor, factor) if number % factor == 0 else (number, factor + 1)
    return number
