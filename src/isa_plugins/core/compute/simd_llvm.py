"""The kernels of `simd`, with vector instructions that Numba cannot derive from a loop.

Read `simd_plain` first: it computes the same. The instructions are written as portable LLVM vectors, which LLVM lowers
to AVX or NEON registers. Numba calls such a piece of LLVM code an intrinsic. Only this file relies on Numba's
internals for its results, and only `simd` may import it, so that a failure leads to the fallback.

The product is fast for three reasons:

- Register blocking. A vector's sums over one panel stay in registers while its entries are added up.
- Cache blocking. A panel is cut into tiles of rows, and each tile serves every vector before the next is read.
- Prefetching. The next tile is loaded meanwhile. If the vectors use few rows between them, there are no tiles, and
  only those rows of the next panel are loaded.

The intrinsics and constants share this file with their callers because Numba's disk cache notices changes only to the
file that holds the compiled function.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from ..types import Array
from .jit import kernel

#: The columns in a panel. It must equal `simd.LANES`.
LANES = 64
_FLOAT_BYTES = 4
_ROW_BYTES = LANES * _FLOAT_BYTES
_CACHE_LINE_BYTES = 64

#: The rows of a panel that fit in the first level of the cache, and in the second.
_SMALL_TILE = 64
_LARGE_TILE = 512
#: Small tiles are faster once a vector has this many entries in each.
_MIN_ENTRIES_PER_SMALL_TILE = 11
#: Tiles are faster than none once the vectors use each row this often.
_MIN_USES_PER_ROW = 2
#: The place of a vector's result is prefetched this many vectors before it is written.
_OUTPUT_LEAD = 8
#: `compress` reads the mask in words of this many flags.
_WORD = 64

_INT32 = ir.IntType(32)
_PANEL_ROW = ir.VectorType(ir.FloatType(), LANES)
_HALF_ROW = ir.VectorType(ir.FloatType(), LANES // 2)


class _Tiling(NamedTuple):
    """How `_project` goes through a panel, and the arrays that it works in."""

    #: The rows in a tile.
    height: int
    #: The rows of the next tile that each vector prefetches. With 0, it prefetches its rows of the next panel instead.
    prefetch_rows: int
    #: The position of each vector's first entry in each tile, and of its end. Shape ``(n_tiles + 1, n_vectors)``.
    starts: Array
    #: Each vector's sums over the tiles so far, and then zeros. Shape ``(n_vectors + 1, n_products, LANES)``.
    sums: Array


def project(panels: Array, vectors: tuple[Array, ...], vector_span: slice, panel_span: slice, out: Array) -> None:
    """Fill the part of ``out`` that belongs to some vectors and some panels. See `simd.project_panels_and_squares`."""
    n_products, n_all_vectors, _ = out.shape
    n_vectors = vector_span.stop - vector_span.start
    tiling = _plan_tiles(panels.shape[1], len(vectors[1]), n_all_vectors, n_vectors, n_products)
    _project(panels, panel_span.start, panel_span.stop, vectors, vector_span.start, tiling, out)


def _plan_tiles(n_rows: int, n_entries: int, n_all_vectors: int, n_vectors: int, n_products: int) -> _Tiling:
    """The tiling for ``n_vectors`` out of a batch of ``n_all_vectors``, which has ``n_entries`` in all."""
    if n_entries < _MIN_USES_PER_ROW * n_rows:
        n_tiles = 1
        height = n_rows
        prefetch_rows = 0
    else:
        fills_small_tiles = n_entries * _SMALL_TILE > _MIN_ENTRIES_PER_SMALL_TILE * n_all_vectors * n_rows
        max_height = _SMALL_TILE if fills_small_tiles else _LARGE_TILE
        n_tiles = max(math.ceil(n_rows / max_height), 1)
        height = math.ceil(n_rows / n_tiles)
        prefetch_rows = math.ceil(height / max(n_vectors, 1))
    starts = np.empty((n_tiles + 1, n_vectors), np.int64)
    sums = np.empty((n_vectors + 1, n_products, LANES), np.float32)
    sums[-1] = 0
    return _Tiling(height, prefetch_rows, starts, sums)


@kernel
def _project(
    panels: Array,
    first_panel: int,
    stop_panel: int,
    vectors: tuple[Array, ...],
    first_vector: int,
    tiling: _Tiling,
    out: Array,
) -> None:
    indptr, indices, values, weights = vectors
    height, prefetch_rows, starts, sums = tiling
    n_products, _, width = out.shape
    n_vectors = len(sums) - 1
    n_tiles = len(starts) - 1

    # Find where each tile starts in each vector. This is a binary search, as np.searchsorted takes seconds to compile.
    for vector in range(n_vectors):
        low = indptr[first_vector + vector]
        for tile in range(n_tiles + 1):
            high = indptr[first_vector + vector + 1]
            while low < high:
                middle = (low + high) // 2
                is_before = indices[middle] < tile * height
                low = middle + 1 if is_before else low
                high = high if is_before else middle
            starts[tile, vector] = low

    # The intrinsics take addresses, because making a view of an array for each call would be slow.
    panel_bytes = panels.shape[1] * _ROW_BYTES
    prefetch_offset = 0 if prefetch_rows else panel_bytes
    sums_address = np.int64(sums.ctypes.data)
    zeros_address = sums_address + n_vectors * n_products * _ROW_BYTES
    out_address = np.int64(out.ctypes.data) + _FLOAT_BYTES * first_vector * width
    for panel in range(first_panel, stop_panel):
        panel_address = np.int64(panels.ctypes.data) + panel * panel_bytes
        first_column = panel * LANES
        n_columns = LANES if first_column + LANES < width else width - first_column
        # A whole row of a padded panel would overrun the result, and the three products lie apart in it.
        is_copied = (n_columns < LANES) | (n_products > 1)
        for tile in range(n_tiles):
            for vector in range(n_vectors):
                row = (tile + 1) * height + vector * prefetch_rows
                stop_row = row + prefetch_rows
                while row < stop_row:
                    _prefetch_row(panel_address + row * _ROW_BYTES)
                    row += 1

                # The first tile starts from zeros, and the last writes straight into the result if it can.
                target = sums_address + vector * n_products * _ROW_BYTES
                source = target if tile > 0 else zeros_address
                if tile == n_tiles - 1 and not is_copied:
                    target = out_address + _FLOAT_BYTES * (vector * width + first_column)
                    later_target = target + _FLOAT_BYTES * _OUTPUT_LEAD * width
                    _prefetch_row(later_target + _CACHE_LINE_BYTES - _FLOAT_BYTES)  # rows of out are not aligned
                entries = (indices, values, weights, starts[tile, vector], starts[tile + 1, vector])
                if n_products > 1:
                    _add_rows_and_squares(panel_address, entries, source, target, prefetch_offset)
                else:
                    _add_rows(panel_address, entries, source, target, prefetch_offset)

        for product in range(n_products if is_copied else 0):
            for vector in range(n_vectors):
                for lane in range(np.uint64(n_columns)):
                    out[product, first_vector + vector, np.uint64(first_column) + lane] = sums[vector, product, lane]


@kernel
def compress(scores: Array, keep: Array, indptr: Array, indices: Array, values: Array) -> None:
    """Write the marked entries of each row into the last three arrays. See `simd.compress`.

    Most flags are false, so they are packed into the bits of a word, and only the set bits are visited.
    """
    n_vectors, length = scores.shape
    tail_start = length - length % _WORD
    one = np.uint64(1)  # a signed 1 would make the sums signed
    n_entries = np.uint64(0)
    indptr[0] = 0
    for vector in range(n_vectors):
        for word_start in range(0, tail_start, _WORD):
            bits = _pack_flags(keep, vector * length + word_start)
            while bits:
                column = np.uint64(word_start) + trailing_zeros(bits)
                indices[n_entries] = column
                values[n_entries] = scores[vector, column]
                n_entries += one
                bits &= bits - one  # clears the lowest set bit
        for tail_column in range(tail_start, length):
            if keep[vector, tail_column]:
                indices[n_entries] = tail_column
                values[n_entries] = scores[vector, tail_column]
                n_entries += one
        indptr[vector + 1] = n_entries


# An intrinsic gets the types of its arguments. It returns its signature, and a function that emits its instructions.


@intrinsic
def _prefetch_row(typing_context: Any, address: Any) -> tuple[Any, Callable[..., Any]]:
    """Start to load ``LANES`` numbers into the cache. It is harmless at any address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_prefetch(builder, arguments[0])
        return context.get_dummy_value()

    return types.void(types.int64), emit


