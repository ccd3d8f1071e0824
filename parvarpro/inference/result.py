"""What `solve` returns, and what its callback sees."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.migrations import upgraded_result
from parvarpro.notices import Notice
from parvarpro.plan.record import Plan
from parvarpro.variables import DIAGNOSTICS, HISTORY, INNER_STATUSES

if TYPE_CHECKING:
    import xarray as xr

    from parvarpro.inference.deferred import OnAllRanks
    from parvarpro.inference.uncertainty import Uncertainty
    from parvarpro.linalg.layout import Layout

# A longer x is printed by its size alone, and of a y of over so many lines only this many entries.
_MOST_PRINTED, _MOST_LINES = 8, 24


@dataclass(frozen=True)
class Iterate:
    """What the callback of `solve` sees, and a study's `record`.

    Attributes
    ----------
    iteration : int
        The steps taken so far.
    y, x : numpy.ndarray
        The iterate. Under MPI, `x` holds this rank's rows.
    objective, criterion_value, gradient_norm, lam : float
        As in the result's history.
    operator_products : int
        The sum of the history's `operator_products` so far.
    problem : Problem or None
        The problem that is being solved; None for a built-in one of a study, or of `deblur`.
    """

    iteration: int
    y: np.ndarray
    x: np.ndarray
    objective: float
    criterion_value: float
    gradient_norm: float
    lam: float
    operator_products: int
    problem: Any


@dataclass(repr=False, eq=False)
class Result:
    """The outcome of a solve. It prints as a summary, and can be pickled.

    Attributes
    ----------
    x, y : numpy.ndarray
        The solution. After a failure, the last good iterate. For a `JointProblem`, `x` is a list with each dataset's,
        as are `x_std`, `fitted` and `residuals`.
    status : str
        "converged"; "completed", where `xtol = gtol = 0` and every step ran; "max_iterations"; "stopped", by the
        callback; "degenerate", where the data do not determine y; or "failed", where the model could not be evaluated
        or no step helped.
    message : str
        Why it ended so, followed by its warnings.
    warnings : list
        Whatever is doubtful or was not used, each with a `code`, a `message` and a `remedy`.
    parameter_names : tuple of str
        The labels of y.
    objective, lam : float
        ½‖Ax − b‖² + ½λ²‖Lx‖² and λ, at the end.
    noise_estimate : float
        ‖noise‖ / ‖clean data‖, where a rule for λ or a criterion other than "residual" is used.
    n_iterations : int
        The steps taken.
    wall_seconds : float
        The time of the solve, with its checks.
    operator_products : int
        Every product with A, Aᵀ or a derivative that the solve has made, those of its checks included.
    schedule, backend : str
        Those that ran, with "auto" resolved.
    plan : Plan or None
        The parts that ran, each with its reason. It prints as a few lines. From `deblur`, those of the restoration.
    huber_threshold : float
        The one that likelihood = "huber" ended with, in units of the weighted residual; otherwise NaN.
    fitted, residuals : numpy.ndarray
        A(y)x + c(y) and b − fitted, in the shape of b and without the weights. Data of weight 0 have them too. They are
        NaN if the model could not be evaluated, and None in a pickle from a release without them.
    bad_pixels : numpy.ndarray or None
        From `deblur`: true for the data that were left out.
    y_interval : numpy.ndarray or None
        From `deblur`: a row for each entry of y: the ends of a 90% interval with the doubt about the scene.
    psf : str or None
        From `deblur`: the name of the PSF if it is built in, with "auto" resolved.

    Notes
    -----
    On several ranks, each has the whole of `fitted` and `residuals`, or its own rows for a `DistributedModel`. For a
    `TomographyModel` with `binning`, each bin holds the fit of its group, and bins left over at the end hold NaN.

    The deviations take the noise variance to be ‖W(b − Ax)‖² / `degrees_of_freedom`, unless the weights are absolute.
    An entry of x that a rank-deficient A leaves open has an infinite `x_std`. Printing the result of a large linear
    operator works out no deviation that would cost products.
    """

    x: np.ndarray
    y: np.ndarray
    status: str
    message: str
    parameter_names: tuple[str, ...]
    objective: float = math.nan
    lam: float = math.nan
    noise_estimate: float = math.nan
    n_iterations: int = 0
    wall_seconds: float = 0.0
    schedule: str = ""
    backend: str = ""
    _rows: Any = field(default_factory=list)
    _layout: "Layout | None" = None
    _uncertainty: "Uncertainty | OnAllRanks | None" = None
    warnings: list[Notice] = field(default_factory=list)
    #: Whether printing, and whether pickling, may work out the standard deviations, at a solve for each parameter.
    _prints_deviations: bool = True
    _pickles_deviations: bool = True
    huber_threshold: float = math.nan
    fitted: Any = None
    residuals: Any = None
    bad_pixels: Any = None
    y_interval: Any = None
    psf: str | None = None
    plan: Plan | None = None
    operator_products: int = 0
    #: The residuals on the scale of their noise, for plots.
    _weighted_residuals: Any = None
    #: The keywords that `solve` was given, with which a profile solves again.
    _settings: dict[str, Any] | None = None

    @property
    def success(self) -> bool:
        """Whether the status is "converged" or "completed"."""
        return self.status in ("converged", "completed")

    @cached_property
    def degrees_of_freedom(self) -> float:
        """The number of data, less what x and y take of them."""
        return math.nan if self._uncertainty is None else self._uncertainty.degrees_of_freedom

    @cached_property
    def y_cov(self) -> np.ndarray:
        """The covariance of y, from the problem linearized at its solution. NaN after a solve that went wrong."""
        if self._uncertainty is None:
            return np.full((len(self.y),) * 2, math.nan)
        return self._uncertainty.y_cov

    @property
    def y_std(self) -> np.ndarray:
        """The standard deviations of y."""
        return np.sqrt(np.diag(self.y_cov))

    @cached_property
    def x_std(self) -> np.ndarray | None:
        """The standard deviations of x. For a large problem they are estimated from 48 samples, to about 7%.

        On several ranks, all must read it. None after a solve that went wrong.
        """
        if self._layout is None or self._uncertainty is None:
            return None
        return self._as_x(np.sqrt(self._uncertainty.x_variances()))

    def _as_x(self, flat: np.ndarray) -> Any:
        assert self._layout is not None
        return self._layout.gathered(self._layout.shaped(self._layout.visible(flat)))

    def samples(self, count: int, seed: int = 0) -> Any:
        """Draws of x from the posterior of the linearized problem, with the uncertainty of y. Each takes a solve.

        On several ranks, all must make this call.

        Parameters
        ----------
        count : int
            How many.
        seed : int, default 0
            The same seed gives the same draws, on any number of ranks.

        Returns
        -------
        numpy.ndarray
            Shaped like x, with a first axis for the draws. For a `JointProblem`, a list with each dataset's.
        """
        for name, value, least in (("count", count, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} = {value!r} is not valid. It must be a whole number from {least} on.")
        if self._uncertainty is None:
            cause = f'ended as "{self.status}"' if self._layout else "has been pickled, or does not come from solve"
            raise InputError(f"There are no samples of a result that {cause}.")
        draws = [self._as_x(each) for each in self._uncertainty.samples(int(count), int(seed))]
        return [*map(np.array, zip(*draws, strict=True))] if isinstance(self.x, list) else np.array(draws)

    @property
    def _has_cheap_x_std(self) -> bool:
        return "x_std" in vars(self) or (self._uncertainty is not None and self._uncertainty.is_exact)

    @cached_property
    def x_cov(self) -> np.ndarray | None:
        """The covariance of `x.ravel()`. None for more than 2,000 unknowns in all, or on several ranks."""
        if self._layout is None or self._uncertainty is None or (whole := self._uncertainty.x_covariance()) is None:
            return None
        order = self._layout.raveled(self._layout.visible(np.arange(len(whole)))).astype(int)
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
        wanted = (
            ["y_cov", "degrees_of_freedom"] + ["x_std", "x_cov"] * self._has_cheap_x_std
            if self._pickles_deviations
            else []
        )
        computed = {name: getattr(self, name) for name in wanted}
        settings = self._settings and {key: value for key, value in self._settings.items() if not callable(value)}
        return {**vars(self), **computed, "_layout": None, "_uncertainty": None, "_settings": settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_result(state))

    def __repr__(self) -> str:
        lines = [f"{self.status} after {self.n_iterations} steps: {self.message}"]
        has_deviations = self._prints_deviations or "y_cov" in vars(self)
        lines += _estimates(self.parameter_names, self.y, self.y_std if has_deviations else None)
        if self.y_interval is not None and self.success:
            rows = zip(self.parameter_names, self.y_interval, strict=True)
            lines += [f"  90% interval for {name}: {low:.3g} to {high:.3g}" for name, (low, high) in rows if low < high]
        is_list = isinstance(self.x, list)
        for number, x in enumerate(self.x if is_list else [self.x]):
            name = f"x[{number}]" if is_list else "x"
            if x.ndim == 1 and len(x) <= _MOST_PRINTED:
                spreads = self.x_std if has_deviations and self._has_cheap_x_std else None
                spreads = spreads[number] if is_list and spreads is not None else spreads
                lines += _estimates([f"{name}[{i}]" for i in range(len(x))], x, spreads)
            else:
                lines.append(f"  {name}: {' × '.join(map(str, x.shape))} values")
        lines.append(f"  objective {self.objective:.6g}, λ = {self.lam:.4g}, {self.wall_seconds:.3g} s")
        return "\n".join(lines)


def _estimates(names: Any, values: np.ndarray, deviations: np.ndarray | None) -> list[str]:
    spreads = np.full(len(values), math.nan) if deviations is None else deviations
    lines = [
        f"  {name} = {value:.8g}" + (f" ± {spread:.2g}" if abs(spread) > 0 else "")
        for name, value, spread in zip(names, values, spreads, strict=True)
    ]
    if len(lines) <= _MOST_LINES:
        return lines
    rest = values[_MOST_PRINTED:]
    return [*lines[:_MOST_PRINTED], f"  … {len(rest):,} more, from {rest.min():.3g} to {rest.max():.3g}"]
