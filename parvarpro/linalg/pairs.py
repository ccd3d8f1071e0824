"""Complex matrices and vectors as real ones of twice the size.

A complex vector is held as its pairs (Re v₁, Im v₁, Re v₂, …), which is how NumPy stores it. Each entry a of a matrix
then becomes the block

    [Re a  −Im a]
    [Im a   Re a],

or its first column where x is real. Norms stay as they are, the transpose is the adjoint, and a banded matrix stays
banded. This is the "K formulation" of Day and Heroux (2001), "Solving complex-valued linear systems via equivalent real
formulations".
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.base import Operator
from parvarpro.linalg.differences import Gradient
from parvarpro.linalg.matrices import Implicit
from parvarpro.parallel.group import Group
from parvarpro.parallel.pieces import Piece, widened

# What multiplying by 1, and by i, does to a pair.
_ONE, _I = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])


def as_pairs(values: np.ndarray) -> np.ndarray:
    """Real and imaginary parts in turns, along the last axis."""
    return np.ascontiguousarray(values, dtype=complex).view(float)


def from_pairs(pairs: np.ndarray) -> np.ndarray:
    """The inverse of `as_pairs`. An infinite part leaves the other as it is."""
    return np.ascontiguousarray(pairs, dtype=float).view(complex)


def real_form(values: Any, real_x: bool) -> Any:
    """That of a real or complex matrix: sparse, dense, or a stack of dense ones."""
    width = 1 if real_x else 2
    if sp.issparse(values):
        parts = [(values.real, _ONE)] + [(values.imag, _I)] * (values.dtype.kind == "c")
        total = sp.csr_array(sum(sp.kron(part, sp.coo_array(unit[:, :width]), "csr") for part, unit in parts))
        total.sum_duplicates()
        return total
    *stack, rows, columns = values.shape
    blocks = np.empty((*stack, rows, 2, columns, width))
    blocks[..., 0, :, 0], blocks[..., 1, :, 0] = values.real, values.imag
    if not real_x:
        blocks[..., 0, :, 1], blocks[..., 1, :, 1] = -values.imag, values.real
    return blocks.reshape(*stack, 2 * rows, width * columns)


class Paired(Operator):
    """A real operator, applied to the real and to the imaginary part of x, or to a real x."""

    def __init__(self, base: Operator, real_x: bool = False) -> None:
        self.base, self._width = base, 1 if real_x else 2
        self.group, self.rows, self.columns = base.group, 2 * base.rows, self._width * base.columns
        self.assembled, self.has_entries, self.is_compact = base.assembled, base.has_entries, base.is_compact

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[1::2] = 0.0
        for part in range(self._width):
            out[part::2] = self.base @ x[part :: self._width].copy()

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        for part in range(self._width):
            out[part :: self._width] = self.base.adjoint_times(u[part::2].copy())

    def sparse(self) -> sp.csr_array:
        return real_form(self.base.sparse(), self._width == 1)

    def row_pieces(self) -> list[Piece]:
        return [widened(piece, 2) for piece in self.base.row_pieces()]

    def entry_count(self) -> int:
        return self._width * self.base.entry_count()

    def norm_bound(self) -> float:
        return self.base.norm_bound()

    def nullity(self) -> int:
        return self._width * self.base.nullity()


class PairedGradient(Paired, Gradient):
    """D for a complex x. Total variation then weighs each difference by its modulus."""

    base: Gradient

    def __init__(self, base: Gradient) -> None:
        super().__init__(base)
        self.grid = base.grid

    def by_axis(self, differences: np.ndarray) -> list[np.ndarray]:
        return [*self.base.by_axis(differences[::2]), *self.base.by_axis(differences[1::2])]


class PairedImplicit(Implicit):
    """A SciPy or PyLops linear operator of a complex problem, on one rank. `rmatvec` must conjugate."""

    def __init__(self, group: Group, wrapped: Any, name: str, real_x: bool) -> None:
        super().__init__(group, wrapped, name)
        self._real_x, self._takes_complex, self.multiplies_blocks = real_x, is_complex(wrapped), False
        self.rows, self.columns = 2 * self.rows, self.columns * (1 if real_x else 2)

    def _product(self, multiply: Any, vector: np.ndarray) -> np.ndarray:
        if self._takes_complex:
            return multiply(vector.astype(complex))
        # Code that was written for real vectors might drop an imaginary part.
        return multiply(vector.real) + (1j * multiply(vector.imag) if vector.dtype.kind == "c" else 0.0)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = as_pairs(self._product(self._times, x if self._real_x else from_pairs(x)))

    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None:
        image = self._product(self._adjoint_times, from_pairs(u))
        out[:] = image.real if self._real_x else as_pairs(image)


def is_complex(given: Any) -> bool:
    """Whether a user's array, matrix or linear operator is. What is none of these is refused elsewhere."""
    try:
        return np.dtype(given.dtype).kind == "c" if hasattr(given, "dtype") else np.iscomplexobj(given)
    except (TypeError, ValueError):
        return False
