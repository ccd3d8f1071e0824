"""The `parvarpro` command. Each subcommand is a module with `main`, imported only when it is chosen."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from parvarpro.errors import InputError
from parvarpro.parallel import launch

_EXIT_BAD_INPUT = 2
# A shell reports death by a signal as this plus its number.
_EXIT_BY_SIGNAL = 128
# Long enough for the first process to print, where the others have no MPI to wait with.
_LINGER_SECONDS = 1.0


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command line, and returns its exit status."""
    from parvarpro.cli.parser import make_parser

    # Collecting what the libraries have built, as the interpreter ends, takes a sixth of a short command's time.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # Batch jobs often run in an ASCII locale, and messages hold Greek letters.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = make_parser().parse_args(arguments)
        launch.default_to_one_thread()
        return import_module(f"parvarpro.cli.{options.command}").main(options)
    except InputError as error:
        return _refuse(error)
    except KeyboardInterrupt:
        return _EXIT_BY_SIGNAL + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BY_SIGNAL + signal.SIGPIPE


def _refuse(error: InputError) -> int:
    """Every rank has the same error. One tells it, and the others wait, as a launcher may end all once one exits."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_joined = mpi is not None and mpi.COMM_WORLD.Get_size() > 1
    if (mpi.COMM_WORLD.Get_rank() if mpi and is_joined else launch.launched()[1]) == 0:
        print(f"parvarpro: {error}", file=sys.stderr, flush=True)
    elif not is_joined:
        import time

        time.sleep(_LINGER_SECONDS)
    if mpi and is_joined:
        mpi.COMM_WORLD.Barrier()
    return _EXIT_BAD_INPUT
