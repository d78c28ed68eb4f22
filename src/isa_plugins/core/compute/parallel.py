"""Threads for kernels that release the GIL.

A run opens a `threads` block, and within it `pmap` maps a function over items in parallel. The thread that calls
`pmap` works through the items itself, and idle threads join in. So maps may nest, and an item with a long serial step
does not keep the other threads waiting.

Any ``n_jobs`` gives the same bits, because results never depend on how the work is shared, and BLAS is held to one
thread. Numba's own thread pool is not used: its fallback layer aborts the process when two Python threads enter it.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from operator import call
from typing import Generic, TypeVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from ..types import Array
from . import limits

T = TypeVar("T")
R = TypeVar("R")

#: Waking a thread takes about as long as this many multiplications.
_MIN_WORK_PER_THREAD = 4e6
#: A few arrays of so many numbers fit into a core's cache.
_ENTRIES_IN_CACHE = 2**15


def thread_count(n_jobs: int | None) -> int:
    """The number of threads that ``n_jobs`` asks for: None is the default, -1 all cores, and -2 all but one."""
    if n_jobs is None:
        return limits.default_threads()
    if n_jobs == 0 or not hasattr(n_jobs, "__index__"):
        raise ValueError(f"n_jobs must be a non-zero integer, or None for the default; got {n_jobs!r}.")
    if n_jobs > 0:
        return n_jobs
    return max(1, limits.cores() + 1 + n_jobs)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Let `pmap` use ``n_jobs`` threads when it is called from this thread."""
    team = _Team(thread_count(n_jobs))
    outer_team = _current.team
    with _serial_blas, _one_blas_thread():
        _current.team = team
        try:
            yield
        finally:
            _current.team = outer_team
            team.shut_down()


