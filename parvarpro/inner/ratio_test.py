"""The test that ends an iterative solve: ‖Mᵀρ‖ / (‖ρ‖ ‖M‖₂) < ε, with ρ = d − Mx and M without its preconditioner.

This is the stopping criterion of Español and Jeronimo (2024), "Convergence analysis of a variable projection method for
regularized separable nonlinear inverse problems", section 3. Every method on every backend calls `passes`.
"""

from typing import NamedTuple


class RatioTest(NamedTuple):
    """`threshold` is ε ‖M‖₂."""

    threshold: float
    #: A ‖Mᵀρ‖ that suffices whatever the ratio, for solves that only have to reduce it.
    small_gradient: float = 0.0
    #: A ‖ρ‖ that is rounding. The ratio of a consistent system never falls.
    small_residual: float = 0.0


def passes(test: RatioTest, residual_norm: float, gradient_norm: float) -> bool:
    """Whether an iterate with these ‖ρ‖₂ and ‖Mᵀρ‖₂ ends the solve."""
    is_small = gradient_norm < test.small_gradient or residual_norm < test.small_residual
    return gradient_norm < test.threshold * residual_norm or is_small
