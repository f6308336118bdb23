"""A call leaves the process's BLAS as it found it."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info

from rowsift.rows import _threads, single_threaded_blas


def counts():
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


def set_everywhere(count):
    for blas in ThreadpoolController().select(user_api="blas").lib_controllers:
        blas.set_num_threads(count)
        getattr(blas, "clear_controlling_thread", lambda: None)()


@pytest.fixture(autouse=True)
def two_threads():
    _threads._blas_libraries.cache_clear()
    _threads._blas_libraries()
    before = max(counts())
    set_everywhere(2)
    expected = counts()
    yield expected
    set_everywhere(before)


def test_nested_and_failing_calls(two_threads):
    def fail():
        with single_threaded_blas():
            with single_threaded_blas():
                assert counts() == {1}
            assert counts() == {1}
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert counts() == two_threads


@pytest.mark.parametrize("leaves_first", [0, 1])
def test_overlapping_calls_on_two_threads(two_threads, leaves_first):
    holds = single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = one, other
        for k in 0, 1:
            threads[k].submit(holds[k].__enter__).result()
        for k in leaves_first, 1 - leaves_first:
            threads[k].submit(holds[k].__exit__, None, None, None).result()
        assert counts() == two_threads
        set_everywhere(1)  # This thread may set a limit again.
        assert counts() == {1}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_another_threads_call(two_threads):
    inside, done = threading.Event(), threading.Event()

    def call():
        with single_threaded_blas():
            inside.set()
            done.wait()

    (thread := threading.Thread(target=call)).start()
    inside.wait()
    if (child := os.fork()) == 0:
        os._exit(counts() != two_threads)
    done.set()
    thread.join()
    assert os.waitpid(child, 0)[1] == 0
