"""Operators built from other operators. Each forwards those offers of its parts that stay true of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Offers, Operator, Run, index_type
from parvarpro.linalg.blocks import BlockDiagonal, Zero, repeated, spans
from parvarpro.parallel.group import Group
from parvarpro.parallel.pieces import Piece


class Weighted(Operator):
    """diag(weights) times an operator."""

    def __init__(self, base: Operator, weights: np.ndarray) -> None:
        self.base, self.weights = base, weights
        self.group, self.rows, self.columns = base.group, base.rows, base.columns
        self.assembled, self.has_entries, self.is_compact = base.assembled, base.has_entries, base.is_compact
        self.multiplies_blocks = base.multiplies_blocks

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.base.apply(x, out)
        out *= self.weights

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        self.base.apply_adjoint(self.weights * u, out)

    def apply_block(self, x: np.ndarray, out: np.ndarray) -> None:
        self.base.apply_block(x, out)
        out *= self.weights

    def apply_adjoint_block(self, u: np.ndarray, out: np.ndarray) -> None:
        self.base.apply_adjoint_block(self.weights * u, out)

    def sparse(self) -> sp.csr_array:
        runs = self.base.runs()
        if len(runs) == 1 and (block := runs[0].block.dense()) is not None:
            # Right-hand sides with weights of their own often lack most of their data, whose rows then stay empty.
            is_used, width = self.weights != 0, block.shape[1]
            used, integers = np.flatnonzero(is_used), index_type(self.rows * width + self.columns)
            channel, row = np.divmod(used.astype(integers), len(block))
            pointers = np.zeros(self.rows + 1, integers)
            np.cumsum(is_used, out=pointers[1:])
            places = np.arange(self.columns, dtype=integers).reshape(-1, width).take(channel, axis=0)
            entries = block.take(row, axis=0) * self.weights[used, None]
            return sp.csr_array((entries.ravel(), places.ravel(), width * pointers), shape=(self.rows, self.columns))
        rows = self.base.sparse()
        entries = rows.data * np.repeat(self.weights, np.diff(rows.indptr))
        return sp.csr_array((entries, rows.indices, rows.indptr), shape=rows.shape)

    def dense(self) -> np.ndarray | None:
        held = self.base.dense()
        return None if held is None else self.weights[:, None] * held

    def row_pieces(self) -> list[Piece]:
        return self.base.row_pieces()

    def entry_count(self) -> int:
        return self.base.entry_count()

    def norm_bound(self) -> float:
        return self.group.max(self.weights.max(initial=0.0)) * self.base.norm_bound()

    def distance_bound(self, other: Operator) -> float:
        if not (self.is_compact and isinstance(other, Weighted) and other.weights is self.weights):
            return super().distance_bound(other)
        return self.group.max(self.weights.max(initial=0.0)) * self.base.distance_bound(other.base)

    def offers(self) -> Offers | None:
        known = self.base.offers()
        return None if known is None else known.weighted(self.weights)

    def runs(self) -> list[Run]:
        runs = self.base.runs()
        # Channels whose entries are at hand stay together, since one sparse matrix is quicker than many.
        if not self.is_compact and any(times > 1 for _, times in runs):
            return []
        blocks = [block for block, times in runs for _ in range(times)]
        places = spans([block.rows for block in blocks])
        return [Run(reweighted(block, self.weights[rows])) for block, rows in zip(blocks, places, strict=True)]


class Term(NamedTuple):
    """One dataset's part of a joint L: its own L for one channel, if it has one, times its share of λ."""

    L: Operator | None
    share: float
    channels: int
    #: This rank's entries of the dataset's x, of all channels.
    columns: int


class Penalties(BlockDiagonal):
    """The L of several datasets."""

    def __init__(self, group: Group, terms: Sequence[Term]) -> None:
        self.terms, blocks = list(terms), list[Operator]()
        for L, share, channels, columns in terms:
            if L is None:
                blocks.append(Zero(group, 0, columns))
            else:
                blocks.append(Weighted(repeated(L, channels), np.full(channels * L.rows, share)))
        super().__init__([Run(block) for block in blocks])

    def nullity(self) -> int:
        pairs = zip(self.terms, self.runs(), strict=True)
        return sum(run.block.nullity() if term.L is None else term.channels * term.L.nullity() for term, run in pairs)


class Combination(Operator):
    """A linear combination of operators, which are applied one by one."""

    def __init__(self, coefficients: Sequence[float], operators: Sequence[Operator]) -> None:
        self._terms = [pair for pair in zip(coefficients, operators, strict=True) if pair[0]]
        self.group, self.rows, self.columns = operators[0].group, operators[0].rows, operators[0].columns
        self.multiplies_blocks = operators[0].multiplies_blocks

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(coefficient * (operator @ x) for coefficient, operator in self._terms)

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(coefficient * operator.adjoint_times(u) for coefficient, operator in self._terms)

    apply_block, apply_adjoint_block = apply, apply_adjoint


def reweighted(operator: Operator, weights: np.ndarray) -> Operator:
    """diag(weights) times an operator. Weights that it has are merged with the new ones, so that its offers stay."""
    if isinstance(operator, Weighted):
        return Weighted(operator.base, operator.weights * weights)
    if len(runs := operator.runs()) == 1 and runs[0].times > 1 and isinstance(single := runs[0].block, Weighted):
        return Weighted(repeated(single.base, runs[0].times), np.tile(single.weights, runs[0].times) * weights)
    return Weighted(operator, weights)
