"""Defaults for libraries that read the environment as they load. They are set when the package is imported.

A variable that the user or the site has set is never changed.
"""

import os
import site
import sys
from importlib.util import find_spec
from pathlib import Path

# MPICH reads each of its settings under all of these prefixes.
_NETWORK_VARIABLES = ("MPIR_CVAR_CH4_NETMOD", "MPICH_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD")


def set_defaults() -> None:
    """Too late for a library that has started already."""
    # Datasets are only ever replaced whole, so HDF5's locks protect nothing, and where they fail so would every read.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    mpi = sys.modules.get("mpi4py.MPI")
    if not (mpi and mpi.Is_initialized()):
        os.environ.update(missing_network_settings())


def missing_network_settings() -> dict[str, str]:
    """The variables that keep the `mpich` wheel from hanging between nodes, of those that are not set.

    UCX, its default, often hangs over TCP. With libfabric it prefers the provider `sockets`, under which MPI_Init hangs
    in a few starts of a hundred on busy nodes. Ruling out that one leaves `tcp` and those for fast networks.
    """
    if not (_spans_nodes() and _uses_the_mpich_wheel()):
        return {}
    network = next(filter(None, map(os.environ.get, _NETWORK_VARIABLES)), None)
    settings = {} if network else {_NETWORK_VARIABLES[0]: "ofi"}
    if (network or "ofi").lower() == "ofi" and not os.environ.get("FI_PROVIDER"):
        settings["FI_PROVIDER"] = "^sockets"
    return settings


def _spans_nodes() -> bool:
    """The same answer on every rank, as they must all choose one network."""
    if "MPI_LOCALNRANKS" in os.environ and "PMI_SIZE" in os.environ:
        return os.environ["MPI_LOCALNRANKS"] != os.environ["PMI_SIZE"]
    return os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"


def _uses_the_mpich_wheel() -> bool:
    """A site's MPICH may lack libfabric, and would then refuse to start.

    An mpi4py that was compiled here is bound to the library it was built with. A ready-made one has a module for each
    family of libraries, and loads the one that lies in the environment unless told otherwise.
    """
    mpi4py = find_spec("mpi4py")
    if mpi4py is None or mpi4py.origin is None or not any(Path(mpi4py.origin).parent.glob("MPI.mpich.*")):
        return False
    if chosen := os.environ.get("MPI4PY_LIBMPI"):
        first = Path(chosen.split(os.pathsep)[0])
        folders = [first, first.parent]
    else:
        prefixes = [sys.prefix, *([site.USER_BASE] if site.ENABLE_USER_SITE else [])]
        folders = [Path(str(prefix), "lib") for prefix in prefixes]
    return any((folder / "mpich" / "libfabric").is_dir() for folder in folders)
