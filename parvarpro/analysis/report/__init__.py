"""The HTML report. matplotlib and Jinja2 load only when one is written."""

import os
from pathlib import Path

import xarray as xr

from parvarpro.analysis.loading import opened


def write_report(dataset: xr.Dataset | str | os.PathLike, folder: str | os.PathLike) -> Path:
    """Write a study's findings, figures and tables as one self-contained HTML page.

    Beside the page, each figure is a PNG and a PDF file, and each table a CSV file and a LaTeX `tabular`. Whatever the
    dataset cannot support is left out.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        A study's results, any selection of them that keeps whole histories, or their .nc file.
    folder : path
        It is created if need be. The files of an earlier report in it are removed, and no others.

    Returns
    -------
    pathlib.Path
        The page, `folder/index.html`.

    Raises
    ------
    InputError
        If `dataset` is not a study's, the folder cannot be written, or a file of the report's name is not an
        earlier report's.
    """
    from parvarpro.analysis.report.page import write_page

    if not isinstance(dataset, str | os.PathLike):
        return write_page(dataset, Path(folder), "results")
    with opened(Path(dataset)) as results:
        return write_page(results, Path(folder), Path(dataset).stem)
