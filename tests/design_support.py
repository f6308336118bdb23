"""One table in every storage, and a look at the matrix that a design makes of it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import rowsift as rs
from rowsift.rows import open_rows


def people(n=400, seed=0):
    """Numbers, counts, text, declared categories, truth values and dates."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.gamma(3, 1, n),
            "z": rng.normal(0, 1, n),
            "u": rng.uniform(1, 2, n),
            "k": rng.integers(1, 5, n),
            "g": rng.choice(["b", "a", "c"], n),
            "h": rng.choice(["no", "yes"], n),
            "flag": rng.random(n) < 0.4,
            "unit price": rng.uniform(1, 9, n),
            "day": pd.Timestamp("2019-11-20") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )
    signal = np.sin(frame.x) + frame.z * (frame.g == "a") + 0.1 * frame.k
    return frame.assign(y=np.exp(0.3 * signal + 0.2 * rng.normal(size=n)))


def in_dask(frame, n_partitions=3):
    import dask.dataframe as dd

    return dd.from_pandas(frame.reset_index(drop=True), npartitions=n_partitions)


def in_parquet(frame, folder, **options):
    """A file that is read anew in each pass, a few rows at a time."""
    frame.to_parquet(folder / "table.parquet", index=False, row_group_size=len(frame) // 5 + 1)
    return rs.scan(folder / "table.parquet", **{"memory": 1, **options})


def in_csv(frame, folder, **options):
    frame.to_csv(folder / "table.csv", index=False)
    return rs.scan(folder / "table.csv", **options)


#: Each turns a pandas frame into a frame of some library.
FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "dask": in_dask,
}


def encoded(table, formula=None, **options):
    """Return the matrix of a table as a frame, with the columns' names."""
    with open_rows(table, formula=formula, **options) as rows:
        return pd.DataFrame(rows.whole().to_dense(), columns=rows.schema.names)


def schema_of(table, formula=None, **options):
    with open_rows(table, formula=formula, **options) as rows:
        return rows.schema
