"""The ways in which loops are compiled."""

from typing import Any

from numba import njit

# Kernels allocate nothing, and compile a sixth faster without Numba's reference counts.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_REORDERED = {"reassoc", "contract", "nsz"}
#: Compiles a function that releases the GIL and is cached on disk. Its caller allocates all arrays: doing that in
#: the kernel would take as long to compile as its loops.
kernel = njit(cache=True, **_COMMON)
#: The same for arithmetic that may be reordered. NaN and infinity keep their meaning.
fast_kernel = njit(cache=True, fastmath=_REORDERED, **_COMMON)
#: The same for a loop that takes less time than getting the GIL back from another thread would.
brief_kernel = njit(cache=True, fastmath=_REORDERED, **_COMMON | {"nogil": False})
#: The same for a function that only kernels call.
kernel_part = njit(no_cpython_wrapper=True, fastmath=_REORDERED, **_COMMON)
