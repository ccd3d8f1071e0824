"""The HTML report. matplotlib and Jinja2 load only when one is written."""

import os
from pathlib import Path

import xarray as xr

from parvarpro.analysis.loading import opened


def write_report(
    dataset: xr.Dataset | str | os.PathLike,
    folder: str | os.PathLike,
    *,
    error: str | None = None,
    cost: str | None = None,
    size: str | None = None,
) -> Path:
    """Write a study's findings, figures and tables as one self-contained HTML page.

    Beside the page, each figure is a PNG and a PDF file, and each table a CSV file and a LaTeX `tabular`. Whatever the
    dataset cannot support is left out.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        A study's results, any selection of them that keeps whole histories, or their .nc file.
    folder : path
        It is created if need be. The files of an earlier report in it are removed, and no others.
    error : str, optional
        A history whose magnitude takes the place of ‖y − y*‖ in curves, rates and work: a recorded quantity, "rre" or
        "gradient_norm".
    cost : str, optional
        "operator_products", "inner_iterations", "seconds", or a recorded running total. By default the first, or
        seconds where only `exact` ran.
    size : str, optional
        The swept key or factory's argument against which growth is fitted; see `fit_growth`.

    Returns
    -------
    pathlib.Path
        The page, `folder/index.html`.

    Raises
    ------
    InputError
        If `dataset` is not a study's or lacks the error, cost or size, if the folder cannot be written, or if a file of
        the report's name is not an earlier report's.
    """
    from parvarpro.analysis.report.page import write_page

    if not isinstance(dataset, str | os.PathLike):
        return write_page(dataset, Path(folder), "results", error=error, cost=cost, size=size)
    with opened(Path(dataset)) as results:
        return write_page(results, Path(folder), Path(dataset).stem, error=error, cost=cost, size=size)
