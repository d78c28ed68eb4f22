import gc
import threading
import time
import weakref

import numpy as np
import pytest

from isa_plugins.core.compute.parallel import both, pmap, threads


@pytest.mark.parametrize("n_jobs", [1, 2, 3])
def test_nested_maps_keep_their_order_and_to_the_number_of_threads(n_jobs):
    lock, busy, most = threading.Lock(), set(), []

    def square(x):
        with lock:
            busy.add(x)
            most.append(len(busy))
        time.sleep(0.002)
        busy.remove(x)
        return x * x

    with threads(n_jobs):
        rows = pmap(lambda i: pmap(square, range(10 * i, 10 * i + 3 * i)), range(4))
    assert rows == [[x * x for x in range(10 * i, 13 * i)] for i in range(4)]
    assert max(most) <= n_jobs


def test_a_thread_that_waits_makes_room_for_the_map_that_it_waits_for():
    started, seen = threading.Event(), set()

    def note(_):
        started.set()
        seen.add(threading.get_ident())
        if len(seen) < 2:
            time.sleep(0.01)

    with threads(2):
        assert both(lambda: started.wait(30), lambda: len(pmap(note, range(3000)))) == (True, 3000)
    assert len(seen - {threading.get_ident()}) == 2


def test_results_are_freed_without_the_garbage_collector():
    gc.disable()
    try:
        with threads(2):
            results = [weakref.ref(array) for array in pmap(np.ones, range(4))]
        assert [result() for result in results] == [None] * 4
    finally:
        gc.enable()


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("failing", [0, 1, 5])
def test_an_error_of_any_item_ends_the_map(n_jobs, failing):
    begun = []

    def item(i):
        begun.append(i)
        time.sleep(0.01)
        return [][i] if i == failing else i

    with pytest.raises(IndexError), threads(n_jobs):
        pmap(item, range(3000))
    assert len(begun) < 3000
