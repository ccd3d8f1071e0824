"""What a result was computed from, and by."""

import os
import platform
import sys
import time
from typing import Any

from parvarpro import __version__
from parvarpro.user_code.modules import package_versions


def library_versions() -> dict[str, str]:
    """Those of the libraries that this process has loaded."""
    # It will write the results.
    import netCDF4  # noqa: F401

    versions = {"parvarpro": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "netCDF4", "mpi4py", "petsc4py"):
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    if mpi := sys.modules.get("mpi4py.MPI"):
        versions["mpi"] = mpi_name(mpi)
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return versions | {name: version for name, version in package_versions().items() if name not in versions}


def other_versions(runs: list[dict[str, Any]], versions: dict[str, str]) -> list[str]:
    """A remark if the latest of these runs had other versions."""
    old = runs[-1]["versions"] if runs else {}
    changes = [f"{name} {old[name]} (now {new})" for name, new in versions.items() if old.get(name, new) != new]
    return [f"Stored results were computed with {', '.join(changes)}. The attribute `runs` keeps both."] * bool(changes)


def mpi_name(mpi: Any) -> str:
    """The vendor and version of mpi4py's library."""
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def describe_run(run_id: str, backend: str, ranks: int, ranks_per_case: int) -> dict[str, Any]:
    """The entry of one run in the dataset's attribute `runs`."""
    return {
        "id": run_id,
        "started": time.time(),
        "backend": backend,
        "ranks": ranks,
        "ranks_per_case": ranks_per_case,
        "shards": 1,
        "slurm_job_id": os.environ.get("SLURM_JOB_ID", ""),
        "petsc_options": os.environ.get("PETSC_OPTIONS", ""),
        "versions": library_versions(),
        "argument_files": {},
        "dependencies": [],
    }
