"""The marginal likelihood as the criterion, by its gradient, for any size and any number of parameters.

With ρ = d − Mx, ν = m − nullity(L), σ² = ‖ρ‖²/ν and the V of `parvarpro.outer.criteria.volume`,

    f = ½ν log ‖ρ‖² + V,    ∂f/∂y_j = −ρᵀu_j / σ² + ∂V/∂y_j,    u_j = [A_j x; 0].

log λ is one more parameter, with u = [0; λLx]. Where σ is known to be 1, the first term is ½‖ρ‖².

The curvature is an estimate of Fisher's information from the solves for Kaufman's Jacobian K = U − MZ:

    F_jk = (KᵀK)_jk / σ² + (b − Ax)ᵀA_k z_j / σ²,

less the part that σ takes up. This is the average information of Gilmour, Thompson and Cullis (1995), "Average
information REML", with one term replaced by another of equal expectation. The latest step corrects it by BFGS.

Where V's slopes come from probes, V itself is unknown. It is then carried along the steps by the trapezoidal rule,
which lets the safeguard judge them. A few probes serve until y is near, and more are added for the last steps.

Under a robust loss with the score ψ, A has the weights w² = ψ/r, and σ² takes Σψ² mean(w²) / mean(ψ′)² in place of the
squared misfit, so that no outlier inflates it. The rest of the loss is carried along with V.
"""

import math

import numpy as np
import scipy.linalg

from parvarpro.errors import ModelError
from parvarpro.outer import jacobian
from parvarpro.outer.criteria.base import Request, Valued
from parvarpro.outer.criteria.evidence import LEAST_CURVATURE, Evidence, positive_model
from parvarpro.outer.criteria.volume import FEW_PROBES, FactoredVolume, ProbedVolume
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.local_model import FactoredModel, LocalModel
from parvarpro.outer.state import Point, Score
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.outer.with_lam import WithLam
from parvarpro.problem.lam_rules.base import TINY, Measures
from parvarpro.problem.lam_rules.marginal import MarginalLikelihood

# Probes at first, at least at the end, and at most. Their number doubles while they add this share to a variance of y.
_FIRST_PROBES, _LAST_PROBES, _MOST_PROBES, _TOLERATED_NOISE = 2, FEW_PROBES, 64, 1 / 12
# ‖M(z − z*)‖² for a probe, at first and at the end; and for a column of K, as a share of its square.
_FIRST_PROBE_ERROR, _PROBE_ERROR, _COLUMN_ERROR = 0.1, 0.02, 1e-3
# The first of these for each datum, and the last, where a negligible step ends the solve long before a standard error.
_ROUGH_PROBE_ERROR, _ROUGH_COLUMN_ERROR = 1e-3, 2e-2
# With many parameters, the noise in each matters less than the products.
_JOINT_PROBES = 4
# y is near once the next step would lower f by less than this for each parameter.
_NEAR = 10.0
# F lies between these multiples of KᵀK / σ², but for its noise. Steps rely on no less than the last.
_LEAST_SHARE, _MOST_SHARE, _SAFE_SHARE = 1e-6, 2.5, 0.5
# A secant may change the curvature along its step by this factor.
_SECANT_RANGE = 4.0
# Over a step of fewer standard errors, the errors of the probes' solves outweigh the change of the gradient.
_SHORTEST_SECANT = 0.5
# The joint solve takes V's slopes as a term with this share of each column's length.
_FAINT = 1e-4


