"""Further pixels around the image, for matter that the rays cross outside it.

Where x cannot hold that matter, a wrong geometry fits the data better than the true one. A ray at the distance t from
the axis meets an image of h × w pixels with a margin m if

    |t| ≤ (h/2 + m) |sin θ| + (w/2 + m) |cos θ|.

The margin is the least that leaves next to none of the data's power on other rays, where no x can fit it. That power is
summed as b(t) b(t + 1), in which noise cancels. An object that is wider than the detector goes on past its ends, so
each view is first continued with its last readings. The object's true extent is not needed: matter further out adds
only smooth terms to the views, for which a ring outside the field of view can stand in.
"""

import math

import numpy as np

from parvarpro.tomography.projector import Beams

# Views are continued by this many times the root of R, the radius of the field of view in pixels. The penalty on a ring
# of width w pulls the centre as R² / w⁴, and a wide ring slows the inner solves, since few views see it.
_CONTINUATION = 1.35
# The share of the data's power that may miss the pixels: that of a flat field which has drifted by a hundredth.
_NEGLIGIBLE = 1e-4
# Pixels beyond those that the rays ask for. A corner's shadow hides matter that just juts out at a side, and a little
# of that moves a centre which only a short overlap holds.
_SPARE = 3


def needed_margin(shape: tuple[int, ...], beams: Beams, sinogram: np.ndarray, is_read: np.ndarray) -> int:
    """In pixels, for an image of that shape. The sinogram is whole, and its bins are as wide as a pixel."""
    bins, seen = sinogram.shape[1], np.where(is_read, sinogram, 0.0)
    seen /= np.abs(seen).max() or 1.0
    further = math.ceil(_CONTINUATION * math.sqrt(np.abs(beams.offsets - (bins - 1) / 2).mean() + bins / 2))
    places, powers, is_continued = _continued_powers(seen, is_read, further)
    sines, cosines = np.abs(np.sin(beams.angles))[:, None], np.abs(np.cos(beams.angles))[:, None]
    gaps = np.abs(places - beams.offsets[:, None]) - (shape[0] * sines + shape[1] * cosines) / 2
    negligible = _NEGLIGIBLE * np.vdot(seen, seen)
    margins = (np.ceil(gaps / (sines + cosines)) + _SPARE).clip(0).astype(int)
    missed = np.bincount(margins.reshape(-1), powers.reshape(-1))[:0:-1].cumsum()
    margin = int(np.count_nonzero(np.maximum.accumulate(missed) > negligible))
    # An image that just holds a whole object is the best for the angles, and stays as it is.
    return margin if margin > _SPARE or powers[is_continued].sum() > negligible else 0


def _continued_powers(seen: np.ndarray, is_read: np.ndarray, further: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places between bins, the product of the readings on either side, and which lie past a view's last readings."""
    bins = seen.shape[1]
    before = np.maximum.accumulate(is_read * np.arange(bins), axis=1)[:, :-1]
    products = seen[:, 1:] * np.take_along_axis(seen, before, axis=1)
    is_pair = is_read[:, 1:] & np.take_along_axis(is_read, before, axis=1)
    first, last = is_pair.argmax(axis=1)[:, None], bins - 2 - is_pair[:, ::-1].argmax(axis=1)[:, None]
    places = np.arange(-further, bins - 1 + further)
    sources = places.clip(first, last)
    powers = np.take_along_axis(products, sources, axis=1) * (np.abs(places - sources) <= further)
    return places + 0.5, powers, places != sources
