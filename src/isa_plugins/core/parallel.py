"""Threads for kernels that release the GIL.

Work is cut into pieces that do not depend on the number of threads, and BLAS is held to one
thread, so any ``n_jobs`` gives the same bits. Numba's own thread pool is not used: its
fallback layer aborts the process when two Python threads enter it.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from . import limits

T = TypeVar("T")
R = TypeVar("R")

#: Waking a thread takes about as long as this many multiplications.
_WORTH_A_THREAD = 4e6


class _State(threading.local):
    pool: ThreadPoolExecutor | None = None
    size: int = 1
    stop: threading.Event | None = None


class _SerialBlas:
    """Holds BLAS to one thread while any run is active.

    The count can be process-wide, and then only the thread that set it may restore it. Runs start
    and end in any order, so a thread of its own keeps the limit from the first start to the last end.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._keeper = ThreadPoolExecutor(1, "isa-blas")
                self._keeper.submit(lambda: self._limit.enter_context(_one_blas_thread())).result()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with self._keeper:
                    self._keeper.submit(self._limit.close).result()


_controller = cache(ThreadpoolController)
_state = _State()
_serial_blas = _SerialBlas()


def _one_blas_thread() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")


def _start_worker(stop: threading.Event) -> None:
    _state.stop = stop
    _one_blas_thread()  # where BLAS is built on OpenMP, each thread has a count of its own


def thread_count(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``: None means what the environment allows, -1 all cores, and -2 all but one."""
    if n_jobs is None:
        return limits.default_threads()
    if n_jobs == 0 or not hasattr(n_jobs, "__index__"):
        raise ValueError(f"n_jobs must be a non-zero integer, or None for the default; got {n_jobs!r}.")
    return n_jobs if n_jobs > 0 else max(1, limits.cores() + 1 + n_jobs)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Let `pmap` use ``n_jobs`` threads when it is called from this thread."""
    stop, outer, size = threading.Event(), (_state.pool, _state.size), thread_count(n_jobs)
    pool = ThreadPoolExecutor(size, "isa", _start_worker, (stop,))
    with _serial_blas, _one_blas_thread():
        _state.pool, _state.size = pool, size
        try:
            yield
        finally:
            _state.pool, _state.size = outer
            stop.set()
            pool.shutdown(cancel_futures=True)


def pmap(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order: on the threads of the enclosing `threads` block, and serially within one of them."""
    items = list(items)
    if _state.pool is None or len(items) < 2:
        return [function(item) for item in items]
    return list(_state.pool.map(function, items))


def share_out(function: Callable[[slice], object], n: int, work: float) -> None:
    """Call ``function`` on a part of ``range(n)`` for each thread, if so many multiplications are worth waking them.

    The result must not depend on where the parts are cut.
    """
    count = min(_state.size, n, int(work // _WORTH_A_THREAD))
    if _state.pool is None or count < 2:
        function(slice(0, n))
        return
    first, *others = spans(n, -(-n // count))
    waiting = [_state.pool.submit(function, part) for part in others]
    function(first)
    for future in waiting:
        future.result()


def pool_size() -> int:
    """The number of threads that `pmap` would use here."""
    return _state.size


def checkpoint() -> None:
    """End a worker's task once its run has failed or been interrupted."""
    if _state.stop is not None and _state.stop.is_set():
        raise CancelledError


def spans(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into the fewest near-equal slices of at most ``size``."""
    count = -(-n // max(size, 1))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]
