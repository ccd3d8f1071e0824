"""PETSc's preconditioners, each a PC object of its own on the assembled Gram matrix G ≈ MᵀM.

"gamg" is smoothed aggregation: Vaněk, Mandel and Brezina (1996), "Algebraic multigrid by smoothed aggregation for
second and fourth order elliptic problems". No PC ever sees the rectangular M, with which a multigrid would smooth.

A PC is made anew for each G. GAMG draws its orderings from a generator that it creates with a fixed seed
(src/ksp/pc/impls/gamg/agg.c), so the same G on the same ranks gives the same hierarchy.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import InputError
from parvarpro.inner.backends import petsc_options
from parvarpro.inner.preconditioners.gram import GramPreconditioner, estimated_entries
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from parvarpro.parallel.noise import probe

# LSQR and CG need a symmetric positive definite map. PETSc's default Schwarz method is restricted, which is not
# symmetric, and an incomplete factor of a matrix with positive couplings can have negative pivots.
_BLOCKS: dict[str, object] = {"sub_pc_type": "icc"}
#: The types that need no more than a matrix, with our defaults for their options.
_TYPES: dict[str, dict[str, object]] = {
    # A second smoothing step costs more than the iterations that it saves. Coarse stencils are wider, and so weaker.
    "gamg": {"mg_levels_ksp_max_it": 1, "pc_gamg_threshold_scale": 0.25},
    "hypre": {},
    "bjacobi": _BLOCKS,
    "asm": {"pc_asm_type": "basic", **_BLOCKS},
    "icc": {},
    "ilu": {"pc_factor_shift_type": "positive_definite"},
    "cholesky": {"pc_factor_mat_ordering_type": "nd"},
    "lu": {},
    "redundant": {},
    "sor": {},
    "jacobi": {},
    "pbjacobi": {},
}
_FACTORS = ("icc", "ilu", "cholesky", "lu")
# GAMG ignores couplings below this share of the diagonal, and so coarsens along an anisotropy. In a wide stencil all
# are that weak, and the bound is the second number over the entries of a row.
_WEAK_COUPLING, _WEAK_OF_MEAN = 0.05, 0.7
# |uᵀPv − vᵀPu| / √(uᵀPu vᵀPv) for random u and v, times √n, which is of order one for a map without any symmetry.
_MOST_ASYMMETRY = 1e-2


class PetscPreconditioner(GramPreconditioner):
    """GAMG, or with a `prefix` what that -pc_type names. Its PETSc objects are destroyed when the group is released."""

    def __init__(self, group: Group, prefix: str | None = None, options: Mapping[str, object] | None = None) -> None:
        self._group, self._prefix, self._options = group, prefix or "", options or {}
        self._kind = "gamg" if prefix is None else str(petsc_options.value(f"{prefix}pc_type"))
        self._name = 'preconditioner = "gamg"' if prefix is None else petsc_options.pc_option(prefix)
        self._owned: list[Any] = []
        self._refuse_unknown()
        group.on_release(self._destroy)

    def _refuse_unknown(self) -> None:
        if self._kind not in _TYPES:
            raise InputError(f"{self._name} is not a type that works on MᵀM. Use one of {', '.join(_TYPES)} or none.")
        if self._kind == "hypre" and not petsc.module().Sys.hasExternalPackage("hypre"):
            raise InputError(f"{self._name} needs a PETSc that was built with hypre, and this one was not. Use gamg.")

    def invert(self, system: System, root: sp.csr_array) -> Apply:
        PETSc, group, sizes = petsc.module(), self._group, (system.columns, system.shape[1])
        self._destroy()
        gram = self._assemble(root, sizes)
        source, target = petsc.BorrowingVec(group, *sizes), petsc.BorrowingVec(group, *sizes)
        pc = PETSc.PC().create(petsc.communicator(group))
        self._owned += [source, target, pc]

        def apply(v: np.ndarray) -> np.ndarray:
            image = np.zeros(len(v))
            with source(v) as right, target(image) as left:
                pc.apply(right, left)
            return image

        defaults = {**_TYPES[self._kind], **self._options}
        if self._kind == "gamg":
            entries = gram.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
            defaults["pc_gamg_threshold"] = min(_WEAK_COUPLING, _WEAK_OF_MEAN * sizes[1] / entries)
        vectors = np.array([probe(group, system.columns, seed) for seed in range(2)])
        # Smoothers and blocks read their options as late as the first application.
        with petsc_options.lent(self._prefix, defaults), group.agreeing():
            try:
                pc.setOptionsPrefix(self._prefix or None)
                pc.setOperators(gram)
                pc.setType(self._kind)
                pc.setFromOptions()
                pc.setUp()
                images = np.array([apply(v) for v in vectors])
            except PETSc.Error as error:
                raise self._refusal(error) from error
        self._check(group.broadcast(group.sum(vectors @ images.T)), sizes[1])
        pc.viewFromOptions("-pc_view")
        return apply

    def _assemble(self, root: sp.csr_array, columns: tuple[int, int]) -> Any:
        PETSc, group = petsc.module(), self._group
        integers = petsc.index_range()
        rows = int(group.sum(root.shape[0]))
        if max(rows, group.max(max(root.nnz, estimated_entries(root)))) > integers.max:
            raise InputError(
                f"{self._name} needs MᵀM, which is too large for PETSc's {integers.bits}-bit indices. "
                'Use more ranks per case, preconditioner = "jacobi", or a PETSc built --with-64-bit-indices.'
            )
        arrays = root.indptr.astype(PETSc.IntType), root.indices.astype(PETSc.IntType), root.data
        factor = PETSc.Mat().createAIJ(((root.shape[0], rows), columns), csr=arrays, comm=petsc.communicator(group))
        product = factor.transposeMatMult(factor)
        # A product holds on to its factors and its work space, and a copy does not.
        gram = product.duplicate(copy=True)
        self._owned.append(gram)
        product.destroy()
        factor.destroy()
        gram.setOption(PETSc.Mat.Option.SPD, True)
        return gram

    def _refusal(self, error: Exception) -> InputError:
        if self._kind in _FACTORS and self._group.size > 1:
            return InputError(
                f"{self._name} needs a factorization across {self._group.size} ranks, which this PETSc could not make. "
                "Use bjacobi or asm, which factor each rank's block; redundant, which factors all on each; or gamg."
            )
        said = [line.partition("] ")[2] for line in str(error).splitlines() if "] " in line and "() at " not in line]
        cause = " ".join(said) or str(error).splitlines()[0]
        return InputError(
            f"PETSc could not set up {self._name} ({cause}). Check its options in PETSC_OPTIONS and .petscrc."
        )

    def _check(self, products: np.ndarray, size: int) -> None:
        """`products` are uᵀPv for two random vectors."""
        energies = np.diag(products)
        if not (np.isfinite(products).all() and energies.min() > 0):
            fault = "positive definite"
        elif abs(products[0, 1] - products[1, 0]) * np.sqrt(size) > _MOST_ASYMMETRY * np.sqrt(energies).prod():
            fault = "symmetric"
        else:
            return
        raise InputError(
            f"{self._name} is not {fault} on this MᵀM, as LSQR and CG need it to be. "
            'Remove the options that tune it from PETSC_OPTIONS and .petscrc, or use another, such as "jacobi".'
        )

    def _destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()
