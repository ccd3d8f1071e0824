"""The schedules of Español and Jeronimo (2024), section 4, each with its name there, and an adaptive one."""

import math

from parvarpro.outer.schedules.base import ITERATIVE_KEYS, Progress, Schedule

# The paper's smallest tolerance, at which its iterates are those of exact GenVarPro.
_TIGHT = 1e-11
# A smaller cosine is rounding.
_LEAST_COSINE = 1e-12
# With ε₀κ = 0.1, this keeps the error in x to 3% of the step, so that steps are worth extrapolating.
_FIRST_ORDER_SHARE = 0.3


class Exact(Schedule):
    """GP: M is factored, or a transform diagonalizes it."""

    name, keys = "exact", ()

    def tolerance(self, progress: Progress) -> float:
        return math.nan


class Fixed(Schedule):
    """LSQR-b: ε_k = ε₀."""

    name = "fixed"

    def tolerance(self, progress: Progress) -> float:
        return progress.eps0


class Harmonic(Schedule):
    """LSQR-lb: ε_k = ε₀ / (k + 1)."""

    name = "harmonic"

    def tolerance(self, progress: Progress) -> float:
        return progress.eps0 / (progress.k + 1)


class Halving(Schedule):
    """LSQR-ab: ε_k = ε₀ qᵏ. The paper's theorem has q = ½."""

    name, keys = "halving", (*Schedule.keys, "eps_factor")

    def tolerance(self, progress: Progress) -> float:
        return progress.eps0 * progress.eps_factor**progress.k


class Tight(Schedule):
    """LSQR-s: ε_k = 1e-11."""

    name, keys = "tight", ITERATIVE_KEYS

    def tolerance(self, progress: Progress) -> float:
        return _TIGHT


class Adaptive(Schedule):
    """ε_k = min(ε_{k−1} / 2, ε₀ √cos θ). The gradient's error goes as ε², and so stays a fixed share of it.

    Where the step's error goes as ε itself, 0.3 ε₀ cos θ takes the place of the root. Slow methods forgo the halving.
    """

    name, is_adaptive = "adaptive", True

    def tolerance(self, progress: Progress) -> float:
        if progress.k == 0:
            return progress.eps0
        cosine = max(progress.cosine(), _LEAST_COSINE)
        share = _FIRST_ORDER_SHARE * cosine if progress.is_first_order else math.sqrt(cosine)
        return min(progress.previous / (1 if progress.is_slow else 2), progress.eps0 * share)
