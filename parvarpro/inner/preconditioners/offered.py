"""Preconditioners that have no general form, and exist only where an operator offers them."""

from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner


class Spectral(Preconditioner):
    """The inverse of the symbol of MᵀM."""

    needs = "a built-in model and regularizer"

    def build(self, system: System, norm: float) -> Apply | None:
        return None
