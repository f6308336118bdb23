"""The rows that a one-pass builder holds, in the form in which they were given.

They are not kept encoded, since any batch may bring a level or a label that changes the encoding.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rowsift._typing import ColumnLike, Flags, Floats, Integers
from rowsift.checks import (
    as_array,
    as_column,
    as_real_array,
    index_notice,
    refuse_name,
    weight_vector,
)
from rowsift.coresets._methods import check_suitable
from rowsift.coresets.one_pass._frames import frame_rows, joined_frames
from rowsift.design import Categories, FindLevels, Formula, is_missing, unlearned
from rowsift.errors import InputError
from rowsift.losses import Loss, with_response_for
from rowsift.messages import Message
from rowsift.rows import Data, Schema, as_frame, is_lazy, open_rows, require_finite, wanted_by, warn
from rowsift.rows.storage import chosen_columns, typed_vector, with_order


@dataclass(frozen=True)
class Layout:
    """What all batches must have in common, in words.

    Attributes
    ----------
    kind, response, offset : str
    formula : str or None
    columns : dict
        Whether each column is numeric or categorical, by name or position.
    order : tuple
        The labels of ``y``, if their order was declared.
    """

    kind: str
    response: str
    offset: str
    formula: str | None
    columns: dict[Any, str]
    order: tuple[Any, ...] = ()

    @classmethod
    def of(cls, data: Data, schema: Schema) -> Layout:
        response = "no y" if not schema.has_response else "text y" if schema.labels else "numeric y"
        words = response, "no offset" if data.offset is None else "an offset", data.formula
        if schema.design is None:
            kind = f"a matrix of {schema.n_features:,} columns"
            return cls(kind, *words, dict.fromkeys(range(schema.n_features), "numeric"))
        columns = {
            factor.name: "numeric" if factor.levels is None else "categorical"
            for factor in schema.design.factors
        }
        return cls(f"a {as_frame(data.X, 'X').implementation} frame", *words, columns)

    @property
    def _words(self) -> tuple[str, ...]:
        formula = "no formula" if self.formula is None else f"the formula {self.formula!r}"
        return self.kind, formula, self.response, self.offset

    def declared(self, y: Any) -> Any:
        """Give labels their order back, since that decides which class is the positive one."""
        return with_order(y, self.order) if self.order else y

    def require_same(self, later: Layout) -> None:
        """Refuse rows that do not continue the same table. A frame's columns may be reordered."""
        for now, before in zip(later._words, self._words, strict=True):
            if now != before:
                raise InputError(f"These rows have {now}, but earlier ones had {before}. {_SAME}")
        for name in self.columns | later.columns:
            now, before = later.columns.get(name, "absent"), self.columns.get(name, "absent")
            if now != before:
                raise InputError(f"Column {name!r} is {now} here, but was {before} before. {_SAME}")


_SAME = "Give every batch the same form."


@dataclass(frozen=True)
class Rows:
    """Features as an array, a CSR matrix or a frame, with their vectors and row numbers."""

    X: Any
    y: Any
    offset: Any
    weights: Floats
    indices: Integers

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, positions: Integers) -> Rows:
        """Copy some rows, so that nothing refers to the others."""
        X = self.X[positions] if _is_matrix(self.X) else frame_rows(self.X, positions)
        y, offset = (None if one is None else one[positions] for one in (self.y, self.offset))
        return Rows(X, y, offset, self.weights[positions], self.indices[positions])

    def shifted(self, n_rows: int) -> Rows:
        return replace(self, indices=self.indices + n_rows)

    @classmethod
    def joined(cls, pieces: Sequence[Rows]) -> Rows:
        if len(pieces) == 1:
            return pieces[0]
        matrices = [piece.X for piece in pieces]
        if not _is_matrix(matrices[0]):
            X = joined_frames(matrices)
        elif any(map(sparse.issparse, matrices)):
            parts = [
                m if sparse.issparse(m) else sparse.csr_array(m, dtype=float) for m in matrices
            ]
            X = sparse.vstack(parts, format="csr")
        else:
            X = np.concatenate(matrices)
        vectors = zip(
            *((one.y, one.offset, one.weights, one.indices) for one in pieces), strict=True
        )
        joined: list[Any] = [None if x[0] is None else np.concatenate(x) for x in vectors]
        return cls(X, *joined)