@intrinsic
def _add_rows(
    typing_context: Any, panel: Any, entries: Any, source: Any, target: Any, prefetch_offset: Any
) -> tuple[Any, Callable[..., Any]]:
    """``target = source + values[start:stop] @ panel[indices[start:stop]]``, summed in registers.

    ``entries`` is ``(indices, values, weights, start, stop)``, and ``panel``, ``source`` and ``target`` are addresses.
    Unless ``prefetch_offset`` is 0, what lies that many bytes after each row is prefetched.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        panel_address, entry_tuple, source_address, target_address, offset = arguments
        rows = builder.inttoptr(panel_address, _PANEL_ROW.as_pointer())
        source_row = builder.inttoptr(source_address, _PANEL_ROW.as_pointer())
        target_row = builder.inttoptr(target_address, _PANEL_ROW.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(source_row, align=_FLOAT_BYTES))

        def emit_loop(*, prefetch: bool) -> None:
            with _emit_for_entries(context, builder, entries, entry_tuple) as (index, value, _):
                row = builder.gep(rows, [index])
                if prefetch:
                    _emit_prefetch(builder, builder.add(builder.ptrtoint(row, offset.type), offset))
                _emit_multiply_add(builder, total, value, builder.load(row, align=_FLOAT_BYTES))

        # The loop is emitted twice, to keep this test out of it.
        with builder.if_else(cgutils.is_true(builder, offset)) as (with_offset, without_offset):
            with with_offset:
                emit_loop(prefetch=True)
            with without_offset:
                emit_loop(prefetch=False)
        builder.store(builder.load(total), target_row, align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.void(types.int64, entries, types.int64, types.int64, types.int64), emit


@intrinsic
def _add_rows_and_squares(
    typing_context: Any, panel: Any, entries: Any, source: Any, target: Any, prefetch_offset: Any
) -> tuple[Any, Callable[..., Any]]:
    """Like `_add_rows`, for the three products of `simd.project_panels_and_squares`, which are consecutive rows.

    Three whole rows of sums would not fit into the registers, so the left halves go first and then the right ones.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        panel_address, entry_tuple, source_address, target_address, offset = arguments
        rows = builder.inttoptr(panel_address, ir.ArrayType(_HALF_ROW, 2).as_pointer())
        sources = builder.inttoptr(source_address, rows.type)
        targets = builder.inttoptr(target_address, rows.type)
        totals = [cgutils.alloca_once(builder, _HALF_ROW) for _ in range(3)]
        with cgutils.for_range(builder, _INT32(2)) as halves:
            half = halves.index
            for product, total in enumerate(totals):
                builder.store(builder.load(builder.gep(sources, [_INT32(product), half]), align=_FLOAT_BYTES), total)
            with _emit_for_entries(context, builder, entries, entry_tuple) as (index, value, weight):
                half_row = builder.gep(rows, [index, half])
                _emit_prefetch(builder, builder.add(builder.ptrtoint(half_row, offset.type), offset), _ROW_BYTES // 2)
                factors = builder.load(half_row, align=_FLOAT_BYTES)
                _emit_multiply_add(builder, totals[0], value, factors)
                squares = builder.fmul(factors, factors)
                _emit_multiply_add(builder, totals[1], builder.fmul(value, value), squares)
                _emit_multiply_add(builder, totals[2], weight, squares)
            for product, total in enumerate(totals):
                builder.store(builder.load(total), builder.gep(targets, [_INT32(product), half]), align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.void(types.int64, entries, types.int64, types.int64, types.int64), emit


@intrinsic
def _pack_flags(typing_context: Any, flags: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    """``flags.flat[offset:offset + 64]`` as the bits of one integer, the first flag lowest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, position = arguments
        first_flag = context.make_array(flags)(context, builder, array).data
        word_type = ir.VectorType(ir.IntType(8), _WORD)
        pointer = builder.bitcast(builder.gep(first_flag, [position]), word_type.as_pointer())
        is_set = builder.icmp_unsigned("!=", builder.load(pointer, align=1), ir.Constant(word_type, None))
        return builder.bitcast(is_set, ir.IntType(_WORD))

    return types.uint64(flags, types.int64), emit


@contextmanager
def _emit_for_entries(context: Any, builder: Any, entries_type: Any, entries: Any) -> Iterator[list[Any]]:
    """A loop over some entries of a vector. Its body gets each one's index, value and weight."""
    *arrays, start, stop = cgutils.unpack_tuple(builder, entries)
    pointers = [context.make_array(entries_type[i])(context, builder, array).data for i, array in enumerate(arrays)]
    with cgutils.for_range_slice(builder, start, stop, start.type(1)) as (entry, _):
        yield [builder.load(builder.gep(pointer, [entry])) for pointer in pointers]


def _emit_multiply_add(builder: Any, total: Any, number: Any, factors: Any) -> None:
    """``total += number * factors``, where ``total`` points to an LLVM vector like ``factors``."""
    in_first_lane = builder.insert_element(ir.Constant(factors.type, None), number, _INT32(0))
    all_from_first_lane = ir.Constant(ir.VectorType(_INT32, factors.type.count), None)
    in_every_lane = builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)
    # "contract" lets the product and the sum become one fused multiply-add.
    product = builder.fmul(in_every_lane, factors, flags=["contract"])
    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)


def _emit_prefetch(builder: Any, address: Any, n_bytes: int = _ROW_BYTES) -> None:
    """Prefetch each cache line of the panel row at ``address``, or of its first bytes."""
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    function_type = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
    prefetch = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    for_reading = _INT32(0)
    into_second_level = _INT32(2)
    as_data = _INT32(1)
    for offset in range(0, n_bytes, _CACHE_LINE_BYTES):
        line = builder.gep(pointer, [_INT32(offset)])
        builder.call(prefetch, [line, for_reading, into_second_level, as_data])
