"""The keys of `[solver]`, which are also the keywords of `solve`, and the keys that describe a blur."""

from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.keys import Table, as_vector, choice, flag, integer, key, number, vector

PSF_NAMES = ("gaussian", "anisotropic-gaussian", "moffat", "defocus", "motion")
LAM_RULES = ("discrepancy", "gcv", "lcurve", "marginal")
REGULARIZERS = ("gradient", "identity", "laplacian", "power-law", "tv", "oracle-tv", "none")


def _as_bounds(value: Any) -> tuple[tuple[float, ...], ...]:
    value = (value.lb, value.ub) if hasattr(value, "lb") else value
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError("not a pair")
    sides = (absent if side is None else side for side, absent in zip(value, (-np.inf, np.inf), strict=True))
    return tuple(as_vector(side, finite=False) for side in sides)


class SolverSettings(Table):
    y0: tuple[float, ...] | None = vector()
    schedule: str = choice("auto", "auto", "exact", "fixed", "harmonic", "halving", "tight", "adaptive")
    eps0: float | str = number("auto", positive=True, words=("auto",))
    eps0_kappa: float = number(0.1, positive=True)
    max_iterations: int = integer(200, 0, 1_000_000)
    xtol: float = number(1e-9, below=1)
    gtol: float = number(1e-10, below=1)
    step: str = choice("safeguarded", "safeguarded", "full")
    bounds: tuple[tuple[float, ...], ...] | None = key(
        None, _as_bounds, "a pair [lower, upper], each a number or a list with one for each parameter (inf is allowed)"
    )
    criterion: str = choice("residual", "residual", "marginal", "gcv")
    jacobian: str = choice("full", "full", "kaufman", "ruano")
    jacobian_tolerance: float | str = number("auto", positive=True, below=1, words=("auto",))
    inner_solver: str = choice("lsqr", "lsqr", "cgls")
    inner_max_iterations: int = integer(10_000, 1, 2_000_000_000)
    warm_start: bool = flag(True)
    preconditioner: str = choice("auto", "auto", "none", "spectral", "multigrid", "banded", "jacobi")

    def box(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (per_parameter(side, count, "bounds") for side in self.bounds or ((-np.inf,), (np.inf,)))
        if np.any(lower > upper):
            raise InputError("bounds has a lower bound above its upper one. Give it as [lower, upper].")
        return lower, upper


class BlurSettings(Table):
    psf: str = choice("gaussian", *PSF_NAMES)
    psf_radius: int = integer(32, 1, 4096)
    normalization: str = choice("unit-sum", "unit-sum", "first-row")
    boundary: str = choice("reflect", "reflect", "zero", "periodic", "unknown")
    margin: int = integer(16, 1, 4096)
    operator: str = choice("auto", "auto", "sparse", "matrix-free")


class PenaltySettings(Table):
    regularizer: str = choice("gradient", *REGULARIZERS)
    lam: float | str | None = number(None, words=LAM_RULES)
    tv_smoothing: float | None = number(None, positive=True)
    slope: float = number(2.6, below=8)
    knee: float = number(0.0)
    softness: float = number(0.0, below=2)
    noise_level: float | None = number(None)

    @property
    def spectrum(self) -> tuple[float, float, float]:
        return self.slope, self.knee, self.softness


def per_parameter(values: Any, count: int, name: str) -> np.ndarray:
    array = np.array(values, dtype=float).reshape(-1)
    if len(array) not in (1, count):
        raise InputError(
            f"{name} has {len(array)} values, but there are {count} parameters. Give one, or one for each."
        )
    return np.full(count, array)
