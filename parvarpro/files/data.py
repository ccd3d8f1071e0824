"""`read_data`: a measurement in the form that `Problem` takes."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass

import numpy as np

from parvarpro.errors import DataWarning
from parvarpro.files.measurement import measurement_in, weights_of
from parvarpro.files.reading import split_source
from parvarpro.files.tables.naming import Naming


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """What `read_data` found in a file. Printing it says which columns were taken.

    Attributes
    ----------
    axis : numpy.ndarray or None
        The place of each row, such as its time or wavelength, in the file's order. Dates are seconds since the first.
    signal : numpy.ndarray
        The values, with NaN where one is missing.
    errors : numpy.ndarray or None
        The standard deviations, with NaN for missing data.
    weights : numpy.ndarray
        1/errors, or ones if the file has no errors. Missing data have the weight 0.
    missing : int
        The number of missing data.
    axis_name, axis_unit, signal_name, signal_unit : str
        From the headings, or empty.
    summary : str
        Which columns were taken, and how many values are missing.
    """

    axis: np.ndarray | None
    signal: np.ndarray
    errors: np.ndarray | None
    weights: np.ndarray
    missing: int
    axis_name: str
    axis_unit: str
    signal_name: str
    signal_unit: str
    summary: str

    def __repr__(self) -> str:
        return self.summary


def read_data(
    source: str | os.PathLike,
    *,
    axis: str | int | None = None,
    signal: str | int | None = None,
    error: str | int | None = None,
    weights: str | int | None = None,
) -> Data:
    """Read a measurement, and recognize its axis, signal and errors by their headings, units and order.

    Parameters
    ----------
    source : str or path
        A file in any format of `read_array`. Columns may also be named in it: "scan.csv:axis=time,signal=counts".
    axis, signal, error : str or int, optional
        A column's heading, or its position counted from 1. Those that are left out are recognized. "none" says that
        there is no axis or no error, and signal="all" takes all columns but a named axis as a 2-D array.
    weights : str or int, optional
        A column of 1/σ, in place of `error`.

    Returns
    -------
    Data
        For an image, `signal` has the image's shape.

    Raises
    ------
    InputError
        If the file is missing or damaged, or if it is not evident which column is the signal or its error.

    Warns
    -----
    DataWarning
        If data are left out, or may be out of place, for a reason that the file does not state.

    Examples
    --------
    >>> data = read_data("decay.csv")
    >>> model = MatrixModel(lambda y: np.exp(-np.outer(data.axis, y)))
    >>> problem = Problem(model, data.signal, weights=data.weights)
    """
    path, name = split_source(source)
    naming = Naming.parse(name).updated(axis=axis, signal=signal, error=error, weights=weights)
    found = measurement_in(path, naming)
    values, errors = found.rows_and_errors()
    gaps, place = np.isnan(values), found.metadata.axis(0)
    missing = int(np.count_nonzero(gaps))
    told = [found.taken or " × ".join(map(str, found.shape)) + " values"]
    told += [f"{missing:,} of {gaps.size:,} values are missing"] * len(found.missing_notice(missing))
    for doubt in found.doubts:
        warnings.warn(str(doubt), DataWarning, stacklevel=2)
    return Data(
        axis=place.values if place else None,
        signal=values,
        errors=errors,
        weights=(~gaps).astype(float) if errors is None else weights_of(errors),
        missing=missing,
        axis_name=place.name if place else "",
        axis_unit=place.unit if place else "",
        signal_name=found.metadata.name,
        signal_unit=found.metadata.unit,
        summary=f"{found.path.name}: {'; '.join(told)}",
    )
