import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rowsift as rs
from rowsift.files import write_all

LONG = "12345678901234567890123456789012345678901234.5"
NOON = dt.datetime(2020, 1, 1, 6, 30, tzinfo=dt.UTC)
#: A value of each type, and its text in CSV and in a sheet; None where only Parquet holds it.
TYPES = {
    "decimal256": (pa.array([Decimal(LONG)], pa.decimal256(60, 1)), LONG),
    "narrow decimal256": (pa.array([Decimal("1.5")], pa.decimal256(9, 1)), "1.5"),
    "long decimal": (pa.array([Decimal(LONG[20:])]), LONG[20:]),
    "uint64": (pa.array([2**64 - 1], pa.uint64()), str(2**64 - 1)),
    "float16": (pa.array(np.array([0.5], np.float16)), "0.5"),
    "offset": (pa.array([NOON], pa.timestamp("ms", "+05:30")), "12:00:00.000+0530"),
    "zone": (pa.array([NOON], pa.timestamp("us", "Asia/Tokyo")), "15:30:00.000000+09"),
    "nanoseconds": (pa.array([1], pa.timestamp("ns")), "00:00:00.000000001"),
    "old date": (pa.array([dt.date(1066, 10, 14)]), "1066-10-14"),
    "far date": (pa.array([3_000_000], pa.date32()), "10183-09-21"),
    "endless date": (pa.array([2**31 - 1], pa.date32()), None),
    "time": (pa.array([dt.time(1, 2, 3, 456)]), "01:02:03.000456"),
    "duration": (pa.array([90], pa.duration("s")), "PT1M30S"),
    "uuid": (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), str(uuid.UUID(int=1))),
    "period": (pa.array(pd.period_range("2020-03", periods=1, freq="M").array), "2020-03"),
    "coded numbers": (pa.array([7]).dictionary_encode(), "7"),
    "null": (pa.nulls(1), ""),
    "binary": (pa.array([b"ab"], pa.binary(2)), None),
    "map": (pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())), None),
    "interval": (pa.array(pd.interval_range(0, 1).array), None),
    "list of offsets": (
        pa.array([[NOON]], pa.list_(pa.timestamp("ms", "+05:30"))),
        "12:00:00+05:30",
    ),
}
ONLY_IN_ARROW = {
    "runs": (pa.RunEndEncodedArray.from_arrays([1], ["a"]), "a"),
    "union": (pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([5])]), "5"),
    "months": (pa.array([(1, 2, 3)], pa.month_day_nano_interval()), "months=1, days=2"),
    "list view": (pa.array([[1]], pa.list_view(pa.int8())), "[1]"),
    "negative scale": (pa.array([Decimal("1.2E+3")], pa.decimal128(2, -2)), "1.2E+3"),
}


@pytest.mark.parametrize("kind", TYPES | ONLY_IN_ARROW)
def test_a_value_passes_through_or_is_refused(kind, tmp_path):
    values, text = (TYPES | ONLY_IN_ARROW)[kind]
    stored, path = pa.table({"x": [1.5], "c": values}), tmp_path / "in"
    if kind in TYPES:
        pq.write_table(stored, path)
    else:
        with pa.ipc.new_file(path, stored.schema) as writer:
            writer.write_table(stored)
    table = rs.scan(path)
    assert table.features[0] == "x"
    table = rs.scan(path, features="x")
    for name in "out.csv", "out.xlsx":
        if text is None:
            with pytest.raises(rs.InputError, match=r"'c'.*only Parquet"):
                write_all(table, {}, tmp_path / name)
        else:
            write_all(table, {}, tmp_path / name)
            cells = rs.scan(tmp_path / name, header=True, features="x").cells([0])
            assert text in (cells["c"][0] or "")
    write_all(table, {}, tmp_path / "out.parquet")
    written = pq.read_table(tmp_path / "out.parquet")["c"].chunk(0)
    if pa.types.is_large_string(written.type):
        assert text in written[0].as_py()
    elif pa.types.is_nested(written.type):
        assert (
            pl.Series(written).to_list() == pl.Series(getattr(values, "storage", values)).to_list()
        )
    else:
        plain = getattr(values, "dictionary", values)
        assert written.cast(plain.type) == plain


def test_types_that_are_carried_as_text_keep_their_meaning(scan_text, design, tmp_path):
    columns = {
        kind: pa.concat_arrays([TYPES[kind][0]] * 2) for kind in ("decimal256", "offset", "period")
    }
    pq.write_table(pa.table(columns), tmp_path / "t")
    table = rs.scan(tmp_path / "t")
    assert design(table).X.tolist() == [[float(LONG)]] * 2
    assert "'offset' (dates); 'period' (of type pandas.period)" in table.notices[0]


@pytest.mark.parametrize(
    "times", [pa.array([dt.datetime(9999, 12, 31)]), pa.array([1], pa.timestamp("ns"))]
)
def test_old_timestamps_keep_their_range_or_their_precision(times, tmp_path):
    stored = pa.table({"x": [1], "c": times})
    pq.write_table(stored, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    assert rs.scan(tmp_path / "t").cells([0])["c"].to_arrow() == times


@pytest.mark.parametrize("method", ["to_parquet", "to_feather"])
def test_what_pandas_declares_holds_also_in_the_output(method, design, tmp_path):
    rng = np.random.default_rng(0)
    sizes = pd.Categorical(rng.choice(["low", "mid", "high"], 40), ["none", "low", "mid", "high"])
    frame = pd.DataFrame(
        {"k": pd.Categorical(rng.choice([5, 10, 20], 40)), "size": sizes, "x": rng.random(40)},
        pd.MultiIndex.from_arrays([range(40), rng.random(40)], names=["firm", None]),
    )
    getattr(frame, method)(tmp_path / "in")
    write_all(rs.scan(tmp_path / "in"), {}, tmp_path / "out.parquet")
    expected = design(frame)
    for name in "in", "out.parquet":
        found = design(rs.scan(tmp_path / name))
        assert found.names == expected.names == ["k[10]", "k[20]", "size[mid]", "size[high]", "x"]
        np.testing.assert_array_equal(found.X, expected.X)


def test_a_column_without_a_name(tmp_path):
    pl.DataFrame({"": [1, 2], "x": [3, 5]}).write_parquet(tmp_path / "t")
    table = rs.scan(tmp_path / "t")
    assert (table.features, table.cells([1]).row(0)) == (("x",), (2, 5))


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_the_types_of_polars(write, design, tmp_path):
    frame = pl.DataFrame(
        {
            "size": pl.Series(["low", "high"] * 3, dtype=pl.Enum(["low", "high"])),
            "kind": pl.Series(["b", "a", "b"] * 2, dtype=pl.Categorical),
            "count": pl.Series([2**64 - 1, 2] * 3, dtype=pl.UInt64),
            "tags": pl.Series([["a"]] * 6, dtype=pl.List(pl.Categorical)),
            "pair": [{"a": "b"}] * 6,
            "nothing": [None] * 6,
        }
    )
    getattr(frame, write)(tmp_path / "t")
    table = rs.scan(tmp_path / "t")
    assert design(table).names == ["size[high]", "kind[b]", "count"]
    write_all(table, {}, tmp_path / "o.parquet")
    assert pl.read_parquet(tmp_path / "o.parquet").to_dicts() == frame.to_dicts()
    getattr(pl.DataFrame({"x": pl.Series([2**100], dtype=pl.Int128)}), write)(tmp_path / "wide")
    with pytest.raises(rs.InputError, match="Arrow cannot read"):
        rs.scan(tmp_path / "wide")