class Marginal(Evidence):
    """Serves with the columns of the Jacobian. `volume` makes its source of V."""

    rule = MarginalLikelihood()

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov, volume: type[FactoredVolume | ProbedVolume]) -> None:
        super().__init__(evaluator, tikhonov)
        self._volume = volume(evaluator, tikhonov.nullity)
        self._freedom = max(self.problem.observations - tikhonov.nullity, 1)
        lower, upper = evaluator.settings.box(len(self.problem.model.parameters))
        self._free, self.is_relative = lower < upper, volume is ProbedVolume
        # Whoever sets the tolerances or asks for digits gets no solve that stops early.
        self._share = float(not evaluator.settings.given("schedule", "eps0", "eps0_kappa", "xtol", "gtol"))
        # A tenth of a standard error under probes, whose noise is larger; else a thousandth.
        self.sufficient_decrease = 5e-3 if self.is_relative else 5e-7

    def value(self, fit: Fit, origin: Point | None) -> Valued:
        excess, group = 0.0 if self.problem.absolute_weights else self.evaluator.excess(fit), self.problem.group
        squares = max(2 * fit.objective - excess, TINY)
        score, probes = Score(0.0, fit.penalty(), excess=excess), tuple[np.ndarray, ...]()
        if isinstance(self._volume, FactoredVolume):
            score = score._replace(volume=group.broadcast(self._volume.value(fit.system)))
        else:
            starts = origin.probes if origin and origin.score else ()
            count = len(starts) or self._first_probes
            error = self._probe_error(count) / (origin.score.amplification if origin and origin.score else 1.0)
            rows, probes, factor = self._volume.probed(fit, self._free, count, error, starts)
            score = score._replace(slopes=rows, amplification=factor)
            if starts and origin and origin.score:
                step = np.append(fit.y - origin.y, math.log(fit.system.lam / origin.lam))
                rise = (rows.mean(axis=0) + origin.score.slopes.mean(axis=0)) @ step / 2
                rise += (excess - origin.score.excess) / 2 / self.residual_variance(origin)
                score = score._replace(volume=origin.score.volume + rise)
        fitting = squares / 2 if self.problem.absolute_weights else self._freedom * math.log(squares) / 2
        return Valued(fitting + score.volume, self.resolution, score, probes)

    def absorbed_variance(self, fit: Fit) -> float:
        return fit.penalty() / self._freedom

    @property
    def _first_probes(self) -> int:
        return _FIRST_PROBES

    def _probe_error(self, count: int) -> float:
        if count <= _FIRST_PROBES and self.problem.negligible_step:
            return self._share * max(_ROUGH_PROBE_ERROR * self.problem.observations, _FIRST_PROBE_ERROR)
        return self._share * (_FIRST_PROBE_ERROR if count <= _FIRST_PROBES else _PROBE_ERROR)

    def residual_variance(self, point: Point) -> float:
        squares = 2 * point.objective - (point.score.excess if point.score else 0.0)
        return 1.0 if self.problem.absolute_weights else max(squares, TINY) / self._freedom

    def measures(self, point: Point) -> Measures | None:
        if point.score is None:
            return None
        misfit, nullity = 2 * point.objective - point.score.penalty - point.score.excess, self._tikhonov.nullity
        return Measures(point.lam, misfit, point.score.penalty, math.nan, self.problem.observations, 0, nullity)

    def expand(self, fit: Fit, point: Point, request: Request) -> Point:
        if point.score is None:
            # A checkpoint of an earlier release has none.
            *_, score, probes = self.value(fit, None)
            point = point._replace(score=score, probes=probes)
        if isinstance(self._volume, FactoredVolume):
            slopes = self._volume.slopes(fit, self._free, self.sizes_with_lam(point.y))
            point = point._replace(score=_score(point)._replace(slopes=slopes))
        return self._modelled(fit, point, request)

    def _modelled(self, fit: Fit, point: Point, request: Request) -> Point:
        score, variance, count = _score(point), self.residual_variance(point), len(point.y)
        moving, group = np.append(np.flatnonzero(request.free), count), self.problem.group
        factor, cross, z = self._kaufman(fit, request)
        if not (np.isfinite(cross).all() and np.isfinite(score.slopes).all()):
            raise ModelError("the slopes of the marginal likelihood are inf or NaN")
        gradient, kaufman = np.zeros(count + 1), factor[:-1, :-1].T @ factor[:-1, :-1] / variance
        gradient[moving] = fitting = -factor[:-1, -1] @ factor[:-1, :-1] / variance
        gradient += score.slopes.mean(axis=0)
        # Far from the minimum, the logarithm's downward curvature in y would only make the steps overshoot.
        distant = np.append(gradient[moving[:-1]], 0.0)
        taken = np.outer(fitting, fitting) - np.outer(distant, distant)
        taken *= 0.0 if self.problem.absolute_weights else 1 / (self._freedom + max(score.excess, 0.0) / variance)
        sizes = self.sizes_with_lam(point.y)[moving]
        kaufman = (kaufman - taken) * np.outer(sizes, sizes)
        further = ((cross + cross.T) / 2 / variance - taken) * np.outer(sizes, sizes)
        values, axes = np.linalg.eigh(kaufman)
        root = axes * np.sqrt(np.maximum(values, max(LEAST_CURVATURE, 1e-14 * values[-1])))
        shares, axes = scipy.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, further).T))
        frame = np.zeros((count + 1, len(moving)))
        frame[moving] = root @ axes / sizes[:, None]
        information, curvature = (
            frame * np.clip(1 + shares, least, _MOST_SHARE) @ frame.T for least in (_LEAST_SHARE, _SAFE_SHARE)
        )
        stretch = np.append(np.ones(count), math.sqrt(self._lam_curvature(point) / max(2 * fitting[-1], TINY)))
        curvature = _with_secant(curvature * np.outer(stretch, stretch), gradient, point, request.previous)
        gradient, information, curvature = group.broadcast((gradient, information, curvature))
        score = score._replace(gradient=gradient, information=information, curvature=curvature)
        return point._replace(score=score, z=z, expansion=self._factored(score, point.y, request.free))

    def _lam_curvature(self, point: Point) -> float:
        """That with which the step in log λ alone is MacKay's, ½ log(γ/p), which is long where λ is far off."""
        score = _score(point)
        p, gamma = max(score.penalty / self.residual_variance(point), TINY), max(-score.slopes[:, -1].mean(), TINY)
        return 2 * (gamma - p) / math.log(gamma / p) if abs(gamma - p) > 1e-6 * p else 2 * p

    def _kaufman(self, fit: Fit, request: Request) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """The triangle of [K ρ], the products (b − Ax)ᵀA_k z_j, and z for each parameter and for log λ."""
        system, x, rows, model = fit.system, fit.solution.x, len(fit.data), self.problem.model
        chosen, misfit = np.flatnonzero(request.free), fit.weighted(fit.misfit)
        blocks = list(jacobian.terms(model, system, fit.y, x, misfit, chosen)) if len(chosen) else []
        u = np.vstack([*(system.padded(fit.weighted(each.u.T).T) for each in blocks), -fit.solution.residual])
        u[-1, :rows] = 0.0
        if system.group.any(not np.isfinite(u).all()):
            raise ModelError("the derivatives give inf or NaN")
        places, earlier = [*chosen.tolist(), len(fit.y)], request.previous.z
        is_warm = len(earlier) > len(fit.y) and all(len(earlier[j]) == system.columns for j in places)
        starts = None if system.group.any(not is_warm) else np.array([earlier[j] for j in places])
        before = request.previous.score
        known = np.diag(before.curvature)[places] if before and len(before.curvature) else np.zeros(len(u))
        share = _ROUGH_COLUMN_ERROR if self.problem.negligible_step else _COLUMN_ERROR
        errors = self._share * share * self.residual_variance(request.previous) * known
        z, columns, *_ = self.evaluator.approximate(u, starts, request.tolerance, errors, is_bounded=True)
        solutions = [np.empty(0)] * (len(fit.y) + 1)
        for j, solution in zip(places, z, strict=True):
            solutions[j] = solution
        # A larger λ acts as a smaller A does, whose u is [−Ax; 0] = [0; λLx] − Mx.
        z, images = np.vstack([z[:-1], z[-1] - x]), u[:, :rows] - columns[:, :rows]
        images[-1] -= fit.data - fit.misfit
        if all(each.w is not None for each in blocks):
            by_y = system.group.sum(z @ np.vstack([z[:0], *(np.asarray(each.w) for each in blocks)]).T)
        else:
            by_y = jacobian.pulled_back(model, fit.y, np.tile(misfit, (len(z), 1)), z, request.free)[:, chosen]
        cross = np.column_stack([by_y, -system.group.sum(images @ fit.misfit)])
        return jacobian.triangle(system.group, [*columns, fit.solution.residual]), cross, tuple(solutions)

    def _factored(self, score: Score, y: np.ndarray, free: np.ndarray, with_lam: bool = False) -> FactoredModel:
        moving = np.append(free, [True] * (self.includes_lam or with_lam)).astype(bool)
        return positive_model(self.problem.group, score.gradient, score.curvature, self.sizes_with_lam(y), moving)

    def sharpened(self, fit: Fit, point: Point, remaining: float) -> Point | None:
        score, count = _score(point), len(point.probes)
        if not isinstance(self._volume, ProbedVolume):
            return None
        if (wanted := self.problem.group.broadcast(self._wanted_probes(point, remaining))) <= count:
            return None
        self.evaluator.return_to(fit)
        error = self._probe_error(wanted) / score.amplification
        slopes, probes, factor = self._volume.probed(fit, self._free, wanted, error, point.probes)
        gradient = score.gradient + (slopes.mean(axis=0) - score.slopes.mean(axis=0))[: len(score.gradient)]
        score = score._replace(slopes=slopes, gradient=gradient, amplification=factor)
        point = point._replace(score=score, probes=probes)
        return point._replace(expansion=self._remodelled(point))

    def _remodelled(self, point: Point) -> LocalModel:
        return self._factored(_score(point), point.y, self._free)

    def _wanted_probes(self, point: Point, remaining: float) -> int:
        count, (exact, noise) = len(point.probes), self._covariances(point, _score(point).curvature)
        judged = slice(-1) if self._free.any() and self.includes_lam else slice(None)
        share = np.max(np.diag(noise)[judged] / np.maximum(np.diag(exact)[judged], TINY), initial=0.0)
        # Noise that is as large as the step may keep y from ever coming near.
        if remaining > _NEAR * (len(point.y) + 1 + share):
            return count
        # Few probes may agree by chance, so their noise counts as no less than it is as a rule.
        if np.diag(np.maximum(noise, exact / count))[: len(point.y)].max(initial=0.0) < self.problem.negligible_step**2:
            return count
        is_noisy = share > _TOLERATED_NOISE and not self.is_hurried
        return max(min(2 * count, _MOST_PROBES) if is_noisy else count, _LAST_PROBES)

    def _covariances(self, point: Point, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the moving parameters, and what the probes add to it."""
        score = _score(point)
        exact = self._inverse(self._factored(score._replace(curvature=precision), point.y, self._free), point)
        deviations = (score.slopes - score.slopes.mean(axis=0))[:, : len(exact)] @ exact
        return exact, deviations.T @ deviations / max(len(deviations) * (len(deviations) - 1), 1)

    def covariance(self, point: Point) -> np.ndarray | None:
        if point.score is None:
            return super().covariance(point)
        count = len(point.y)
        return np.add(*self._covariances(point, _score(point).information))[:count, :count]

    def _with_lam(self, point: Point, free: np.ndarray) -> FactoredModel | None:
        return point.score and self._factored(point.score, point.y, free, with_lam=True)


class JointMarginal(Marginal):
    """Serves with the joint step, to which V's slopes add a linear term. λ moves beside y, by MacKay's step."""

    @property
    def _first_probes(self) -> int:
        """A hurried look starts near the minimum, where adding probes would take a second joint solve."""
        return _JOINT_PROBES if self.is_hurried else _FIRST_PROBES

    def sizes_with_lam(self, y: np.ndarray) -> np.ndarray:
        """The natural sizes would take each derivative."""
        sizes = np.maximum(self.problem.model.typical_sizes(y), np.abs(self.evaluator.settings.y0 or 0.0))
        return np.append(np.where(sizes > 0, sizes, 1.0), self.log_lam_size)

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        return point.model.column_norms, math.inf

    def _modelled(self, fit: Fit, point: Point, request: Request) -> Point:
        plain = request.way.expand(fit, request.free, (), request.tolerance).model
        return point._replace(expansion=self._around(plain, point))

    def _around(self, plain: LocalModel, point: Point) -> WithLam:
        score, variance = _score(point), self.residual_variance(point)
        slopes = score.slopes.mean(axis=0)
        tilted = plain.with_diagonal(variance * slopes[:-1], (_FAINT * plain.column_norms) ** 2)
        lam_terms = (score.penalty / variance + slopes[-1], self._lam_curvature(point)) if self.includes_lam else None
        return WithLam(tilted, variance, lam_terms, plain)

    def _remodelled(self, point: Point) -> LocalModel:
        assert isinstance(point.model, WithLam)
        return self._around(point.model.plain, point)

    def _wanted_probes(self, point: Point, remaining: float) -> int:
        return 0 if remaining > _NEAR * (len(point.y) + 1) else _JOINT_PROBES

    def covariance(self, point: Point) -> None:
        return None

    def signal_share(self, point: Point) -> float:
        if len(slopes := _score(point).slopes) < 2:
            return 1.0
        norms = point.model.column_norms[: len(point.y)]
        units = np.divide(self._free, norms, out=np.zeros(len(norms)), where=norms > 0)
        noise = np.var(slopes[:, :-1] * units, axis=0, ddof=1).sum() / len(slopes)
        square = np.sum((point.model.gradient[: len(norms)] * units) ** 2)
        return self.problem.group.broadcast(float(1 - noise / square) if square > noise else 0.0)

    def flat_parameters(self, point: Point) -> list[str]:
        return []

    def _with_lam(self, point: Point, free: np.ndarray) -> None:
        return None


def _score(point: Point) -> Score:
    assert point.score is not None
    return point.score


def _with_secant(curvature: np.ndarray, gradient: np.ndarray, point: Point, previous: Point) -> np.ndarray:
    """BFGS's update by the step from the previous iterate, damped so that it stays within its range."""
    if previous.score is None or not len(previous.score.gradient) or len(previous.probes) != len(point.probes):
        return curvature
    step = np.append(point.y - previous.y, math.log(point.lam / previous.lam))
    change, expected = gradient - previous.score.gradient, curvature @ step
    shortest = _SHORTEST_SECANT if point.probes else 0.0
    if not shortest**2 < (energy := step @ expected) < 2 * _NEAR * len(step):
        return curvature
    ratio = step @ change / energy
    if (allowed := min(max(ratio, 1 / _SECANT_RANGE), _SECANT_RANGE)) != ratio:
        change = expected + (change - expected) * (allowed - 1) / (ratio - 1)
    return curvature - np.outer(expected, expected) / energy + np.outer(change, change) / (allowed * energy)
