"""The variables that give a process the locks and the clock of a node on another site. faults.c has their meanings."""

import atexit
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

# Saves a process that needs no MPI most of its start.
WITHOUT_MPI = {"MPI4PY_LIBMPI": "absent"}


@cache
def compiled(name, *options):
    """The shared library from that C file of this folder."""
    folder = Path(tempfile.mkdtemp(prefix="site-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    source, library = Path(__file__).with_name(name), folder / "library.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl", *options], check=True, timeout=100)
    return library


def site(locks="", node=None, clock=0):
    variables = {"LD_PRELOAD": str(compiled("faults.c")), "SITE_LOCKS": str(locks), "SITE_CLOCK": str(clock)}
    return variables if node is None else variables | {"SITE_NODE": str(node)}
