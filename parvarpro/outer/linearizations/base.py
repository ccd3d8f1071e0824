"""What an outer solver is: the way from a fit to Gauss-Newton's model of the reduced functional."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from parvarpro.outer.evaluator import Evaluator, Fit
from parvarpro.outer.local_model import LocalModel

# A column is noise if doubling its parameter would change the data by less than this share, well below rounding.
_INVISIBLE = 1e-17


class Expansion(NamedTuple):
    """A local model, and the solutions from which the next one's solves can start."""

    model: LocalModel
    z: tuple[np.ndarray, ...] = ()


class Linearization(ABC):
    """Holds nothing of the iteration."""

    #: The relative residual that suffices for its solves where only the answer matters, if it knows one.
    sufficient_tolerance: float | None = None

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self._data_norm = evaluator.data_norm

    @abstractmethod
    def expand(self, fit: Fit, free: np.ndarray, starts: tuple[np.ndarray, ...], tolerance: float) -> Expansion:
        """The model in the `free` parameters. `fit` must be the latest."""

    def is_thorough(self, is_tightened: bool) -> bool:
        """Whether its models are as good as the inner solves allow, before or after those have been tightened."""
        return True

    def thorough(self, free: np.ndarray) -> "Linearization":
        """The one that confirms convergence, and that takes over once the solves have proved too coarse."""
        return self

    def is_invisible(self, norms: Any, y: Any) -> Any:
        """Which columns of these lengths are too short to show in the data. It takes numbers as well as arrays."""
        least = _INVISIBLE * self._data_norm
        return (norms <= least) & (norms * abs(y) <= least) & (y != 0)
