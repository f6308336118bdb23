"""A coreset's rows in the form in which the user gave the table."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.coresets._problem import Problem
from rowsift.rows import Encoding, as_frame, is_dask, is_lazy

#: A column's name, its levels or None, and its numbers or its positions among the levels.
_Decoded: TypeAlias = tuple[Any, Any, Any]

_LARGEST_EXACT = 2.0**53  # Beyond this, a float64 may not be the integer that it was made from.


def collected(X: MatrixLike) -> MatrixLike:
    """Compute a lazy frame, such as that of Polars, which a row source would compute anyway."""
    return as_frame(X, "X").to_native() if hasattr(type(X), "columns") and not is_lazy(X) else X


def excerpt(
    problem: Problem, source: Any, X: MatrixLike, y: ColumnLike, indices: Integers
) -> tuple[Any, Any]:
    """Return these rows of ``X`` and ``y``. A table that is not in memory takes one pass."""
    if is_lazy(X):
        return _read_back(problem, source, X, y, indices)
    encoding = source.schema.encoding
    if encoding is None:
        rows = X.tocsr()[indices] if sparse.issparse(X) else np.asarray(X)[indices]
    else:
        frame = as_frame(X, "X")
        y = frame.get_column(y).to_numpy() if isinstance(y, str) else y
        places = [frame.columns.index(column.name) for column in encoding.columns]
        rows = frame[indices][:, places].to_native() if places else np.empty((len(indices), 0))
    return rows, None if y is None else np.asarray(y).reshape(-1)[indices]


def _read_back(problem: Problem, source: Any, X: Any, y: Any, indices: Integers) -> tuple[Any, Any]:
    """Decode the rows that the passes saw, since computing a collection again may reorder them."""
    schema, block = source.schema, problem.given.take(indices)
    blank: Any = X._meta if is_dask(X) else None
    responses = block.y if schema.has_response else None
    if problem.labels is not None:
        responses = np.array(problem.labels)[(block.y > 0).astype(np.intp)]
    if responses is not None and schema.labels is None:
        given = blank[y] if isinstance(y, str) and blank is not None else y
        responses = _restored(responses, getattr(given, "dtype", None))

    features = block.stored()[:, int(schema.intercept) :]  # A block's copy stores its intercept.
    if sparse.issparse(blank):
        features = sparse.csr_array(features, copy=True)
        features.eliminate_zeros()
        dtype = _restored(features.data, X.dtype).dtype
        return type(blank.tocsr())(features, dtype=dtype), responses
    values = features.copy() if isinstance(features, np.ndarray) else features.toarray()
    if schema.encoding is None or not schema.encoding.columns:
        return _restored(values, getattr(blank, "dtype", None)), responses
    columns = _decoded(values, schema.encoding)
    return _in_polars(columns) if blank is None else _in_pandas(columns, blank), responses


def _restored(values: Floats, dtype: Any) -> Any:
    """Convert numbers to the type that they were declared to have, if that changes none of them."""
    dtype = getattr(dtype, "numpy_dtype", dtype)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return values
    if dtype.kind != "f" and np.abs(values).max(initial=0.0) >= _LARGEST_EXACT:
        return values
    with np.errstate(all="ignore"):
        converted = values.astype(dtype, copy=False)
    return converted if np.array_equal(converted, values) else values


def _decoded(values: Floats, encoding: Encoding) -> list[_Decoded]:
    """Turn dummies back into levels."""
    columns: list[_Decoded] = []
    first = 0
    for column, width in zip(encoding.columns, encoding._widths, strict=True):
        part, first = values[:, first : first + width], first + width
        if (levels := column.levels) is None:
            columns.append((column.name, None, part[:, 0]))
        else:
            codes = part @ np.arange(len(levels) - width, len(levels))
            columns.append((column.name, levels, codes.astype(np.intp)))
    return columns


def _in_polars(columns: list[_Decoded]) -> Any:
    """Declare the levels, so that each keeps its baseline, and numbers among them stay levels."""
    import polars as pl

    def series(levels: Any, values: Any) -> Any:
        if levels is None:
            return values
        texts = list(map(str, levels))
        return pl.Series(texts, dtype=pl.Enum(texts)).gather(values)

    return pl.DataFrame({name: series(levels, values) for name, levels, values in columns})


def _in_pandas(columns: list[_Decoded], blank: Any) -> Any:
    """Give the columns the types of ``blank``, a Dask frame's description of itself."""
    import pandas as pd
    from dask.dataframe.utils import has_known_categories

    def series(levels: Any, values: Any, like: Any) -> Any:
        if levels is None:
            values = _restored(values, like.dtype)
            is_own = values.dtype == getattr(like.dtype, "numpy_dtype", like.dtype)
            return pd.Series(values, dtype=like.dtype if is_own else None)
        if not isinstance(like.dtype, pd.CategoricalDtype):
            return pd.Series(np.array(levels, object)[values], dtype=like.dtype)
        found = pd.Categorical.from_codes(values, levels, ordered=like.cat.ordered)
        is_declared = has_known_categories(like) and set(levels) <= set(like.cat.categories)
        return found.set_categories(like.cat.categories) if is_declared else found

    return pd.DataFrame({name: series(levels, part, blank[name]) for name, levels, part in columns})
