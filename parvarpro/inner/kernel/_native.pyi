from collections.abc import Callable

import numpy as np

REVISION: int

#: A function that sets z = P⁻¹v, with v and z; or three times None.
_Preconditioner = tuple[Callable[[], None] | None, np.ndarray | None, np.ndarray | None]
_Test = Callable[[float, float], bool]

def link_arithmetic(ddot: object, daxpy: object, dgemv: object, hypot: Callable[..., float], /) -> None:
    """Comes before any solve. Takes capsules of scipy.linalg.cython_blas."""

def matrix(
    columns: int,
    dense_rows: int,
    dense: np.ndarray,
    sparse_rows: int,
    count: int,
    pointers: np.ndarray,
    indices: np.ndarray,
    entries: np.ndarray,
    /,
) -> object:
    """A copy of dense rows in C's order, and of the rows below them, whose `count` entries have 32-bit indices."""

def product(M: object, source: np.ndarray, out: np.ndarray, is_adjoint: bool, /) -> None: ...
def lsqr(
    M: object, P: _Preconditioner, rhs: np.ndarray, x: np.ndarray, passes: _Test, limit: int, rhs_norm: float, /
) -> tuple[int, bool]:
    """Adds the solution to x. Returns the iterations, and whether it ran out of them."""

def normal_cg(
    M: object, P: _Preconditioner, rhs: np.ndarray, x: np.ndarray, passes: _Test, limit: int, kept: int, /
) -> tuple[int, bool]:
    """The same. `passes` gets the first and the latest length of the residual, of which the first `kept` are kept."""

def dense_factor(shape: tuple[int, ...], entries: np.ndarray, /) -> tuple[object, float, float]:
    """QR of a tall M; the Frobenius norm of R⁻¹ with unit columns, which is inf if it declines; and ‖M‖₂."""

def dense_solve(
    factor: object, count: int, data: np.ndarray, x: np.ndarray, residual: np.ndarray, /
) -> tuple[float, float]:
    """Fills in x and ρ for `count` data. Returns ‖ρ‖ and ‖Mᵀρ‖ / ‖ρ‖, or NaN where their squares are not safe."""

def dense_jacobian(
    factor: object,
    shape: tuple[int, ...],
    tables: np.ndarray,
    x: np.ndarray,
    residual: np.ndarray,
    is_full: bool,
    R: np.ndarray,
    c: np.ndarray,
    sizes: np.ndarray,
    /,
) -> bool:
    """Fills in the last three as `TinySystem.jacobian` gives them, or declines."""

def dense_step(count: int, R: np.ndarray, c: np.ndarray, lengths: np.ndarray, step: np.ndarray, /) -> float:
    """Fills in the lengths of a triangle's columns and −R⁻¹c. Returns the norm of R⁻¹ as `dense_factor` does."""

def link_petsc(address_of: Callable[[str], int | None], integer_bytes: int, /) -> None:
    """Comes before the two below."""

def fill_shell(mat: int, M: object, /) -> None:
    """Gives a PETSc shell matrix the products of M, which the caller must keep alive."""

def set_test(ksp: int, context: tuple[_Test, list[BaseException]], /) -> None:
    """Ends KSPLSQR when ‖ρ‖ and `arnorm` pass the test, or it raises into the list. The caller keeps `context`."""
