import gc
import os
import sys

import pytest

from rowsift.jit._kernel import Kernel
from rowsift.rows import _model

gc.set_threshold(50_000)  # Imports and Numba make millions of objects that are no garbage.


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks every imported library again.


@pytest.fixture(scope="session", autouse=True)
def _share_the_compiling():
    """Fill a cold cache by turns, or else every worker would compile the same kernels at once."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        names = sorted(name for name in sys.modules if name.startswith("rowsift."))
        values = (value for name in names for value in vars(sys.modules[name]).values())
        kernels = list(dict.fromkeys(value for value in values if isinstance(value, Kernel)))
        first, step = int(worker.removeprefix("gw")), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        for kernel in kernels[first::step]:
            kernel.compiled()


@pytest.fixture
def set_block_rows(monkeypatch):
    """Return a function that fixes the block height of tables in memory."""
    return lambda height: monkeypatch.setattr(_model, "block_rows", lambda entries: height)
