"""What the weights of the data amount to for a blur's preconditioners."""

import numpy as np

from parvarpro.imaging.convolution import Convolution
from parvarpro.imaging.kernels import Kernel

# Where the data see less of a pixel than this, its weight is the mean.
_UNSEEN = 1e-6
# Levels of w² lie this factor apart, from so many below the mean to so many above. Each costs two transforms.
_LEVEL_RATIO, _LEVELS_BELOW, _LEVELS_ABOVE = 8.0, 3, 2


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


def levels(blur: Convolution, weights: np.ndarray | None) -> list[tuple[float, np.ndarray | None]]:
    """Levels of the `local_squares`, each with the mask of its region. None stands for the whole scene."""
    if weights is None:
        return [(1.0, None)]
    squares = np.clip(local_squares(blur, weights), _LEVEL_RATIO**-_LEVELS_BELOW, _LEVEL_RATIO**_LEVELS_ABOVE)
    places = np.log(squares) / np.log(_LEVEL_RATIO)
    lowest, highest = (sign * round(blur.group.max((sign * places).max(initial=0.0))) for sign in (-1, 1))
    if lowest == highest:
        return [(1.0, None)]
    places = places.clip(lowest, highest)
    return [
        (_LEVEL_RATIO**level, np.cos(np.pi / 2 * np.minimum(np.abs(places - level), 1)))
        for level in range(lowest, highest + 1)
    ]
