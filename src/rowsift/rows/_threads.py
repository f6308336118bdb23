"""The thread pool that runs passes, and the hold on BLAS's own threads."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from rowsift.errors import InputError
from rowsift.jit import allowance

T = TypeVar("T")

_MOST_THREADS = 256  # They are started on demand.

_lock = threading.Lock()
_pool: ThreadPoolExecutor | None = None
#: For each call under way: the libraries that it holds to one thread, and what to give them back.
_holds: dict[object, list[tuple[Any, int]]] = {}


def _forget_threads() -> None:
    """Start afresh in a forked child, which inherits the pool and the holds but no thread."""
    global _lock, _pool
    _lock, _pool = threading.Lock(), None
    for call in list(_holds):
        _release(call)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def thread_count() -> int:
    """Return ``ROWSIFT_NUM_THREADS``, or else the number of processors that may be used."""
    setting = os.environ.get("ROWSIFT_NUM_THREADS")
    if not setting:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"ROWSIFT_NUM_THREADS is {setting!r}; set it to a positive whole number.")
    return int(setting)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, whose idle ones would spin on the processors that passes need.

    A limit is the process's in some builds and the thread's in others. In both it is safe for the
    thread that lowered a count to restore it, so a call leaves alone a count that is 1 already.
    """
    call, libraries = object(), _blas_libraries()
    try:
        with _lock:
            # Directly, since the controller's own limit() costs as much as a small fit's step.
            _holds[call] = [(blas, count) for blas in libraries if (count := blas.num_threads) != 1]
            for blas, _ in _holds[call]:
                blas.set_num_threads(1)
        yield
    finally:
        with _lock:
            _release(call)


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found.)

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [blas for blas in found if blas.num_threads]


def _release(call: object) -> None:
    for blas, count in _holds.pop(call, []):
        blas.set_num_threads(count)
        # From threadpoolctl 3.8, other threads cannot set a limit until this one lets go.
        if hasattr(blas, "clear_controlling_thread"):
            blas.clear_controlling_thread()


def _shared_pool() -> ThreadPoolExecutor:
    global _pool
    with _lock:
        if _pool is None:
            _pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="rowsift")
        return _pool


def run_in_order(task: Callable[[int], T], count: int, consume: Callable[[T], None]) -> None:
    """Run ``task(0)`` to ``task(count - 1)`` on the threads and consume the results in order.

    The order makes sums, and the error that is raised, the same for any number of threads.
    """
    if count > 1 and allowance.entries + allowance.steps:
        with allowance.suspended():  # The threads' timing must not decide which task gets it.
            run_in_order(task, count, consume)
        return
    n_threads = min(thread_count(), count) if count > 1 else 1
    if n_threads == 1:
        for number in range(count):
            consume(task(number))
        return

    turn = threading.Condition()
    waiting: dict[int, T] = {}
    failures: dict[int, BaseException] = {}
    claimed = consumed = 0

    def work() -> None:
        nonlocal claimed, consumed
        number = -1
        try:
            while True:
                with turn:
                    # A slow task must not let the results behind it pile up.
                    while len(waiting) > 2 * n_threads and not failures:
                        turn.wait()
                    if failures or claimed == count:
                        return
                    number, claimed = claimed, claimed + 1
                result = task(number)
                with turn:
                    waiting[number] = result
                    while consumed in waiting:
                        consume(waiting.pop(consumed))
                        consumed += 1
                    turn.notify_all()
        except BaseException as error:
            with turn:
                failures[number if isinstance(error, Exception) else -1] = error
                turn.notify_all()

    # Helpers run in a copy of the caller's context, which holds NumPy's error state.
    helpers = [_shared_pool().submit(copy_context().run, work) for _ in range(n_threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if failures:
        raise failures[min(failures)]
