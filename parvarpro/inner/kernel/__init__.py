"""The optional compiled kernel, for matrices so small that Python's calls outweigh the work on them.

It is built when the package is installed, if there is a C compiler, and never at run time. Its sparse products, LSQR
and CG do the arithmetic of the code that they stand in for, in the same order. Its dense algebra agrees with that code
to rounding. So it changes the time and not the method.
"""

import math
import os
from functools import cache
from importlib import import_module
from typing import Any

#: Set to 0, this keeps the kernel from being used.
SWITCH = "PARVARPRO_KERNEL"
#: Raised here and in module.c with each change to the C files, so that a checkout's older build is left alone.
REVISION = 4

HOW_TO_GET_IT = (
    "To get it, install a C compiler and Python's headers (on Debian: build-essential and python3-dev), "
    "and then install parvarpro again, or run scripts/setup in a checkout."
)


@cache
def _loaded() -> tuple[Any, str | None]:
    if os.environ.get(SWITCH) == "0":
        return None, f"{SWITCH} is 0"
    try:
        module = import_module(f"{__name__}._native")
        if module.REVISION != REVISION:
            return None, "it was built from other sources"
        blas = import_module("scipy.linalg.cython_blas").__pyx_capi__
        module.link_arithmetic(blas["ddot"], blas["daxpy"], blas["dgemv"], math.hypot)
    except ModuleNotFoundError:
        return None, "it was not built"
    except (ImportError, AttributeError, KeyError) as error:
        return None, f"it cannot be loaded ({error})"
    return module, None


def native() -> Any:
    """The compiled module, loaded on first use, or None."""
    return _loaded()[0]


def missing_reason() -> str | None:
    """Why the kernel is not used here, or None if it is."""
    return _loaded()[1]
