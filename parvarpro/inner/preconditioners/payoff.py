"""Whether algebraic multigrid pays for its set-up, and for cycles that cost as much as ten of Jacobi's iterations.

With G = MᵀM and D its diagonal, Jacobi's preconditioner needs about 15/√q iterations, where q is the least value of

    q(v) = vᵀGv / vᵀDv.

Multigrid by aggregation removes the vectors with a small q if they are locally constant: Vaněk, Mandel and Brezina
(1996), "Algebraic multigrid by smoothed aggregation for second and fourth order elliptic problems". So q is taken of
the constant vector, after a few steps of steepest descent have lowered it where the data hold x.
"""

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.preconditioners.jacobi import gram_diagonal
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import Matrix
from parvarpro.linalg.stack import System
from parvarpro.parallel.noise import probe

# With fewer unknowns a solve takes milliseconds either way.
_FEWEST_COLUMNS = 2000
# With more of them in A, as in a tomography, the data hold the smooth vectors, and MᵀM is too full to be formed.
_MOST_ENTRIES_A_COLUMN = 16
# The q below which it pays where G is of second order, and where it is of higher order, which takes more cycles.
_PAYS_BELOW, _PAYS_BELOW_AT_HIGHER_ORDER = 0.02, 0.004
# Up to this many unknowns the two take the same time within a tenth of a second or so, as far as this q. Multigrid
# then has the iterations that the same model will have on a finer grid.
_FEW_COLUMNS, _DRAWS_BELOW = 2**14, 0.1
# Below this q the constants are in the null space. Which x is found then depends on the preconditioner, and Jacobi's
# is the shortest in the norm of D.
_NULL_QUOTIENT = 1e-24
_DESCENT_STEPS = 2
# The sizes of a row's entries in G sum to 2 diagonals for first differences, and to 8/3 or more for second ones.
_SECOND_ORDER_SUM = 2.3
# On a graph without locality, whose coarse levels would fill in, so many of Jacobi's iterations gain this factor.
_TRIAL_ITERATIONS, _TRIAL_REDUCTION = 8, 0.01


def is_second_order(like: Operator, rows: sp.csr_array, diagonal: np.ndarray, unit: float = 1.0) -> bool:
    """Whether rowsᵀ rows, whose diagonal is given in unit², resembles the Laplacian of a graph in most columns."""
    sizes = sp.csr_array((np.abs(rows.data) / unit, rows.indices, rows.indptr), shape=rows.shape)
    sums = Matrix(like.group, sizes, like.group.offsets(like.columns)).adjoint_times(sizes.sum(axis=1))
    alike, columns = like.group.sum([np.count_nonzero(sums <= _SECOND_ORDER_SUM * diagonal), like.columns])
    return bool(2 * alike >= columns)


def multigrid_pays(system: System, norm: float) -> bool:
    """For a system with entries. It takes 5 products, and 16 more where the answer may be yes."""
    group = system.group
    columns = system.shape[1]
    if columns < _FEWEST_COLUMNS or group.sum(system.A.entry_count()) > _MOST_ENTRIES_A_COLUMN * columns:
        return False
    diagonal = gram_diagonal(system, norm)
    gains = 1 / np.where(diagonal > 0, diagonal, 1.0)
    quotient = _smooth_quotient(system, norm, diagonal, gains)
    if not _NULL_QUOTIENT < quotient < (_DRAWS_BELOW if columns <= _FEW_COLUMNS else _PAYS_BELOW):
        return False
    if quotient >= _PAYS_BELOW_AT_HIGHER_ORDER and not is_second_order(system, system.sparse(), diagonal, norm):
        return False
    right = np.sqrt(diagonal) * probe(group, system.columns)
    trial = normal_cg(system, lambda v: gains * v / norm, right[None], np.array([_TRIAL_REDUCTION]), _TRIAL_ITERATIONS)
    return group.broadcast(trial.exhausted > 0)


def _smooth_quotient(system: System, unit: float, diagonal: np.ndarray, gains: np.ndarray) -> float:
    """q of the smoothed constant. `diagonal` is that of G / unit², and `gains` its inverse."""
    group, v = system.group, np.ones(system.columns)
    image = system @ v / unit
    for _ in range(_DESCENT_STEPS):
        direction = gains * system.adjoint_times(image) / unit
        change = system @ direction / unit
        slope, curvature = group.sum([image @ change, change @ change])
        step = slope / curvature if curvature > 0 else 0.0
        v -= step * direction
        image -= step * change
    energy, size = group.sum([image @ image, v @ (diagonal * v)])
    return group.broadcast(energy / size if size > 0 else np.inf)
