"""Where the Krylov methods run."""

from parvarpro.errors import InputError
from parvarpro.parallel import petsc as library


def resolve_backend(name: str, ranks: int = 1) -> str:
    reason = None if name == "numpy" else library.missing_reason()
    if name == "petsc" and reason:
        raise InputError(f"The petsc backend is not available: {reason}. {library.HOW_TO_GET_PETSC}")
    resolved = "numpy" if name == "numpy" or reason else "petsc"
    if resolved == "numpy" and ranks > 1:
        remedy = f"PETSc is not available: {reason}. {library.HOW_TO_GET_PETSC}" if reason else "Use the petsc backend."
        raise InputError(f"The numpy backend solves a case on one rank, not on {ranks}. {remedy}")
    return resolved
