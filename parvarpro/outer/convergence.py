"""The tests that end the outer loop.

Loose inner solves have fixed points of their own, at which the steps vanish although y is wrong. So no test counts
until it has also passed after a much tighter solve.
"""

import math
from collections.abc import Callable

import numpy as np

from parvarpro.outer.evaluator import Fit
from parvarpro.outer.reduced import Search
from parvarpro.outer.schedules import built_in as schedules
from parvarpro.outer.state import Point


class Convergence:
    def __init__(self, search: Search) -> None:
        self._search, self._settings = search, search.settings
        self.is_tested = search.settings.xtol > 0 or search.settings.gtol > 0
        #: The tighter solve behind the latest confirmation.
        self.confirmation: tuple[Fit, Point] | None = None

    def reason(self) -> str | None:
        """Why the present iterate is the result, if it is."""
        state = self._search.state
        reason = self._why_stationary(state.point) if self.is_tested and state.settled else None
        return reason if reason and self.confirms(lambda point: self._why_stationary(point) is not None) else None

    def _why_stationary(self, point: Point) -> str | None:
        search, settings = self._search, self._settings
        if settings.xtol:
            step, xtol = search.newton_step(point), max(settings.xtol, search.criterion.finest_xtol)
            is_short = np.all(np.abs(step) <= xtol * search.sizes(point))
            # A position far from zero can be off by a peak's width at a tiny relative step; the fit would show that.
            if is_short and math.hypot(*(point.model.R @ step)) <= 10 * xtol * search.criterion.data_norm:
                return "the step is below xtol"
        if settings.gtol and search.cosine(point) <= settings.gtol:
            return "the gradient is below gtol"
        return None

    def confirms(self, holds: Callable[[Point], bool]) -> bool:
        """Whether a property of the iterate survives a tighter solve. If not, that solve is adopted where allowed."""
        search, self.confirmation = self._search, None
        state, point = search.state, search.state.point
        if state.schedule == "exact" or point.inner_status in ("stagnated", "consistent"):
            return True
        if search.criterion.is_exact or not (search.free.any() or state.schedule == "adaptive"):
            return point.inner_status == "converged"
        if point.inner_status != "converged" or point.tolerance > state.doubted_at / 4:
            return False
        tolerance = max(min(point.ratio / schedules.TIGHTENING, 1e-4 / search.kappa()), schedules.FLOOR)
        fit, refined = search.refitted(tolerance)
        if refined.inner_status not in ("max_iterations", "breakdown") and holds(refined):
            self.confirmation = fit, refined
            return True
        if self._settings.step == "safeguarded" or state.schedule == "adaptive":
            state.point, state.ceiling = refined, tolerance
        else:
            state.doubted_at = point.tolerance
        return False
