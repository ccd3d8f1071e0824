"""How tightly each iterate's x is solved for."""

import math
from dataclasses import dataclass

from parvarpro.outer.convergence import CONFIRMING_PRODUCT
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.schedules.base import FLOOR, Progress
from parvarpro.outer.state import Control, Point

# The ratio of an x that only starts the next solve.
_ROUGH = 0.05


@dataclass(frozen=True)
class Tolerances:
    """The schedule's ε_k, unless the solves have proved too coarse for it."""

    reduced: ReducedProblem
    #: A cap on every tolerance.
    loosest: float = math.inf
    #: Whether an error in x shows in the step in first order, rather than in second.
    is_first_order: bool = False

    def first_control(self, kappa: float, lam: float) -> Control:
        """The control that holds the first tolerance, ε₀. The system at y0 must be loaded, unless `kappa` is known."""
        settings = self.reduced.settings
        if not isinstance(settings.eps0, str):
            return Control(settings.eps0, math.nan)
        if math.isnan(kappa) and "eps0" in self.reduced.schedule.keys:
            kappa = self.reduced.evaluator.inner.condition()
        return Control(max(settings.eps0_kappa / kappa, FLOOR), kappa, kappa_lam=lam)

    def of_step(self, k: int, control: Control, before: Point | None) -> float:
        """ε_k, which is NaN for an exact solve. `before` is iterate k − 1."""

        def cosine() -> float:
            return 1.0 if before is None else self.reduced.cosine(before)

        previous = math.inf if before is None else before.tolerance
        factor, is_slow = self.reduced.settings.eps_factor, self.reduced.method.holds_x
        progress = Progress(k, control.eps0, factor, previous, cosine, self.is_first_order, is_slow)
        return min(self.reduced.schedule.tolerance(progress), control.max_tolerance, self.loosest)

    def of_last(self, point: Point, control: Control) -> tuple[float, Control] | None:
        """The tolerance to which the last iterate is to be solved again, if it is, and the control for that."""
        return None


class RoughUntilLast(Tolerances):
    """For an x within bounds to which neither y nor L owes anything."""

    def of_step(self, k: int, control: Control, before: Point | None) -> float:
        return _ROUGH

    def of_last(self, point: Point, control: Control) -> tuple[float, Control] | None:
        if not point.tolerance >= _ROUGH:
            return None
        control = self.reduced.with_kappa(point, control)
        return max(CONFIRMING_PRODUCT / control.kappa, FLOOR), control
