"""The criterion f of a solved problem as a function of y, minimized with some parameters held.

Each minimization is a run of the outer loop with narrower bounds. λ stays as the solve left it, since values of f at
different λ cannot be compared, unless the criterion itself includes λ. So does the scale of a likelihood.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.inference.stage import Stage
from parvarpro.outer.criteria import CRITERIA
from parvarpro.outer.local_model import Box
from parvarpro.outer.settings import SolverSettings
from parvarpro.plan.choosing import why_no_profile
from parvarpro.plan.criterion import estimation
from parvarpro.problem.local import LocalProblem

# The keys that decide how far a solve gets. A profile needs minima, whatever iterates the user wanted to study.
_PACE_KEYS = ("method", "eps0", "eps0_kappa", "eps_factor", "xtol", "gtol", "step", "jacobian_tolerance")
# A minimization may stop where a further step would gain this share of the noise variance.
_SUFFICIENT_GAIN = 1e-7
# Two parameters are exchangeable if swapping them changes the fit by this share of what a short move of one does.
_SYMMETRY = 1e-4


class Sample(NamedTuple):
    """The least value that was found with some parameters held."""

    y: np.ndarray
    #: Infinite where the model cannot be evaluated.
    value: float
    #: Whether the minimization came to rest. If not, the true least value may be lower.
    is_settled: bool = True


class Surface:
    """`lam`, the likelihood's `scale` and the `criterion` are those that the solve ended with.

    Every method is collective.
    """

    def __init__(
        self, problem: LocalProblem, settings: SolverSettings, backend: str, lam: float, scale: float, criterion: str
    ) -> None:
        if criterion == "marginal" and settings.criterion == "auto":
            problem = replace(problem, lam="marginal")
        settings = settings.with_keys(settings.model_fields_set, criterion=criterion)
        if reason := why_no_profile(problem, settings):
            raise InputError(f'There is no profile interval: {reason}. Use criterion = "marginal" and a fixed L.')
        problem, settings = estimation(problem.with_scale_held(scale), settings)
        rule = CRITERIA[settings.criterion].rule
        includes_lam = rule is not None and problem.lam == rule.name
        self.problem = replace(problem, first_lam=lam) if includes_lam else replace(problem, lam=lam)
        self.backend, self._settings = backend, _converging(settings)
        lower, upper = settings.box(len(problem.model.parameters))
        self.box: Box = np.maximum(lower, problem.model.lower), np.minimum(upper, problem.model.upper)

    def solved(self, start: np.ndarray, box: Box, **changes: float) -> tuple[Stage, bool]:
        """The finished solve, and whether it came to rest. Raises ModelError if it cannot start."""
        bounds = tuple(tuple(side.tolist()) for side in box)
        update = {"y0": tuple(np.clip(start, *box).tolist()), "bounds": bounds, **changes}
        solve = Stage(self.problem, self._settings.model_copy(update=update), self.backend)
        return solve, solve.settles()

    def minimum(self, start: np.ndarray, box: Box) -> Sample:
        """f at its least within the box, to well within the noise."""
        gtol = math.sqrt(_SUFFICIENT_GAIN / max(self.problem.observations, 1))
        with self.problem.group.releasing():
            try:
                solve, is_settled = self.solved(start, box, gtol=gtol)
            except ModelError:
                return Sample(start, math.inf)
        return Sample(solve.state.point.y, solve.state.point.value, is_settled)

    def twins(self, y: np.ndarray, index: int, step: float) -> list[int]:
        """The parameters that can trade places with this one, as the rates of two decays can. `step` is a short one."""
        if self.problem.model.guarantees.no_symmetries or len(y) < 2:
            return []
        moved = y.copy()
        moved[index] += step if y[index] + step <= self.box[1][index] else -step
        here, there, found = self._fit(y), self._fit(moved), []
        if here is None or there is None:
            return []
        change = self.problem.group.norm(there - here)
        for other in np.flatnonzero((self.box[0] < self.box[1]) & (np.arange(len(y)) != index)).tolist():
            swapped = moved.copy()
            swapped[[index, other]] = moved[[other, index]]
            if not math.isclose(self.problem.penalty(moved), self._penalty(swapped)):
                continue
            fit = self._fit(swapped)
            if fit is not None and self.problem.group.norm(fit - there) < _SYMMETRY * change:
                found.append(other)
        return found

    def _penalty(self, y: np.ndarray) -> float:
        try:
            return self.problem.penalty(y)
        except ModelError:
            return math.inf

    def _fit(self, y: np.ndarray) -> np.ndarray | None:
        """The weighted fit at y; None outside the bounds, and where the model cannot be evaluated."""
        if np.any(np.clip(y, *self.box) != y):
            return None
        with self.problem.group.releasing():
            try:
                return self.problem.model.at(y)(self.solved(y, (y, y))[0].state.point.x)
            except ModelError:
                return None


def _converging(settings: SolverSettings) -> SolverSettings:
    """The user's settings, but with inner solves and steps that end at a minimum."""
    schedule = settings.schedule if settings.schedule in ("auto", "exact") else "adaptive"
    steps = max(settings.max_iterations, SolverSettings().max_iterations)
    return settings.with_keys(settings.model_fields_set.difference(_PACE_KEYS), schedule=schedule, max_iterations=steps)
