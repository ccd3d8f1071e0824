"""What KSPLSQR calls in each iteration, compiled on import: the products of a shell matrix, and the ratio test.

PETSc's functions come from the library that petsc4py has loaded, so nothing is linked. Their signatures and the
constants below are the same from PETSc 3.18 to 3.26.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import carray, types
from numba.extending import register_jitable

from parvarpro.inner import ratio_test
from parvarpro.inner.compiled import diagonals, pointers
from parvarpro.inner.compiled.cache import cached
from parvarpro.inner.compiled.diagonals import multiply
from parvarpro.inner.compiled.pointers import at_address, pointer_to
from parvarpro.inner.ratio_test import RatioTest, passes
from parvarpro.parallel import petsc
from parvarpro.parallel.petsc_symbols import library

_MATOP_MULT, _MATOP_MULT_TRANSPOSE, _KSP_CONVERGED_RTOL = 3, 5, 2
_HANDLE, _ERROR, _PLACE, _REAL = types.voidptr, types.int32, types.CPointer(types.uintp), types.CPointer(types.float64)


def _external(name: str, *arguments: Any) -> Any:
    binding.add_symbol(f"parvarpro_{name}", ctypes.cast(getattr(library(), name), ctypes.c_void_p).value)
    return types.ExternalFunction(f"parvarpro_{name}", _ERROR(_HANDLE, *arguments))


_get_context, _get_norms = _external("MatShellGetContext", _PLACE), _external("KSPLSQRGetNorms", _REAL, _REAL)
_read, _end_reading = _external("VecGetArrayRead", _PLACE), _external("VecRestoreArrayRead", _PLACE)
_write, _end_writing = _external("VecGetArrayWrite", _PLACE), _external("VecRestoreArrayWrite", _PLACE)
for _helper in (passes, multiply):
    register_jitable(_helper)


@register_jitable
def _product(mat: Any, source: Any, target: Any, is_adjoint: bool) -> Any:
    context, x, out = pointer_to(np.uintp(0)), pointer_to(np.uintp(0)), pointer_to(np.uintp(0))
    if error := _get_context(mat, context) or _read(source, x) or _write(target, out):
        return error
    rows, columns, run_count, entry_count, runs, entries = carray(at_address(context[0]), 6, np.intp)
    multiply(
        carray(at_address(runs), (run_count, 4), np.uint64),
        carray(at_address(entries), entry_count, np.float64),
        carray(at_address(x[0]), rows if is_adjoint else columns, np.float64),
        carray(at_address(out[0]), columns if is_adjoint else rows, np.float64),
        is_adjoint,
    )
    return _end_writing(target, out) or _end_reading(source, x)


def _mult(mat: Any, x: Any, out: Any) -> Any:
    return _product(mat, x, out, False)


def _mult_transpose(mat: Any, u: Any, out: Any) -> Any:
    return _product(mat, u, out, True)


def _judge(ksp: Any, iteration: int, residual_norm: float, reason: Any, test: Any) -> Any:
    arnorm = pointer_to(0.0)
    error = _get_norms(ksp, arnorm, pointer_to(0.0))
    # The caller has tested iteration 0, where arnorm is still that of the solve before.
    has_passed = iteration > 0 and passes(RatioTest(test[0], test[1], test[2]), residual_norm, arnorm[0])
    reason[0] = _KSP_CONVERGED_RTOL if has_passed else 0
    return error


_INTEGER = types.Integer.from_bitwidth(petsc.index_range().bits)
with cached(ratio_test, diagonals, pointers, _judge, variant=str(_INTEGER)) as _options:
    _PRODUCTS = {
        operation: numba.cfunc(_ERROR(_HANDLE, _HANDLE, _HANDLE), **_options)(function)
        for operation, function in ((_MATOP_MULT, _mult), (_MATOP_MULT_TRANSPOSE, _mult_transpose))
    }
    _TEST = numba.cfunc(_ERROR(_HANDLE, _INTEGER, types.float64, types.CPointer(types.int32), _REAL), **_options)(
        _judge
    )


def _call(name: str, *words: int) -> None:
    if error := getattr(library(), name)(*map(ctypes.c_void_p, words)):
        raise petsc.module().Error(error)


def fill_shell(mat: Any, M: diagonals.Diagonals) -> object:
    """Gives a shell matrix the products of M. Returns what must stay alive for as long as they are used."""
    sizes = M.rows, M.columns, len(M.runs), len(M.entries)
    context = np.array([*sizes, M.runs.ctypes.data, M.entries.ctypes.data], np.intp)
    _call("MatShellSetContext", mat.handle, context.ctypes.data)
    for operation, function in _PRODUCTS.items():
        _call("MatShellSetOperation", mat.handle, operation, function.address)
    return M, context


def set_test(ksp: Any, test: RatioTest) -> object:
    """Lets the test end a KSPLSQR that has no preconditioner. Returns what must stay alive during the solve."""
    context = np.array(test, float)
    _call("KSPSetConvergenceTest", ksp.handle, _TEST.address, context.ctypes.data, 0)
    return context
