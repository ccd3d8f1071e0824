"""The `parvarpro` command. Each subcommand is a module with `main`, imported only when it is chosen."""

import atexit
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from parvarpro.errors import InputError
from parvarpro.parallel import launch
from parvarpro.study.run.request import EXIT_BAD_INPUT, EXIT_CRASHED

# A shell reports death by a signal as this plus its number.
_EXIT_BY_SIGNAL = 128
# Long enough for the first process to print, where the others have no MPI to wait with.
_LINGER_SECONDS = 1.0
# Ranks that share an error arrive within this time, even where they have a file system's delays between them.
_GATHERING_SECONDS, _POLL_SECONDS = 15.0, 0.01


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
        return _refuse(str(error))
    except MemoryError:
        return _refuse("There is not enough memory for this. Crop the data, use more nodes, or raise `ulimit -v`.")
    except KeyboardInterrupt:
        return _end_all(_EXIT_BY_SIGNAL + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _end_all(_EXIT_BY_SIGNAL + signal.SIGPIPE)
    except Exception:
        if _joined_world() is None:
            raise
        traceback.print_exc()
        return _end_all(EXIT_CRASHED)


def _joined_world() -> Any:
    """MPI's world, if this process has joined one with others."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1 else None


def _end_all(status: int) -> int:
    """Left to itself, this rank would wait in MPI_Finalize for others that wait for it."""
    if (world := _joined_world()) is not None:
        sys.stderr.flush()
        world.Abort(status)
    return status


def _refuse(message: str) -> int:
    """As a rule every rank has the same error. One tells it, and the others wait, lest the launcher end it first."""
    world = _joined_world()
    if (rank := launch.launched()[1] if world is None else world.Get_rank()) == 0:
        print(f"parvarpro: {message}", file=sys.stderr, flush=True)
    elif world is None:
        time.sleep(_LINGER_SECONDS)
    arrival, deadline = None if world is None else world.Ibarrier(), time.monotonic() + _GATHERING_SECONDS
    while arrival is not None and not arrival.Test():
        if time.monotonic() > deadline:
            print(f"parvarpro, on rank {rank}: {message}\n" * bool(rank), end="", file=sys.stderr)
            return _end_all(EXIT_BAD_INPUT)
        time.sleep(_POLL_SECONDS)
    return EXIT_BAD_INPUT
