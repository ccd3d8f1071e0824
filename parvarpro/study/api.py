"""`run_study`: what `parvarpro run` does, from Python."""

import os
import signal
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parvarpro.errors import ConvergenceWarning, InputError
from parvarpro.keys import Table, choice, integer
from parvarpro.parallel import launch
from parvarpro.parallel.group import Group, RanksOutOfStep
from parvarpro.study.run.request import EXIT_RESUMABLE, EXIT_TROUBLE, Request, default_output
from parvarpro.study.run.runner import Run, end_job
from parvarpro.study.run.script import hand_over
from parvarpro.study.run.stalls import StallReport
from parvarpro.study.run.stopping import Stopper
from parvarpro.study.spec.description import Tables

if TYPE_CHECKING:
    import xarray as xr

# Every rank returns the dataset, so a larger one stays on disk until it is used.
_LOADED_UP_TO_BYTES = 500e6


class _Options(Table):
    """The keywords that the command line's parser would have checked."""

    backend: str = choice("auto", "auto", "petsc", "numpy")
    ranks_per_case: int = integer(1, 1)


def _located(study: Any, output: str | os.PathLike | None) -> tuple[Path | Tables, Path]:
    """The study, and the path of its dataset."""
    if isinstance(study, str | os.PathLike):
        if Path(study).suffix == ".py":
            raise InputError(f"run_study takes a study file or a dict, not the script {study}. Pass the script's dict.")
        return Path(study), default_output(Path(study)) if output is None else Path(output)
    if not isinstance(study, Mapping):
        raise InputError(f"run_study takes the path of a study file or a dict, not a {type(study).__name__}.")
    name = name if isinstance(name := study.get("name"), str) and name and "\0" not in name else "study"
    path = Path(f"{Path(name).name}.nc" if output is None else output)
    return Tables(study, "run_study", path.stem, Path.cwd()), path


def run_study(
    study: str | os.PathLike | Mapping[str, Any],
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
    case_time_limit: str | float | None = None,
    stall_warning: str | float | None = None,
) -> "xr.Dataset":
    """Runs or resumes a study, and returns its dataset.

    Parameters
    ----------
    study : path or dict
        The study file, or its tables as a dict. There, functions may stand for their names, and ranges and arrays for
        lists, and paths are relative to the current folder.
    output : path, optional
        The dataset. By default the study's file name, or the dict's ``name``, with ``.nc``, in the current folder.
    overrides : mapping, optional
        Changes to the study's keys, as ``--set`` makes them: ``{"lam": 0.05, "sweep.seed": [0, 1]}``.
    ranks_per_case : int, default 1
        How many ranks solve each case together. It must divide their number.
    backend : {"auto", "petsc", "numpy"}
        Where the inner solves run. "auto" prefers PETSc.
    time_limit : str or float, optional
        Save and stop before this time: seconds, or text such as "45m" or "1:30:00".
    retry_failed : bool, default False
        Compute the failed cases again.
    overwrite : bool, default False
        Discard the stored results and start afresh.
    quiet : bool, default False
        Print warnings and errors only.
    comm : communicator of mpi4py or PETSc, optional
        The ranks that run the study, all of which must make this call. By default all that were launched.
    case_time_limit : str or float, optional
        A case that takes longer is stored as failed. If it is in compiled code that never returns, this process
        is killed once the failure is stored.
    stall_warning : str or float, optional
        The time without a new step after which the log names the rank, the case and the step. By default 10 minutes.

    Returns
    -------
    xarray.Dataset
        Every case of the sweep. If the run is stopped early, those that are left are ``pending``.

    Raises
    ------
    InputError
        If the study is not valid, would discard stored results, or cannot be written.

    Warns
    -----
    ConvergenceWarning
        If cases are failed, degenerate or pending.
    """
    import xarray as xr

    options = _Options.checked({"backend": backend, "ranks_per_case": ranks_per_case}, "run_study")
    described, path = _located(study, output)
    request = Request(described, path, dict(overrides or {}), options.ranks_per_case, options.backend)
    request.retry_failed, request.overwrite, request.quiet, request.always_merge = retry_failed, overwrite, quiet, True
    request.set_times(case_time_limit, stall_warning)
    hand_over(request)
    if (comm := Group(comm).comm) is None:
        comm, reason = launch.world()
        launch.require_matching_launcher(comm, reason)
    stopper, stalls = Stopper(time_limit), StallReport(request.stall_warning)
    try:
        with launch.one_thread():
            status = Run(request, comm, stopper, stalls).execute()
    except RanksOutOfStep as error:
        end_job(comm, error)
    finally:
        stopper.restore()
        stalls.close()
    if stopper.signal == signal.SIGINT:
        raise KeyboardInterrupt
    if status in (EXIT_TROUBLE, EXIT_RESUMABLE) and (comm is None or comm.Get_rank() == 0):
        trouble = "is stopped, with cases pending" if status == EXIT_RESUMABLE else "has failed or degenerate cases"
        warnings.warn(f"The study {trouble}; see `status` and `message`.", ConvergenceWarning, stacklevel=2)
    return (xr.load_dataset if path.stat().st_size <= _LOADED_UP_TO_BYTES else xr.open_dataset)(path)
