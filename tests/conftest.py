import gc

import pytest

from rowsift.rows import _model

gc.set_threshold(50_000)  # Imports and Numba make millions of objects that are no garbage.


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks every imported library again.


@pytest.fixture
def set_block_rows(monkeypatch):
    """Return a function that fixes the block height of tables in memory."""
    return lambda height: monkeypatch.setattr(_model, "block_rows", lambda entries: height)
