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

from .parallel import share_out
from .types import Array

#: Columns in one panel. Their sums fill eight 256-bit registers.
LANES = 64
#: Rows of a panel that fit in the first level of the cache, and in the second.
_TILES = 96, 512
#: The small tiles pay once a vector has this many entries in each.
_PER_TILE = 6

_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_REORDERED = {"reassoc", "contract", "nsz"}
#: Compiles a function that releases the GIL and is cached on disk. Its caller allocates all arrays: doing that in
#: the kernel would take as long to compile as its loops.
kernel = njit(cache=True, **_COMMON)
#: The same for arithmetic that may be reordered. NaN and infinity keep their meaning.
fast_kernel = njit(cache=True, fastmath=_REORDERED, **_COMMON)
#: The same for a function that only kernels call.
kernel_part = njit(no_cpython_wrapper=True, fastmath=_REORDERED, **_COMMON)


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
    """Pack ``flags.flat[offset:offset + 64]`` into the bits of one integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags, offset = _pointers(context, builder, signature, args)
        vector = ir.VectorType(ir.IntType(8), 64)
        line = builder.load(builder.bitcast(builder.gep(flags, [offset]), vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", line, ir.Constant(vector, None)), ir.IntType(64))

    return types.uint64(flags, types.int64), generate


def project_panels(panels: Array, width: int, indptr: Array, indices: Array, values: Array) -> Array:
    """Multiply sparse vectors, with ascending indices, by a dense matrix stored as panels of ``LANES`` columns.

    A tile of one panel serves every vector before the next is read, so it stays in the cache.
    """
    n, length = len(indptr) - 1, panels.shape[1]
    height = _TILES[0] if len(values) * _TILES[0] > _PER_TILE * n * length else _TILES[1]
    out, by_panel = np.empty((n, width), np.float32), len(panels) > n // LANES

    def project(part: slice) -> None:
        own, first, last = (slice(0, n), part.start, part.stop) if by_panel else (part, 0, len(panels))
        count = own.stop - own.start
        # Where the vectors use most rows between them, each fetches its share of the next tile.
        ahead = -(-height * LANES // (16 * count)) if len(values) > length else 0
        work = np.empty((max(-(-length // height), 1) + 1, count), np.int64), np.zeros(count * LANES, np.float32)
        _project_panels(panels, first, last, indptr[own.start :], indices, values, height, ahead, *work, out[own])

    share_out(project, len(panels) if by_panel else n, len(values) * len(panels) * LANES)
    return out


@kernel
def _project_panels(
    panels: Array,
    first_panel: int,
    last_panel: int,
    indptr: Array,
    indices: Array,
    values: Array,
    height: int,
    ahead: int,
    starts: Array,
    sums: Array,
    out: Array,
) -> None:
    n, width = out.shape
    for s in range(n):
        low = indptr[s]
        for tile in range(len(starts)):
            high = indptr[s + 1]
            while low < high:  # np.searchsorted takes seconds to compile
                middle = (low + high) // 2
                low, high = (middle + 1, high) if indices[middle] < tile * height else (low, middle)
            starts[tile, s] = low
    for number in range(first_panel, last_panel):
        panel, first = panels[number], number * LANES
        for tile in range(1, len(starts)):
            for s in range(n):
                line = s * ahead
                while line < (s + 1) * ahead:
                    _prefetch(panel, tile * height * LANES + 16 * line)
                    line += 1
                _sum_rows(panel, indices, values, starts[tile - 1, s], starts[tile, s], sums, s * LANES)
        for s in range(n):
            for j in range(np.uint64(LANES if width - first > LANES else width - first)):
                out[s, np.uint64(first) + j] = sums[np.uint64(s * LANES) + j]
        for j in range(len(sums)):
            sums[j] = 0


def compress(scores: Array, keep: Array) -> tuple[Array, Array, Array]:
    """The entries of ``scores`` that ``keep`` marks, as sparse vectors."""
    total = np.count_nonzero(keep)
    out = np.zeros(len(scores) + 1, np.int64), np.empty(total, np.int32), np.empty(total, np.float32)
    _compress(scores, keep, *out)
    return out


@kernel
def _compress(scores: Array, keep: Array, indptr: Array, indices: Array, values: Array) -> None:
    n, width = scores.shape
    k, one = np.uint64(0), np.uint64(1)
    for s in range(n):
        for start in range(0, width - width % 64, 64):
            bits = _bits(keep, s * width + start)
            while bits:
                j = np.uint64(start) + trailing_zeros(bits)
                indices[k], values[k] = j, scores[s, j]
                k += one
                bits &= bits - one
        for rest in range(width - width % 64, width):
            if keep[s, rest]:
                indices[k], values[k] = rest, scores[s, rest]
                k += one
        indptr[s + 1] = k
