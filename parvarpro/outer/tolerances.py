"""How tightly each iterate's x is solved for: by the schedule's ε_k, unless the solve knows better."""

import math

from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.schedules.base import FLOOR, Progress
from parvarpro.outer.state import Control, Point

#: The ratio of an x that only starts the next solve.
ROUGH = 0.05


def first_control(reduced: ReducedProblem, kappa: float = math.nan) -> Control:
    """That with ε₀. The system at y0 must be loaded, unless `kappa` is known."""
    settings = reduced.settings
    if not isinstance(settings.eps0, str):
        return Control(settings.eps0, math.nan)
    if math.isnan(kappa) and "eps0" in reduced.schedule.keys:
        kappa = reduced.evaluator.inner.condition()
    return Control(max(settings.eps0_kappa / kappa, FLOOR), kappa)


def tolerance_of_step(reduced: ReducedProblem, k: int, control: Control, before: Point | None) -> float:
    """ε_k: the schedule's, unless the solves have proved too coarse. `before` is iterate k − 1."""
    settings, schedule = reduced.settings, reduced.schedule
    if schedule.is_direct:
        return math.nan

    def cosine() -> float:
        return 1.0 if before is None else reduced.cosine(before)

    previous = math.inf if before is None else before.tolerance
    progress = Progress(k, control.eps0, settings.eps_factor, previous, cosine, reduced.is_joint)
    tolerance = min(schedule.tolerance(progress), control.max_tolerance)
    if settings.chooses_tolerances or schedule.is_users:
        return tolerance
    if reduced.defers_x:
        return ROUGH
    if schedule.is_adaptive and not reduced.criterion.shares_solve:
        return tolerance
    # Left to us, x is solved as tightly as the criterion needs it, which saves the criterion a solve of its own.
    return min(tolerance, reduced.criterion.loosest_tolerance)
