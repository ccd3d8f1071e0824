"""`solve_rows`: one fit for each row of an array, from Python."""

import inspect
import json
import math
import time
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from parvarpro.errors import ConvergenceWarning, InputError
from parvarpro.linalg.matrices import number_array
from parvarpro.migrations import FORMAT_VERSION
from parvarpro.notices import joined_codes
from parvarpro.outer.settings import SolverSettings
from parvarpro.parallel.group import Group, describe
from parvarpro.parallel.launch import one_thread
from parvarpro.problem.problem import ForwardModel, Problem, real_array
from parvarpro.problem.settings import PenaltySettings
from parvarpro.rows import together
from parvarpro.rows.maps import has_signal, map_axes
from parvarpro.solving import solve
from parvarpro.variables import ARRAYS, HISTORY, LONG_NAMES, MAP_LONG_NAMES, NUMBERS, TEXTS

if TYPE_CHECKING:
    import xarray as xr

_PROBLEM_KEYS = {*inspect.signature(Problem).parameters, *PenaltySettings.model_fields} - {"model", "b", "settings"}
_LONG_NAMES = LONG_NAMES | TEXTS | NUMBERS | HISTORY | ARRAYS | MAP_LONG_NAMES
_TEXTS = {"status": "empty", "warnings": "", "schedule_used": "", "message": ""}
_NUMBERS = ("objective", "criterion_value", "lam_used", "rre", "noise_estimate", "n_iterations", "wall_seconds")
#: The values of some rows, by their numbers and the variable's name.
Part = tuple[np.ndarray, dict[str, Any]]


def solve_rows(
    model: ForwardModel,
    rows: ArrayLike,
    y0: ArrayLike,
    L: Any = None,
    lam: float | str | None = None,
    *,
    weights: ArrayLike | None = None,
    comm: Any = None,
    backend: str = "auto",
    **keywords: Any,
) -> "xr.Dataset":
    """Fits one model to each row of an array, far more quickly than a loop over `solve`.

    Parameters
    ----------
    model : MatrixModel
        It is quickest with `vectorized=True`.
    rows : array_like or xarray.DataArray
        The signals, along the last axis. NaN marks a missing value.
    y0 : array_like
        The start: one for all rows, or one for each along the last axis.
    L, lam
        As for `Problem`.
    weights : array_like, optional
        As for `Problem`: one vector for all rows, or any array that broadcasts to their shape.
    comm : communicator of mpi4py or PETSc, optional
        Its ranks share out the rows, and all get the maps.
    backend : {"auto", "petsc", "numpy"}
        As for `solve`.
    **keywords
        The other keywords of `Problem`, such as `likelihood`, and the settings of `solve`, such as `bounds`.

    Returns
    -------
    xarray.Dataset
        The maps of a study over rows: `status`, `y_final`, `y_std`, `x_final`, `x_std` and more, with the other axes
        of `rows`. The numbers are NaN unless the status is "converged" or "completed".

    Raises
    ------
    InputError
        For bad input, and if no row could be fitted because of an error.

    Warns
    -----
    ConvergenceWarning
        If rows have not converged, or have warnings.

    Examples
    --------
    >>> t = np.linspace(0, 5, 100)
    >>> model = MatrixModel(lambda y: np.exp(-t[:, None] * y[:, None, :]), vectorized=True)
    >>> solve_rows(model, np.exp(-np.outer([1, 2], t)), 1.5).y_final.values.round(6)
    array([[1.],
           [2.]])
    """
    data, group = number_array(rows, "rows"), Group(comm)
    if data.ndim < 2 or not data.size:
        raise InputError(f"rows has shape {data.shape}. Give a table or a stack, with each signal along its last axis.")
    starts = np.atleast_1d(real_array(y0, "y0"))
    starts = _by_row(starts, (*data.shape[:-1], starts.shape[-1]), "y0")
    own: dict[str, Any] = {"L": L, "lam": lam} | {key: keywords.pop(key) for key in _PROBLEM_KEYS & keywords.keys()}
    settings = SolverSettings.checked({"y0": starts[0], **keywords}, "solve_rows")
    flat, is_known = data.reshape(len(starts), -1), np.isfinite(data).reshape(len(starts), -1)
    given = None if weights is None else _by_row(real_array(weights, "weights"), data.shape, "weights")
    given = given if is_known.all() else np.where(is_known, 1.0 if given is None else given, 0.0)
    example = Problem(model, np.ones_like(flat[0]), weights=None if given is None else np.ones(flat.shape[1]), **own)
    names = model._names(starts.shape[1])
    chosen = np.array_split(np.flatnonzero(has_signal(flat)), group.size)[group.rank]
    parts: list[Part] = []
    with one_thread(), group.agreeing():
        if len(chosen):
            parts, chosen = _together(example, flat, given, starts, settings, chosen)
        for row in chosen.tolist():
            keys = own | {"weights": None if given is None else given[row]}
            parts.append(
                (np.array([row]), _alone(model, flat[row], starts[row], keys, keywords | {"backend": backend}))
            )
    parts = [part for each in group.allgather(parts) for part in each]
    if parts and all(values["warnings"] == "exception" for _, values in parts):
        raise InputError(f"No row could be fitted. The first failed with {parts[0][1]['message']}")
    maps = _maps(parts, rows, data.shape[:-1], names)
    if (doubtful := int((maps["warnings"] != "").sum())) and group.rank == 0:
        message = f"{doubtful:,} of {len(flat):,} rows have warnings; see `status`, `warnings` and `messages`."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return maps


