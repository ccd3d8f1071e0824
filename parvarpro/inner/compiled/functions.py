"""Compiles LSQR and CG on import, or loads them from the cache."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic, overload, overload_method, register_jitable

from parvarpro.inner import ratio_test
from parvarpro.inner.compiled import diagonals, pointers
from parvarpro.inner.compiled.cache import cached
from parvarpro.inner.compiled.diagonals import Alone, Diagonals, multiply
from parvarpro.inner.compiled.pointers import pointer_to
from parvarpro.inner.methods import base, cg
from parvarpro.inner.methods.lsqr import lsqr as interpreted_lsqr

# Squares between these neither overflow nor lose digits.
_SAFE = (1e-100, 1e100)

binding.add_symbol("parvarpro_daxpy", get_cython_function_address("scipy.linalg.cython_blas", "daxpy"))
_INTEGER, _REALS = types.CPointer(types.int32), types.CPointer(types.float64)
_DAXPY = types.ExternalFunction("parvarpro_daxpy", types.void(_INTEGER, _REALS, _REALS, _INTEGER, _REALS, _INTEGER))

for _helper in (ratio_test.passes, base.preconditioned, base.measured, cg.kept_residuals, cg.projected, multiply):
    register_jitable(_helper)


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """ab + c with one rounding."""
    return types.float64(a, b, c), lambda context, builder, signature, arguments: builder.fma(*arguments)


@overload(base.hypot)
def _hypot(a: Any, b: Any) -> Any:
    """Rounded as Python's is: Borges (2021), "An improved algorithm for hypot(a, b)"."""

    def run(a: Any, b: Any) -> Any:
        long, short, h = max(abs(a), abs(b)), min(abs(a), abs(b)), math.hypot(a, b)
        if not _SAFE[0] < h < _SAFE[1]:
            return h
        excess = _fused(-short, short, h * h - long * long) + _fused(h, h, -h * h) - _fused(long, long, -long * long)
        return h - excess / (2 * h)

    return run


@overload(base.add)
def _add(target: Any, factor: Any, vector: Any) -> Any:
    """The BLAS routine that Python calls, since a loop would round some entries otherwise."""

    def run(target: Any, factor: Any, vector: Any) -> None:
        count, stride = pointer_to(np.int32(len(target))), pointer_to(np.int32(1))
        _DAXPY(count, pointer_to(np.float64(factor)), vector.ctypes, stride, target.ctypes, stride)

    return run


@overload(base.scale)
def _scale(target: Any, factor: Any) -> Any:
    def run(target: Any, factor: Any) -> None:
        for i in range(len(target)):
            target[i] *= factor

    return run


@overload(base.copy_to)
def _copy_to(target: Any, vector: Any) -> Any:
    def run(target: Any, vector: Any) -> None:
        for i in range(len(target)):
            target[i] = vector[i]

    return run


@overload_method(types.BaseNamedTuple, "dot", strict=False)
def _dot(group: Any, left: Any, right: Any) -> Any:
    return (lambda group, left, right: np.dot(left, right)) if group.instance_class is Alone else None


def _offer_products(name: str, is_adjoint: bool) -> None:
    def single(M: Any, x: Any, out: Any) -> None:
        multiply(M.runs, M.entries, x, out, is_adjoint)

    def block(M: Any, x: Any, out: Any) -> None:
        for j in range(len(x)):
            multiply(M.runs, M.entries, x[j], out[j], is_adjoint)

    def offer(method: str, run: Any) -> None:
        overload_method(types.BaseNamedTuple, method, strict=False)(
            lambda M, x, out: run if M.instance_class is Diagonals else None
        )

    offer(name, single)
    offer(f"{name}_block", block)


_offer_products("apply", False)
_offer_products("apply_adjoint", True)


_M = numba.typeof(Diagonals(0, 0, np.empty((0, 4), np.uint64), np.empty(0)))
_TEST, _VECTOR, _BLOCK = numba.typeof(ratio_test.RatioTest(0.0)), types.float64[::1], types.float64[:, ::1]
with cached(ratio_test, diagonals, pointers, base, cg, interpreted_lsqr, _offer_products) as _options:
    lsqr = numba.njit((_M, types.none, _VECTOR, _TEST, types.int64), **_options)(interpreted_lsqr)
    normal_cg = numba.njit((_M, types.none, _BLOCK, _VECTOR, types.int64, types.none), **_options)(cg.normal_cg)
