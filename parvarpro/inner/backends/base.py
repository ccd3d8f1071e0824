"""What the iterative solver asks of a backend."""

from abc import ABC, abstractmethod

import numpy as np

from parvarpro.inner.methods.base import Method, Outcome, Test
from parvarpro.operators.base import Operator
from parvarpro.operators.stack import System
from parvarpro.operators.structure import Apply


class Backend(ABC):
    """Runs Krylov methods from a zero start on the loaded system, and adds their products to its count."""

    @abstractmethod
    def load(self, system: System, precondition: Apply | None) -> None: ...

    @abstractmethod
    def operator(self) -> Operator:
        """The loaded M in its quickest form. Unless that is the system itself, the caller counts its products."""

    @abstractmethod
    def minimize(self, method: Method, rhs: np.ndarray, passes: Test, limit: int) -> Outcome:
        """Solves min ‖Mx − rhs‖."""

    @abstractmethod
    def normal_cg(self, rhs: np.ndarray, reduction: float, limit: int) -> Outcome:
        """Solves MᵀM z = rhs, until the residual has fallen by the factor `reduction`."""
