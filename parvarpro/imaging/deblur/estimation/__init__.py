"""Finding the blur. `estimate_blur` takes an `Observation` and returns an `Estimate`; the rest is internal."""

from parvarpro.imaging.deblur.estimation.estimator import AUTO_FOR_VOLUMES, estimate_blur, stand_in_for_auto
from parvarpro.imaging.deblur.estimation.interface import Estimate, Observation

__all__ = ["AUTO_FOR_VOLUMES", "Estimate", "Observation", "estimate_blur", "stand_in_for_auto"]
