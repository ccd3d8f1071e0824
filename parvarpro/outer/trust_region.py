"""The damping that brings a step to the edge of a trust region.

Within ‖Ds‖ ≤ Δ the best step solves (RᵀR + μD²)s = −Rᵀc, for the least μ ≥ 0 that keeps it inside. 1/‖Ds‖ is nearly
linear in μ, so Newton's method on it approaches the edge from outside: Moré (1978), "The Levenberg-Marquardt algorithm:
implementation and theory".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass
class Damped(Generic[T]):
    """A step under some damping, with its ‖Ds‖, and the derivative of μ in 1/‖Ds‖."""

    step: T
    length: float
    rate: float


def within_radius(
    damped: Callable[[float], Damped[T]], radius: float, overshoot: float, most: float = math.inf
) -> tuple[T, float]:
    """The first step within `overshoot` times the radius, or the last of `most` damped ones; and its μ."""
    damping, tries = 0.0, 0
    while (found := damped(damping)).length > overshoot * radius and tries < most:
        damping, tries = damping + found.rate * (1 / radius - 1 / found.length), tries + 1
    return found.step, damping
