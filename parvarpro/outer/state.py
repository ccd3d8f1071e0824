"""All that the outer loop carries from one step to the next. A checkpoint is a copy of it."""

import math
from dataclasses import dataclass, field

import numpy as np

from parvarpro.outer.local_model import LocalModel

INNER_STATUSES = ("converged", "stagnated", "max_iterations", "consistent", "breakdown")

#: The values recorded at every iteration, with their long names.
HISTORY = {
    "objective": "objective, half the squared norm of the residual g = Mx - d",
    "criterion_value": "value of the criterion that y minimizes, with the prior",
    "lam_used": "regularization parameter",
    "gradient_norm": "norm of the criterion's gradient in y",
    "rre": "relative reconstruction error of x",
    "tolerance": "tolerance of the inner solve",
    "ratio": "ratio of the stopping test, from a fresh residual",
    "operator_norm": "2-norm of M, from below and within 1%",
    "inner_iterations": "iterations of the inner solves for x",
    "jacobian_iterations": "iterations of the solves for the Jacobian",
    "operator_products": "products with M or its transpose",
    "inner_status": "how the inner solve ended",
    "seconds": "seconds spent on this iteration",
}
DIAGNOSTICS = {
    "condition": "condition number of M",
    "x_error": "distance of x from the exact inner solution",
    "x_error_bound": "the paper's bound on the error in x",
    "residual_error": "distance of the residual from the exact one",
    "residual_error_bound": "the paper's bound on the error in the residual",
    "jacobian_error": "2-norm of the error in the Jacobian that the inexact x causes",
    "jacobian_error_bound": "the paper's bound on the error in the Jacobian",
    "exact_gradient_norm": "norm of the exact gradient of the objective",
}


@dataclass
class Point:
    """An iterate, with what is known about it."""

    y: np.ndarray
    lam: float
    x: np.ndarray
    objective: float
    #: The criterion with the prior, and the least change in it that is not rounding.
    value: float
    resolution: float
    tolerance: float
    ratio: float
    operator_norm: float
    inner_status: str
    model: LocalModel = field(default_factory=lambda: LocalModel(np.empty((0, 0)), np.empty(0), np.empty(0, bool)))
    #: The solutions of the Jacobian's solves, as starts for the next ones.
    z: list[np.ndarray] = field(default_factory=list)
    is_expanded: bool = False

    @property
    def gradient_norm(self) -> float:
        return math.hypot(*self.model.gradient[: len(self.y)])


@dataclass
class State:
    point: Point
    schedule: str
    eps0: float
    kappa: float
    #: y and then the values of `HISTORY` (and `DIAGNOSTICS`), for each iterate so far.
    rows: list[list[float]] = field(default_factory=list)
    radius: float = math.inf
    scales: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: A ceiling on ε, lowered whenever the inner solves proved too coarse.
    ceiling: float = math.inf
    #: The tolerance at which a tighter solve last contradicted convergence.
    doubted_at: float = math.inf
    #: The x from which the weights of "tv" were made.
    weights_from: np.ndarray | None = None
    #: Whether λ and the weights were left as they were by the latest step.
    settled: bool = True
    noise_estimate: float = math.nan
    unfinished_solves: int = 0
    #: y and λ of the iterative solver's norm and preconditioner; empty for a direct one.
    anchor: np.ndarray = field(default_factory=lambda: np.empty(0))
    seconds: float = 0.0
