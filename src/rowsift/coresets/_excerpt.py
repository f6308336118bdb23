"""A coreset's rows in the form in which the user gave the table."""

from typing import Any

import numpy as np
from scipy import sparse

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.coresets._problem import Problem
from rowsift.rows import Encoding, Tabular


def excerpt(problem: Problem, X: MatrixLike, y: ColumnLike, indices: Integers) -> tuple[Any, Any]:
    """Return these rows of ``X`` and ``y``. A table that is not in memory takes one pass."""
    encoding = problem.rows.schema.encoding
    if sparse.issparse(X):
        return X.tocsr()[indices], _responses(y, indices)
    if encoding is None and not is_lazy(X):
        return np.asarray(X)[indices], _responses(y, indices)
    if encoding is not None and not is_lazy(X):
        import narwhals as nw

        frame = nw.from_native(X, eager_only=True)[indices]
        responses = frame.get_column(y).to_numpy() if isinstance(y, str) else _responses(y, indices)
        names = [column.name for column in encoding.columns]
        return frame[:, [frame.columns.index(name) for name in names]].to_native(), responses

    block = problem.rows.take(indices)
    values = block.to_dense()[:, int(problem.rows.schema.intercept) :]
    responses = block.y if problem.rows.schema.has_response else None
    if problem.labels is not None:
        responses = np.array(problem.labels)[(block.y > 0).astype(np.intp)]
    if encoding is None:
        return values.copy(), responses
    return _decoded(values, encoding, in_pandas=hasattr(X, "dask")), responses


def is_lazy(X: MatrixLike) -> bool:
    """Tell whether the rows are not in memory."""
    return isinstance(X, Tabular) or hasattr(type(X), "compute") or hasattr(type(X), "collect")


def _responses(y: ColumnLike, indices: Integers) -> Any:
    return None if y is None else np.asarray(y).reshape(-1)[indices]


def _decoded(values: Floats, encoding: Encoding, in_pandas: bool) -> Any:
    """Turn dummies back into categories, whose declared order keeps each baseline."""
    if in_pandas:
        import pandas as pd
    else:
        import polars as pl

    columns: dict[Any, Any] = {}
    first = 0
    for column, width in zip(encoding.columns, encoding._widths, strict=True):
        part, first = values[:, first : first + width], first + width
        if column.levels is None:
            columns[column.name] = part[:, 0]
            continue
        codes = (part @ np.arange(len(column.levels) - width, len(column.levels))).astype(np.intp)
        if in_pandas:
            columns[column.name] = pd.Categorical.from_codes(codes, column.levels)
        else:
            levels = list(map(str, column.levels))
            columns[column.name] = pl.Series(levels, dtype=pl.Enum(levels)).gather(codes)
    return pd.DataFrame(columns) if in_pandas else pl.DataFrame(columns)
