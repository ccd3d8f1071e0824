"""The tests that end the outer loop.

Loose inner solves have fixed points of their own, at which the steps vanish although y is wrong. So no test counts
until it has also passed after a much tighter solve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parvarpro.inner.solver import UNFINISHED
from parvarpro.outer.evaluator import Fit
from parvarpro.outer.local_model import is_within
from parvarpro.outer.reduced import ReducedProblem
from parvarpro.outer.schedules.base import FLOOR, TIGHTENING
from parvarpro.outer.state import Control, Point

#: A confirming solve has εκ at most this, so that the gradient's error, which goes as its square, is far below xtol.
CONFIRMING_PRODUCT = 1e-4
# After a refutation, ε must have fallen by this factor before another try is worth its solves.
_RETRY_AFTER = 4
# A step below xtol may change the fit by this many times xtol of the data.
_FIT_SLACK = 10
# With many parameters, a solve also ends once a step would gain this share of the rounding. Some of them lie near zero,
# so xtol also counts in standard errors, of which no smaller share than this is sought.
_BEYOND_ROUNDING, _FINEST_SHARE = 1e-2, 1e-5
# The decrease, in variances, of a step of a hundredth of a standard error. Where a parameter is held on its way to
# infinity, the others are no nearer than that to their limit, and further digits would mean nothing.
_BESIDE_A_LIMIT = 5e-5
# An error in x does not show in a likelihood if it moves the residual by less than this share of one datum's noise.
_UNSEEN_ERROR = 0.3
# With many parameters, each share of so many may gain the criterion's sufficient decrease.
_PARAMETERS_A_SHARE = 4
# Under a large residual, Gauss-Newton's step may cover only this share of the way to the minimum.
_SHORTFALL = 0.5
# Where y is wanted to a stated length only, so is log λ.
_NEGLIGIBLE_LAM_STEP = 0.05


class Confirmation(NamedTuple):
    """Whether a property of an iterate survives a tighter solve, and the point and control to go on with."""

    holds: bool
    point: Point
    control: Control
    #: The tighter solve, if one was needed and the property held.
    tighter: tuple[Fit, Point] | None = None


class Convergence:
    """`may_tighten` says whether a tighter solve that refutes a test may take the iterate's place.

    `has_many` says that there are many parameters, whose step comes from one joint solve.
    """

    def __init__(self, reduced: ReducedProblem, may_tighten: bool, has_many: bool) -> None:
        self._reduced, self._settings, self._may_tighten = reduced, reduced.settings, may_tighten
        # A few parameters are polished to their last digits. For many that takes as long again as all before it.
        self._has_many = has_many
        self._is_left_to_us = not reduced.settings.given("xtol", "gtol")
        settings, fields = reduced.settings, type(reduced.settings).model_fields
        wants_digits = any(getattr(settings, key) < fields[key].default for key in ("xtol", "gtol"))
        has_own_schedule = reduced.schedule.is_adaptive or settings.schedule == "auto"
        self._stops_early = has_many and has_own_schedule and not wants_digits
        self.is_tested = reduced.settings.xtol > 0 or reduced.settings.gtol > 0

    def why_stationary(self, point: Point) -> str | None:
        """The test that the point passes, if any."""
        reduced, settings = self._reduced, self._settings
        if settings.xtol:
            step, xtol = reduced.newton_step(point), max(settings.xtol, reduced.criterion.finest_xtol)
            is_short = is_within(step, xtol, reduced.sizes(point))
            # A position far from zero can be off by a peak's width at a tiny relative step; the fit would show that.
            if is_short and point.model.image_norm(step) <= _FIT_SLACK * xtol * reduced.criterion.data_norm:
                return "the step is below xtol"
        if settings.gtol and reduced.cosine(point) <= settings.gtol:
            return "the gradient is below gtol"
        if self._is_left_to_us and (sufficient := reduced.criterion.sufficient_decrease):
            sufficient *= reduced.criterion.variance(point) * max(len(point.y) / _PARAMETERS_A_SHARE, 1)
            if reduced.remaining_decrease(point) <= sufficient:
                return "the step is far below a standard error"
        if length := reduced.problem.negligible_step:
            step, count = np.abs(reduced.newton_step(point)), len(point.y)
            if (step[:count] <= _SHORTFALL * length).all() and (step[count:] <= _NEGLIGIBLE_LAM_STEP).all():
                return f"y is within about {length:g} of the minimum"
        if point.held and self._is_left_to_us:
            is_settled = reduced.remaining_decrease(point) <= _BESIDE_A_LIMIT * reduced.criterion.variance(point)
            return "the step is below a hundredth of a standard error" if is_settled else None
        if self._stops_early:
            if (remaining := reduced.remaining_decrease(point)) <= _BEYOND_ROUNDING * point.resolution:
                return "no step improves y beyond rounding"
            if 2 * remaining <= max(settings.xtol, _FINEST_SHARE) ** 2 * len(point.y) * reduced.noise_variance(point):
                return "the step is far below a standard error"
        return None

    def confirm(self, point: Point, control: Control, holds: Callable[[Point], bool]) -> Confirmation:
        reduced, criterion = self._reduced, self._reduced.criterion
        is_best = point.is_exact
        if is_best and reduced.is_thorough(control):
            return Confirmation(True, point, control)
        is_solved = is_best or point.inner_status not in UNFINISHED
        owes_nothing = criterion.is_closed_form and point.tolerance <= criterion.loosest_tolerance
        if self._is_left_to_us and criterion.sufficient_decrease:
            # κ grows at most as λ falls.
            kappa = control.kappa * max(control.kappa_lam / point.lam, 1.0)
            owes_nothing = is_best or point.ratio * kappa * math.sqrt(reduced.problem.observations) < _UNSEEN_ERROR
        if owes_nothing or not (reduced.free.any() or reduced.schedule.is_adaptive):
            return Confirmation(is_solved, point, control)
        if not is_solved or point.tolerance > control.refuted_tolerance / _RETRY_AFTER:
            return Confirmation(False, point, control)
        control = reduced.with_kappa(point, control)
        # A joint solve mends x by itself, so there it is that solve which is tightened.
        tighter = point.ratio / (2 if self._has_many else TIGHTENING)
        tolerance = FLOOR if is_best else max(min(tighter, CONFIRMING_PRODUCT / control.kappa), FLOOR)
        tightened = control._replace(max_tolerance=tolerance)
        fit, refined = reduced.refitted(point, tightened, point.tolerance if is_best else tolerance)
        if refined.inner_status not in UNFINISHED and holds(refined):
            return Confirmation(True, point, control, (fit, refined))
        if self._may_tighten:
            return Confirmation(False, refined, tightened)
        return Confirmation(False, point, control._replace(refuted_tolerance=point.tolerance))
