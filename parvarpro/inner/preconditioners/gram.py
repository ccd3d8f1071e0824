"""Preconditioners that are made from the entries of the Gram matrix MᵀM, and are kept while it changes little.

MᵀM is the sum of mᵀm over the rows m of M. Where that would be too full, long rows give only their diagonals:

    G = Σ_short mᵀm + diag(Σ_long mᵀm) + δ diag(MᵀM).

For a tomography that is about λ²LᵀL + diag(AᵀA). G is handed on as RᵀR, so that each rank needs only its own rows.

If a ≤ ‖Mv‖² / ‖M₀v‖² ≤ b for all v, a preconditioner for M₀ serves M with a condition number at most b/a times as
large: Axelsson (1994), "Iterative Solution Methods". The ratio is watched at both ends of the spectrum, on the unit
vectors and on one smooth vector. It depends on M₀ and M alone, so a resumed case decides as the first run did.
"""

import math
from abc import abstractmethod

import numpy as np
import scipy.sparse as sp

from parvarpro.inner.preconditioners.jacobi import column_sums, gram_diagonal
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.parallel.noise import probe

# A row with more entries is no stencil, and is the first to be left out of G.
_LONGEST_STENCIL = 16
# G may have so many entries for each unknown, as with a 7 × 7 blur, or so many in all, which take no noticeable time.
_MOST_A_COLUMN, _HARMLESS_ENTRIES = 200, 1e6
# Columns of G whose entries are counted to estimate all.
_SAMPLED_COLUMNS = 16
# δ keeps G regular where M lacks full rank, and bounds by 1/δ how far rounding in the null space is amplified.
_SHIFT = 1e-10
# b/a, beyond which the further iterations of a step, up to 40%, cost as much as a new hierarchy.
_WIDEST_SPREAD = 2.0


def has_gram(system: System) -> bool:
    """Whether the entries of M are at hand. Those of a matrix-free operator are never formed for this."""
    blocks = filter(None, [system.A, system.L])
    return all(block.has_entries and (block.assembled or not block.is_compact) for block in blocks)


def estimated_entries(rows: sp.csr_array) -> float:
    """Roughly those of rowsᵀ rows, without forming it."""
    used = np.flatnonzero(np.bincount(rows.indices, minlength=1))
    if not len(used):
        return 0.0
    # Evenly spaced columns could all lie on one edge of a grid.
    sample = np.random.default_rng(0).choice(used, min(_SAMPLED_COLUMNS, len(used)), replace=False)
    counted = (sp.csr_array(rows[:, sample].T) @ rows).nnz
    return max(counted * len(used) / len(sample), float(np.diff(rows.indptr).max()) ** 2)


def gram_root(system: System, norm: float, diagonal: np.ndarray) -> sp.csr_array:
    """This rank's rows of an R with RᵀR = G / norm², given the `gram_diagonal` in that unit."""
    group, rows = system.group, system.sparse()
    kept = sp.csr_array((rows.data / norm, rows.indices, rows.indptr), shape=rows.shape)
    budget = max(_MOST_A_COLUMN * system.shape[1], _HARMLESS_ENTRIES)
    rest = np.where(diagonal > 0, _SHIFT * diagonal, 1.0)
    for longest in (_LONGEST_STENCIL, 2):
        if group.broadcast(group.sum(estimated_entries(kept)) <= budget):
            break
        is_short = np.diff(kept.indptr) <= longest
        kept, dropped = kept[np.flatnonzero(is_short)], kept[np.flatnonzero(~is_short)]
        rest += column_sums(system, dropped, dropped.data**2)
    own = np.arange(system.columns + 1)
    first = group.offsets(system.columns)[group.rank]
    roots = sp.csr_array((np.sqrt(rest), own[:-1] + first, own), shape=(system.columns, rows.shape[1]))
    return sp.csr_array(sp.vstack([kept, roots], format="csr"))


class GramPreconditioner(Preconditioner):
    """Leaves it to a subclass how G is inverted."""

    needs = 'the entries of A and L: matrices in place of linear operators, or operator = "sparse" for a built-in model'

    @abstractmethod
    def invert(self, system: System, root: sp.csr_array) -> Apply:
        """Approximates (rootᵀ root)⁻¹. It may free what the call before returned."""

    def build(self, system: System, norm: float) -> Apply | None:
        if not has_gram(system):
            return None
        self._norm, self._diagonal = norm, gram_diagonal(system, norm)
        invert = self.invert(system, gram_root(system, norm, self._diagonal))
        self._smooth = invert(np.sqrt(self._diagonal) * probe(system.group, system.columns))
        self._length = system.group.norm(system @ self._smooth)
        return lambda v: invert(v / norm) / norm

    def still_serves(self, system: System) -> bool:
        if not (has_gram(system) and self._length > 0):
            return False
        group, before, now = system.group, self._diagonal, gram_diagonal(system, self._norm)
        with np.errstate(divide="ignore", over="ignore"):
            changed = before != now
            smooth = np.square(group.norm(system @ self._smooth) / self._length)
            ratios = np.append(now[changed] / before[changed], [1.0, smooth])
        largest, least = group.max(ratios.max()), -group.max(-ratios.min())
        return group.broadcast(largest < math.inf and largest <= _WIDEST_SPREAD * least)
