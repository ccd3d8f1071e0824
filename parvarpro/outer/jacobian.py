"""The Jacobian of the reduced residual g(y) = M(y)x(y) − d, in blocks of columns, and its triangular factor.

With A_j = ∂A/∂y_j, u = [A_j x; 0] and w = A_jᵀ(b − Ax), column j is

    P⊥u + (M†)ᵀw = u − Mz,    where MᵀM z = Mᵀu − w,

which is what an inner solver's `project` finds. That is the formula of Golub and Pereyra (1973), "The differentiation
of pseudo-inverses and nonlinear least squares problems whose variables separate". Kaufman (1975), "A variable
projection method for solving separable nonlinear least squares problems", drops w. Ruano, Jones and Fleming (1991), "A
new formulation of the learning problem of a neural network controller", take u alone.

The steps, the diagnostics and the deviations all get their columns from here.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from parvarpro.errors import ModelError
from parvarpro.linalg import lapack
from parvarpro.linalg.slopes import columns_of
from parvarpro.linalg.stack import System
from parvarpro.parallel.group import Group
from parvarpro.problem.model import Model, slopes_of

#: Longer columns have overflowed, or would in their first product.
LONGEST_COLUMN = 1e300
# A block has at most so many columns, and about so many entries on each rank, which bounds the memory of its solve.
_WIDEST_BLOCK, _BLOCK_ENTRIES = 64, 1 << 22
# Rows that are factored at a time, so that the columns are never copied whole.
_FACTORED_ROWS = 1 << 15


class Terms(NamedTuple):
    """u and w for a block of parameters, with a row for each."""

    parameters: np.ndarray
    u: np.ndarray
    w: np.ndarray | None = None


def block_width(system: System) -> int:
    """The most right-hand sides to solve for at once."""
    return min(max(_BLOCK_ENTRIES * system.group.size // system.shape[0], 1), _WIDEST_BLOCK)


def _blocks(system: System, parameters: np.ndarray) -> list[np.ndarray]:
    width = block_width(system)
    return [parameters[start : start + width] for start in range(0, len(parameters), width)]


def terms_of_slopes(system: System, U: Any, parameters: np.ndarray) -> Iterator[Terms]:
    """Kaufman's terms, from U = ∂(Ax)/∂y."""
    U = sp.csc_array(U) if sp.issparse(U) else U
    return (Terms(block, columns_of(U, block)) for block in _blocks(system, parameters))


def terms(
    model: Model, system: System, y: np.ndarray, x: np.ndarray, misfit: np.ndarray | None, parameters: np.ndarray
) -> Iterator[Terms]:
    """Those of the given parameters. There is no w without `misfit`, or for a model that has only its sensitivity."""
    model.slope_products += len(parameters) * (1 + (misfit is not None)) if model.has_derivatives else 1
    if not model.has_derivatives:
        yield from terms_of_slopes(system, model.sensitivity(y, x), parameters)
    elif (tables := model.stacked_derivatives(y)) is not None:
        tables = tables if len(parameters) == len(y) else tables[parameters]
        yield Terms(parameters, slopes_of(tables, x), None if misfit is None else tables[:, : len(x)] @ misfit)
    else:
        derivatives = model.derivatives(y)
        for block in _blocks(system, parameters):
            w = None if misfit is None else np.array([derivatives[j].operator.adjoint_times(misfit) for j in block])
            yield Terms(block, np.array([derivatives[j](x) for j in block]), w)


def pulled_back(model: Model, y: np.ndarray, left: np.ndarray, right: np.ndarray, free: np.ndarray) -> np.ndarray:
    """uᵀA_j z, with a row for each pair of vectors u and z of the blocks, and a column for each parameter."""
    products = np.zeros((len(right), len(y)))
    if not free.any():
        return products
    model.slope_products += len(right) * (int(free.sum()) if model.has_derivatives else 1)
    if model.has_derivatives:
        for j, derivative in zip(np.flatnonzero(free), compress(model.derivatives(y), free), strict=True):
            products[:, j] = np.einsum("ki,ki->k", left, derivative.operator @ right)
    else:
        products[:] = [model.sensitivity(y, z).T @ u for u, z in zip(left, right, strict=True)]
        if model.at(y).offset is not None:
            products -= (model.sensitivity(y, np.zeros(right.shape[1])).T @ left.T).T
    return model.group.sum(products) * free


def triangle(group: Group, columns: Sequence[np.ndarray]) -> np.ndarray:
    """R of the QR factorization of distributed columns, from the factors of blocks of rows."""
    count = len(columns)
    factors = [np.zeros((count, count))]
    for start in range(0, len(columns[0]), _FACTORED_ROWS):
        rows = np.array([column[start : start + _FACTORED_ROWS] for column in columns]).T
        factors.append(lapack.upper(scipy.linalg.lapack.dgeqrf(rows, overwrite_a=True)[0][:count]))
    own = lapack.qr_triangle(np.concatenate(factors))
    stacked = own if group.size == 1 else np.concatenate(group.stacked(own))
    if np.count_nonzero(np.isfinite(stacked)) < stacked.size:
        raise ModelError("the Jacobian contains inf or NaN")
    return stacked if group.size == 1 else group.broadcast(np.linalg.qr(stacked, mode="r"))
