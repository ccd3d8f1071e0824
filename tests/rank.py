"""One rank of `on_ranks`: python rank.py FOLDER SECONDS FILE FUNCTION ARGUMENTS.

A launcher that ends a job may drop what the ranks last printed, and the status of the one that died first. So each rank
keeps a log in FOLDER: how far it got, its exception, and its stack at a fatal signal or after SECONDS.
"""

import ast
import atexit
import faulthandler
import os
import runpy
import sys
import traceback
from pathlib import Path


def main(folder, seconds, file, function, arguments):
    # Never closed, so that a crash as the interpreter ends is logged too.
    log = os.open(Path(folder, str(os.getpid())), os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def note(text):
        os.write(log, f"{text}\n".encode())

    faulthandler.enable(log)
    faulthandler.dump_traceback_later(float(seconds), file=log)
    sys.path.insert(0, str(Path(__file__).parent.parent))
    from mpi4py import MPI

    note(f"rank {MPI.COMM_WORLD.rank} has started")
    atexit.register(note, "the interpreter is ending")
    try:
        runpy.run_path(file)[function](MPI.COMM_WORLD, *ast.literal_eval(arguments))
    except BaseException:
        note(traceback.format_exc())
        MPI.COMM_WORLD.Abort(1)
    note("the function has returned")


if __name__ == "__main__":
    main(*sys.argv[1:])
