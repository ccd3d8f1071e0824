"""How an application makes its operator fast: it offers knowledge, and the solvers ask for it.

Every answer may be None, and the solver then falls back on a general method. M is [A; λL] throughout.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from parvarpro.linalg.base import Offers, Operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.symbol import Symbol

#: A linear map on this rank's part of a vector. It leaves its argument as it is.
Apply = Callable[[np.ndarray], np.ndarray]


class NearInverse(ABC):
    """An `Apply` P that is quickest on blocks, and so near (MᵀM)⁻¹ that gᵀPg tells ‖Me‖² from the gradient g = MᵀMe."""

    @abstractmethod
    def of_block(self, block: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def at(self, lam: float) -> "NearInverse":
        """Its like for that λ, which leaves this one as it is."""

    @abstractmethod
    def is_outworn(self, system: System, right_sides: int) -> bool:
        """Whether a new one would repay its products in the solves for so many right-hand sides of this system."""

    @abstractmethod
    def patience(self, right_sides: int) -> int:
        """The iterations in which a block of that size, for another system, has wasted the products of a new one."""

    def __call__(self, v: np.ndarray) -> np.ndarray:
        return self.of_block(v[None])[0]


def on_block(apply: Apply, block: np.ndarray) -> np.ndarray:
    """The map's image of each vector of a block."""
    if isinstance(apply, NearInverse):
        return apply.of_block(block)
    return apply(block[0])[None] if len(block) == 1 else np.array([*map(apply, block)]).reshape(block.shape)


class Preconditioner(ABC):
    """Makes approximations of (MᵀM)⁻¹ for the systems of one solve, and may keep what they have in common."""

    #: What it needs of a system, for the message with which one is refused.
    needs: str
    #: Whether it may decline a system on which it would not pay, since the user has not named it.
    is_optional = False
    #: The λ at which `still_serves` last added to what was built, if it has.
    grown_at = math.nan

    @abstractmethod
    def build(self, system: System, norm: float) -> Apply | None:
        """A symmetric positive definite map, or None if the system lacks what it needs. `norm` is ‖M‖₂."""

    def still_serves(self, system: System) -> bool:
        """Whether the map that was built last is worth keeping for this system, at another y or λ.

        It may adapt the map to that λ. Both may depend on the two systems alone, or a resumed case would differ.
        """
        return False


class Resolvent(NamedTuple):
    """(MᵀM + μI)⁻¹ for any μ > 0, exactly and at the cost of a few products."""

    #: Takes μ and a factor, and returns the map times that factor.
    times: Callable[[float, float], Apply]
    #: The extreme eigenvalues of MᵀM.
    least: float
    largest: float


class FactorSize(NamedTuple):
    """Entries in a column of MᵀM, and of its Cholesky factor."""

    gram: float
    factor: float


class Structure(Offers):
    """What is known of an operator A beyond its entries. Methods that take a system get one whose top block is A."""

    def norm_bound(self, system: System) -> float | None:
        """A bound on ‖M‖₂ that is closer than the one from the norms of A and L."""
        return None

    def dominant_vector(self) -> np.ndarray | None:
        """A guess at the first right singular vector of A."""
        return None

    def factor_size(self) -> FactorSize | None:
        return None

    def preconditioners(self, system: System) -> Mapping[str, type[Preconditioner]]:
        """Its own forms of the words of `preconditioner`, which take the place of the general ones."""
        return {}

    def default_preconditioner(self, system: System) -> str | None:
        """The word that "auto" stands for."""
        return None

    def eigenvalues(self) -> Symbol | None:
        """Its symbol, if a transform diagonalizes it exactly, and with it every L that is shift invariant."""
        return None

    def resolvent(self, system: System) -> Resolvent | None:
        return None


_UNKNOWN = Structure()


def structure_of(operator: Operator) -> Structure:
    """What the operator offers. If that is nothing, every answer is None."""
    return known if isinstance(known := operator.offers(), Structure) else _UNKNOWN
