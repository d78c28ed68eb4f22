"""The decorators that compile loops with Numba.

A compiled function is called a kernel. Kernels follow two rules:

- The caller allocates all arrays. Allocating in a kernel would take as long to compile as its loops do.
- A kernel calls only kernels of its own file, because Numba's disk cache does not notice changes to other files.

Many kernels cast their indices to unsigned integers. Numba then leaves out its check for negative indices, which would
slow the loop and keep it from being vectorized.
"""

from typing import Any

from numba import njit


def _accepted(**options: bool) -> dict[str, bool]:
    """Those of some private options that this version of Numba knows.

    They only shorten the compilation, so it is always safe to leave them out. Numba would refuse an unknown option at
    a kernel's first call. We read its table of options instead, as a trial compilation would slow every start.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def compiler(**options: Any) -> Any:
    """A decorator like ``njit(**options)``, with the defaults that all our kernels share.

    The kernel releases the GIL, is cached on disk, and divides by zero as NumPy does. It compiles a sixth faster
    without Numba's reference counts (``_nrt``), which only a function that allocates would need.
    """
    defaults = {"nogil": True, "cache": True, "error_model": "numpy"}
    private = _accepted(_nrt=False, no_cfunc_wrapper=True)
    return njit(**(defaults | private | options))


#: Lets the compiler reorder sums and fuse them with products. NaN and infinity keep their meaning.
_REORDERED = {"reassoc", "contract", "nsz"}

#: For a kernel whose arithmetic is done exactly as it is written.
kernel = compiler()
#: For a kernel whose arithmetic may be reordered.
fast_kernel = compiler(fastmath=_REORDERED)
#: Like `fast_kernel`, but it keeps the GIL. For a loop that takes less time than getting the GIL back would.
brief_kernel = compiler(fastmath=_REORDERED, nogil=False)
#: Like `fast_kernel`, for a function that only kernels call. It is cached as a part of them.
kernel_part = compiler(fastmath=_REORDERED, cache=False, **_accepted(no_cpython_wrapper=True))
