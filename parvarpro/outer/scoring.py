"""The solve for x under a likelihood: min ℓ(A(y)x + c(y)) + ½λ²‖Lx‖², by iteratively reweighted least squares.

At the present means μ, with W² near ℓ″(μ), Newton's step leads to the minimizer of

    ½‖W(Ax − z)‖² + ½λ²‖Lx‖²,    z = μ − c − W⁻²ℓ′(μ),

which the inner solver finds, within any bounds on x. That problem has the true gradient at the present x, so its ratio
test serves, and at the minimum it gives Gauss-Newton's model in y too. Steps are judged by the loss itself. See Green
(1984), "Iteratively reweighted least squares for maximum likelihood estimation, and some robust and resistant
alternatives", and for the loose solves Dembo, Eisenstat and Steihaug (1982), "Inexact Newton methods".

x is solved for fully at each y, so the outer loop minimizes the profile likelihood. The rules for λ try many values,
so they work on a Gaussian problem with the weights or the pseudo-data of the latest iterate: Gu (1992),
"Cross-validating non-Gaussian data"; Oh, Nychka and Lee (2007), "The role of pseudo data for robust smoothing".
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.solver import NEAR_FLOOR, ROUNDING, UNFINISHED, InnerSolver
from parvarpro.linalg.slopes import weighted_rows
from parvarpro.linalg.stack import System
from parvarpro.notices import Notice
from parvarpro.outer.evaluator import Evaluator, Fit, Linearized
from parvarpro.outer.settings import SolverSettings
from parvarpro.problem.likelihoods.base import Likelihood
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import format_vector

# Newton steps for one x. A start far below a count doubles the mean with each.
_MOST_STEPS = 300
# Each solve reduces the gradient by this factor, about as much as a step with these weights can.
_FORCING = 0.1
# The ratio that suffices for the least-squares start.
_START_TOLERANCE = 1e-3
# After a step that changes the residual by less than this share, the next would be rounding in the loss and in y.
_NEGLIGIBLE_STEP = 1e-9
# Below this share, a step that is no shorter than the one before is rounding.
_SHORT_STEP = 1e-6
# A whole step must gain this share of what its slope promises. Newton's gains a half.
_LEAST_GAIN = 0.25
# Otherwise the line's minimum is sought until the slope is this share of the first, in at most so many halvings.
_FLAT, _MOST_HALVINGS = 0.1, 80


class ScoringEvaluator(Evaluator):
    """Wraps any inner solver. Each fit holds the weighted problem at its own x."""

    has_unbounded_evidence = False

    def __init__(self, problem: LocalProblem, settings: SolverSettings, inner: InnerSolver, loss: Likelihood) -> None:
        super().__init__(problem, settings, inner)
        #: The loss as it stands, since its scale may follow the residual.
        self.likelihood = loss
        self._first_weights = self.likelihood.first_weights()
        self.data_norm = problem.group.norm(self._first_weights * problem.data)
        self._gaussian, self._keeps_gaussian = (self._first_weights, problem.data), False

    def reload(self, system: System) -> None:
        if system is not self._system:
            # A preconditioner that was kept would be one for other weights.
            self.inner.unbounded.setup_system = None
        super().reload(system)

    def load(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        """The least-squares problem from whose solution a solve starts."""
        plain, data = self.system(y, lam)
        self.reload(system := plain.reweighted(self._first_weights))
        return system, self._first_weights * data

    def setup_point(self) -> np.ndarray:
        return np.empty(0)

    def _fit_at(
        self, y: np.ndarray, lam: float, x: np.ndarray, loss: Likelihood, tolerance: float, weights: Any = None
    ) -> Fit:
        (plain, _), offset = self.system(y, lam), self.problem.model.at(y).offset
        image = plain @ x
        linear, penalty = image[: plain.A.rows], image[plain.A.rows :]
        mean = linear if offset is None else linear + offset
        weights = loss.weights(mean) if weights is None else weights
        misfit, objective = loss.score(mean) / weights, loss.loss(mean) + plain.group.norm(penalty) ** 2 / 2
        if not math.isfinite(objective):
            raise ModelError(f"the likelihood at y = {format_vector(y)} is not finite; rescale the data or the model")
        self.reload(system := plain.reweighted(weights))
        system.products += plain.products
        solution = self.inner.measure(x, np.concatenate([misfit, -penalty]))
        data = weights * linear + misfit
        return self._fit(y, system, data, solution, tolerance)._replace(objective=objective, weights=weights, mean=mean)

    def restored(self, y: np.ndarray, lam: float, x: np.ndarray, tolerance: float) -> Fit:
        mean, loss = self.problem.model.at(y)(x), self.likelihood
        while sharper := loss.sharpened(mean):
            loss = sharper
        return self._fit_at(y, lam, x, loss, tolerance, loss.cautious_weights(mean))

    def solve_loaded(
        self, y: np.ndarray, system: System, data: np.ndarray, tolerance: float, start: np.ndarray | None
    ) -> Fit:
        return self.fit(y, system.lam, tolerance, start)

    # Trial steps may overflow; the objective is checked instead.
    @np.errstate(over="ignore", invalid="ignore")
    def fit(self, y: np.ndarray, lam: float, tolerance: float, start: np.ndarray | None) -> Fit:
        y, lam = self.problem.group.broadcast((y, lam))
        before, loss = self.work.inner_iterations, self.likelihood
        if start is None or not self.settings.warm_start:
            system, data = self.load(y, lam)
            start = self._solved(y, system, data, max(_START_TOLERANCE, tolerance), None).solution.x
        fit = self._minimized(y, lam, self.inner.feasible(start), loss, tolerance)
        while fit.solution.status not in UNFINISHED and (sharper := loss.sharpened(fit.mean)):
            fit = self._minimized(y, lam, fit.solution.x, loss := sharper, tolerance)
        if (weights := loss.cautious_weights(fit.mean)) is not None:
            found, fit = fit.solution, self._fit_at(y, lam, fit.solution.x, loss, tolerance, weights)
            fit.solution.ratio, fit.solution.status = found.ratio, found.status
        fit.solution.iterations = self.work.inner_iterations - before
        self.unfinished_solves += fit.solution.status in UNFINISHED
        return fit

    def _minimized(self, y: np.ndarray, lam: float, x: np.ndarray, loss: Likelihood, tolerance: float) -> Fit:
        group, status, previous = self.problem.group, "", math.inf
        for steps in range(_MOST_STEPS + 1):
            fit = self._fit_at(y, lam, x, loss, tolerance)
            present, stiffness = fit.solution, loss.stiffness(fit.mean)
            if present.ratio * stiffness < tolerance or not present.ratio:
                status = "converged"
            if status or steps == _MOST_STEPS:
                break
            goal = max(tolerance / stiffness / 2, _FORCING * present.ratio)
            target = self._solved(y, fit.system, fit.data, goal, x).solution
            image = fit.system @ (target.x - x)
            size, noise = group.norm(image), ROUNDING * group.norm(fit.data)
            is_rounding = previous <= size < _SHORT_STEP * present.residual_norm + NEAR_FLOOR * noise
            # A short step leaves about the share of itself that it is of the one before.
            is_short = size < min(_SHORT_STEP * present.residual_norm, previous) and previous < math.inf
            left = size**2 / previous if is_short and math.isnan(fit.tolerance) else size
            if group.broadcast(is_rounding or left <= _NEGLIGIBLE_STEP * present.residual_norm + noise):
                x, status = target.x, self.inner.at_rounding
            else:
                share, previous = self._searched(fit, loss, image), size
                x = target.x if share == 1 else self.inner.feasible(x + share * (target.x - x))
            if target.status in UNFINISHED and (status or target.status == "max_iterations"):
                status = target.status
        return fit._replace(solution=replace(present, ratio=present.ratio * stiffness, status=status or UNFINISHED[0]))

    def _searched(self, fit: Fit, loss: Likelihood, image: np.ndarray) -> float:
        """The share to take of a step whose product with the fit's system is `image`."""
        group, rows = self.problem.group, len(fit.data)
        change, below = image[:rows] / fit.weights, image[rows:]
        linear, quadratic = -group.dot(below, fit.solution.residual[rows:]), group.dot(below, below)

        def slope(share: float) -> float:
            return group.broadcast(
                linear + share * quadratic - group.dot(loss.score(fit.mean + share * change), change)
            )

        first, low, high = slope(0.0), 0.0, 1.0
        rise = loss.loss(fit.mean + change) - loss.loss(fit.mean) + linear + quadratic / 2
        if group.broadcast(rise < _LEAST_GAIN * first) or slope(1.0) <= -_FLAT * first:
            return 1.0
        # It ends just beyond the minimum, so that the next weights know of a kink that lies there.
        for _ in range(_MOST_HALVINGS):
            middle = (low + high) / 2
            if (found := slope(middle)) < 0:
                low = middle
                continue
            high = middle
            if found <= -_FLAT * first:
                break
        return high

    def approximate_at(self, y: np.ndarray, x: np.ndarray, for_good: bool = False) -> None:
        if self.problem.lam and not self._keeps_gaussian:
            mean, self._keeps_gaussian = self.problem.model.at(y)(x), for_good
            self._gaussian = self.likelihood.smoothing_weights(mean), self.likelihood.pseudo_data(mean)

    def gaussian_system(self, y: np.ndarray, lam: float) -> tuple[System, np.ndarray]:
        (plain, data), (weights, pseudo_data) = self.system(y, lam), self._gaussian
        return plain.reweighted(weights), weights * (data + (pseudo_data - self.problem.data))

    def linearized(self, y: np.ndarray, lam: float, x: np.ndarray, moves: bool) -> Linearized:
        plain = super().linearized(y, lam, x, moves)
        weights, *noise = self.likelihood.information(self.problem.model.at(y)(x))
        return Linearized(plain.system.reweighted(weights), lambda: weighted_rows(weights, plain.slopes()), *noise)

    @property
    def scale(self) -> float:
        return self.likelihood.scale

    def rescale(self, scale: float) -> None:
        if not math.isnan(scale):
            self.likelihood = self.likelihood.with_scale(scale)

    def excess(self, fit: Fit) -> float:
        if not (loss := self.likelihood).is_robust:
            return 0.0
        # The noise is that of the Gaussian problem with the same covariance, carried over to the fit's own weights.
        weights, squares, _ = loss.information(fit.mean)
        norm = self.problem.group.norm
        return 2 * loss.loss(fit.mean) - squares * (norm(fit.weights) / norm(weights)) ** 2

    def next_scale(self, fit: Fit, steps: int, absorbed: float) -> float | None:
        return self.likelihood.next_scale(fit.mean, steps, absorbed)

    def noise_squares(self) -> float:
        return self.problem.observations if (squares := self.likelihood.noise_squares()) is None else squares

    def known_noise_norm(self) -> None:
        return None

    def tamed_data(self, mean: np.ndarray) -> np.ndarray:
        return self.likelihood.pseudo_data(mean)

    def tamed_data_norm(self, y: np.ndarray, x: np.ndarray, objective: float) -> float:
        if math.isnan(self.scale):
            return self.data_norm
        tamed = self._first_weights * self.tamed_data(self.problem.model.at(y)(x))
        return min(self.data_norm, self.problem.group.norm(tamed) + math.sqrt(2 * objective))

    def doubts(self, y: np.ndarray, x: np.ndarray, is_best: bool) -> Iterator[Notice]:
        return self.likelihood.doubts_of_fit(self.problem.model.at(y)(x), is_best)

    def measured(self, fit: Fit) -> tuple[float, System]:
        if fit.mean is None:
            return super().measured(fit)
        plain = self.system(fit.y, fit.system.lam)[0]
        return 2 * self.likelihood.loss(fit.mean), plain.reweighted(self.likelihood.smoothing_weights(fit.mean))
