"""The Jacobian of the reduced residual g(y) = M(y)x(y) − d, column by column, and its triangular factor.

With A_j = ∂A/∂y_j, u = [A_j x; 0] and w = A_jᵀ(b − Ax), column j is

    P⊥u + (M†)ᵀw = u − Mz,    where MᵀM z = Mᵀu − w.

That is the formula of Golub and Pereyra (1973), "The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate". Kaufman (1975), "A variable projection method for solving separable nonlinear least
squares problems", drops w. Ruano, Jones and Fleming (1991), "A new formulation of the learning problem of a neural
network controller", take u alone.
"""

import numpy as np
import scipy.linalg

from parvarpro.errors import ModelError
from parvarpro.inner.solver import Projection
from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.parallel.group import Group
from parvarpro.problem.model import Affine
from parvarpro.problem.parameters import format_vector

# Longer columns have overflowed, or would in their first product.
_LONGEST_COLUMN = 1e300
# Rows that are factored at a time, so that the columns are never copied whole.
_BLOCK = 1 << 15


def jacobian_column(
    evaluator: Evaluator, fit: Fit, derivative: Affine, start: np.ndarray | None, tolerance: float
) -> tuple[Projection, float]:
    """The column in the variant that the settings ask for, and ‖u‖."""
    u, variant = derivative(fit.solution.x), evaluator.settings.jacobian
    size = fit.system.group.norm(u)
    if not size < _LONGEST_COLUMN:
        raise ModelError(f"the derivatives at y = {format_vector(fit.y)} give inf or NaN")
    if variant == "ruano":
        return Projection(np.empty(0), fit.system.padded(u)), size
    w = derivative.operator.adjoint_times(fit.misfit) if variant == "full" else None
    return evaluator.project(u, w, start, tolerance), size


def triangle(group: Group, columns: list[np.ndarray]) -> np.ndarray:
    """R of the QR factorization of distributed columns, from the factors of blocks of rows."""
    count = len(columns)
    factors = [np.zeros((count, count))]
    for start in range(0, len(columns[0]), _BLOCK):
        rows = np.array([column[start : start + _BLOCK] for column in columns]).T
        factors.append(np.triu(scipy.linalg.lapack.dgeqrf(rows, overwrite_a=True)[0][:count]))
    stacked = np.vstack(group.allgather(np.linalg.qr(np.vstack(factors), mode="r")))
    if not np.isfinite(stacked).all():
        raise ModelError("the Jacobian contains inf or NaN")
    return stacked if len(stacked) == count else group.broadcast(np.linalg.qr(stacked, mode="r"))