def pmap(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``[function(item) for item in items]``, with whichever threads of the enclosing `threads` block are idle."""
    team = _current.team
    items = list(items)
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    job = _MapJob(team, function, items)
    job.work()
    for worker in job.workers:  # the list grows while workers recruit others
        team.wait_for(worker)
    return [job.results[position] for position in range(len(items))]


def both(first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """The results of two functions, which run side by side if a thread is idle, and otherwise in turn."""
    results = pmap(call, [first, second])
    return cast(tuple[T, R], tuple(results))


def by_columns(function: Callable[..., Array], *arrays: Array) -> Array:
    """``function(*arrays)``, for a function that treats each index of the last axis on its own.

    It is called on a few columns at a time, which the threads share, and which stay in the cache.
    """
    n_columns = arrays[0].shape[-1]
    pieces = spans(n_columns, _ENTRIES_IN_CACHE * n_columns // max(arrays[0].size, 1))
    if len(pieces) < 2:
        return function(*arrays)
    parts = pmap(lambda piece: function(*(array[..., piece] for array in arrays)), pieces)
    return np.concatenate([part.T for part in parts]).T  # each column stays contiguous


def split_among_threads(function: Callable[[slice], object], n: int, work: float) -> None:
    """Cut ``range(n)`` into a slice for each available thread, and call ``function`` on each slice.

    ``work`` is the number of multiplications in all. A small job is not cut. As the slices depend on how many threads
    happen to be idle, the result must not depend on where they are cut.
    """
    n_idle = _current.team.n_idle if _current.team else 0
    n_parts = min(1 + n_idle, n, int(work // _MIN_WORK_PER_THREAD))
    if n_parts < 2:
        function(slice(0, n))
    else:
        pmap(function, spans(n, math.ceil(n / n_parts)))


@contextmanager
def holding(lock: "threading.Lock") -> Iterator[None]:
    """Hold a lock. While this thread waits for it, another may work in its place, as for the lock's present holder."""
    team = _current.team
    with nullcontext() if team is None else team.idling():
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def pool_size() -> int:
    """The most threads that `pmap` would use here."""
    return _current.team.size if _current.team else 1


def checkpoint() -> None:
    """Raise `CancelledError` if the run has failed or been interrupted. Long loops call it, so that workers stop."""
    if _current.team and _current.team.stopped.is_set():
        raise CancelledError


def spans(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into the fewest near-equal slices of at most ``size``."""
    count = math.ceil(n / max(size, 1))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


class _Team:
    """The threads of one run. No more than ``size`` of them work at a time, including the one that began the run."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.n_idle = size - 1
        self.stopped = threading.Event()
        self._pool = ThreadPoolExecutor(size, "isa", self._start_thread)
        self._lock = threading.Lock()
        self._awaited: set[Future[None]] = set()

    def recruit(self, work: Callable[[], None]) -> Future[None] | None:
        """Give ``work`` to another thread, and return its future. Return None if no thread is idle."""
        with self._lock:
            if self.n_idle < 1:
                return None
            self.n_idle -= 1
        worker = self._pool.submit(work)
        worker.add_done_callback(self._release)
        return worker

    def wait_for(self, worker: Future[None]) -> None:
        """Wait until a worker ends, and raise its error if it has one. A worker that has not begun is cancelled.

        A waiting thread uses no core, so it counts as idle and another may be recruited in its place. When the worker
        ends, the waiting thread goes on in the worker's place.
        """
        if worker.cancel():
            return
        with self._lock:
            if not worker.done():
                self._awaited.add(worker)
                self.n_idle += 1
        worker.result()

    @contextmanager
    def idling(self) -> Iterator[None]:
        """Count the calling thread as idle."""
        with self._lock:
            self.n_idle += 1
        try:
            yield
        finally:
            with self._lock:
                self.n_idle -= 1

    def shut_down(self) -> None:
        """Make all workers stop at their next `checkpoint`, and wait for them."""
        self.stopped.set()
        self._pool.shutdown(cancel_futures=True)

    def _release(self, worker: Future[None]) -> None:
        """Free the place of a worker that has ended, unless a thread is waiting to take it over."""
        with self._lock:
            if worker in self._awaited:
                self._awaited.remove(worker)
            else:
                self.n_idle += 1

    def _start_thread(self) -> None:
        _current.team = self
        _one_blas_thread()  # where BLAS is built on OpenMP, each thread has a count of its own


class _MapJob(Generic[T, R]):
    """One call of `pmap`: a queue of items from which any number of threads take."""

    def __init__(self, team: _Team, function: Callable[[T], R], items: list[T]) -> None:
        self._team = team
        self._function = function
        self._queue = deque(enumerate(items))
        self.results: dict[int, R] = {}
        self.workers: list[Future[None]] = []

    def work(self) -> None:
        """Take items until there are no more. An item that fails empties the queue, which ends the map."""
        try:
            while True:
                try:
                    position, item = self._queue.popleft()
                except IndexError:  # testing for an empty queue first would race with the other threads
                    return
                checkpoint()
                if self._queue:
                    self._recruit()
                self.results[position] = self._function(item)
        finally:
            self._queue.clear()

    def _recruit(self) -> None:
        worker = self._team.recruit(self.work)
        if worker is not None:
            self.workers.append(worker)


class _ThreadState(threading.local):
    """The team that the present thread belongs to, if any."""

    team: _Team | None = None


class _SerialBlas:
    """A context that holds BLAS to one thread while any run is active.

    The count can be process-wide, and then only the thread that set it may restore it. Runs start and end in any
    order, so a dedicated thread keeps the limit from the first start to the last end.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_runs = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._n_runs == 0:
                self._keeper = ThreadPoolExecutor(1, "isa-blas")
                self._keeper.submit(self._set_limit).result()
            self._n_runs += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_runs -= 1
            if self._n_runs == 0:
                with self._keeper:
                    self._keeper.submit(self._limit.close).result()

    def _set_limit(self) -> None:
        self._limit.enter_context(_one_blas_thread())


_blas_controller = cache(ThreadpoolController)
_current = _ThreadState()
_serial_blas = _SerialBlas()


def _one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread at once. Leaving the returned context restores the previous count."""
    return _blas_controller().limit(limits=1, user_api="blas")
