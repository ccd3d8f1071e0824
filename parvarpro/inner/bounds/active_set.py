"""Small dense least squares with bounds, by SciPy's active-set methods.

Lawson and Hanson (1974), "Solving Least Squares Problems", chapter 23, serves where each entry has one bound or none.
Stark and Parker (1995), "Bounded-variable least-squares: an algorithm and applications", serves for two.
"""

import numpy as np

from parvarpro.inner.block_factor import stacks
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.factorizations import Orthogonal

# Changes of the active set that are allowed for each column. Nearly dependent columns take several times SciPy's 3.
_CHANGES_A_COLUMN = 50
# The gradient, for unit columns and data, below which Stark and Parker's method ends.
_TOLERANCE = 1e-14
# Up to this many columns, a start from scratch is quicker than a few factors from the last active set.
_FEW_COLUMNS = 256


def exact_start(
    solver: DirectSolver, data: np.ndarray, x: np.ndarray, box: tuple[np.ndarray, np.ndarray], is_warm: bool
) -> tuple[np.ndarray, bool]:
    """The minimizer within the box and True, where the solver's matrix is dense enough; else the guess x and False."""
    x, is_exact = x.copy(), True
    for factorization, part, _ in solver.shares:
        if not isinstance(factorization, Orthogonal) or (
            is_warm and factorization.partition is None and factorization.matrix.shape[1] > _FEW_COLUMNS
        ):
            is_exact = False
            continue
        blocks = part.system.padded(part.of(data, part.data)), *(part.of(side, part.columns) for side in box)
        best = _within_box(factorization, *(factorization.gathered(block).T for block in blocks))
        x[part.columns] = factorization.shared_out(best.T).reshape(-1)
    return x, is_exact


def _within_box(qr: Orthogonal, right: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """On the first rank, an x for each column of the arguments. Only those that leave the box are solved again."""
    best, group = qr.factor.solve(right), qr.system.group
    is_outside = (best < lower) | (best > upper)
    with group.agreeing():
        if group.rank == 0 and qr.partition is None and (redone := is_outside.any(axis=0)).any():
            best[:, redone] = bounded_least_squares(qr.matrix, *(each[:, redone] for each in (right, lower, upper)))
        elif group.rank == 0 and qr.partition is not None:
            # The row −1 only fills up a stack.
            right = np.vstack([right, np.zeros(right.shape[1])])
            for blocks, rows, columns in stacks(qr.partition):
                for k in np.flatnonzero(is_outside[columns].any(axis=(1, 2))):
                    own = columns[k]
                    best[own] = bounded_least_squares(blocks[k].T, right[rows[k]], lower[own], upper[own])
    return np.clip(best, lower, upper)


def bounded_least_squares(matrix: np.ndarray, data: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """An x for each column of the data and of the bounds. Entries that rest on a bound equal it exactly."""
    largest = np.abs(matrix).max(axis=0)
    scales = np.where(largest > np.finfo(float).tiny, largest, 1.0)
    basis, triangle = np.linalg.qr(matrix / scales)
    low, high = lower * scales[:, None], upper * scales[:, None]
    x = np.transpose([_solve(triangle, *each) for each in zip(data.T @ basis, low.T, high.T, strict=True)])
    return np.where(x <= low, lower, np.where(x >= high, upper, x / scales[:, None]))


def _solve(matrix: np.ndarray, data: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    from scipy.optimize import lsq_linear, nnls

    # x = origin + rises − falls, where both are not negative. Only an entry without bounds has both.
    may_rise, may_fall = np.isfinite(lower) | np.isinf(upper), np.isinf(lower)
    x = np.where(may_fall, np.where(may_rise, 0.0, upper), lower)
    remainder, most = data - matrix @ x, _CHANGES_A_COLUMN * len(x)
    size = np.abs(remainder).max() or 1.0
    try:
        moves = size * nnls(np.hstack([matrix[:, may_rise], -matrix[:, may_fall]]), remainder / size, maxiter=most)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        # The caller's own method goes on from any point.
        return x
    x[may_rise] += moves[: may_rise.sum()]
    x[may_fall] -= moves[may_rise.sum() :]
    if np.all(x <= upper) or not (moving := lower < upper).any():
        return x
    remainder, low, high = data - matrix[:, ~moving] @ lower[~moving], lower[moving], upper[moving]
    found = lsq_linear(
        matrix[:, moving], remainder / size, (low / size, high / size), "bvls", _TOLERANCE, max_iter=most
    )
    x[moving] = np.choose(found.active_mask.astype(int) + 1, [low, size * found.x, high])
    return x
