"""Threads for kernels that release the GIL.

Work is cut into pieces that do not depend on the number of threads, and BLAS is held to one
thread, so any ``n_jobs`` gives the same bits. Numba's own thread pool is not used: its
fallback layer aborts the process when two Python threads enter it.

Who maps a function works through the items itself, and idle threads join in. So maps may nest, and a serial step of
one item leaves its thread to the others.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from operator import call
from typing import Generic, TypeVar, cast

from threadpoolctl import ThreadpoolController

from . import limits

T = TypeVar("T")
R = TypeVar("R")

#: Waking a thread takes about as long as this many multiplications.
_WORTH_A_THREAD = 4e6


class _Team:
    """The threads of one run. No more than ``size`` of them work at a time."""

    def __init__(self, size: int) -> None:
        self.size, self.stop = size, threading.Event()
        self.pool = ThreadPoolExecutor(size, "isa", self._start_worker)
        self._lock, self.idle = threading.Lock(), size - 1
        self._awaited: set[Future[None]] = set()

    def recruit(self, work: Callable[[], None]) -> Future[None] | None:
        """Give ``work`` to another thread, if one is idle."""
        with self._lock:
            if self.idle < 1:
                return None
            self.idle -= 1
        future = self.pool.submit(work)
        future.add_done_callback(self._ended)
        return future

    def wait(self, helper: Future[None]) -> None:
        """Wait for a helper that has started. Another thread may take this one's place, and it gets the helper's."""
        if helper.cancel():
            return
        with self._lock:
            if not helper.done():
                self._awaited.add(helper)
                self.idle += 1
        helper.result()

    def _ended(self, helper: Future[None]) -> None:
        with self._lock:
            self.idle += helper not in self._awaited
            self._awaited.discard(helper)

    def _start_worker(self) -> None:
        _state.team = self
        _one_blas_thread()  # where BLAS is built on OpenMP, each thread has a count of its own


class _Map(Generic[T, R]):
    """Items that any number of threads take in turn."""

    def __init__(self, team: _Team, function: Callable[[T], R], items: list[T]) -> None:
        self._team, self._function, self._todo = team, function, deque(enumerate(items))
        self.results: dict[int, R] = {}
        self.helpers: list[Future[None]] = []

    def work(self) -> None:
        """Take items until none is left. One that fails ends the map."""
        try:
            while taken := self._next():
                checkpoint()
                if self._todo and (helper := self._team.recruit(self.work)):
                    self.helpers.append(helper)
                self.results[taken[0]] = self._function(taken[1])
        finally:
            self._todo.clear()

    def _next(self) -> tuple[int, T] | None:
        try:
            return self._todo.popleft()
        except IndexError:
            return None


class _State(threading.local):
    team: _Team | None = None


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
    team, outer = _Team(thread_count(n_jobs)), _state.team
    with _serial_blas, _one_blas_thread():
        _state.team = team
        try:
            yield
        finally:
            _state.team = outer
            team.stop.set()
            team.pool.shutdown(cancel_futures=True)


def pmap(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map in order, with whichever threads of the enclosing `threads` block are idle."""
    team, items = _state.team, list(items)
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    job = _Map(team, function, items)
    job.work()
    for helper in job.helpers:  # it grows while helpers recruit others
        team.wait(helper)
    return [job.results[i] for i in range(len(items))]


def both(first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """Call two functions: side by side if a thread is idle, and else in turn."""
    return cast(tuple[T, R], tuple(pmap(call, [first, second])))


def share_out(function: Callable[[slice], object], n: int, work: float) -> None:
    """Call ``function`` on a part of ``range(n)`` for each idle thread, if so many multiplications are worth it.

    The result must not depend on where the parts are cut.
    """
    count = min(1 + (_state.team.idle if _state.team else 0), n, int(work // _WORTH_A_THREAD))
    if count < 2:
        function(slice(0, n))
    else:
        pmap(function, spans(n, -(-n // count)))


def pool_size() -> int:
    """The most threads that `pmap` would use here."""
    return _state.team.size if _state.team else 1


def checkpoint() -> None:
    """End a worker's task once its run has failed or been interrupted."""
    if _state.team and _state.team.stop.is_set():
        raise CancelledError


def spans(n: int, size: int) -> list[slice]:
    """Cut ``range(n)`` into the fewest near-equal slices of at most ``size``."""
    count = -(-n // max(size, 1))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]
