"""The rows that a one-pass builder holds, in the form in which they were given.

They are not kept encoded, since any batch may bring a level or a label that changes the encoding.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.checks import as_array, as_column, as_real_array, weight_vector
from rowsift.errors import InputError
from rowsift.losses import Loss, with_response_for
from rowsift.rows import (
    Request,
    Schema,
    as_frame,
    is_lazy,
    memory_source,
    refuse_name,
    require_column,
    require_finite,
)


@dataclass(frozen=True)
class Layout:
    """What all batches must have in common, in words.

    Attributes
    ----------
    kind, response : str
    columns : dict
        Whether each column is numeric or categorical, by name or position.
    """

    kind: str
    response: str
    columns: dict[Any, str]

    @classmethod
    def of(cls, X: Any, schema: Schema) -> Layout:
        response = "no y" if not schema.has_response else "text y" if schema.labels else "numeric y"
        if schema.encoding is None:
            kind = f"a matrix of {schema.n_features:,} columns"
            return cls(kind, response, dict.fromkeys(range(schema.n_features), "numeric"))
        columns = {
            column.name: "numeric" if column.levels is None else "categorical"
            for column in schema.encoding.columns
        }
        return cls(f"a {as_frame(X, 'X').implementation} frame", response, columns)

    def require_same(self, later: Layout) -> None:
        """Refuse rows that do not continue the same table. A frame's columns may be reordered."""
        for now, before in (later.kind, self.kind), (later.response, self.response):
            if now != before:
                raise InputError(f"These rows have {now}, but earlier ones had {before}. {_SAME}")
        for name in self.columns | later.columns:
            now, before = later.columns.get(name, "absent"), self.columns.get(name, "absent")
            if now != before:
                raise InputError(f"Column {name!r} is {now} here, but was {before} before. {_SAME}")


_SAME = "Give every batch the same form."


@dataclass(frozen=True)
class Rows:
    """Features as an array, a CSR matrix or a frame, with responses, weights and row numbers."""

    X: Any
    y: Any
    weights: Floats
    indices: Integers

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, positions: Integers) -> Rows:
        """Copy some rows, so that nothing refers to the others."""
        X = self.X[positions] if _is_matrix(self.X) else _frame_rows(self.X, positions)
        y = None if self.y is None else self.y[positions]
        return Rows(X, y, self.weights[positions], self.indices[positions])

    def shifted(self, n_rows: int) -> Rows:
        return replace(self, indices=self.indices + n_rows)

    @classmethod
    def joined(cls, pieces: Sequence[Rows]) -> Rows:
        if len(pieces) == 1:
            return pieces[0]
        matrices = [piece.X for piece in pieces]
        if not _is_matrix(matrices[0]):
            X = _joined_frames(matrices)
        elif any(map(sparse.issparse, matrices)):
            parts = [
                m if sparse.issparse(m) else sparse.csr_array(m, dtype=float) for m in matrices
            ]
            X = sparse.vstack(parts, format="csr")
        else:
            X = np.concatenate(matrices)
        y = None if pieces[0].y is None else np.concatenate([piece.y for piece in pieces])
        weights = np.concatenate([piece.weights for piece in pieces])
        return cls(X, y, weights, np.concatenate([piece.indices for piece in pieces]))


def checked_batch(
    X: MatrixLike, y: ColumnLike, sample_weight: ColumnLike, loss: Loss, first_row: int
) -> tuple[Rows, Layout] | None:
    """Check a batch, without a copy of its features; None if it has no rows."""
    if sparse.issparse(X):
        X = X.tocsr()
    elif is_lazy(X) or hasattr(type(X), "collect"):
        raise InputError(
            f"X is a lazy {type(X).__name__}, but a batch must be in memory. Rows that can be read "
            "again go to rs.coreset."
        )
    elif hasattr(type(X), "columns"):
        X, y, sample_weight = _without_named(X, y, sample_weight)
    else:
        X = as_real_array("X", X, first_row)
    refuse_name("y", y, "X")
    refuse_name("sample_weight", sample_weight, "X")
    n_rows = X.shape[0] if X.shape else 1
    if y is not None:
        y = as_column("y", as_array("y", y, first_row), n_rows, "X")
    weights = np.ones(n_rows)
    if sample_weight is not None:
        given = as_real_array("sample_weight", sample_weight, first_row)
        weights = weight_vector(as_column("sample_weight", given, n_rows, "X"), first_row)
    if not n_rows:
        return None
    source = memory_source(X, Request(y, intercept=True, first_row=first_row))
    require_finite(source.transformed(lambda block: block.replace(start=first_row + block.start)))
    # A classifier's batch may well have one label only, and a regression needs no response.
    if not (loss.of_residual if y is None else loss.of_margin):
        with_response_for(loss, source)
    return Rows(X, y, weights, first_row + np.arange(n_rows)), Layout.of(X, source.schema)


def _is_matrix(X: Any) -> bool:
    return isinstance(X, np.ndarray) or sparse.issparse(X)


def _without_named(X: Any, *vectors: ColumnLike) -> tuple[Any, ...]:
    """Return a frame's features, and the values of any vectors that name its other columns."""
    frame, named = as_frame(X, "X"), [name for name in vectors if isinstance(name, str)]
    for name in named:
        require_column(name, frame.columns, "X")
    values = [frame.get_column(one).to_numpy() if isinstance(one, str) else one for one in vectors]
    if len(set(named)) == len(frame.columns):
        return np.empty((len(frame), 0)), *values
    return frame.drop(set(named)).to_native(), *values


def _frame_rows(native: Any, positions: Integers) -> Any:
    import narwhals as nw

    frame = as_frame(native, "X")[positions]
    if frame.implementation.is_polars():
        # Gathered text would keep the buffers of the whole batch alive.
        text = [name for name, dtype in frame.schema.items() if dtype == nw.String]
        frame = frame.with_columns(frame.get_column(name) + "" for name in text)
    return frame.to_native()


def _joined_frames(natives: Sequence[Any]) -> Any:
    """Stack frames whose columns may differ in their order, precision and declared levels."""
    import narwhals as nw

    frames = [as_frame(native, "X") for native in natives]
    if frames[0].implementation.is_pandas():
        return _joined_pandas(natives)
    schemas = [frame.schema for frame in frames]
    common = {
        name: nw.Float64 if dtype.is_numeric() or dtype == nw.Boolean else nw.String
        for name, dtype in schemas[0].items()
        if any(schema[name] != dtype for schema in schemas)
    }
    frames = [
        frame.select(
            frame.get_column(name).cast(common[name]) if name in common else frame.get_column(name)
            for name in schemas[0]
        )
        for frame in frames
    ]
    return nw.concat(frames).to_native()


def _joined_pandas(frames: Sequence[Any]) -> Any:
    import pandas as pd

    common: dict[Any, Any] = {}
    for name in frames[0].columns:
        dtypes = [frame[name].dtype for frame in frames]
        if all(dtype == dtypes[0] for dtype in dtypes):
            continue
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
            # Left to itself, pandas would turn categories that are numbers into a numeric column.
            levels = dict.fromkeys(level for dtype in dtypes for level in dtype.categories)
            common[name] = pd.CategoricalDtype(list(levels))
        else:
            common[name] = float if any(dtype.kind in "biuf" for dtype in dtypes) else str
    return pd.concat([frame.astype(common) for frame in frames] if common else frames)
