"""What the estimation of a blur receives, and what it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parvarpro.imaging.psf.base import Psf
from parvarpro.imaging.psf.families import PSFS
from parvarpro.imaging.psf.held import HeldPsf
from parvarpro.inference.result import Result
from parvarpro.inference.verdicts import Verdict
from parvarpro.parallel.group import Group


@dataclass(frozen=True)
class Observation:
    """Data that are linear in the light, and finite: bad pixels are filled in from their neighbours."""

    #: This rank's rows, flattened one channel after the other.
    data: np.ndarray
    #: That of the whole array. The PSF's shape has the 1, 2 or 3 blurred axes; a further one holds channels.
    shape: tuple[int, ...]
    group: Group
    #: Like `data`: in proportion to one over the noise's deviation, and zero where a pixel is filled in. None is even.
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Estimate:
    """The same on all ranks."""

    #: The family of the blur, and its parameters with their covariance.
    psf: Psf
    y: np.ndarray
    covariance: np.ndarray
    #: The lower and upper end, for each parameter, of an interval that holds the truth nine times in ten.
    interval: np.ndarray
    #: The boundary under which to restore.
    boundary: str
    #: The keys of the penalty "power-law" that describe the scene, and the likeliest λ for it under even weights.
    scene: dict[str, Any]
    lam: float
    #: ‖noise‖ / ‖clean data‖.
    noise_level: float
    #: With the status "degenerate" or "failed", there is no blur to remove. Its notices are the doubts about the blur.
    verdict: Verdict
    #: The solve that refined the blur, for its history.
    refinement: Result

    @property
    def family(self) -> str | None:
        """The name of the PSF, if it is built in."""
        kind = type(self.psf.family if isinstance(self.psf, HeldPsf) else self.psf)
        return next((name for name, each in PSFS.items() if each is kind), None)

    @property
    def is_identified(self) -> bool:
        return self.verdict.status not in ("degenerate", "failed")
