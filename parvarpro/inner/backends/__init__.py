"""Where the Krylov methods run."""

from parvarpro.errors import InputError
from parvarpro.inner.backends.base import Backend
from parvarpro.inner.backends.embedded import NumpyBackend
from parvarpro.parallel import petsc as library
from parvarpro.parallel.group import Group


def resolve_backend(name: str, ranks: int = 1) -> str:
    """The backend that the word stands for here, for a case on so many ranks."""
    reason = None if name == "numpy" else library.missing_reason()
    if name == "petsc" and reason:
        raise InputError(f"The petsc backend is not available: {reason}. {library.HOW_TO_GET_PETSC}")
    resolved = "numpy" if name == "numpy" or reason else "petsc"
    if resolved == "numpy" and ranks > 1:
        remedy = f"PETSc is not available: {reason}. {library.HOW_TO_GET_PETSC}" if reason else "Use the petsc backend."
        raise InputError(f"The numpy backend solves a case on one rank, not on {ranks}. {remedy}")
    return resolved


def make_backend(name: str, group: Group) -> Backend:
    """Its PETSc objects are destroyed when the group is released."""
    if resolve_backend(name, group.size) == "numpy":
        return NumpyBackend()
    from parvarpro.inner.backends.petsc import PetscBackend

    return PetscBackend(group)
