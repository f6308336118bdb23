"""What concerns the whole process: signals, standard streams and start-up time."""

import gc
import io
import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

from rowsift.cli._app import run
from rowsift.jit import allowance


def main() -> NoReturn:
    """Run the command in ``sys.argv``, and exit with its status."""
    # Unwinding removes drafts, and gives the terminal its cursor back.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:  # The shell has closed it.
            setattr(sys, name, Path(os.devnull).open(mode, encoding="utf-8"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The imports make a million objects and no garbage, so most collections would be wasted.
    gc.set_threshold(200_000)
    # Passes hold BLAS to one thread anyway, and its idle threads would spin during the imports.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A thread that returns from Polars should not wait the usual 5 ms for one that imports.
    sys.setswitchinterval(0.0005)
    allowance.grant()
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # Already reported; Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()
    sys.exit(status)
