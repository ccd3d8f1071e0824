"""LSQR and CG on a small matrix, compiled by numba if that is installed, since Python's calls would outweigh the work.

numba compiles the very functions of `parvarpro.inner.methods`, or what PETSc's own KSPLSQR calls back. So it changes
the time and the rounding, not the method.
"""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from parvarpro.inner.compiled.diagonals import Diagonals
from parvarpro.linalg.stack import System

__all__ = ["SWITCH", "Diagonals", "compiled", "is_on_offer", "small_matrix"]

#: Set to 0, this variable keeps numba from being used.
SWITCH = "PARVARPRO_KERNEL"
# With more entries, a product takes longer than the calls of an iteration.
_MOST_ENTRIES = 2**16
# The shortest mean run along a diagonal at which that form is as quick as SciPy's, unless the runs are so few.
_SHORTEST_RUN, _FEW_RUNS = 8, 2000


def is_on_offer() -> bool:
    """Whether numba is installed and wanted. Does not import it."""
    return os.environ.get(SWITCH) != "0" and _is_installed()


@cache
def _is_installed() -> bool:
    return find_spec("numba") is not None


@cache
def compiled(module: str = "functions", package: str = __name__) -> Any:
    """That module of compiled code; None where numba does not work with this NumPy, or cannot reach PETSc."""
    try:
        return import_module(f"{package}.{module}")
    except (ImportError, OSError, AttributeError):
        return None


def small_matrix(system: System, module: str = "functions") -> Diagonals | None:
    """M in the form that compiled code takes, if that module of it is to run."""
    is_small = system.group.size == 1 and system.assembled and 0 < system.entry_count() <= _MOST_ENTRIES
    if not (is_small and is_on_offer()):
        return None
    matrix = Diagonals.of(system.sparse())
    pays = len(matrix.runs) <= max(len(matrix.entries) / _SHORTEST_RUN, _FEW_RUNS)
    return matrix if pays and compiled(module) else None
