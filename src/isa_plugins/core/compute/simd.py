"""The two innermost loops of the iteration: multiplying by sparse vectors, and making sparse vectors.

Each exists twice, with the same arguments and results. `simd_llvm` is the fast version, which relies on Numba's
internals. If those fail to import or to compile, we warn once and go on with the ordinary loops of `simd_plain`.

Sparse vectors are the three arrays ``indptr``, ``indices`` and ``values``, as described in `vectors.Vectors`.
"""

import threading
from functools import cache
from importlib import import_module
from types import ModuleType

import numba
import numpy as np

from ...errors import warn
from ..types import Array
from . import simd_plain
from .parallel import split_among_threads

#: The number of columns in one panel. Their float32 sums fill eight 256-bit registers.
LANES = 64


def project_panels(panels: Array, width: int, indptr: Array, indices: Array, values: Array) -> Array:
    """Multiply sparse vectors by a dense matrix. The result is float32, of shape ``(n_vectors, width)``.

    The matrix has shape ``(length, width)``, and is cut into panels of `LANES` columns, the last padded with zeros.
    ``panels`` is C-contiguous float32, of shape ``(n_panels, length, LANES)``. Each vector's indices must ascend.
    """
    out = np.empty((1, len(indptr) - 1, width), np.float32)
    _project(panels, (indptr, indices, values, values), out)
    return out[0]


def project_panels_and_squares(
    panels: Array, width: int, indptr: Array, indices: Array, values: Array, weights: Array
) -> Array:
    """Three products in one pass over the matrix. The result has shape ``(3, n_vectors, width)``.

    They are ``values @ matrix``, ``values**2 @ matrix**2`` and ``weights @ matrix**2``. ``weights`` has a number for
    each entry of the vectors, as ``values`` has. The other arguments are those of `project_panels`.
    """
    out = np.empty((3, len(indptr) - 1, width), np.float32)
    _project(panels, (indptr, indices, values, weights), out)
    return out


def _project(panels: Array, vectors: tuple[Array, Array, Array, Array], out: Array) -> None:
    """Share the product among the threads. The length of ``out`` says whether the squares are wanted too."""
    n_products, n_vectors, _ = out.shape
    n_panels = len(panels)

    def project_some_panels(span: slice) -> None:
        _kernels.call("project", panels, vectors, slice(0, n_vectors), span, out)

    def project_some_vectors(span: slice) -> None:
        _kernels.call("project", panels, vectors, span, slice(0, n_panels), out)

    n_multiplications = n_products * len(vectors[1]) * n_panels * LANES
    if n_panels > n_vectors // LANES:
        split_among_threads(project_some_panels, n_panels, n_multiplications)
    else:
        split_among_threads(project_some_vectors, n_vectors, n_multiplications)


def compress(scores: Array, keep: Array, room: int | None = None) -> tuple[Array, Array, Array]:
    """The entries of ``scores`` that the boolean mask ``keep`` marks, as a sparse vector for each row.

    Both have shape ``(n_vectors, length)``. ``room`` is an upper bound on the number of marked entries. It saves
    counting them, but the results are then views of arrays of that size.
    """
    keep = np.ascontiguousarray(keep)
    if room is None:
        room = int(np.count_nonzero(keep))
    indptr = np.empty(len(scores) + 1, np.int64)
    indices = np.empty(room, np.int32)
    values = np.empty(room, np.float32)
    _kernels.call("compress", scores, keep, indptr, indices, values)
    n_entries = indptr[-1]
    return indptr, indices[:n_entries], values[:n_entries]


class _Kernels:
    """Calls the fast kernels until one fails, and the plain ones from then on."""

    def __init__(self) -> None:
        self._use_plain = False
        self._lock = threading.Lock()

    def call(self, name: str, *arguments: object) -> None:
        """Call the function of this name, which writes its results into some of the ``arguments``."""
        plain = getattr(simd_plain, name)
        if self._use_plain:
            plain(*arguments)
            return
        try:
            fast = getattr(_import_fast_kernels(), name)
            fast(*arguments)  # Numba compiles at the first call
        except MemoryError:
            raise
        except Exception as error:  # changed internals can raise nearly anything
            plain(*arguments)  # if this raises too, the arguments are at fault, and the fast kernels stay in use
            self._switch_to_plain(error)

    def _switch_to_plain(self, error: Exception) -> None:
        with self._lock:
            if self._use_plain:  # another thread has already warned
                return
            self._use_plain = True
        reason = str(error).strip().partition("\n")[0]
        warn(
            f"The vector kernels do not work with Numba {numba.__version__} ({type(error).__name__}: {reason}). "
            "Plain loops are used instead, which give the same results but are slower."
        )


@cache
def _import_fast_kernels() -> ModuleType:
    return import_module(".simd_llvm", __package__)


_kernels = _Kernels()
