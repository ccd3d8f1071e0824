"""Functions of the PETSc library that petsc4py has loaded but does not wrap. PetscReal is a double here."""

import ctypes
from functools import cache
from typing import Any

from parvarpro.inner.kernel import native
from parvarpro.parallel import petsc


def _library() -> ctypes.PyDLL:
    return ctypes.PyDLL(petsc.module().__file__)


@cache
def norms_function() -> Any:
    """KSPLSQRGetNorms; None where it cannot be reached."""
    try:
        function = _library().KSPLSQRGetNorms
    except (OSError, AttributeError):
        return None
    function.argtypes = [ctypes.c_void_p] * 3
    return function


@cache
def linked_kernel() -> Any:
    """The compiled kernel, once it knows PETSc's functions; None without either."""
    if (kernel := native()) is None:
        return None
    try:
        library = _library()
        kernel.link_petsc(
            lambda name: ctypes.cast(getattr(library, name), ctypes.c_void_p).value, petsc.index_range().bits // 8
        )
    except (OSError, AttributeError):
        return None
    return kernel
