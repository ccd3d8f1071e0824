"""The HTML report. matplotlib and Jinja2 load only when one is written."""

import os
from pathlib import Path

import xarray as xr

from parvarpro.analysis.loading import opened


def write_report(dataset: xr.Dataset | str | os.PathLike, folder: str | os.PathLike) -> Path:
    """Writes and returns `folder/index.html`, with its figures and tables beside it, from a dataset or its file."""
    from parvarpro.analysis.report.page import write_page

    if not isinstance(dataset, str | os.PathLike):
        return write_page(dataset, Path(folder), "results")
    with opened(Path(dataset)) as results:
        return write_page(results, Path(folder), Path(dataset).stem)
