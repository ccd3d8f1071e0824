"""Compiles `parvarpro.tomography.rays.sweep` on import, or loads it from the cache."""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from parvarpro.inner.compiled.cache import cached
from parvarpro.tomography import rays

# Not "nnan": the bins stay within the view only if a NaN is clipped too.
_FAST = {"contract", "nsz"}

for _helper in (rays.tail, rays.footprint):
    register_jitable(fastmath=_FAST, forceinline=True)(_helper)


@intrinsic
def _add_as_vectors(_: Any, target: Any, i: Any, factors: Any, source: Any, j: Any, lanes: Any) -> Any:
    """`add_rows` with each row in one register, which numba does not do for so short a loop."""
    vector, whole = ir.VectorType(ir.DoubleType(), len(lanes)), ir.IntType(64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(place: int, further: int) -> Any:
            data = context.make_array(signature.args[place])(context, builder, values[place]).data
            number = builder.add(values[place + 1], whole(further))
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [number])

        total = builder.load(row(0, 0), align=8)
        for tap in range(len(factors)):
            factor = vector(ir.Undefined)
            for lane in range(len(lanes)):
                factor = builder.insert_element(factor, builder.extract_value(values[2], tap), whole(lane))
            term = builder.fmul(factor, builder.load(row(3, tap), align=8), flags=["contract"])
            total = builder.fadd(total, term, flags=["contract"])
        builder.store(total, row(0, 0), align=8)

    return types.void(target, types.int64, factors, source, types.int64, lanes), generate


@overload(rays.add_rows, jit_options={"forceinline": True, "_nrt": False})
def _add_rows(target: Any, i: Any, factors: Any, source: Any, j: Any, lanes: Any) -> Any:
    def run(target: Any, i: Any, factors: Any, source: Any, j: Any, lanes: Any) -> None:
        _add_as_vectors(target, i, factors, source, j, lanes)

    return run


_ARGUMENTS = (types.float64[:, ::1], types.float64[:, :, ::1], *[types.float64[::1]] * 4, *[types.boolean] * 3)
_SIGNATURES = [(*_ARGUMENTS, types.UniTuple(types.int64, count)) for count in rays.LANES]
with cached(rays, _add_rows) as _options:
    sweep = numba.njit(_SIGNATURES, fastmath=_FAST, **_options)(rays.sweep)
