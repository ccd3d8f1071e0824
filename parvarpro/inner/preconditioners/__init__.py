"""The words of `preconditioner`, each an approximation of (MᵀM)⁻¹ = (AᵀA + λ²LᵀL)⁻¹.

To add one, write a `Preconditioner` in a module of its own and list it here. An operator or a backend may offer
its own form of any.
"""

from parvarpro.inner.preconditioners.algebraic import Algebraic
from parvarpro.inner.preconditioners.banded import Banded
from parvarpro.inner.preconditioners.jacobi import Jacobi
from parvarpro.inner.preconditioners.multigrid import Multigrid
from parvarpro.inner.preconditioners.offered import Spectral
from parvarpro.inner.preconditioners.prior import Prior
from parvarpro.inner.preconditioners.sharpening import Sharpening
from parvarpro.linalg.structure import Preconditioner

PRECONDITIONERS: dict[str, type[Preconditioner] | None] = {
    "none": None,
    "spectral": Spectral,
    "multigrid": Multigrid,
    "banded": Banded,
    "jacobi": Jacobi,
    "gamg": Algebraic,
    "prior": Prior,
    "sharpening": Sharpening,
}
