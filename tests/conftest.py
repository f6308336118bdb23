import pytest

from rowsift.rows import _open


@pytest.fixture
def set_block_rows(monkeypatch):
    """Return a function that fixes the block height of tables in memory."""
    return lambda height: monkeypatch.setattr(_open, "block_rows", lambda entries: height)