def batch_rows(data: Data, first_row: int) -> Rows:
    """Return a batch's rows, without a copy of its features, and with named vectors taken out."""
    X, vectors = data.X, {"y": data.y, "offset": data.offset, "sample_weight": data.sample_weight}
    if sparse.issparse(X):
        X = X.tocsr()
    elif is_lazy(X) or hasattr(type(X), "collect"):
        raise InputError(
            f"X is a lazy {type(X).__name__}, but a batch must be in memory. Rows that can be read "
            "again go to rs.coreset."
        )
    elif hasattr(type(X), "columns"):
        X, vectors = _split_frame(data, vectors)
    else:
        X = as_real_array("X", X, first_row)
    n_rows = X.shape[0] if X.shape else 1
    for role, values in vectors.items():
        refuse_name(role, values, "X")
        if values is not None:
            values = np.full(n_rows, values) if role == "offset" and np.isscalar(values) else values
            array = (as_array if role == "y" else as_real_array)(role, values, first_row)
            vectors[role] = as_column(role, array, n_rows, "X")
    y, offset, weights = vectors.values()
    weights = np.ones(n_rows) if weights is None else weights.astype(np.float64)
    return Rows(X, y, offset, weights, first_row + np.arange(n_rows))


def complete_rows(rows: Rows, formula: str | None) -> Rows:
    """Leave out the rows that lack a value."""
    vectors = [one for one in (rows.y, rows.offset, rows.weights) if one is not None]
    gaps: Flags = np.zeros(len(rows), bool)
    if not _is_matrix(rows.X):
        frame, wanted = as_frame(rows.X, "X"), wanted_by(Data(rows.X, formula=formula))
        used = chosen_columns(frame.columns, wanted, "X")[1].values()
        vectors += [frame.get_column(name).to_native() for name in used]
    elif rows.X.ndim == 2:
        gaps |= np.isnan(abs(rows.X) @ np.ones(rows.X.shape[1]))
    for values in vectors:
        gaps |= is_missing(typed_vector("y", values)[0])
    return rows.take(np.flatnonzero(~gaps)) if gaps.any() else rows


def checked_layout(
    rows: Rows, data: Data, loss: Loss, method: str
) -> tuple[Layout, frozenset[Any]]:
    """Check a batch's values. Describe it, and return a classifier's labels that have weight."""
    first_row, labels = int(rows.indices[0]), []
    weight_vector(rows.weights, first_row)
    with open_rows(
        rows.X,
        rows.y,
        formula=data.formula,
        offset=rows.offset,
        intercept=True,
        first_row=first_row,
    ) as source:
        schema = source.schema
        check_suitable(method, loss, schema.has_response)
        require_finite(source.transformed(lambda b: b.replace(start=first_row + b.start)))
        # A classifier's batch may well have one label only, and a regression needs no response.
        if loss.of_margin and schema.has_response:
            found = np.unique(source.per_row(lambda block: block.y)[rows.weights > 0])
            names = schema.labels
            labels = [names[int(y)] if names else schema.label_type(y) for y in found]
        elif schema.has_response or not loss.of_residual:
            with_response_for(loss, source)
    layout = Layout.of(replace(data, X=rows.X), schema)
    if loss.of_margin and data.y is not None:
        layout = replace(layout, order=_declared_order(data))
    return layout, frozenset(labels)


def _declared_order(data: Data) -> tuple[Any, ...]:
    y = as_frame(data.X, "X").get_column(data.y).to_native() if isinstance(data.y, str) else data.y
    labels = typed_vector("y", y)[0]
    return tuple(labels.levels) if isinstance(labels, Categories) and labels.is_declared else ()


def require_row_wise(formula: str) -> None:
    """Refuse a formula whose terms need means or knots, unless it brings them along."""
    parsed = Formula(formula)
    for factor in filter(None, [parsed.response, *parsed.named()]):
        is_basis = not isinstance(factor.coding, FindLevels | None)
        if (is_basis or unlearned(factor.expression)) and factor.name not in parsed.text.factors:
            raise InputError(
                Message(
                    "The term {name} of {$formula} depends on the whole table, which one pass has "
                    "not seen. Use rs.coreset, or the formula of a coreset that it has drawn.",
                    name=factor.name,
                )
            )


def _is_matrix(X: Any) -> bool:
    return isinstance(X, np.ndarray) or sparse.issparse(X)


def _split_frame(data: Data, vectors: dict[str, ColumnLike]) -> tuple[Any, dict[str, Any]]:
    """Return the columns of a frame that the design uses, and the values of named vectors."""
    frame = as_frame(data.X, "X")
    features, own, notices = chosen_columns(frame.columns, wanted_by(data), "X")
    if data.formula is not None:
        # The held rows are read by the formula again, so they keep even the columns it removes.
        wanted = wanted_by(Data(data.X, formula=data.formula))
        features += [own.get(name, name) for name in [*wanted.columns, *wanted.excluded]]
    mismatches = [index_notice(role, one, data.X, "X") for role, one in vectors.items()]
    for notice in filter(None, [*notices, *mismatches]):
        warn(notice)
    values = {
        role: frame.get_column(own[one]).to_numpy() if isinstance(one, str) else one
        for role, one in vectors.items()
    }
    if not features:
        return np.empty((len(frame), 0)), values
    return frame.drop(set(frame.columns) - set(features)).to_native(), values
