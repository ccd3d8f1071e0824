"""Moves the variables of several studies to their places in the joint sweep."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import POSITIONS
from parvarpro.analysis.combining.sweep import JointSweep
from parvarpro.analysis.combining.values import Study
from parvarpro.errors import InputError
from parvarpro.variables import LONG_NAMES, TEXTS

#: What a place without a case holds, by the kind of the values.
_EMPTY = {"f": np.nan, "O": "", "b": False}


def joined_results(studies: Sequence[Study], sweep: JointSweep, parameters: list[str]) -> xr.Dataset:
    """Every variable of any study, padded as in the dataset of one study."""
    variables = list(map(_variables, studies))
    axes = {
        "parameter": xr.Variable(
            "parameter", np.array(parameters, dtype=object), {"long_name": LONG_NAMES["parameter"]}
        )
    }
    axes |= _joint_axes(studies, variables)
    taken, joined = _taken(studies, sweep), {}
    for name in dict.fromkeys(name for own in variables for name in own):
        parts = [(number, own[name]) for number, own in enumerate(variables) if name in own]
        inner = _inner_dims(name, [(studies[number], array) for number, array in parts])
        dtype = np.result_type(*(object if array.dtype.kind in "US" else array.dtype for _, array in parts))
        dtype = np.dtype(float) if dtype.kind in "iu" and name != "n_iterations" else dtype
        empty = "pending" if name == "status" else _EMPTY.get(dtype.kind, 0)
        values = np.full((sweep.count, *(axes[dim].size for dim in inner)), empty, dtype)
        for number, array in parts:
            cases, chosen = studies[number].cases, taken[number]
            within = [
                [parameters.index(each) for each in cases.parameters] if dim == "parameter" else range(array.sizes[dim])
                for dim in inner
            ]
            values[np.ix_(sweep.places[number][chosen], *within)] = cases.flat(array, *inner)[chosen]
        shape = (*sweep.sizes.values(), *values.shape[1:])
        joined[name] = xr.Variable((*sweep.sizes, *inner), values.reshape(shape), parts[0][1].attrs)
    return xr.Dataset(joined, {**sweep.coords, **axes})


def _variables(study: Study) -> dict[str, xr.DataArray]:
    """The stored ones, and those that the analysis would infer for this study alone."""
    cases = study.cases
    inferred = {
        "status": (LONG_NAMES["status"], cases.status),
        "warnings": (TEXTS["warnings"], np.array(cases.codes, dtype=object)),
        "schedule_used": (TEXTS["schedule_used"], np.where(cases.length > 0, cases.schedule, "")),
    }
    truth = {"y_true": (LONG_NAMES["y_true"], cases.y_true, "parameter")} if np.isfinite(cases.y_true).any() else {}
    arrays = {**cases.dataset.data_vars, **cases.labelled({**inferred, **truth}).data_vars}
    return {str(name): array for name, array in arrays.items()}


def _joint_axes(studies: Sequence[Study], variables: list[dict[str, xr.DataArray]]) -> dict[str, xr.Variable]:
    """The longest of each axis outside the sweep. Where the positions on one differ, they join the `variables`."""
    found: dict[str, dict[int, xr.DataArray]] = {}
    for number, (study, own) in enumerate(zip(studies, variables, strict=True)):
        for dim in {str(dim) for array in own.values() for dim in array.dims} - {*study.cases.dims, "parameter"}:
            found.setdefault(dim, {})[number] = study.cases.dataset[dim]
    axes = {}
    for dim, positions in sorted(found.items()):
        longest = max(positions.values(), key=len)
        is_shared = all(np.array_equal(each, longest.values[: len(each)]) for each in positions.values())
        if is_shared and not any(dim + POSITIONS in own for own in variables):
            axes[dim] = xr.Variable(dim, longest.values, longest.attrs)
            continue
        axes[dim] = xr.Variable(dim, np.arange(len(longest)))
        for number, each in positions.items():
            variables[number].setdefault(dim + POSITIONS, each)
    return axes


def _inner_dims(name: str, parts: list[tuple[Study, xr.DataArray]]) -> list[str]:
    """The dimensions of a variable outside the sweep, on which the studies have to agree."""
    first, *others = ([str(dim) for dim in array.dims if dim not in study.cases.dims] for study, array in parts)
    for (study, _), dims in zip(parts[1:], others, strict=True):
        if set(dims) != set(first):
            raise InputError(
                f"{name} has the axes ({', '.join(first)}) in {parts[0][0].name}, and ({', '.join(dims)}) in "
                f"{study.name}. To compare the rest, remove such variables with drop_vars."
            )
    return first


def _taken(studies: Sequence[Study], sweep: JointSweep) -> list[np.ndarray]:
    """The cases that each study supplies. Of equal ones, the first that got furthest."""
    best, owner = np.full(sweep.count, -1), np.zeros(sweep.count, dtype=int)
    for number, (study, places) in enumerate(zip(studies, sweep.places, strict=True)):
        progress = np.sum([study.cases.status != "pending", study.cases.sound], axis=0)
        is_better = progress > best[places]
        best[places[is_better]], owner[places[is_better]] = progress[is_better], number
    return [owner[places] == number for number, places in enumerate(sweep.places)]
