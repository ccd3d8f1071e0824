"""Functions of the PETSc library that petsc4py has loaded but does not wrap. PetscReal is a double here."""

import ctypes
from functools import cache
from typing import Any

from parvarpro.parallel import petsc


@cache
def library() -> ctypes.PyDLL:
    """petsc4py's own module, through which the loader finds PETSc's symbols."""
    return ctypes.PyDLL(petsc.module().__file__)


@cache
def norms_function() -> Any:
    """KSPLSQRGetNorms; None where it cannot be reached."""
    try:
        function = library().KSPLSQRGetNorms
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_void_p] * 3
    return function
