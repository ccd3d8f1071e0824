"""Least squares with bounds by Douglas and Rachford's splitting, where a transform inverts H + μI for H = MᵀM.

With Π the projection onto the box and c = Mᵀd, a sweep is

    z = Π(s),    s ← s + ω ((H + μI)⁻¹(c + μ(2z − s)) − z),

and z tends to the minimizer. μ is the geometric mean of H's extreme eigenvalues, at which a sweep multiplies the
error by 1 − 2/κ₂(M): Giselsson and Boyd (2017), "Linear convergence and metric selection for Douglas-Rachford splitting
and ADMM". A sweep costs one pair of transforms, and moves any number of entries on or off their bounds. Runs of sweeps
are extrapolated: Fu, Zhang and Boyd (2020), "Anderson accelerated Douglas-Rachford splitting".
"""

import math
from collections.abc import Iterator

import numpy as np

from parvarpro.linalg.anderson import accelerated
from parvarpro.linalg.structure import Resolvent
from parvarpro.parallel.group import Group

#: The sweeps of a run. Extrapolating after each sweep gains less, and costs as much as the sweep.
SWEEPS = 8
# ω. At 2 some errors would never fall.
_RELAXATION = 1.95
# Beyond this κ₂(M), the bounds hold x more firmly than H's least eigenvalues do, and μ stays as it is there.
_LARGEST_CONDITION = 1e3


def condition_of(resolvent: Resolvent) -> float:
    """The κ₂(M) for which μ is chosen, which is about the sweeps that three digits take."""
    return 1 / max(math.sqrt(max(resolvent.least, 0.0) / resolvent.largest), 1 / _LARGEST_CONDITION)


def split_iterates(
    group: Group,
    resolvent: Resolvent,
    right: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    x: np.ndarray,
    gradient: np.ndarray,
) -> Iterator[np.ndarray]:
    """z after each run, without end. `right` is c, and `gradient` is Hx − c at the feasible start x."""
    shift = resolvent.largest / condition_of(resolvent)
    invert = resolvent.times(shift, _RELAXATION * shift)
    constant, z, work = invert(right / shift), np.empty_like(x), np.empty_like(x)
    s = x - gradient / shift * (((x == box[0]) & (gradient > 0)) | ((x == box[1]) & (gradient < 0)))

    def run(end: np.ndarray) -> None:
        for _ in range(SWEEPS):
            np.minimum(np.maximum(end, box[0], out=z), box[1], out=z)
            np.add(np.subtract(z, end, out=work), z, out=work)
            end += invert(work)
            end += constant
            end -= np.multiply(z, _RELAXATION, out=z)

    return (np.clip(end, *box) for end in accelerated(group, run, s))
