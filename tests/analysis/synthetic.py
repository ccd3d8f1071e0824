"""Datasets with known answers, in the layout that `parvarpro run` writes."""

import numpy as np
import xarray as xr

K = np.arange(51)
Y_STAR = 3.0
#: The error in y, and the products that an iteration costs.
LAWS = {
    "exact": (0.1**K, 3),
    "fixed": (0.1**K + 1e-3, 10),
    "harmonic": (0.1**K + 1e-3 / (K + 1) ** 2, 20),
    "halving": (0.3**K, 30),
    "tight": (0.1**K, 100),
}


def study(schedules=tuple(LAWS), seeds=6):
    """Each seed has its own y*, so a reference from the wrong seed shows."""
    errors, products = (np.array([LAWS[name][part] for name in schedules]) for part in (0, 1))
    y = Y_STAR + 0.1 * np.arange(seeds)[:, None, None] + errors
    by_iteration = ("seed", "schedule", "iteration")
    variables = {
        "y": ((*by_iteration, "parameter"), y[..., None]),
        "status": (by_iteration[:2], np.full(y.shape[:2], "completed", dtype=object)),
        "objective": (by_iteration, np.broadcast_to(1 + errors**2, y.shape).copy()),
        "operator_products": (by_iteration, np.broadcast_to(products[:, None], y.shape).astype(float)),
    }
    coordinates = {"seed": np.arange(seeds), "schedule": list(schedules), "iteration": K, "parameter": ["sigma"]}
    return xr.Dataset(variables, coordinates, {"format_version": 1})


LONG_NAME = "experiments/with/a/long/path/{}/that/hides/the/difference/schedules.py:quartering"
USERS_SCHEDULES = ["_mine.py:f", "sub/dir/$s_{$.py:f", LONG_NAME.format("a"), LONG_NAME.format("b")]


def study_of_users_parts():
    """Users' schedules beside the built-in ones, in a sweep over preconditioners that are functions too."""
    dataset = study(["exact", "halving", "fixed", "harmonic", "halving", "halving"], seeds=2)
    dataset = dataset.assign_coords(schedule=["exact", "halving", *USERS_SCHEDULES])
    dataset["y"][:, 4:, :, 0] = dataset["y"].values[:, :1, -1:, 0] + np.array([[0.2], [0.4]]) ** K
    return dataset.expand_dims(preconditioner=["auto", *USERS_SCHEDULES[2:]]).copy(deep=True)


def end(dataset, status, steps, **case):
    """Lets some cases end after that many steps; −1 leaves them without iterates."""
    dataset["status"].loc[case] = status
    for variable in dataset.data_vars.values():
        if "iteration" in variable.dims:
            variable.loc[{**case, "iteration": slice(steps + 1, None)}] = np.nan


def sequences(values):
    values = np.atleast_2d(values)
    return xr.DataArray(values, dims=("trial", "iteration"))
