"""Opens a results file, or says why it is not one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from parvarpro import heap_seal
from parvarpro.analysis.cases import Cases
from parvarpro.analysis.maps import Maps, holds_maps
from parvarpro.errors import InputError

_LARGE = ("x", "x_start", "b", "x_true", "x_std", "x_samples", "traceback")


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """The solutions and histories stay on disk until they are used: they may not fit in memory."""
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {what}. Give the .nc file that `parvarpro run` or `parvarpro merge` wrote.")
    try:
        if heap_seal.is_broken(path):
            raise OSError("a checksum fails")
        dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise unreadable(path, error) from None
    with dataset:
        if "format_version" not in dataset.attrs:
            raise InputError(f"{path} was not written by parvarpro: it has no attribute format_version.")
        try:
            (Maps if holds_maps(dataset) else Cases)(dataset)
            for name, variable in dataset.variables.items():
                if name not in _LARGE and not {"datum", "iteration"}.intersection(variable.dims):
                    variable.load()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, RuntimeError, ValueError) as error:
            raise unreadable(path, error) from None
        try:
            yield dataset
        except RuntimeError as error:
            if "NetCDF" not in str(error):
                raise
            raise unreadable(path, error) from None


def unreadable(path: Path, error: Exception) -> InputError:
    """The message for a file that the NetCDF library refuses."""
    return InputError(
        f"{path} cannot be read as NetCDF ({getattr(error, 'strerror', None) or error}). If it holds a study's "
        "results and is damaged, running the study again mends it."
    )
