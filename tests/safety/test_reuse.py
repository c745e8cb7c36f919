"""One model, called from several threads at once, and called many times over."""

import ctypes
import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

from fastkf import _kernels

from .calls import CALLS

pytestmark = [pytest.mark.kernel, pytest.mark.parametrize("name", CALLS)]
THREADS = 4
FITS = "vintage", "ces", "translog", "custom_fits"  # these take milliseconds


class Heap(ctypes.Structure):
    """glibc's mallinfo2."""

    _fields_ = [(f"field{k}", ctypes.c_size_t) for k in range(10)]


@pytest.fixture(autouse=True)
def eager_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with threadpool_limits(1):
        yield
    sys.setswitchinterval(usual)


def test_threads_get_the_result_of_a_lone_call(name):
    expected, call, gate = CALLS[name]()(), CALLS[name](), threading.Barrier(THREADS)

    def work(_):
        gate.wait()  # so that they also race to fill the new model's caches
        return [call() for _ in range(2 if name in FITS else 25)]

    with ThreadPoolExecutor(THREADS) as pool:
        for results in pool.map(work, range(THREADS)):
            for result in results:
                assert_array_equal(result, expected)


@pytest.mark.skipif(
    sys.platform != "linux" or _kernels.build == "checked", reason="reads glibc's own heap"
)
@pytest.mark.slow
def test_a_long_loop_does_not_grow_memory(name):
    """A leak of one object or one malloc per call would show in every round; caches fill once."""
    call, repeats, statistics = CALLS[name](), 20 if name in FITS else 300, ctypes.CDLL(None)
    if not hasattr(statistics, "mallinfo2"):
        pytest.skip("needs glibc 2.33")
    statistics.mallinfo2.restype = Heap

    def after_a_round():
        for _ in range(repeats):
            call()
        gc.collect()
        # It keeps the names that C code looks up, and takes thousands of calls to fill.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        heap = statistics.mallinfo2()
        return heap.field4 + heap.field7 + 16 * sys.getallocatedblocks()  # mapped, and in use

    used = after_a_round()
    for _ in range(20):
        before, used = used, after_a_round()
        if used - before < 8 * repeats:
            return
    pytest.fail(f"Memory grows by {(used - before) / repeats:.0f} bytes a call.")
