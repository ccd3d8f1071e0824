"""Variable projection for many small fits at once, with an axis for the rows in every array.

With the loss ℓ, its scores g = −ℓ′ and weights W ≈ ℓ″ at the present means, and K = [A U], a step solves

    (KᵀWK + [0 0; 0 CᵀG⁻¹C]) δ = Kᵀg,    G = AᵀWA,    C_j = A_jᵀg.

Its δy is Golub and Pereyra's step, the one of `parvarpro.outer`. The x at y + δy then fits the working data μ + g/W,
which for Gaussian noise are the data. A step that gains too little is shortened.

It vouches only for a row that ends well inside its bounds, with a good fit and well-determined parameters. The ordinary
solver would find no fault with that row. Every other row is left to that solver, with its checks and recoveries.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from parvarpro.inference.fit_quality import may_be_bettered
from parvarpro.linalg.lapack import dots
from parvarpro.outer.settings import SolverSettings
from parvarpro.outer.steps.safeguarded import LEAST_GAIN, POOR_GAIN
from parvarpro.problem.colouring import Colouring
from parvarpro.rows.losses import RowLoss
from parvarpro.rows.models import STEP, RowModels, Slopes

# Rows are stepped in blocks whose tables have about so many entries, and so stay in the cache.
_BLOCK_ENTRIES = 1 << 17
# A row that needs more steps, or more shortenings of one, is no easy case.
_MOST_STEPS, _MOST_SHORTENINGS, _SHORTENING = 40, 6, 0.25
# The differences' own noise moves y by less than this many standard errors.
_FINEST_STEP = 1e-7
# The largest factor by which the other unknowns may inflate a variance, since the normal equations lose its digits.
_MOST_INFLATION = 1e8
# A parameter is well determined if its deviation is below this share of its size.
_VAGUE = 0.3
# A parameter that has moved less than this many standard errors may rest on a symmetry.
_UNMOVED = 1e-3
# Rounding may reach this share of the data.
_ROUNDED_FIT = 1e-10
# Added to a unit diagonal, so that no matrix of a block is exactly singular.
_RIDGE = 1e-14


class RowFits(NamedTuple):
    """With an entry for each row. Those of a row that is not `is_sure` mean nothing."""

    is_sure: np.ndarray
    y: np.ndarray
    x: np.ndarray
    y_std: np.ndarray
    x_std: np.ndarray
    objective: np.ndarray
    steps: np.ndarray

    @classmethod
    def empty(cls, y0: np.ndarray, unknowns: int) -> "RowFits":
        y, x, rows = np.full(y0.shape, np.nan), np.full((len(y0), unknowns), np.nan), len(y0)
        return cls(np.zeros(rows, bool), y, x, y.copy(), x.copy(), np.full(rows, np.nan), np.zeros(rows, int))


class _Points(NamedTuple):
    """The present iterates of the rows with these numbers."""

    rows: np.ndarray
    y: np.ndarray
    tables: np.ndarray
    #: x, and then 1 for any offset.
    coefficients: np.ndarray
    mean: np.ndarray
    value: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Points":
        return self if chosen.all() else _Points(*(each[chosen] for each in self))


def _inverses(grams: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.diagonal(grams, axis1=1, axis2=2))
    scales = scales[:, :, None] * scales[:, None, :]
    return np.linalg.inv(grams / scales + _RIDGE * np.eye(grams.shape[1])) / scales


def _grams(columns: np.ndarray, weights: np.ndarray | None, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """KᵀWK, and Kᵀ times `right`."""
    weighted = columns if weights is None else columns * weights[:, None]
    return weighted @ columns.transpose(0, 2, 1), columns @ right[:, :, None]


class Stepping:
    """The rows of the `loss`, from the starts `y0`. `x_box` and `shape` are those of x and of the models' tables."""

    def __init__(
        self,
        models: RowModels,
        loss: RowLoss,
        y0: np.ndarray,
        settings: SolverSettings,
        shape: tuple[int, ...],
        x_box: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._models, self._loss, self._y0, self._settings, self._x_box = models, loss, y0, settings, x_box
        self._box, self._n = settings.box(y0.shape[1]), shape[0] - models.has_offset
        self._block = max(_BLOCK_ENTRIES // math.prod(shape), 1)
        self._fits = RowFits.empty(y0, self._n)
        #: By row and parameter: the change that alters A by its own size, and the length of the latest step.
        self._sizes, self._latest = np.where(y0 == 0, 1.0, np.abs(y0)), np.zeros_like(y0)
        #: Whether a row's steps have been those that the ordinary solver would take.
        self._is_ordinary = np.full(len(y0), loss.is_quadratic)

    @np.errstate(all="ignore")
    def run(self, expected: np.ndarray | None = None) -> RowFits:
        """A row whose table at its start is not the `expected` one is left out."""
        colouring, count = self._models.colouring(self._y0[0], self._box), len(self._y0)
        for start in range(0, count, self._block):
            rows = np.arange(start, min(start + self._block, count))
            tables = self._models.at_start(rows, self._y0[rows])
            points = self._fitted(rows, self._y0[rows], tables, *self._loss.first_working_data(rows))
            is_fit = self._loss.suits[rows] & np.all((points.y > self._box[0]) & (points.y < self._box[1]), axis=1)
            if expected is not None:
                is_fit &= np.all(np.abs(tables - expected[rows]) <= _ROUNDED_FIT * np.abs(tables), axis=(1, 2))
            points = points.only(is_fit & ~np.isnan(points.value))
            for number in range(min(_MOST_STEPS, self._settings.max_iterations)):
                if not len(points.rows):
                    break
                points = self._advanced(points, colouring, number)
        return self._fits

    def _fitted(
        self, rows: np.ndarray, y: np.ndarray, tables: np.ndarray, weights: np.ndarray | None, pulls: np.ndarray
    ) -> _Points:
        """The points whose x fits working data z with these weights W, where `pulls` is Wz."""
        n, coefficients = self._n, np.ones(tables.shape[:2])
        grams, right = _grams(tables, weights, pulls)
        right = right[:, :n] - grams[:, :n, n:].sum(axis=2, keepdims=True)
        coefficients[:, :n] = (_inverses(grams[:, :n, :n]) @ right)[:, :, 0]
        mean = (coefficients[:, None] @ tables)[:, 0]
        return _Points(rows, y, tables, coefficients, mean, self._loss.values(rows, mean))

    def _advanced(self, points: _Points, colouring: Colouring, number: int) -> _Points:
        """The next iterates of those rows that have neither ended nor failed."""
        (rows, y, tables, coefficients, mean, value), n = points, self._n
        evaluate = partial(self._models.at if number else self._models.at_start, rows)
        steps = np.maximum(STEP * self._sizes[rows], 4 * np.spacing(np.abs(y)))
        slopes = Slopes.of(evaluate, y, tables, np.where(y + steps > self._box[1], -steps, steps), colouring)
        if not number:
            self._sizes[rows] = slopes.sizes(tables)
        K = np.empty((len(y), n + y.shape[1], tables.shape[2]))
        K[:, :n] = tables[:, :n]
        slopes.of_fit(coefficients, K[:, n:])
        weights, scores = self._loss.weights_and_scores(rows, mean)
        grams, gradient = _grams(K, weights, scores)
        C, curvature = slopes.pulled_back(scores)[:, :, :n], grams.copy()
        curvature[:, n:, n:] += C @ _inverses(grams[:, :n, :n]) @ C.transpose(0, 2, 1)
        step = (_inverses(curvature) @ gradient)[:, :, 0]
        promised, dy = (step * gradient[:, :, 0]).sum(axis=1) / 2, step[:, n:]
        # The last step is taken unjudged, once the fall from the one before promises that it leaves less than xtol.
        lengths, before = np.abs(dy), self._latest[rows]
        rate = np.fmin((lengths / self._sizes[rows]).max(axis=1) / (before / self._sizes[rows]).max(axis=1), 1.0)
        variance = self._loss.variances(rows, value, len(K[0]))
        is_short = np.all(lengths * np.sqrt(rate)[:, None] <= self._settings.xtol * np.abs(y), axis=1)
        is_short &= np.all(np.abs(step[:, :n]) <= math.sqrt(self._settings.xtol) * np.abs(coefficients[:, :n]), axis=1)
        has_ended = (is_short | (promised <= _FINEST_STEP**2 * variance)) & (number > 0)
        self._latest[rows] = lengths
        if has_ended.any():
            own = Slopes(slopes.changes[has_ended], slopes.steps[has_ended], slopes.owned)
            self._conclude(points.only(has_ended), own, K[has_ended], step[has_ended], colouring, number + 1)
        goes_on = ~has_ended & np.isfinite(promised)
        pulls = self._loss.pulls(rows, mean, weights, scores)
        if not goes_on.all():
            points, dy, promised, pulls = points.only(goes_on), dy[goes_on], promised[goes_on], pulls[goes_on]
            weights = None if weights is None else weights[goes_on]
        return self._stepped(points, dy, promised, weights, pulls) if goes_on.any() else points

    def _stepped(
        self, points: _Points, dy: np.ndarray, promised: np.ndarray, weights: np.ndarray | None, pulls: np.ndarray
    ) -> _Points:
        """Those for which the step, or a part of it, gains enough."""
        found, waiting = None, np.arange(len(dy))
        for share in _SHORTENING ** np.arange(_MOST_SHORTENINGS):
            chosen = slice(None) if found is None else waiting
            rows, old, step = points.rows[chosen], points.y[chosen], share * dy[chosen]
            is_inside = np.all((old + step > self._box[0]) & (old + step < self._box[1]), axis=1)
            y = np.where(is_inside[:, None], old + step, old)
            own_weights = None if weights is None else weights[chosen]
            trial = self._fitted(rows, y, self._models.at(rows, y), own_weights, pulls[chosen])
            value, is_short = points.value[chosen], np.all(np.abs(step) <= np.abs(old), axis=1)
            least = np.where(is_short, LEAST_GAIN, POOR_GAIN) * share * (2 - share) * promised[chosen]
            has_gained = value - trial.value >= least - self._loss.rounding(rows, value)
            is_accepted = is_inside & np.where(np.isinf(value), is_short & ~np.isnan(trial.value), has_gained)
            if found is None:
                found = trial
            else:
                for whole, part in zip(found[1:], trial[1:], strict=True):
                    whole[waiting] = part
            if not len(waiting := waiting[~is_accepted]):
                break
            self._is_ordinary[points.rows[waiting]] = False
        assert found is not None
        found.value[waiting] = np.nan
        return found.only(~np.isnan(found.value))

    def _conclude(
        self, points: _Points, slopes: Slopes, K: np.ndarray, step: np.ndarray, colouring: Colouring, steps: int
    ) -> None:
        """Stores the fits after their last step, and whether it can vouch for them."""
        (rows, y, tables, coefficients, mean, value), n, loss = points, self._n, self._loss
        weights, data, y0, sizes = loss.information(rows, mean), loss.data[rows], self._y0[rows], self._sizes[rows]
        grams = _grams(K, weights, mean)[0]
        unit_variances, squares = (np.diagonal(each, axis1=1, axis2=2) for each in (_inverses(grams), grams))
        deviations = np.sqrt(unit_variances * loss.variances(rows, value, len(K[0]))[:, None])
        x, final, y_std = coefficients[:, :n] + step[:, :n], y + step[:, n:], deviations[:, n:]
        size = dots(mean if weights is None else weights * mean, mean)[:, None]
        is_sure = np.all((unit_variances > 0) & (unit_variances * squares < _MOST_INFLATION), axis=1)
        is_sure &= np.all((y_std < _VAGUE * sizes) & (squares[:, n:] * sizes**2 > _ROUNDED_FIT**2 * size), axis=1)
        is_sure &= np.all((np.abs(final - y0) > _UNMOVED * y_std) & (final > self._box[0]) & (final < self._box[1]), 1)
        is_sure &= np.all((x > self._x_box[0]) & (x < self._x_box[1]), axis=1) & loss.is_plausible(rows, mean, value)
        is_sure &= slopes.predict(partial(self._models.at, rows), y, tables)
        # Steps other than the ordinary solver's may have let like terms change places, or a width its sign.
        are_alike = np.equal.outer(colouring.colours, colouring.colours)
        has_crossed = (final[:, :, None] > final[:, None]) != (y0[:, :, None] > y0[:, None])
        is_sure &= self._is_ordinary[rows] | ~((has_crossed & are_alike).any(axis=2) | (final * y0 < 0)).any(axis=1)
        given = None if loss.squared_weights is None else loss.squared_weights[rows]
        roots, of_x = 1.0 if given is None else np.sqrt(given), grams[:, :n, :n]
        of_x = of_x if loss.is_quadratic else _grams(K[:, :n], given, mean)[0]
        gains = x**2 / np.diagonal(_inverses(of_x), axis1=1, axis2=2)
        is_moved = colouring.moves[:, :n].any(axis=0)
        least_gain = gains[:, is_moved].min(axis=1) if is_moved.any() else np.zeros(len(rows))
        is_sure &= ~may_be_bettered(roots * data, roots * (data - mean), least_gain)
        for whole, part in zip(self._fits, (is_sure, final, x, y_std, deviations[:, :n], value, steps), strict=True):
            whole[rows] = part
