"""The forms in which a user's functions may give A(y), and the real operator that each stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError, ModelError
from parvarpro.linalg.base import Operator
from parvarpro.linalg.blocks import Batch
from parvarpro.linalg.matrices import Matrix, as_operator, number_array
from parvarpro.linalg.pairs import Paired, PairedImplicit, as_pairs, is_complex, real_form
from parvarpro.parallel.group import Group, split_evenly


@dataclass(frozen=True)
class Form:
    """It is settled by b and by the model at y0, and holds for every y and for the derivatives."""

    #: Whether the data are complex, and whether x is.
    has_complex_data: bool = False
    has_complex_x: bool = False
    #: The number of matrices, if there is one for each right-hand side; else None.
    batch: int | None = None
    #: How the columns are shared among the ranks, if the user's layout or a PETSc matrix has settled that.
    column_offsets: np.ndarray | None = None

    @property
    def row_width(self) -> int:
        """The real numbers in one datum."""
        return 1 + self.has_complex_data

    @property
    def column_width(self) -> int:
        """The real numbers in one entry of x."""
        return 1 + self.has_complex_x

    def shape_of(self, operator: Operator) -> tuple[int, int]:
        """This rank's rows and columns for one right-hand side, as the user counts them."""
        count = self.batch or 1
        return operator.rows // (count * self.row_width), operator.columns // (count * self.column_width)

    def data(self, values: np.ndarray) -> np.ndarray:
        """Values like b's along the last axis, as the solver holds them."""
        return as_pairs(values) if self.has_complex_data else values

    def check_real(self, given: Any, name: str) -> None:
        if not self.has_complex_data and is_complex(given):
            raise InputError(
                f"{name} is complex, but b and the model at y0 are real. To fit complex data, give b a complex type. "
                "Otherwise keep the model real, with `bounds` on y if need be."
            )

    def operator(self, given: Any, group: Group, name: str, *, whole: bool, copy: bool = True) -> Operator:
        """Wraps a user's matrix or stack of them: all of it if `whole`, else this rank's rows."""
        self.check_real(given, name)
        if self.batch is not None:
            return self._batch(given, group, name, whole)
        if not self.has_complex_data:
            return as_operator(given, group, name, whole=whole, column_offsets=self.column_offsets, copy=copy)
        real_x = not self.has_complex_x
        if hasattr(given, "matvec") and not sp.issparse(given) and group.size == 1:
            return PairedImplicit(group, given, name, real_x)
        operator = as_operator(given, group, name, whole=whole, may_be_complex=True)
        if not isinstance(operator, Matrix):
            return Paired(operator, real_x)
        return Matrix(group, real_form(operator.values, real_x), self._offsets(operator.values, group))

    def _batch(self, given: Any, group: Group, name: str, whole: bool) -> Batch:
        values = number_array(given, name) if is_stack(given) else given
        if not is_stack(values) or len(values) != self.batch:
            raise InputError(
                f"{name} has shape {getattr(values, 'shape', ())}. With a matrix for each column of b, "
                f"it must be a dense array of shape ({self.batch}, rows, columns)."
            )
        if not np.isfinite(values).all():
            raise ModelError(f"{name} contains inf or NaN")
        if whole and group.size > 1:
            start, stop = split_evenly(values.shape[1], group.size)[group.rank : group.rank + 2]
            values = values[:, start:stop].copy()
        real = real_form(values, not self.has_complex_x) if self.has_complex_data else values
        return Batch(group, real, self._offsets(values, group))

    def _offsets(self, values: Any, group: Group) -> np.ndarray:
        """The two parts of an entry of x stay on one rank."""
        fits = self.column_offsets is not None and self.column_offsets[-1] == values.shape[-1]
        return self.column_width * (
            np.asarray(self.column_offsets) if fits else split_evenly(values.shape[-1], group.size)
        )


def is_stack(given: Any) -> bool:
    """Whether a user's value has the three axes of a stack of dense matrices."""
    if isinstance(given, list | tuple):
        return bool(given) and (isinstance(given[0], list | tuple | np.ndarray) and _axes(given[0]) == 2)
    return getattr(given, "ndim", None) == 3 and not sp.issparse(given)


def _axes(given: Any) -> int:
    if isinstance(given, list | tuple):
        return 1 + (_axes(given[0]) if given else 0)
    return getattr(given, "ndim", 0)
