"""What the solvers ask of a linear operator, and of a family A(y) of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from parvarpro.parallel.group import Group


class Operator(ABC):
    """A linear map between distributed vectors: flat float64 arrays with `columns` and `rows` entries on this rank."""

    group: Group
    rows: int
    columns: int
    #: Whether backends should work on the matrix from `sparse`, rather than call `apply`.
    assembled = False
    #: Whether `sparse` is available.
    has_entries = False

    @abstractmethod
    def apply(self, x: np.ndarray, out: np.ndarray) -> None: ...

    @abstractmethod
    def apply_adjoint(self, u: np.ndarray, out: np.ndarray) -> None: ...

    def sparse(self) -> sp.csr_array:
        """This rank's rows, with global column numbers, sorted and without duplicates."""
        raise NotImplementedError

    def dense(self) -> np.ndarray | None:
        """The matrix, if it is held as a dense array on one rank anyway."""
        return None

    def entry_count(self) -> int:
        """At least the number of entries that `sparse` stores on this rank."""
        return self.sparse().nnz

    def norm_ceiling(self) -> float:
        """A cheap upper bound on the 2-norm."""
        return math.inf

    def distance_ceiling(self, other: "Operator") -> float:
        """A cheap upper bound on the 2-norm of the difference from the same model's operator at another y."""
        return math.inf

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self.rows)
        self.apply(x, out)
        return out

    def adjoint_times(self, u: np.ndarray) -> np.ndarray:
        out = np.empty(self.columns)
        self.apply_adjoint(u, out)
        return out

    def to_dense(self) -> np.ndarray:
        """The whole matrix on every rank, for small problems only."""
        if (held := self.dense()) is not None:
            return held
        if self.has_entries:
            return np.vstack(self.group.allgather(self.sparse().toarray()))
        offsets = self.group.offsets(self.columns)
        own = np.arange(*offsets[self.group.rank : self.group.rank + 2])
        local = np.column_stack([self @ (own == column).astype(float) for column in range(offsets[-1])])
        return np.vstack(self.group.allgather(local))


class Affine:
    """The map x ↦ Ax + c at one y, or its derivative with respect to one parameter."""

    def __init__(self, operator: Operator, offset: np.ndarray | None = None) -> None:
        self.operator, self.offset = operator, offset

    def __call__(self, x: np.ndarray) -> np.ndarray:
        image = self.operator @ x
        if self.offset is not None:
            image += self.offset
        return image


class Model(ABC):
    """The family y ↦ A(y)x + c(y). Its methods are collective, and raise `ModelError` on all ranks or on none."""

    group: Group
    parameter_names: Sequence[str]
    lower: np.ndarray
    upper: np.ndarray

    @abstractmethod
    def at(self, y: np.ndarray) -> Affine: ...

    @abstractmethod
    def derivatives(self, y: np.ndarray) -> list[Affine]: ...

    def degeneracy(self, y: np.ndarray) -> str | None:
        """Why y would be meaningless as a result, if the model can tell."""
        return None

    def step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far one safeguarded step from y may go."""
        return self.lower, self.upper

    def typical_sizes(self, y: np.ndarray) -> np.ndarray:
        """The size against which a change of each parameter counts as small."""
        return np.abs(y)
