"""Numbers that are read in place must be those that Arrow decodes."""

import os

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rowsift as rs
from rowsift.files import _limits
from rowsift.files.formats import _verbatim

N = 24_001


def columns(rng):
    def changed(rows, value):
        values = rng.standard_normal(N)
        values[rows] = value
        return values

    gap = np.arange(N) == rng.integers(N)
    return {
        "plain": rng.standard_normal(N),
        "single": rng.standard_normal(N, np.float32),
        "long": rng.integers(-(2**62), 2**62, N),
        "unsigned": rng.integers(2**63, 2**64, N, np.uint64),
        "time": pa.array(rng.integers(2**60, size=N), pa.timestamp("ns")),
        "twice": changed(rng.integers(2000, size=2), 0.123),
        "zeros": changed(slice(start := rng.integers(N), start + 9), 0),
        "nan": changed(rng.integers(N), np.nan),
        "null": pa.array(rng.standard_normal(N), mask=gap),
        "inner": pa.StructArray.from_arrays([pa.array(rng.standard_normal(N))], ["plain"]),
        "few": rng.integers(5, size=N),
    }


def stored_cells(path):
    with rs.scan(path, features="plain") as table:
        return pl.concat(used.part.cells(table.columns) for used in table._used())


@pytest.mark.parametrize("seed", range(24))
def test_any_writer_settings(seed, tmp_path, monkeypatch):
    rng, path = np.random.default_rng(seed), tmp_path / "t.parquet"
    table = pa.table(columns(rng))
    if seed % 4 == 0:
        table = table.cast(pa.schema(f.with_nullable(f.name == "null") for f in table.schema))
    compression = ["snappy", "none"][seed % 2]
    if seed % 6 == 5:
        pl.DataFrame(table).write_parquet(path, compression="snappy", data_page_size=30_000)
    else:
        pq.write_table(
            table,
            path,
            row_group_size=rng.choice([N, 13_000]),
            compression=compression,
            use_dictionary=bool(seed % 3),
            dictionary_pagesize_limit=int(rng.choice([20_000, 70_000, 1 << 20])),
            data_page_size=int(rng.choice([20_000, 1 << 20])),
            write_batch_size=int(rng.choice([1024, 333])),
            write_statistics=bool(rng.integers(2)),
            data_page_version="2.0" if seed == 7 else "1.0",
        )
    monkeypatch.setattr(_limits, "PART_CELLS", int(rng.integers(40_000, 150_000)))
    monkeypatch.setattr(_verbatim, "_MOST_BUFFERS", 2)
    assert stored_cells(path).equals(pl.DataFrame(pq.read_table(path)))


@pytest.mark.parametrize("use_dictionary", [False, True])
def test_measurements_need_no_decoding(use_dictionary, tmp_path):
    path, values = tmp_path / "t.parquet", np.random.default_rng(0).standard_normal(200_000)
    table = pa.table({"x": values})
    pq.write_table(table, path, use_dictionary=use_dictionary)
    chunk = pq.read_metadata(path).row_group(0).column(0)
    with path.open("rb") as file:
        found = _verbatim.find_verbatim(file.fileno(), chunk, table.schema[0], len(values))
        np.testing.assert_array_equal(found.read(file.fileno(), 3, 199_990), values[3:-7])
    assert found.first == 0


def test_checksums_are_still_verified(tmp_path):
    path, values = tmp_path / "t.parquet", np.random.default_rng(0).standard_normal(N)
    pq.write_table(pa.table({"plain": values}), path, write_page_checksum=True)
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), b"\1\2\3", 50_000)
    with pytest.raises(rs.InputError, match="damaged"):
        stored_cells(path)
