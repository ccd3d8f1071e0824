"""`run_study`: what `parvarpro run` does, from Python."""

import os
import signal
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parvarpro.errors import ConvergenceWarning
from parvarpro.keys import Table, choice, integer
from parvarpro.parallel import launch
from parvarpro.parallel.group import RanksOutOfStep
from parvarpro.study.run.runner import EXIT_RESUMABLE, EXIT_TROUBLE, Request, Run, default_output, end_job
from parvarpro.study.run.stopping import Stopper

if TYPE_CHECKING:
    import xarray as xr

_LOADED_UP_TO_BYTES = 500e6


class _Options(Table):
    backend: str = choice("auto", "auto", "petsc", "numpy")
    ranks_per_case: int = integer(1, 1)


def run_study(
    study: str | os.PathLike,
    output: str | os.PathLike | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    ranks_per_case: int = 1,
    backend: str = "auto",
    time_limit: str | float | None = None,
    retry_failed: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    comm: Any = None,
) -> "xr.Dataset":
    """Runs or resumes a study, and returns its dataset.

    Parameters
    ----------
    study : path
        The study file.
    output : path, optional
        The dataset to write or continue. By default it has the study file's name, in the working directory.
    overrides : dict, optional
        Keys that replace the file's, as `--set` does.
    ranks_per_case : int, default 1
        How many ranks share each case.
    backend : {"auto", "petsc", "numpy"}
        Where iterative solves run.
    time_limit : str or float, optional
        Saves and stops before this time: seconds, or such as "45m". The cases that are left are `pending`.
    retry_failed : bool, default False
        Whether failed cases run again.
    overwrite : bool, default False
        Whether stored results are discarded.
    quiet : bool, default False
        Whether only warnings and errors are printed.
    comm : mpi4py communicator, optional
        Its ranks, by default all that were launched, must all make this call.

    Returns
    -------
    xarray.Dataset

    Warns
    -----
    ConvergenceWarning
        If cases are pending, failed or degenerate.
    """
    import xarray as xr

    options = _Options.checked({"backend": backend, "ranks_per_case": ranks_per_case}, "run_study")
    path = default_output(Path(study)) if output is None else Path(output)
    request = Request(Path(study), path, dict(overrides or {}), options.ranks_per_case, options.backend)
    request.retry_failed, request.overwrite, request.quiet, request.always_merge = retry_failed, overwrite, quiet, True
    if comm is None:
        comm, reason = launch.world()
        launch.require_matching_launcher(comm, reason)
    stopper = Stopper(time_limit)
    try:
        with launch.one_thread():
            status = Run(request, comm, stopper).execute()
    except RanksOutOfStep as error:
        end_job(comm, error)
    finally:
        stopper.restore()
    if stopper.signal == signal.SIGINT:
        raise KeyboardInterrupt
    if status in (EXIT_TROUBLE, EXIT_RESUMABLE) and (comm is None or comm.Get_rank() == 0):
        trouble = "is stopped, with cases pending" if status == EXIT_RESUMABLE else "has failed or degenerate cases"
        warnings.warn(f"The study {trouble}; see `status` and `message`.", ConvergenceWarning, stacklevel=2)
    return (xr.load_dataset if path.stat().st_size <= _LOADED_UP_TO_BYTES else xr.open_dataset)(path)
