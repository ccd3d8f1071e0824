"""Operators built from other operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Affine, Model, Operator
from parvarpro.operators.matrices import Matrix
from parvarpro.parallel.group import Group


class Identity(Operator):
    assembled = has_entries = True

    def __init__(self, group: Group, columns: int) -> None:
        self.group, self.rows, self.columns = group, columns, columns
        self._offsets = group.offsets(columns)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = x

    apply_adjoint = apply  # type: ignore[assignment]

    def sparse(self) -> sp.csr_array:
        pointers = np.arange(self.rows + 1)
        entries = (np.ones(self.rows), pointers[:-1] + self._offsets[self.group.rank], pointers)
        return sp.csr_array(entries, shape=(self.rows, self._offsets[-1]))

    def norm_ceiling(self) -> float:
        return 1.0


class Weighted(Operator):
    """diag(weights) times an operator."""

    def __init__(self, base: Operator, weights: np.ndarray) -> None:
        self.base, self.weights = base, weights
        self.group, self.rows, self.columns = base.group, base.rows, base.columns
        self.assembled, self.has_entries = base.assembled, base.has_entries

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.base.apply(x, out)
        out *= self.weights

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self.base.apply_adjoint(self.weights * u, out)

    def sparse(self) -> sp.csr_array:
        rows = self.base.sparse()
        entries = rows.data * np.repeat(self.weights, np.diff(rows.indptr))
        return sp.csr_array((entries, rows.indices, rows.indptr), shape=rows.shape)

    def dense(self) -> np.ndarray | None:
        held = self.base.dense()
        return None if held is None else self.weights[:, None] * held

    def entry_count(self) -> int:
        return self.base.entry_count()

    def norm_ceiling(self) -> float:
        return self.group.max(self.weights.max(initial=0.0)) * self.base.norm_ceiling()


class Channels(Operator):
    """One operator applied to several vectors, which each rank stores one after the other."""

    def __init__(self, base: Operator, count: int) -> None:
        self.base, self.count = base, count
        self.group, self.rows, self.columns = base.group, count * base.rows, count * base.columns
        self.has_entries = base.has_entries

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        sources, targets = x.reshape(self.count, -1), out.reshape(self.count, -1)
        if (held := self.base.dense()) is not None:
            np.matmul(sources, held.T, out=targets)
            return
        for source, target in zip(sources, targets, strict=True):
            self.base.apply(source, target)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        sources, targets = u.reshape(self.count, -1), out.reshape(self.count, -1)
        if (held := self.base.dense()) is not None:
            np.matmul(sources, held, out=targets)
            return
        for source, target in zip(sources, targets, strict=True):
            self.base.apply_adjoint(source, target)

    def sparse(self) -> sp.csr_array:
        rows, offsets = self.base.sparse(), self.group.offsets(self.base.columns)
        owner = np.searchsorted(offsets, rows.indices, side="right") - 1
        first, stride = rows.indices + (self.count - 1) * offsets[owner], np.diff(offsets)[owner]
        shape = (rows.shape[0], self.count * rows.shape[1])
        blocks = [sp.csr_array((rows.data, first + c * stride, rows.indptr), shape) for c in range(self.count)]
        return sp.csr_array(sp.vstack(blocks, format="csr"))

    def entry_count(self) -> int:
        return self.count * self.base.entry_count()

    def norm_ceiling(self) -> float:
        return self.base.norm_ceiling()


class Combination(Operator):
    """A linear combination of operators, which are applied one by one."""

    def __init__(self, coefficients: Sequence[float], operators: Sequence[Operator]) -> None:
        self._terms = list(zip(coefficients, operators, strict=True))
        self.group, self.rows, self.columns = operators[0].group, operators[0].rows, operators[0].columns

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(coefficient * (operator @ x) for coefficient, operator in self._terms)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(coefficient * operator.adjoint_times(u) for coefficient, operator in self._terms)


def combine(coefficients: Sequence[float], maps: Sequence[Affine]) -> Affine:
    """Σ coefficient · map, for coefficients that sum to zero. Entries that do not vary give exact zeros."""

    def total(values: Sequence) -> Any:
        return sum(c * (value - values[0]) for c, value in zip(coefficients[1:], values[1:], strict=True))

    operators = [each.operator for each in maps]
    offset = None if maps[0].offset is None else total([each.offset for each in maps])
    entries = [operator.values for operator in operators if isinstance(operator, Matrix)]
    if len(entries) == len(operators):
        return Affine(Matrix(operators[0].group, total(entries)), offset)
    return Affine(Combination(coefficients, operators), offset)


def repeated(operator: Operator, count: int) -> Operator:
    return operator if count == 1 else Channels(operator, count)


class FittedModel(Model):
    """A model as it meets the data: repeated for each right-hand side, and weighted.

    `weights` has one entry for each row of the model, or for each row and right-hand side.
    """

    def __init__(self, base: Model, channels: int, weights: np.ndarray | None) -> None:
        self.base, self._channels, self._weights = base, channels, weights
        self.group, self.parameter_names = base.group, base.parameter_names
        self.lower, self.upper = base.lower, base.upper

    def _fit(self, given: Affine) -> Affine:
        operator, offset, weights = given.operator, given.offset, self._weights
        if offset is not None:
            offset = np.broadcast_to(offset, (self._channels, operator.rows))
            offset = (offset if weights is None else weights * offset).reshape(-1)
        if weights is None:
            return Affine(repeated(operator, self._channels), offset)
        if weights.ndim == 1:
            return Affine(repeated(Weighted(operator, weights), self._channels), offset)
        return Affine(Weighted(repeated(operator, self._channels), weights.reshape(-1)), offset)

    def at(self, y: np.ndarray) -> Affine:
        return self._fit(self.base.at(y))

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        return [self._fit(derivative) for derivative in self.base.derivatives(y)]

    def degeneracy(self, y: np.ndarray) -> str | None:
        return self.base.degeneracy(y)

    def step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base.step_limits(y)

    def typical_sizes(self, y: np.ndarray) -> np.ndarray:
        return self.base.typical_sizes(y)
