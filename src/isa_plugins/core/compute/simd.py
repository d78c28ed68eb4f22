"""Vector operations that Numba cannot derive from a loop.

They are written in portable LLVM vectors, which LLVM lowers to AVX or NEON registers.
They share this file with their callers because Numba's disk cache only notices changes
to the file that holds the compiled function.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from ..types import Array
from .jit import kernel
from .parallel import share_out

#: Columns in one panel. Their sums fill eight 256-bit registers.
LANES = 64
#: Rows of a panel that fit in the first level of the cache, and in the second.
_TILES = 64, 512
#: The small tiles pay once a vector has this many entries in each, and any tiles once each row is used this often.
_PER_TILE, _PER_ROW = 11, 2
#: The place of a vector's result is fetched so many vectors before it is written.
_LEAD = 8
#: Bytes in a line of the cache, and in a row of a panel.
_LINE, _ROW = 64, 4 * LANES


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, args, strict=True)
    ]


def _fetch(builder: Any, address: Any) -> None:
    address, i32 = builder.inttoptr(address, cgutils.voidptr_t), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, i32, i32, i32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(0, _ROW, _LINE):  # to read, into the second level, as data
        builder.call(function, [builder.gep(address, [i32(offset)]), i32(0), i32(2), i32(1)])


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> tuple[Any, Callable[..., Any]]:
    """Start to load ``LANES`` numbers. It is harmless at any address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _fetch(builder, *args)
        return context.get_dummy_value()

    return types.void(types.int64), generate


@intrinsic
def _sum_rows(
    typing_context: Any, panel: Any, rows: Any, weights: Any, start: Any, stop: Any, source: Any, target: Any, step: Any
) -> tuple[Any, Callable[..., Any]]:
    """``target = source + weights[start:stop] @ panel[rows[start:stop]]``, summed in registers.

    The three are addresses. If there is a ``step``, what lies so many bytes after each row is fetched meanwhile.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        panel, rows, weights, start, stop, source, target, step = _pointers(context, builder, signature, args)
        vector, i32 = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
        panel, source, target = (builder.inttoptr(at, vector.as_pointer()) for at in (panel, source, target))
        total = cgutils.alloca_once_value(builder, builder.load(source, align=4))
        with builder.if_else(cgutils.is_true(builder, step)) as branches:
            for fetching, branch in zip((True, False), branches, strict=True):
                with branch, cgutils.for_range_slice(builder, start, stop, start.type(1)) as (k, _):
                    row, weight = (builder.load(builder.gep(array, [k])) for array in (rows, weights))
                    row = builder.gep(panel, [row])
                    if fetching:
                        _fetch(builder, builder.add(builder.ptrtoint(row, step.type), step))
                    weight = builder.insert_element(ir.Constant(vector, None), weight, i32(0))
                    weight = builder.shuffle_vector(weight, weight, ir.Constant(ir.VectorType(i32, LANES), None))
                    product = builder.fmul(weight, builder.load(row, align=4), flags=["contract"])
                    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=4)
        return context.get_dummy_value()

    return types.void(types.int64, rows, weights, *[types.int64] * 5), generate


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

    A tile of one panel serves every vector before the next is read, so it stays in the cache. The next is fetched
    meanwhile: all of it or, where the vectors use few rows between them, those rows of the next panel.
    """
    n, length = len(indptr) - 1, panels.shape[1]
    height = _TILES[0] if len(values) * _TILES[0] > _PER_TILE * n * length else _TILES[1]
    out, by_panel = np.empty((n, width), np.float32), len(panels) > n // LANES
    n_tiles = 1 if (few := len(values) < _PER_ROW * length) else max(-(-length // height), 1)
    height = -(-length // n_tiles)

    def project(part: slice) -> None:
        own, first, last = (slice(0, n), part.start, part.stop) if by_panel else (part, 0, len(panels))
        count = own.stop - own.start
        ahead = 0 if few else -(-height // max(count, 1))
        work = np.empty((n_tiles + 1, count), np.int64), np.empty((count + 1, LANES), np.float32)
        work[1][-1] = 0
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
    """Each vector fetches ``ahead`` rows of the next tile. It has a row of ``sums``, and zeros follow the last."""
    n, width = out.shape
    for s in range(n):
        low = indptr[s]
        for tile in range(len(starts)):
            high = indptr[s + 1]
            while low < high:  # np.searchsorted takes seconds to compile
                middle = (low + high) // 2
                low, high = (middle + 1, high) if indices[middle] < tile * height else (low, middle)
            starts[tile, s] = low
    size, partial, final = panels.shape[1] * _ROW, np.int64(sums.ctypes.data), np.int64(out.ctypes.data)
    for number in range(first_panel, last_panel):
        panel, first = np.int64(panels.ctypes.data) + number * size, number * LANES
        is_whole = first + LANES <= width
        for tile in range(1, len(starts)):
            for s in range(n):
                row = s * ahead
                while row < (s + 1) * ahead:
                    _prefetch(panel + (tile * height + row) * _ROW)
                    row += 1
                source, target = partial + (s if tile > 1 else n) * _ROW, partial + s * _ROW
                if is_whole and tile + 1 == len(starts):
                    target = final + 4 * (s * width + first)
                    _prefetch(target + 4 * _LEAD * width + _LINE - 4)
                start, stop = starts[tile - 1, s], starts[tile, s]
                _sum_rows(panel, indices, values, start, stop, source, target, 0 if ahead else size)
        for s in range(0 if is_whole else n):
            for j in range(np.uint64(width - first)):
                out[s, np.uint64(first) + j] = sums[s, j]


def compress(scores: Array, keep: Array, room: int | None = None) -> tuple[Array, Array, Array]:
    """The entries of ``scores`` that ``keep`` marks, as sparse vectors. Enough ``room`` spares counting them first."""
    room = int(np.count_nonzero(keep)) if room is None else room
    indptr, indices, values = np.empty(len(scores) + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.float32)
    _compress(scores, keep, indptr, indices, values)
    return indptr, indices[: indptr[-1]], values[: indptr[-1]]


@kernel
def _compress(scores: Array, keep: Array, indptr: Array, indices: Array, values: Array) -> None:
    n, width = scores.shape
    k, one, indptr[0] = np.uint64(0), np.uint64(1), 0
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
