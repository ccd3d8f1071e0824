"""The Cholesky factor of a banded MᵀM, which is the exact inverse at the y and λ where it is made."""

from parvarpro.inner.cholesky import bandwidth_of_gram, factor_bands, lower_bands
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner

#: The factor's time goes as the square of the half bandwidth, and beyond this iterating is quicker.
WIDEST_BAND = 512


def is_narrow(system: System) -> bool:
    """Whether the factor would hold only a few times the entries of M itself."""
    if system.group.size > 1 or system.A.dense() is not None:
        return False
    rows = system.sparse()
    return bandwidth_of_gram(rows) <= min(WIDEST_BAND, 4 * rows.nnz / system.columns, system.columns / 2)


class Banded(Preconditioner):
    """For a user's matrix, on one rank."""

    needs = f"a built-in blur of a signal, or on one rank a sparse M with a band of at most {WIDEST_BAND}"

    def build(self, system: System, norm: float) -> Apply | None:
        if system.group.size > 1 or not system.has_entries:
            return None
        rows = system.sparse()
        bandwidth = bandwidth_of_gram(rows)
        return factor_bands(lambda: lower_bands(rows.T @ rows, bandwidth)) if bandwidth <= WIDEST_BAND else None
