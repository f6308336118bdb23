"""Refuse to use Polars where it would hang: after a fork, which its threads do not survive."""

import os
import sys
import threading
from functools import cache

import polars as pl

from rowsift.errors import InputError

_IMPORTED_BY = os.getpid()
# The probe takes a millisecond, so this allows for a very busy machine.
_PATIENCE_SECONDS = 4


def require_working_threads() -> None:
    """Raise if this process was forked from one in which Polars had started its threads."""
    if _is_forked() and not _polars_answers(os.getpid()):
        raise InputError(
            "Files cannot be read in a process that was forked after Polars had started its "
            "threads. Start workers with multiprocessing.get_context('spawn')."
        )


def _is_forked() -> bool:
    if os.getpid() != _IMPORTED_BY:
        return True
    # This module may first be imported in the worker.
    workers = sys.modules.get("multiprocessing")
    is_worker = workers is not None and workers.parent_process() is not None
    return is_worker and workers.get_start_method(allow_none=True) != "spawn"  # type: ignore[union-attr]


@cache
def _polars_answers(process: int) -> bool:
    """Polars cannot be asked whether its threads had started, so give them something to do."""

    def work() -> None:
        pl.read_csv(b"a,b\n1,2\n").select(pl.all().sum()).write_ipc(None)

    probe = threading.Thread(target=work, daemon=True)
    probe.start()
    probe.join(_PATIENCE_SECONDS)
    return not probe.is_alive()
