"""What `solve` returns, and what its callback sees."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from parvarpro.outer.state import DIAGNOSTICS, HISTORY, INNER_STATUSES

if TYPE_CHECKING:
    import xarray as xr

    from parvarpro.outer.uncertainty import Uncertainty
    from parvarpro.problem.local import LocalProblem


@dataclass(frozen=True)
class Iterate:
    """The iterate after `iteration` steps. Under MPI, `x` holds this rank's rows."""

    iteration: int
    y: np.ndarray
    x: np.ndarray
    objective: float
    criterion_value: float
    gradient_norm: float
    lam: float


@dataclass(repr=False, eq=False)
class Result:
    """The outcome of a solve. `status` is one of

    - "converged", or "completed" where `xtol = gtol = 0` and every step ran;
    - "max_iterations"; "stopped", by the callback;
    - "degenerate": the data do not determine y where the solve ended;
    - "failed": the model could not be evaluated, or no step helped; x and y are the last good iterate.
    """

    x: np.ndarray
    y: np.ndarray
    status: str
    message: str
    parameter_names: tuple[str, ...]
    objective: float = math.nan
    lam: float = math.nan
    #: ‖noise‖ / ‖data‖, as estimated from the data.
    noise_estimate: float = math.nan
    n_iterations: int = 0
    wall_seconds: float = 0.0
    schedule: str = ""
    backend: str = ""
    _rows: Any = field(default_factory=list)
    _problem: "LocalProblem | None" = None
    _uncertainty: "Uncertainty | None" = None

    @property
    def success(self) -> bool:
        return self.status in ("converged", "completed")

    @cached_property
    def degrees_of_freedom(self) -> float:
        """The number of data, less what x and y take of them."""
        return math.nan if self._uncertainty is None else self._uncertainty.linearization.degrees_of_freedom

    @cached_property
    def y_cov(self) -> np.ndarray:
        return (
            np.full((len(self.y),) * 2, math.nan)
            if self._uncertainty is None
            else self._uncertainty.linearization.y_cov
        )

    @property
    def y_std(self) -> np.ndarray:
        return np.sqrt(np.diag(self.y_cov))

    @cached_property
    def x_std(self) -> np.ndarray | None:
        """Shaped like x. None for more than 2,000 unknowns a right-hand side, or on several ranks."""
        if self._problem is None or self._uncertainty is None or (variances := self._uncertainty.x_variances()) is None:
            return None
        return self._problem.shaped(self._problem.visible(np.sqrt(variances)))

    @cached_property
    def x_cov(self) -> np.ndarray | None:
        """The covariance of `x.ravel()`. None for more than 2,000 unknowns in all, or on several ranks."""
        if self._problem is None or self._uncertainty is None or (whole := self._uncertainty.x_covariance()) is None:
            return None
        order = self._problem.shaped(self._problem.visible(np.arange(len(whole)))).reshape(-1)
        return whole[np.ix_(order, order)]

    @cached_property
    def history(self) -> "xr.Dataset":
        """The variables that a study stores by iteration."""
        import xarray as xr

        count = len(self.y)
        table = np.array(self._rows, dtype=float) if self._rows else np.empty((0, count + len(HISTORY)))
        variables: dict[str, Any] = {"y": (("iteration", "parameter"), table[:, :count], {"long_name": "parameters y"})}
        for (name, long_name), column in zip((HISTORY | DIAGNOSTICS).items(), table[:, count:].T, strict=False):
            values = np.array(INNER_STATUSES, dtype=object)[column.astype(int)] if name == "inner_status" else column
            variables[name] = ("iteration", values, {"long_name": long_name})
        return xr.Dataset(variables, {"iteration": np.arange(len(table)), "parameter": list(self.parameter_names)})

    def __getstate__(self) -> dict[str, Any]:
        """For pickle: the numbers, without the user's functions."""
        computed = {name: getattr(self, name) for name in ("degrees_of_freedom", "y_cov", "x_std", "x_cov")}
        return {**vars(self), **computed, "_problem": None, "_uncertainty": None}

    def __repr__(self) -> str:
        lines = [f"{self.status} after {self.n_iterations} steps: {self.message}"]
        lines += _estimates(self.parameter_names, self.y, self.y_std)
        if self.x.ndim == 1 and len(self.x) <= 8:
            lines += _estimates([f"x[{i}]" for i in range(len(self.x))], self.x, self.x_std)
        else:
            lines.append(f"  x: {' × '.join(map(str, self.x.shape))} values")
        lines.append(f"  objective {self.objective:.6g}, λ = {self.lam:.4g}, {self.wall_seconds:.3g} s")
        return "\n".join(lines)


def _estimates(names: Any, values: np.ndarray, deviations: np.ndarray | None) -> list[str]:
    spreads = np.full(len(values), math.nan) if deviations is None else deviations
    return [
        f"  {name} = {value:.8g}" + (f" ± {spread:.2g}" if spread > 0 else "")
        for name, value, spread in zip(names, values, spreads, strict=True)
    ]
