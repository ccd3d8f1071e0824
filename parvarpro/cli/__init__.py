"""The `parvarpro` command. Each subcommand is a module with `main`, imported only when it is chosen."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from parvarpro.errors import InputError
from parvarpro.parallel import launch


def main(arguments: Sequence[str] | None = None) -> int:
    from parvarpro.cli.parser import make_parser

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
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _refuse(error: InputError) -> int:
    """Every rank has the same error. One tells it, and the others wait, as a launcher may end all once one exits."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_joined = mpi is not None and mpi.COMM_WORLD.Get_size() > 1
    if (mpi.COMM_WORLD.Get_rank() if mpi and is_joined else launch.launched()[1]) == 0:
        print(f"parvarpro: {error}", file=sys.stderr, flush=True)
    elif not is_joined:
        import time

        time.sleep(1.0)
    if mpi and is_joined:
        mpi.COMM_WORLD.Barrier()
    return 2
