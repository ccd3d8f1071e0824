"""Operators built from other operators. Each forwards those offers of its parts that stay true of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from parvarpro.operators.base import Operator

if TYPE_CHECKING:
    from parvarpro.operators.structure import Structure


class Weighted(Operator):
    """diag(weights) times an operator."""

    def __init__(self, base: Operator, weights: np.ndarray) -> None:
        self.base, self.weights = base, weights
        self.group, self.rows, self.columns = base.group, base.rows, base.columns
        self.assembled, self.has_entries, self.is_compact = base.assembled, base.has_entries, base.is_compact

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

    def norm_bound(self) -> float:
        return self.group.max(self.weights.max(initial=0.0)) * self.base.norm_bound()

    def distance_bound(self, other: Operator) -> float:
        if not (self.is_compact and isinstance(other, Weighted) and other.weights is self.weights):
            return super().distance_bound(other)
        return self.group.max(self.weights.max(initial=0.0)) * self.base.distance_bound(other.base)

    def structure(self) -> "Structure | None":
        known = self.base.structure()
        return None if known is None else known.weighted(self.weights)

    def by_channel(self) -> list[Operator]:
        blocks = self.base.by_channel()
        return [Weighted(*pair) for pair in zip(blocks, np.split(self.weights, len(blocks)), strict=True)]

    def diagonal_blocks(self) -> list[Operator]:
        blocks = self.base.diagonal_blocks()
        ends = np.cumsum([block.rows for block in blocks], dtype=int)
        return [reweighted(*pair) for pair in zip(blocks, np.split(self.weights, ends)[:-1], strict=True)]


class Channels(Operator):
    """One operator applied to several vectors, which each rank stores one after the other."""

    def __init__(self, base: Operator, count: int) -> None:
        self.base, self.count = base, count
        self.group, self.rows, self.columns = base.group, count * base.rows, count * base.columns
        self.has_entries, self.is_compact = base.has_entries, base.is_compact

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

    def norm_bound(self) -> float:
        return self.base.norm_bound()

    def distance_bound(self, other: Operator) -> float:
        return self.base.distance_bound(other.base) if isinstance(other, Channels) else super().distance_bound(other)

    def by_channel(self) -> list[Operator]:
        return [self.base] * self.count


class Combination(Operator):
    """A linear combination of operators, which are applied one by one."""

    def __init__(self, coefficients: Sequence[float], operators: Sequence[Operator]) -> None:
        self._terms = list(zip(coefficients, operators, strict=True))
        self.group, self.rows, self.columns = operators[0].group, operators[0].rows, operators[0].columns

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(coefficient * (operator @ x) for coefficient, operator in self._terms)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(coefficient * operator.adjoint_times(u) for coefficient, operator in self._terms)


def reweighted(operator: Operator, weights: np.ndarray) -> Operator:
    """diag(weights) times an operator. Weights that it has are merged with the new ones, so that its offers stay."""
    if isinstance(operator, Channels) and isinstance(single := operator.base, Weighted):
        return Weighted(Channels(single.base, operator.count), np.tile(single.weights, operator.count) * weights)
    if isinstance(operator, Weighted):
        return Weighted(operator.base, operator.weights * weights)
    return Weighted(operator, weights)


def repeated(operator: Operator, count: int) -> Operator:
    """The operator for `count` channels."""
    return operator if count == 1 else Channels(operator, count)
