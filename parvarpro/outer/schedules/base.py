"""What a schedule is: the rule for the tolerance ε_k of the inner solve at step k = 0, 1, …"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

#: No ratio gets below this in double precision.
FLOOR = 1e-15
#: The factor by which ε falls when a solve has proved too coarse.
TIGHTENING = 30
#: The keys that set up any iterative solve.
ITERATIVE_KEYS = ("inner_solver", "preconditioner", "warm_start", "inner_max_iterations", "jacobian_tolerance")


class Progress(NamedTuple):
    """What a schedule may know when it is asked for ε_k."""

    k: int
    eps0: float
    eps_factor: float
    #: ε_{k−1} as it was used; inf at k = 0.
    previous: float
    #: Gives the cosine of the angle between the residual and the Jacobian's range at the iterate before.
    cosine: Callable[[], float]
    #: Whether an error in x shows in the step in first order, rather than in second.
    is_first_order: bool = False
    #: Whether the method takes so many steps that halving ε at each would far outrun it.
    is_slow: bool = False


class Schedule(ABC):
    """Holds nothing that changes."""

    name: str
    #: The keys of the solver that it has a use for.
    keys: tuple[str, ...] = (*ITERATIVE_KEYS, "eps0", "eps0_kappa")
    #: Whether only the answer matters, so that the loop may keep a tighter solve than the schedule asked for. The
    #: others are objects of study, and keep their own.
    is_adaptive = False

    @abstractmethod
    def tolerance(self, progress: Progress) -> float: ...