def _by_row(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        return np.broadcast_to(values, shape).reshape(math.prod(shape[:-1]), shape[-1])
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}. Give one vector for all rows, or an array of shape {shape}."
        ) from None


def _together(
    example: Problem,
    data: np.ndarray,
    weights: np.ndarray | None,
    starts: np.ndarray,
    settings: SolverSettings,
    rows: np.ndarray,
) -> tuple[list[Part], np.ndarray]:
    """The results of those rows that can be stepped together, and the numbers of the others."""
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        if (plain := together.plain_row(example, starts[rows[0]], settings)) is None:
            return [], rows
    own = slice(None) if len(rows) == len(data) else rows
    weights = None if weights is None else weights[own]
    fits = together.stepped([plain], data[own], weights, starts[own], settings)
    numbers = {
        "y_final": fits.y,
        "x_final": fits.x,
        "y_std": fits.y_std,
        "x_std": fits.x_std,
        "n_iterations": fits.steps,
    }
    numbers |= dict.fromkeys(("objective", "criterion_value"), fits.objective)
    values: dict[str, Any] = {name: each[fits.is_sure] for name, each in numbers.items()}
    values |= {"status": "converged", "message": together.MESSAGE, "warnings": "", "schedule_used": "exact"}
    values |= {"lam_used": 0.0, "wall_seconds": (time.perf_counter() - started) / len(rows)}
    return [(rows[fits.is_sure], values)] * bool(fits.is_sure.any()), rows[~fits.is_sure]


def _alone(model: ForwardModel, b: np.ndarray, y0: np.ndarray, keys: dict, settings: dict) -> dict[str, Any]:
    """The values of one row, from the ordinary solver."""
    try:
        with warnings.catch_warnings(action="ignore"):
            result = solve(Problem(model, b, **keys), y0, **settings)
            values = {"status": result.status, "message": result.message, "warnings": joined_codes(result.warnings)}
            values |= {"schedule_used": result.schedule}
            found: dict[str, Any] = {"n_iterations": result.n_iterations, "wall_seconds": result.wall_seconds}
            if result.status in ("converged", "completed"):
                last = dict(zip(HISTORY, result._rows[-1][len(y0) :], strict=False))
                found |= {name: last[name] for name in _NUMBERS if name in last}
                found |= {"noise_estimate": result.noise_estimate, "y_final": result.y[None], "y_std": result.y_std}
                found |= {"x_final": result.x.reshape(1, -1), "x_std": np.asarray(result.x_std, float).reshape(1, -1)}
            return values | found
    except Exception as error:
        return {"status": "failed", "message": describe(error), "warnings": "exception"}


def _maps(parts: list[Part], rows: Any, shape: tuple[int, ...], names: list[str]) -> "xr.Dataset":
    import xarray as xr

    count, x = math.prod(shape), next((each["x_final"] for _, each in parts if "x_final" in each), np.empty((1, 0)))
    flat = {name: np.full(count, text, dtype=object) for name, text in _TEXTS.items()}
    flat |= {name: np.full(count, np.nan) for name in _NUMBERS}
    flat |= {name: np.full((count, len(names)), np.nan) for name in ("y_final", "y_std")}
    flat |= {"x_final": np.full((count, x.shape[1]), np.nan, x.dtype), "x_std": np.full((count, x.shape[1]), np.nan)}
    messages = {"": 0}
    flat["message"] = np.zeros(count, np.int32)
    for numbers, values in parts:
        for name, value in (values | {"message": messages.setdefault(values["message"], len(messages))}).items():
            flat[name][numbers] = value
    flat["message_number"] = flat.pop("message")
    axes = map_axes(getattr(rows, "dims", ())[:-1], range(len(shape)), ())
    inner = {"y": ("parameter",), "x": ("index",)}
    variables = {
        name: ((*axes, *inner.get(name.partition("_")[0], ())), values.reshape(*shape, *values.shape[1:]))
        for name, values in flat.items()
    }
    variables["messages"] = ("message_list",), np.array(list(messages), dtype=object)
    coords: dict[str, Any] = {axis: np.arange(length) for axis, length in zip(axes, shape, strict=True)}
    for axis, given in zip(axes, getattr(rows, "dims", ()), strict=False):
        coords[axis] = axis, rows[given].values, rows[given].attrs
    attributes = {"format_version": FORMAT_VERSION, "map_dimensions": json.dumps(axes)}
    maps = xr.Dataset(variables, coords | {"parameter": names}, attributes)
    for name in variables:
        maps[name].attrs["long_name"] = _LONG_NAMES.get(name, name)
    return maps
