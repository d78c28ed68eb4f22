"""Vector operations that Numba cannot derive from a loop.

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
#: Rows of a panel that fit in the first level of the cache, and in the second.
_TILES = 96, 512
#: The small tiles pay once a vector has this many entries in each.
_PER_TILE = 6

#: Compiles a function that releases the GIL and is cached on disk.
kernel = njit(nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True)
#: The same for arithmetic that may be reordered. NaN and infinity keep their meaning.
fast_kernel = njit(
    nogil=True, cache=True, error_model="numpy", no_cfunc_wrapper=True, fastmath={"reassoc", "contract", "nsz"}
)


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, args, strict=True)
    ]


@intrinsic
def _sum_rows(
    typing_context: Any, panel: Any, rows: Any, weights: Any, start: Any, stop: Any, out: Any, offset: Any
) -> tuple[Any, Callable[..., Any]]:
    """``out[offset:offset + LANES] += weights[start:stop] @ panel[rows[start:stop]]``, summed in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        panel, rows, weights, start, stop, out, offset = _pointers(context, builder, signature, args)
        vector, i32 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
        target = builder.bitcast(builder.gep(out, [offset]), vector.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(target, align=4))
        lines = builder.bitcast(panel, vector.as_pointer())
        with cgutils.for_range_slice(builder, start, stop, start.type(1)) as (k, _):
            line = builder.load(builder.gep(lines, [builder.load(builder.gep(rows, [k]))]), align=4)
            weight = builder.insert_element(ir.Constant(vector, None), builder.load(builder.gep(weights, [k])), i32(0))
            weight = builder.shuffle_vector(weight, weight, ir.Constant(ir.VectorType(i32, LANES), None))
            product = builder.fmul(weight, line, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=4)
        return context.get_dummy_value()

    return types.void(panel, rows, weights, types.int64, types.int64, out, types.int64), generate


@intrinsic
def _prefetch(typing_context: Any, array: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    """Start to load the cache line of ``array.flat[offset]``. It is harmless beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, offset = _pointers(context, builder, signature, args)
        address, i32 = builder.bitcast(builder.gep(array, [offset]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, i32, i32, i32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, i32(0), i32(2), i32(1)])  # to read, into the second level, as data
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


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
    """Multiply sparse vectors, with ascending indices, by a dense matrix stored as panels of ``LANES`` columns.

    A tile of one panel serves every vector before the next is read, so it stays in the cache.
    """
    n, length = len(indptr) - 1, panels.shape[1]
    height = _TILES[0] if len(values) * _TILES[0] > _PER_TILE * n * length else _TILES[1]
    n_tiles = max(-(-length // height), 1)
    # Where the vectors use most rows between them, each fetches its share of the next tile.
    ahead = -(-height * LANES // (16 * n)) if len(values) > length else 0
    starts = np.empty((n_tiles + 1, n), np.int64)
    for s in range(n):
        starts[0, s], starts[n_tiles, s] = indptr[s], indptr[s + 1]
        for tile in range(1, n_tiles):
            low, high = starts[tile - 1, s], indptr[s + 1]
            while low < high:  # np.searchsorted takes seconds to compile
                middle = (low + high) // 2
                low, high = (middle + 1, high) if indices[middle] < tile * height else (low, middle)
            starts[tile, s] = low
    out, sums = np.empty((n, width), np.float32), np.empty(n * LANES, np.float32)
    for number in range(len(panels)):
        panel, first = panels[number], np.uint64(number * LANES)
        for j in range(len(sums)):
            sums[j] = 0
        for tile in range(n_tiles):
            following = min((tile + 1) * height, length) * LANES
            for s in range(n):
                for line in range(s * ahead, (s + 1) * ahead):
                    _prefetch(panel, following + 16 * line)
                _sum_rows(panel, indices, values, starts[tile, s], starts[tile + 1, s], sums, s * LANES)
        for s in range(n):
            for j in range(np.uint64(min(LANES, width - number * LANES))):
                out[s, first + j] = sums[np.uint64(s * LANES) + j]
    return out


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
