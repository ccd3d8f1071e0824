"""Finds and starts PETSc. All other code reaches petsc4py through `load`."""

import atexit
import sys
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.parallel.group import Group
from parvarpro.parallel.shutdown import detach_from_the_world

HOW_TO_GET_PETSC = (
    "To get PETSc, run `conda env create -f environment.yml` in a checkout (about a minute) or "
    "`scripts/setup --petsc` (about 9 minutes, once), or install petsc4py against your site's MPI and PETSc "
    "(docs/clusters.md)."
)


@cache
def missing_reason() -> str | None:
    """Why PETSc cannot be used here, or None if it can. Does not start it."""
    if find_spec("petsc4py") is None:
        return "petsc4py is not installed"
    if reason := _built_for_another_python():
        return reason
    try:
        # mpi4py first: it loads the MPI library, which a relocated PETSc cannot find by itself.
        from mpi4py import MPI  # noqa: F401, I001
        import petsc4py.lib

        module = petsc4py.lib.ImportPETSc()
    except Exception as error:
        # Its loader fails in many ways, among them a ValueError for a build against another NumPy.
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        return f"petsc4py cannot be loaded ({cause})"
    if np.dtype(module.ScalarType) != np.float64:
        return f"PETSc is built for {np.dtype(module.ScalarType)} numbers, not real double precision"
    return None


def _built_for_another_python() -> str | None:
    """A site's module puts its petsc4py on the path of whatever Python runs, and the loader does not check."""
    spec = find_spec("petsc4py")
    folders = (spec.submodule_search_locations if spec else None) or ()
    built = {path.name.removeprefix("PETSc") for folder in folders for path in Path(folder).glob("lib/**/PETSc*.so")}
    if not built or built.intersection(EXTENSION_SUFFIXES):
        return None
    tags = ", ".join(sorted(suffix.split(".")[1] for suffix in built))
    return f"petsc4py was built for another Python ({tags}, and this is {sys.implementation.cache_tag})"


def load(world: Any = None) -> Any:
    """The PETSc module, started on first use.

    Starting is collective on PETSc's own world. That is this process alone unless `world` is given, so that a rank
    may start it while others are busy.
    """
    if reason := missing_reason():
        raise InputError(f"PETSc is needed here, but {reason}. {HOW_TO_GET_PETSC}")
    import petsc4py.lib
    from mpi4py import MPI

    if not petsc4py.lib.ImportPETSc().Sys.isInitialized():
        # PETSc's handlers would turn a closed pipe or a hang-up in the user's program into an MPI abort.
        petsc4py.init(["parvarpro", "-no_signal_handler"], comm=MPI.COMM_SELF if world is None else world)
        if MPI.COMM_WORLD.Get_size() > (1 if world is None else world.Get_size()):
            atexit.register(detach_from_the_world, petsc4py.lib.ImportPETSc())
    return petsc4py.lib.ImportPETSc()


@cache
def module() -> Any:
    """`load`, remembered."""
    return load()


@cache
def index_range() -> np.iinfo:
    """That of PETSc's integers, whose width is fixed at its build. It must be available, and is not started."""
    from mpi4py import MPI  # noqa: F401, I001
    import petsc4py.lib

    return np.iinfo(petsc4py.lib.ImportPETSc().IntType)


def is_built_without_mpi() -> bool:
    """PETSc's build falls back on a stub for one process where it finds no mpicc."""
    import petsc4py

    paths = petsc4py.get_config()
    header = Path(paths["PETSC_DIR"], paths["PETSC_ARCH"], "include", "petscconf.h")
    return header.is_file() and "PETSC_HAVE_MPIUNI" in header.read_text()


def communicator(group: Group) -> Any:
    """The group's, for PETSc's objects. petsc4py takes no subclass of mpi4py's."""
    from mpi4py import MPI

    return module().COMM_SELF if group.size == 1 else MPI.Intracomm(group.comm)


def _is(candidate: object, *names: str) -> bool:
    """Whether it is an object of one of petsc4py's classes. Does not import PETSc."""
    return type(candidate).__module__.startswith("petsc4py") and type(candidate).__name__ in names


def is_dmda(candidate: Any) -> bool:
    return _is(candidate, "DMDA") and bool(candidate)


def is_solver(candidate: object) -> bool:
    return _is(candidate, "PC", "KSP")


def solved(group: Group, solver: Any, source: np.ndarray) -> np.ndarray:
    """What a PC or KSP makes of this rank's part of a vector."""
    vectors, image = borrowing_pair(group, solver.getOperators()[1]), np.zeros_like(source)
    with vectors[0](source) as right, vectors[1](image) as left:
        (solver.solve if hasattr(solver, "solve") else solver.apply)(right, left)
    return image


def is_matrix(candidate: object) -> bool:
    return _is(candidate, "Mat")


class BorrowingVec:
    """A PETSc vector without values of its own, that works on a NumPy array for the length of a `with` block."""

    def __init__(self, group: Group, local_size: int, size: int | None = None) -> None:
        # Its own array is never touched, so it takes no memory.
        self.vec = module().Vec().createWithArray(np.empty(local_size), (local_size, size), comm=communicator(group))

    def __call__(self, values: np.ndarray) -> "BorrowingVec":
        self.vec.placeArray(values)
        return self

    def __enter__(self) -> Any:
        return self.vec

    def __exit__(self, *_: object) -> None:
        self.vec.resetArray()

    def destroy(self) -> None:
        self.vec.destroy()


def borrowing_pair(group: Group, matrix: Any) -> list[BorrowingVec]:
    """Vectors for the matrix's rows and for its columns. They last until the group is released."""
    key = matrix.getOwnershipRanges().tobytes() + matrix.getOwnershipRangesColumn().tobytes()
    if key not in group.vectors:
        group.vectors[key] = [BorrowingVec(group, *sizes) for sizes in matrix.getSizes()]
        group.on_release(lambda: [each.destroy() for each in group.vectors.pop(key)])
    return group.vectors[key]


def copy_of(group: Group, matrix: Any) -> Any:
    """A Mat of the same type and layout, which stays as it is when the user fills the original for another y."""
    if group.size > 1:
        # The copies that Python has dropped are freed only by this collective call.
        module().garbage_cleanup(matrix.comm)
    return matrix.duplicate(copy=True)
