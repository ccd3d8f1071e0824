"""Finding the blur of a volume."""

from parvarpro.imaging.deblur.estimation.volume.estimator import estimate_volume_blur

__all__ = ["estimate_volume_blur"]
