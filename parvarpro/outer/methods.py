"""The words of `method`: variable projection, and the two methods with which papers compare it.

All three minimize f(x, y) = ½‖M(y)x − d‖² in the one loop, from the x that is best at y0. With ρ = d − Mx and
U = ∂(A(y)x)/∂y, a step is

    varpro          δy = −J†g for the reduced residual g; then x is solved for at y + δy
    gauss-newton    (δx, δy) = argmin ‖M δx + [U; 0] δy − ρ‖, and both are added; x is never solved for
    alternating     δy = argmin ‖[U; 0] δy − ρ‖ with x held; then x is solved for at y + δy

Ruhe and Wedin (1980), "Algorithms for separable nonlinear least squares problems", give their rates. Chung, Haber and
Nagy (2006), "Numerical methods for coupled super-resolution", call them partially coupled, fully coupled and decoupled.

The trust region of "gauss-newton" holds back δy alone. f is quadratic in x, so δx needs no damping.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from parvarpro.outer.evaluator import Evaluator, Fit


class Method:
    """Variable projection. A rival overrides what it does otherwise."""

    phrase: ClassVar[str] = "variable projection"
    #: A rival minimizes the objective alone, by its own plain steps.
    is_rival = False
    #: Whether a step in y is accompanied by one in x, and whether it is found with x held.
    steps_x = holds_x = False
    #: The keys of `[solver]` that it has no use for.
    ignored_keys: ClassVar[tuple[str, ...]] = ()

    def fit(self, evaluator: Evaluator, y: np.ndarray, lam: float, tolerance: float, x: np.ndarray) -> Fit:
        """The fit at the end of a step, where the local model expects this x."""
        return evaluator.fit(y, lam, tolerance, x)


class GaussNewton(Method):
    phrase = "Gauss-Newton steps in x and y together"
    is_rival = steps_x = True
    ignored_keys = ("jacobian", "outer_solver")

    def fit(self, evaluator: Evaluator, y: np.ndarray, lam: float, tolerance: float, x: np.ndarray) -> Fit:
        y, lam = evaluator.problem.group.broadcast((y, lam))
        fit = evaluator.restored(y, lam, evaluator.inner.feasible(x), tolerance)
        return fit._replace(solution=replace(fit.solution, status="stepped"))


class Alternating(Method):
    phrase = "a solve for x and a step in y, in turn"
    is_rival = holds_x = True
    ignored_keys = ("jacobian", "outer_solver", "jacobian_tolerance")


OUTER_METHODS: dict[str, Method] = {"varpro": Method(), "gauss-newton": GaussNewton(), "alternating": Alternating()}
