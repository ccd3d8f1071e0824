"""Pointers in compiled code, for its calls of BLAS and PETSc."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def pointer_to(_: Any, value: Any) -> Any:
    """A pointer to a copy of the value on the stack."""
    return types.CPointer(value)(value), lambda context, builder, _, given: cgutils.alloca_once_value(builder, *given)


@intrinsic
def at_address(_: Any, address: Any) -> Any:
    """The integer as a pointer."""
    return types.voidptr(address), lambda context, builder, _, given: builder.inttoptr(*given, cgutils.voidptr_t)
