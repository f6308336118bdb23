from types import SimpleNamespace

import pytest

import rowsift as rs
from rowsift.files import _limits
from rowsift.rows import open_rows


@pytest.fixture
def scan_text(tmp_path):
    """Return a function that saves text or bytes and scans the file."""

    def save_and_scan(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rs.scan(path, **options)

    return save_and_scan


@pytest.fixture
def design():
    """Return a function that gives what the algorithms see of a table, without the intercept."""

    def read(table, y=None, **request):
        with open_rows(table, y, intercept=True, **request) as rows:
            block = rows.whole()
            assert block.index.tolist() == list(range(rows.n_rows))
            return SimpleNamespace(
                names=list(rows.schema.names[1:]),
                X=block.to_dense()[:, 1:],
                y=block.y,
                weights=block.weights,
                schema=rows.schema,
            )

    return read


@pytest.fixture
def small_parts(monkeypatch):
    """Cut even small files into many parts."""
    monkeypatch.setattr(_limits, "CHUNK_BYTES", 2048)
    monkeypatch.setattr(_limits, "PART_CELLS", 300)
