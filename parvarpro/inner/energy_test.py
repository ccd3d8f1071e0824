"""When conjugate gradients on MᵀM have brought the error ‖M(z − z*)‖² below what a probe or a sample can bear.

Each iteration lowers that error by a known gain, so the latest gains estimate the error before them: Hestenes and
Stiefel (1952), section 6, and Strakoš and Tichý (2002), "On error estimation in the conjugate gradient method and why
it works in finite precision computations". Under a preconditioner P near (MᵀM)⁻¹, gᵀPg is the error itself.
"""

import numpy as np

# The estimate spans this share of the iterations so far, since slow solves have long plateaus; and at least so many.
_SPAN, _LEAST_SPAN = 0.25, 4


class EnergyTest:
    """`errors` has an entry for each right-hand side of a block."""

    def __init__(self, errors: np.ndarray, is_near_inverse: bool) -> None:
        self._errors, self._is_near_inverse = errors, is_near_inverse
        self._gains: list[list[float]] = [[] for _ in errors]

    def __call__(self, number: int, gain: float, energy: float) -> bool:
        """Whether that right-hand side is done, after an iteration with this gain that has left this gᵀPg."""
        if self._is_near_inverse:
            return energy < self._errors[number]
        (gains := self._gains[number]).append(gain)
        span = max(int(_SPAN * len(gains)), _LEAST_SPAN)
        return len(gains) >= span and sum(gains[-span:]) < self._errors[number]
