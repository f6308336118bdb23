"""The same fit from a C-ordered array and from inputs that keep their columns apart.

Run every input, or name some: python benchmarks/frames.py pandas polars
``float32`` and ``mixed`` round the values, so their objectives differ a little.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import workloads
from harness import measure

import rowsift as rs


def named_columns(X):
    return {f"x{j}": X[:, j].copy() for j in range(X.shape[1])}


def mixed_types(X):
    """Return a frame in which every fourth column is float32, and every fourth whole numbers."""
    table = pd.DataFrame(named_columns(X))
    for name in table.columns[1::4]:
        table[name] = table[name].astype(np.float32)
    for name in table.columns[3::4]:
        table[name] = (100 * table[name]).round().astype(np.int64)
    return table


INPUTS = {
    "pandas": lambda X: pd.DataFrame(named_columns(X)),
    "polars": lambda X: pl.DataFrame(named_columns(X)),
    "arrow": lambda X: pa.table(named_columns(X)),
    "fortran": np.asfortranarray,
    "float32": lambda X: pd.DataFrame(named_columns(X.astype(np.float32))),
    "mixed": mixed_types,
}


def main(names):
    X, y = workloads.heavy()
    print(f"Median of heavy\n{'':10}{'time':>12}{'ratio':>8}{'extra MB':>10}  objective")
    unit = None
    for name in ["array", *names]:
        table = X if name == "array" else INPUTS[name](X)
        median = partial(rs.fit, table, y, loss="quantile:0.5")
        found = measure(median, lambda fit: fit.objective, budget=1.5)
        unit = unit or found.seconds
        print(
            f"{name:10}{1e3 * found.seconds:9.0f} ms{found.seconds / unit:8.2f}"
            f"{found.extra_megabytes:10.0f}  {found.value:.12g}{found.failure}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or INPUTS)
