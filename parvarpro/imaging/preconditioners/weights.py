"""What the weights of the data amount to for a blur's preconditioners."""

import numpy as np

from parvarpro.imaging.convolution import Convolution
from parvarpro.imaging.kernels import Kernel

# Where the data see less of a pixel than this, its weight is the mean.
_UNSEEN = 1e-6


def mean_square(blur: Convolution, weights: np.ndarray | None) -> float:
    return 1.0 if weights is None else blur.group.dot(weights, weights) / blur.geometry.data.size or 1.0


def local_squares(blur: Convolution, weights: np.ndarray) -> np.ndarray:
    """For each pixel of the scene, the mean of w² over the data that see it, relative to the mean over all."""
    kernel = blur.kernel if blur.kernel.terms else Kernel(np.abs(blur.kernel.values))
    seeing = Convolution(blur.geometry, kernel)
    sums, counts = (
        seeing.adjoint_times(each) for each in (weights**2 / mean_square(blur, weights), np.ones(blur.rows))
    )
    return np.maximum(sums + _UNSEEN, 0.0) / (counts + _UNSEEN)
