"""What criteria on the scale of a log-likelihood share: the marginal likelihood, and generalized cross-validation.

Each is also a rule for λ. Where λ follows that rule, log λ is one more parameter: the two are so strongly coupled that
taking turns would crawl.
"""

import itertools
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.dense_factor import inverse_gram
from parvarpro.outer.criteria.base import Criterion, with_penalty
from parvarpro.outer.evaluator import Evaluator
from parvarpro.outer.local_model import INVOLVED, Box, FactoredModel
from parvarpro.outer.state import Point
from parvarpro.outer.tikhonov import Tikhonov
from parvarpro.parallel.group import Group
from parvarpro.problem.differencing import natural_sizes
from parvarpro.problem.lam_rules.base import PointwiseRule

#: The least curvature over a parameter's size: a standard error of a thousand sizes.
LEAST_CURVATURE = 1e-6
# A parameter with a standard error of so many sizes is undetermined, however little it changes A.
_MOST_SIZES = 30
# Changes of the value are rounding up to this, and this much more for each datum.
_RESOLUTION, _RESOLUTION_A_DATUM = 1e-7, 1e-12
# Curvatures below this share of the largest are rounding.
_NUMERICAL_ZERO = 1e-15
# A y that moves by this share of its size with the criterion's own λ depends on λ.
_NOTABLE_SHIFT = 0.1


class Evidence(Criterion):
    """A subclass says how it is differentiated."""

    rule: ClassVar[PointwiseRule]
    finest_xtol = 1e-5
    #: The criteria are about as sensitive to this change of log λ as to doubling a width.
    log_lam_size = 4.0

    def __init__(self, evaluator: Evaluator, tikhonov: Tikhonov | None) -> None:
        assert tikhonov is not None
        super().__init__(evaluator, tikhonov)
        self._tikhonov, self.includes_lam = tikhonov, self.problem.lam == self.rule.name
        self.resolution = (
            _RESOLUTION + max(_RESOLUTION_A_DATUM, self.problem.model.precision) * self.problem.observations
        )
        self._sizes = self._natural = b"", np.empty(0)

    def sizes_with_lam(self, y: np.ndarray) -> np.ndarray:
        """Those of y, and that of log λ."""
        if self._sizes[0] != y.tobytes() or not len(y):
            model, sizes = self.problem.model, super().sizes(y)
            if not model.has_size.all():
                # |y| says nothing of a position or a phase, whose origin is arbitrary.
                largest = np.maximum(np.maximum(sizes, np.abs(self.evaluator.settings.y0 or 0.0)), 1.0)
                sizes = np.where(model.has_size, sizes, np.minimum(self._natural_sizes(y), largest))
            self._sizes = y.tobytes(), np.append(np.where(sizes > 0, sizes, 1.0), self.log_lam_size)
        return self._sizes[1]

    def _natural_sizes(self, y: np.ndarray) -> np.ndarray:
        """The model's own, or else the changes that alter A by its own size. They follow the units of y."""
        model, sizes = self.problem.model, super().sizes(y)
        if model.has_size.all():
            return sizes
        if self._natural[0] != y.tobytes():
            natural = natural_sizes(model, y, self.problem.group.max_norm(self.problem.data))
            self._natural = y.tobytes(), np.where(model.has_size, sizes, natural)
        return self._natural[1]

    def sizes(self, y: np.ndarray) -> np.ndarray:
        return self.sizes_with_lam(y)[: len(y) + self.includes_lam]

    def trust_region(self, point: Point, scales: np.ndarray) -> tuple[np.ndarray, float]:
        return 1 / self.sizes(point.y), 0.5

    def variance(self, point: Point) -> float:
        return 1.0

    def flat_parameters(self, point: Point) -> list[str]:
        assert isinstance(point.model, FactoredModel)
        model, sizes = self.problem.model, self.sizes(point.y).copy()
        natural, own = self._natural_sizes(point.y), sizes[: len(point.y)]
        own[:] = np.where(natural > 0, np.minimum(natural, _MOST_SIZES * own), own)
        relative = point.model.R * sizes
        covariance = np.linalg.pinv(relative.T @ relative, rcond=_NUMERICAL_ZERO, hermitian=True)
        # A periodic parameter cannot run away, and is harmless where it is free, as the angle of a round shape is.
        # Nor is one flat that the data press against a bound.
        is_level = np.abs(point.model.gradient * sizes) < 1.0
        count, variances = len(point.y), np.diag(covariance)
        flat = np.flatnonzero((variances > 1.0)[:count] & is_level[:count] & ~model.is_periodic)
        # Column j of the covariance is the direction in which the criterion is flat as y_j changes.
        shares = np.abs(covariance[:count, flat]) / variances[flat]
        vague = self.problem.group.broadcast((shares > INVOLVED).any(axis=1))
        return [] if model.invariances else list(itertools.compress(model.parameter_names, vague))

    def _inverse(self, model: FactoredModel, point: Point) -> np.ndarray:
        """The inverse curvature of a model that lacks the prior, with zeros for the parameters that do not move."""
        with_prior = with_penalty(model, self.problem, point.y)
        assert isinstance(with_prior, FactoredModel)
        return _inverse_curvature(with_prior, model.column_norms > 0)

    def covariance(self, point: Point) -> np.ndarray | None:
        assert isinstance(point.model, FactoredModel)
        count, (lower, upper) = len(point.y), self.evaluator.settings.box(len(point.y))
        covariance = _inverse_curvature(point.model, np.append(lower < upper, [True] * self.includes_lam) > 0)
        # The curvature of a likelihood is a precision. That of GCV means no such thing.
        return (covariance if self.rule.is_likelihood else np.where(covariance, np.nan, 0.0))[:count, :count]

    @abstractmethod
    def _with_lam(self, point: Point, free: np.ndarray) -> FactoredModel | None:
        """The local model in which log λ moves too, if there is one."""

    def depends_on_lam(self, point: Point, box: Box) -> bool:
        try:
            model = None if self.includes_lam else self._with_lam(point, box[0] < box[1])
        except ModelError:
            return False
        if model is None:
            return False
        room = np.append(box[0] - point.y, -np.inf), np.append(box[1] - point.y, np.inf)
        step = with_penalty(model, self.problem, point.y).step(room)
        return bool(np.any(np.abs(step[:-1]) > _NOTABLE_SHIFT * self._natural_sizes(point.y)))


def _inverse_curvature(model: FactoredModel, moving: np.ndarray) -> np.ndarray:
    inverse = np.zeros((len(moving),) * 2)
    if moving.any():
        inverse[np.ix_(moving, moving)] = inverse_gram(model.R[:, moving])
    return inverse


def positive_model(
    group: Group, gradient: np.ndarray, hessian: np.ndarray, sizes: np.ndarray, moving: np.ndarray
) -> FactoredModel:
    """Newton's model in the `moving` parameters, with the absolute values of the Hessian's eigenvalues.

    Where the criterion curves downwards, the trust region then sets the length of the step: Nocedal and Wright (2006),
    "Numerical Optimization", section 3.4.
    """
    chosen = np.flatnonzero(moving)
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(chosen, chosen)] * np.outer(sizes[chosen], sizes[chosen]))
    roots, factor = np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE)), np.zeros((len(chosen), len(moving)))
    factor[:, chosen] = roots[:, None] * axes.T / sizes[chosen]
    R, c = group.broadcast((factor, axes.T @ (gradient * sizes)[chosen] / roots))
    return FactoredModel(group, R, c, np.zeros(len(moving), bool))
