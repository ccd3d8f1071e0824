"""U = ∂(A(y)x)/∂y in any of its forms: a dense array, a sparse matrix, or a SciPy linear operator.

Each rank has its own rows, with all columns. A product with Uᵀ is this rank's term of the sum over the ranks.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator
from parvarpro.linalg.blocks import spans
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe

# Products that estimate the lengths of an operator's columns, to about a quarter.
_LENGTH_PROBES = 8
# The squares of numbers within this range neither overflow nor underflow.
_SAFE_RANGE = (1e-140, 1e140)


def is_operator(U: Any) -> bool:
    return not (isinstance(U, np.ndarray) or sp.issparse(U))


def _linear(shape: tuple[int, int], times: Any, adjoint_times: Any) -> Any:
    """From functions of vectors."""
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator(shape, lambda v: times(np.ravel(v)), lambda u: adjoint_times(np.ravel(u)), dtype=float)


def of_operator(operator: Operator) -> Any:
    """U from an operator whose columns are shared among the ranks."""
    group = operator.group
    offsets = group.offsets(operator.columns)
    own, count = slice(*offsets[group.rank : group.rank + 2]), int(offsets[-1])

    def adjoint_times(u: np.ndarray) -> np.ndarray:
        whole = np.zeros(count)
        whole[own] = operator.adjoint_times(np.ascontiguousarray(u, float))
        return whole

    return _linear((operator.rows, count), lambda v: operator @ np.array(v[own], float), adjoint_times)


def weighted_rows(weights: np.ndarray, U: Any) -> Any:
    if is_operator(U):
        return _linear(U.shape, lambda v: weights * (U @ v), lambda u: U.T @ (weights * u))
    return sp.diags(weights, format="csr") @ U


def summed(U: Any, other: Any) -> Any:
    if is_operator(U):
        return _linear(U.shape, lambda v: U @ v + other @ v, lambda u: U.T @ u + other.T @ u)
    return sp.csr_array(total) if sp.issparse(total := U + other) else np.asarray(total)


def in_columns(U: Any, places: np.ndarray, count: int) -> Any:
    """U with its columns at those places among `count`."""
    spread = sp.csr_array((np.ones(len(places)), (np.arange(len(places)), places)), shape=(len(places), count))
    if is_operator(U):
        return _linear((U.shape[0], count), lambda v: U @ v[places], lambda u: (U.T @ u) @ spread)
    return sp.csr_array(U) @ spread


def stacked(blocks: Sequence[Any]) -> Any:
    """One below the other."""
    if any(map(is_operator, blocks)):
        rows = spans([block.shape[0] for block in blocks])
        return _linear(
            (rows[-1].stop, blocks[0].shape[1]),
            lambda v: np.concatenate([block @ v for block in blocks]),
            lambda u: sum(block.T @ u[own] for block, own in zip(blocks, rows, strict=True)),
        )
    return sp.csr_array(sp.vstack(blocks, format="csr")) if any(map(sp.issparse, blocks)) else np.vstack(blocks)


def columns_of(U: Any, chosen: np.ndarray) -> np.ndarray:
    """Those columns, as a block."""
    if is_operator(U):
        return np.array([U @ np.eye(1, U.shape[1], j)[0] for j in chosen])
    return U[:, chosen].T.toarray() if sp.issparse(U) else U.T[chosen]


def column_lengths(group: Group, U: Any) -> np.ndarray:
    """Also where their squares overflow or underflow. Those of an operator are estimates."""
    if is_operator(U):
        images = group.sum(np.array([U.T @ probe(group, U.shape[0], seed) for seed in range(_LENGTH_PROBES)]))
        return np.hypot.reduce(images, axis=0) / math.sqrt(_LENGTH_PROBES)
    if sp.issparse(U):
        rows, local = U.tocsr(), np.zeros(U.shape[1])
        sizes = np.abs(rows.data)
        if _SAFE_RANGE[0] < sizes.min(initial=1.0, where=sizes > 0) and sizes.max(initial=1.0) < _SAFE_RANGE[1]:
            local = np.sqrt(np.bincount(rows.indices, sizes**2, len(local)))
        else:
            np.hypot.at(local, rows.indices, sizes)
    else:
        local = np.hypot.reduce(U, axis=0, initial=0.0)
    return np.hypot.reduce(group.stacked(local), axis=0, initial=0.0)
