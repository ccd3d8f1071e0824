"""M as a PETSc matrix: AIJ on the arrays of its sparse rows, or a shell around its interpreted or compiled products."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError
from parvarpro.inner.backends import petsc_options
from parvarpro.inner.compiled import compiled, small_matrix
from parvarpro.linalg.base import Operator
from parvarpro.linalg.matrices import PetscMatrix
from parvarpro.linalg.stack import KEPT_ENTRIES, System
from parvarpro.parallel import petsc


class Callbacks:
    """Runs Python code for PETSc. An exception becomes NaN, which ends the solve on all ranks, and is raised later."""

    def __init__(self) -> None:
        self.errors: list[BaseException] = []

    def run(self, function: Callable[[np.ndarray, np.ndarray], None], source: Any, target: Any) -> None:
        out = target.array
        try:
            function(source.array_r, out)
        except BaseException as error:
            self.errors.append(error)
            out[:] = np.nan

    def guarded(self, test: Callable[[Any, int, float], int]) -> Callable[[Any, int, float], int]:
        """A convergence test whose exception, such as an interrupt, ends this rank's solve."""

        def run(ksp: Any, iteration: int, residual_norm: float) -> int:
            try:
                return test(ksp, iteration, residual_norm)
            except BaseException as error:
                self.errors.append(error)
                return petsc.module().KSP.ConvergedReason.DIVERGED_NULL

        return run

    def raise_pending(self) -> None:
        if self.errors:
            first = self.errors[0]
            self.errors.clear()
            raise first


class _Shell:
    """The context of a Python Mat."""

    operator: Operator

    def __init__(self, callbacks: Callbacks) -> None:
        self._run = callbacks.run

    def mult(self, _: Any, x: Any, out: Any) -> None:
        self._run(self.operator.apply, x, out)

    def multTranspose(self, _: Any, u: Any, out: Any) -> None:
        self._run(self.operator.apply_adjoint, u, out)

    multHermitian = multTranspose


class StackedMatrix:
    """`mat` is M and `normal` is MᵀM. Both objects stay the same across systems, unless the pattern changes."""

    def __init__(self, callbacks: Callbacks) -> None:
        self.mat: Any = None
        self.normal: Any = None
        self._shell = _Shell(callbacks)
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._may_compile = not petsc_options.concern_the_matrix()
        #: The arrays on which compiled products work, if those are in use.
        self.compiled_arrays: object = None

    def load(self, system: System, is_preconditioned: bool) -> None:
        PETSc, comm = petsc.module(), petsc.communicator(system.group)
        sizes = tuple(zip((system.rows, system.columns), system.shape, strict=True))
        refuse_if_too_large(system)
        if not system.assembled:
            self._shell.operator = system
            if self.mat is None or self.mat.getType() != "python" or self.mat.getSizes() != sizes:
                self.destroy()
                self.mat = PETSc.Mat().createPython(sizes, self._shell, comm=comm)
                self.mat.setUp()
        # A preconditioner is Python code, and leaves too few iterations to repay compiled ones.
        elif self._may_compile and not is_preconditioned and (small := small_matrix(system, "petsc_callbacks")):
            if not self.compiled_arrays or self.mat.getSizes() != sizes:
                self.destroy()
                self.mat = PETSc.Mat().create(comm)
                self.mat.setSizes(sizes)
                self.mat.setType("shell")
                self.mat.setUp()
            self.compiled_arrays = compiled("petsc_callbacks").fill_shell(self.mat, small)
        else:
            self._load_entries(system, sizes, comm)
        if self.normal is None:
            self.normal = PETSc.Mat().createNormal(self.mat)

    def operator(self, system: System) -> Operator:
        """The loaded system in its quickest form."""
        return PetscMatrix(system.group, self.mat) if system.assembled else system

    def _load_entries(self, system: System, sizes: tuple, comm: Any) -> None:
        PETSc, rows = petsc.module(), system.sparse()
        pattern = rows.indptr, rows.indices
        same = self._pattern is not None and all(map(np.array_equal, self._pattern, pattern))
        parts = _split_by_owner(system, rows)
        if not system.group.any(not same):
            for (_, _, entries), (_, _, new) in zip(self._parts, parts, strict=True):
                entries[:] = new
            # PETSc works on these very arrays, and must only be told that they changed.
            self.mat.assemble()
            return
        self.destroy()
        self._pattern = pattern
        self._parts = [
            (i.astype(PETSc.IntType, copy=False), j.astype(PETSc.IntType, copy=False), v) for i, j, v in parts
        ]
        if (system.L is None or rows.nnz <= KEPT_ENTRIES) and system.group.size == 1:
            # These entries still belong to A or to the system, and the next system would overwrite them.
            self._parts = [(i, j, entries.copy()) for i, j, entries in self._parts]
        arrays = self._parts[0] if system.group.size == 1 else tuple(self._parts)
        self.mat = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)

    def destroy(self) -> None:
        for owned in (self.normal, self.mat):
            if owned is not None:
                owned.destroy()
        self.mat = self.normal = self._pattern = self.compiled_arrays = None
        self._parts = []


def _split_by_owner(system: System, rows: sp.csr_array) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """CSR arrays as MPIAIJ keeps them: the block of this rank's own columns, numbered from zero, and the rest."""
    group = system.group
    if group.size == 1:
        return [(rows.indptr, rows.indices, rows.data)]
    first = int(group.offsets(system.columns)[group.rank])
    own = (rows.indices >= first) & (rows.indices < first + system.columns)
    foreign = np.flatnonzero(~own)
    foreign_pointers = np.searchsorted(foreign, rows.indptr)
    return [
        (rows.indptr - foreign_pointers, rows.indices[own] - first, rows.data[own]),
        (foreign_pointers, rows.indices[foreign], rows.data[foreign]),
    ]


def refuse_shape(rows: int, columns: int) -> None:
    """PETSc counts the rows and columns of all ranks in its integers, those of a matrix-free M too."""
    integers = petsc.index_range()
    if max(rows, columns) > integers.max:
        raise InputError(
            f"M has {rows:,} rows and {columns:,} columns, too many for PETSc's {integers.bits}-bit indices. "
            "Use a PETSc built --with-64-bit-indices."
        )


def refuse_if_too_large(system: System) -> None:
    """The same, and for each rank's entries. It forms none of a built-in operator."""
    refuse_shape(*system.shape)
    integers = petsc.index_range()
    if system.assembled and system.group.max(system.entry_count()) > integers.max:
        raise InputError(
            f"This matrix has too many entries for PETSc's {integers.bits}-bit indices. "
            'Use operator = "matrix-free", more ranks per case, or a PETSc built --with-64-bit-indices.'
        )
