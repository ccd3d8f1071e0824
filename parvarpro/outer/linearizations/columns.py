"""Gauss-Newton's model from the Jacobian's columns, at a solve for each."""

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.outer import jacobian
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.linearizations.base import Expansion, Linearization
from parvarpro.outer.local_model import FactoredModel
from parvarpro.problem.parameters import format_vector

# A column of J is noise if the projection has cancelled all but this share of it.
_CANCELLED = 1e-10
_NO_START = np.empty(0)


class Columns(Linearization):
    """`kind` is a word of the setting `jacobian`, which is followed without one."""

    def __init__(self, evaluator: Evaluator, kind: str | None = None) -> None:
        super().__init__(evaluator)
        self._kind = kind or evaluator.settings.jacobian

    def expand(self, fit: Fit, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float) -> Expansion:
        evaluator, system, kind = self.evaluator, fit.system, self._kind
        chosen, misfit = free.nonzero()[0], fit.weighted(fit.misfit) if kind == "full" else None
        columns, sizes, z = list[np.ndarray](), list[float](), [_NO_START] * len(free)
        blocks = (
            jacobian.terms(self.problem.model, system, fit.y, fit.solution.x, misfit, chosen) if len(chosen) else ()
        )
        for parameters, u, w in blocks:
            u = u if fit.weights is None else u * fit.weights
            sizes += map(system.group.norm, u)
            if not sum(sizes) < jacobian.LONGEST_COLUMN:
                raise ModelError(f"the derivatives at y = {format_vector(fit.y)} give inf or NaN")
            if kind == "ruano":
                columns += list(system.padded(u))
                continue
            projection = evaluator.project(u, w, self._starts(fit, starts, parameters), tolerance)
            columns += list(projection.columns)
            for j, solution in zip(parameters.tolist(), projection.z, strict=True):
                z[j] = solution
        factor = jacobian.triangle(system.group, [*columns, fit.solution.residual])
        return Expansion(self._model(fit, free, factor, [_CANCELLED * size for size in sizes]), tuple(z))

    @staticmethod
    def _starts(fit: Fit, earlier: tuple[np.ndarray, ...], parameters: np.ndarray) -> np.ndarray | None:
        if not (earlier and fit.tolerance > 0):
            return None
        rows = [earlier[j] for j in parameters.tolist()]
        return None if fit.system.group.any(any(len(row) != fit.system.columns for row in rows)) else np.array(rows)

    def _model(self, fit: Fit, free: np.ndarray, factor: np.ndarray, noise: list[float]) -> FactoredModel:
        """From the triangle of the free columns and ρ. A column no longer than its `noise` is idle."""
        group, count, is_all = self.problem.group, len(free), len(noise) == len(free)
        R, c, idle = factor[:-1, :-1].copy(), -factor[:-1, -1], np.zeros(len(noise), bool)
        model, y = FactoredModel(group, R, c, idle), fit.y if is_all else fit.y[free]
        for j, (norm, least, value) in enumerate(zip(model.column_norms.tolist(), noise, y.tolist(), strict=True)):
            if norm <= least or self.is_invisible(norm, value):
                R[:, j], idle[j], is_all = 0.0, True, False
        if is_all:
            return model
        wide, long, marks = np.zeros((count, count)), np.zeros(count), np.zeros(count, bool)
        wide[: len(c), free], long[: len(c)], marks[free] = R, c, idle
        return FactoredModel(group, wide, long, marks)
