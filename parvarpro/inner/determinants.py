"""log det MᵀM, the trace of A(MᵀM)⁻¹Aᵀ and a root of (MᵀM)⁻¹, from the factors of M's independent parts."""

import numpy as np
import scipy.sparse as sp

from parvarpro.errors import ModelError
from parvarpro.inner.direct import DirectSolver
from parvarpro.inner.factorizations import Factorization, Orthogonal, factorization_for
from parvarpro.inner.solver import InnerSolver
from parvarpro.linalg.stack import Part, System


def _factors(system: System, solver: InnerSolver | None) -> list[tuple[Factorization, Part]]:
    """Those that the solver holds are not made again."""
    held = solver.shares if isinstance(solver, DirectSolver) and solver.system is system else []
    found = [(each, part) for each, part, _ in held]
    found = found or [(factorization_for(part.system)(part.system), part) for part in system.parts]
    is_singular = (isinstance(each, Orthogonal) and each.factor.rank < each.matrix.shape[1] for each, _ in found)
    if system.group.any(any(is_singular)):
        raise ModelError("A and L share a null vector, so x is not determined")
    return found


def factored_trace(system: System, solver: InnerSolver) -> float:
    """For a system that `factors_quickly`."""
    return sum(part.times * each.trace() for each, part in _factors(system, solver) if isinstance(each, Orthogonal))


def log_determinant(system: System, solver: InnerSolver | None = None) -> float:
    """2 Σ log |R_ii|, where RᵀR = MᵀM."""
    return sum(part.times * each.log_determinant() for each, part in _factors(system, solver))


def sparse_inverse_root(solver: InnerSolver) -> sp.csr_array | None:
    """R with RRᵀ = (MᵀM)⁺, if the solver holds the QR of each part on one rank."""
    shares = solver.shares if isinstance(solver, DirectSolver) else []
    roots = [(each.factor.inverse_root(), part.times) for each, part, _ in shares if isinstance(each, Orthogonal)]
    if not roots or len(roots) < len(shares):
        return None
    blocks = [root if times == 1 else sp.kron(sp.identity(times), root, "csr") for root, times in roots]
    return sp.csr_array(blocks[0] if len(blocks) == 1 else sp.block_diag(blocks))


def inverse_roots(system: System, solver: InnerSolver) -> np.ndarray:
    """A block of z such that Σ zzᵀ is (MᵀM)⁻¹ within each part, for a system that `factors_quickly`."""
    roots = []
    for each, part in _factors(system, solver):
        assert isinstance(each, Orthogonal)
        root = each.factor.inverse_root()
        roots.append(np.tile(each.shared_out((root if isinstance(root, np.ndarray) else root.toarray()).T), part.times))
    count = max(map(len, roots))
    return np.hstack([np.pad(root, ((0, count - len(root)), (0, 0))) for root in roots])
