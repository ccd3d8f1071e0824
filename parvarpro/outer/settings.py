"""The keys of `[solver]`, which are also the keywords of `solve`."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.keys import Table, as_vector, choice, flag, integer, key, number, part, vector
from parvarpro.problem.parameters import format_names, per_parameter

Box = tuple[np.ndarray, np.ndarray]


def as_bounds(value: Any) -> tuple[tuple[float, ...], ...]:
    value = (value.lb, value.ub) if hasattr(value, "lb") else value
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError("not a pair")
    sides = (absent if side is None else side for side, absent in zip(value, (-np.inf, np.inf), strict=True))
    return tuple(as_vector(side, finite=False) for side in sides)


class SolverSettings(Table):
    """Each key that chooses a part takes its words from that part's table."""

    y0: tuple[float, ...] | None = vector()
    method: str = part(
        "varpro",
        "parvarpro.outer.methods:OUTER_METHODS",
        meaning="Variable projection, or a rival to compare it with: steps in x and y together, or in turn.",
    )
    schedule: Any = part(
        "auto",
        "parvarpro.outer.schedules:SCHEDULES",
        function="f(k, eps0) that returns ε_k",
        meaning='The tolerances ε_k of the inner solves. "auto" is exact where the problem is small or a transform '
        "diagonalizes it, and else adapts them.",
    )
    eps0: float | str = number(
        "auto", positive=True, words=("auto",), meaning='The first tolerance. "auto" is eps0_kappa / κ₂(M(y0)).'
    )
    eps0_kappa: float = number(0.1, positive=True, meaning='The product ε₀κ under eps0 = "auto".')
    eps_factor: float = number(
        0.5, positive=True, below=1, meaning='The ratio of successive tolerances under "halving".'
    )
    max_iterations: int = integer(200, 0, 1_000_000, meaning="The most steps in y. With 0, x is solved for at y0.")
    xtol: float = number(1e-9, below=1, meaning="Stop when the next step is this small, relative to each parameter.")
    gtol: float = number(
        1e-10,
        below=1,
        meaning="Stop when the cosine between the residual and the Jacobian's range is this small. "
        "With xtol = gtol = 0, every step runs.",
    )
    step: str = part(
        "safeguarded",
        "parvarpro.outer.steps:STEP_RULES",
        meaning="A trust region around the Gauss-Newton step, or the paper's full step.",
    )
    bounds: tuple[tuple[float, ...], ...] | None = key(
        None,
        as_bounds,
        "a pair [lower, upper], each a number or a list with one for each parameter (inf is allowed)",
        meaning="Those of y. Equal ends fix a parameter.",
    )
    outer_solver: str = choice(
        "auto",
        "auto",
        "columns",
        "joint",
        meaning="How the step in y is found: by a solve for each column of the Jacobian, or by one solve in all.",
    )
    acceleration: str = choice(
        "auto", "auto", "anderson", "none", meaning="Whether safeguarded steps are extrapolated from the latest ones."
    )
    recovery: bool = flag(
        True, meaning="Whether a better y is searched for where terms merge, one runs away, or the fit is poor."
    )
    criterion: str = part(
        "auto",
        "parvarpro.outer.criteria:CRITERIA",
        meaning='What y minimizes. "auto" is "marginal" under a rule for λ, else "residual" unless that collapses.',
    )
    jacobian: str = choice(
        "full", "full", "kaufman", "ruano", meaning="Golub and Pereyra's Jacobian, or an approximation of it."
    )
    jacobian_tolerance: float | str = number(
        "auto", positive=True, below=1, words=("auto",), meaning="The relative residual of the Jacobian's solves."
    )
    inner_solver: str = part("lsqr", "parvarpro.inner.methods:METHODS", meaning="The Krylov method that solves for x.")
    inner_max_iterations: int = integer(10_000, 1, 2_000_000_000, meaning="The most iterations of each inner solve.")
    warm_start: bool = flag(True, meaning="Whether each inner solve starts from the one before.")
    preconditioner: Any = part(
        "auto",
        "parvarpro.inner.preconditioners:PRECONDITIONERS",
        function="f(y, lam) that returns an operator, a PC or a KSP",
        meaning="An approximation of (MᵀM)⁻¹.",
    )

    def given(self, *names: str) -> list[str]:
        """Those of the keys whose values differ from their defaults. To write out a default changes nothing."""
        chosen, fields = self.model_fields_set, type(self).model_fields
        return [name for name in names if name in chosen and getattr(self, name) != fields[name].default]

    def with_keys(self, kept: Collection[str], **changes: Any) -> "SolverSettings":
        """Those of the given keys that are `kept`, and these values, which are taken to be valid."""
        keys: dict[str, Any] = {key: getattr(self, key) for key in self.model_fields_set if key in kept}
        return SolverSettings.model_construct(**keys | changes)

    def box(self, count: int) -> Box:
        if not self.bounds:
            return np.array([-np.inf] * count), np.array([np.inf] * count)
        lower, upper = (per_parameter(side, count, "bounds") for side in self.bounds)
        if np.count_nonzero(lower > upper):
            raise InputError("bounds has a lower bound above its upper one. Give it as [lower, upper].")
        return lower, upper

    def check_start(self, names: Sequence[str], lower: Any = -np.inf, upper: Any = np.inf) -> Box:
        """The user's bounds, once y0 is known to fit them and a model with these parameters and this domain."""
        y0 = self.y0 or ()
        if len(y0) != len(names):
            if not names:
                raise InputError(f"y0 has {len(y0)} values, but this model has no parameters. Give y0 = [].")
            raise InputError(
                f"y0 has {len(y0)} values, but the parameters are {format_names(names)}. Give one for each."
            )
        box = self.box(len(y0))
        ends = np.maximum(box[0], lower).tolist(), np.minimum(box[1], upper).tolist()
        for name, value, low, high in zip(names, y0, *ends, strict=True):
            if not low <= value <= high:
                raise InputError(f"y0 has {name} = {value:g}, outside its bounds. Start between {low:g} and {high:g}.")
        return box
