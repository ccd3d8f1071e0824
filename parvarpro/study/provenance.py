"""The versions of what computed a result."""

import platform
import sys

from parvarpro import __version__
from parvarpro.study import netcdf


def library_versions() -> dict[str, str]:
    netcdf.library()
    versions = {"parvarpro": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "netCDF4", "mpi4py", "petsc4py"):
        if name in sys.modules:
            versions[name] = sys.modules[name].__version__
    if mpi := sys.modules.get("mpi4py.MPI"):
        versions["mpi"] = mpi_name(mpi)
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return versions


def mpi_name(mpi: object) -> str:
    name, version = mpi.get_vendor()  # type: ignore[attr-defined]
    return f"{name} {'.'.join(map(str, version))}"
