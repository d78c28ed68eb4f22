"""Two vector operations that Numba cannot derive from a loop.

They are written in portable LLVM vectors, which LLVM lowers to AVX or NEON registers.
They share this file with their callers because Numba's disk cache only notices changes
to the file that holds the compiled function.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from .types import Array

#: Columns in one panel. Their sums fill eight 256-bit registers.
LANES = 64

#: Compiles a function that releases the GIL and is cached on disk.
kernel = njit(nogil=True, cache=True, error_model="numpy")
#: The same for arithmetic that may be reordered. NaN and infinity keep their meaning.
fast_kernel = njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, args, strict=True)
    ]


@intrinsic
def _sum_rows(
    typing_context: Any, panel: Any, rows: Any, weights: Any, start: Any, stop: Any, out: Any, offset: Any
) -> tuple[Any, Callable[..., Any]]:
    """``out[offset:offset + LANES] = weights[start:stop] @ panel[rows[start:stop]]``, summed in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        panel, rows, weights, start, stop, out, offset = _pointers(context, builder, signature, args)
        vector, i32 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
        total = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        lines = builder.bitcast(panel, vector.as_pointer())
        with cgutils.for_range_slice(builder, start, stop, start.type(1)) as (k, _):
            line = builder.load(builder.gep(lines, [builder.load(builder.gep(rows, [k]))]), align=4)
            weight = builder.insert_element(ir.Constant(vector, None), builder.load(builder.gep(weights, [k])), i32(0))
            weight = builder.shuffle_vector(weight, weight, ir.Constant(ir.VectorType(i32, LANES), None))
            product = builder.fmul(weight, line, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), builder.bitcast(builder.gep(out, [offset]), vector.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(panel, rows, weights, types.int64, types.int64, out, types.int64), generate


@intrinsic
def _bits(typing_context: Any, flags: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    """Pack ``flags[offset:offset + 64]`` into the bits of one integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags, offset = _pointers(context, builder, signature, args)
        vector = ir.VectorType(ir.IntType(8), 64)
        line = builder.load(builder.bitcast(builder.gep(flags, [offset]), vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", line, ir.Constant(vector, None)), ir.IntType(64))

    return types.uint64(flags, types.int64), generate


@kernel
def project_panels(panels: Array, width: int, indptr: Array, indices: Array, values: Array) -> Array:
    """Multiply sparse vectors by a dense matrix stored as panels of ``LANES`` columns.

    One panel serves every vector before the next is read, so it stays in the cache.
    """
    n = len(indptr) - 1
    out = np.empty(n * width + LANES, np.float32)
    # The last panel's padding spills into the next vector's start. Going backwards overwrites it.
    for tile in range(len(panels) - 1, -1, -1):
        panel = panels[tile]
        for s in range(n):
            _sum_rows(panel, indices, values, indptr[s], indptr[s + 1], out, s * width + tile * LANES)
    return out[: n * width].reshape(n, width)


@kernel
def compress(scores: Array, keep: Array, total: int) -> tuple[Array, Array, Array]:
    """The ``total`` entries of ``scores`` that ``keep`` marks, as sparse vectors."""
    n, width = scores.shape
    indptr, indices, values = np.zeros(n + 1, np.int64), np.empty(total, np.int32), np.empty(total, np.float32)
    whole, k, one = width - width % 64, np.uint64(0), np.uint64(1)
    for s in range(n):
        row, flags = scores[s], keep[s]
        for start in range(0, whole, 64):
            bits = _bits(flags, start)
            while bits:
                j = np.uint64(start) + trailing_zeros(bits)
                indices[k], values[k] = j, row[j]
                k += one
                bits &= bits - one
        for rest in range(whole, width):
            if flags[rest]:
                indices[k], values[k] = rest, row[rest]
                k += one
        indptr[s + 1] = k
    return indptr, indices, values
