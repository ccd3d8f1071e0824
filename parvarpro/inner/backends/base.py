"""What the iterative solver asks of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np

from parvarpro.inner.methods.base import Method, Outcome
from parvarpro.inner.ratio_test import RatioTest
from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner


class Backend(ABC):
    """Runs Krylov methods from a zero start on the loaded system, and adds their products to its count."""

    def admit(self, system: System) -> None:  # noqa: B027
        """Raises InputError for a system that is too large for it, at no product and before it is loaded."""

    def preconditioners(self) -> Mapping[str, Callable[[], Preconditioner]]:
        """Its own forms of the words of `preconditioner`, and of its `imposed_words`."""
        return {}

    def imposed_words(self) -> tuple[str | None, str | None]:
        """The preconditioners that its library's options choose: for all solves, and for `normal_cg` alone."""
        return None, None

    @abstractmethod
    def load(self, system: System, precondition: Apply | None, for_normal: Apply | None = None) -> None:
        """`for_normal` takes the place of `precondition` in `normal_cg`."""

    @abstractmethod
    def operator(self) -> Operator:
        """The loaded M in its quickest form. Unless that is the system itself, the caller counts its products."""

    @abstractmethod
    def minimize(self, method: Method, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
        """Solves min ‖Mx − rhs‖."""

    @abstractmethod
    def normal_cg(self, rhs: np.ndarray, reductions: np.ndarray, limit: int) -> Outcome:
        """Solves MᵀM z = rhs for a block, until each residual has fallen by its factor in `reductions`."""
