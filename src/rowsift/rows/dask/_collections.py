"""From Dask arrays and frames to a row source.

Responses and weights are matched with the rows by position, however each is partitioned.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call, getitem
from typing import Any

import numpy as np

from rowsift import checks
from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.rows import _open
from rowsift.rows._encoding import Column, Encoding, levels_of, require_column
from rowsift.rows._open import Request
from rowsift.rows._schema import Schema
from rowsift.rows._source import RowSource
from rowsift.rows.blocks import Block
from rowsift.rows.dask._graph import Graph, Runner, new_name
from rowsift.rows.dask._source import LazySource, Loaded, Shards
from rowsift.rows.dask._survey import Facts, Partitions, Stamp, matrix_facts, survey, vector_facts


@dataclass(frozen=True)
class _Piece:
    """The rows of a vector's partition that belong to one shard."""

    role: str
    rows: slice
    stamp: Stamp


@dataclass(frozen=True)
class _Loader:
    """Checks and encodes one partition. ``coded`` tells that y was given as its codes."""

    schema: Schema
    start: int
    stamp: Stamp
    pieces: Sequence[_Piece]
    coded: bool

    def __call__(self, partition: Any, *vectors: Any) -> Loaded:
        return Loaded.of(partial(self._blocks, partition, vectors))

    def _blocks(self, partition: Any, vectors: Sequence[Any]) -> Iterator[Block]:
        schema, found = self.schema, {}
        self.stamp.check(partition, schema.argument)
        if (y := self._vector("y", vectors)) is not None:
            found["y"] = y if self.coded else self._responses(y)
        if (weights := self._vector("sample_weight", vectors)) is not None:
            weights = checks.as_real_array("sample_weight", weights)
            found["weights"] = checks.weight_vector(weights, self.start)
        # Chunks of the `sparse` package convert themselves.
        partition = partition.tocsr() if hasattr(type(partition), "tocsr") else partition
        request = Request(None, None, schema.intercept, schema, schema.argument, self.start)
        for block in _open.memory_source(partition, request).blocks():
            rows = slice(block.start, block.start + block.n_rows)
            own = {role: values[rows] for role, values in found.items()}
            yield block.replace(start=self.start + block.start, **own)

    def _vector(self, role: str, vectors: Sequence[Any]) -> Any:
        parts = []
        for piece, values in zip(self.pieces, vectors, strict=True):
            if piece.role == role:
                piece.stamp.check(values, role)
                parts.append(checks.as_array(role, values, self.start).reshape(-1)[piece.rows])
        return np.concatenate(parts) if parts else None

    def _responses(self, values: Any) -> Floats:
        y, own_labels = _open.response_vector(values, len(values), "", self.start)
        if self.schema.labels is None:
            return y
        if own_labels is None:
            raise InputError(
                f"y has {values[0]!r} among text in row {self.start}. Drop or fill that row."
            )
        codes = np.searchsorted(self.schema.labels, np.array(own_labels).astype(str))
        return codes.astype(np.float64)[y.astype(np.intp)]


def collection_source(X: Any, request: Request, client: Any) -> RowSource:
    """Survey a collection, if anything about it is unknown, and start loading it if it fits."""
    argument, runner = request.argument, Runner(client)
    given = {"y": request.y, "sample_weight": request.sample_weight}
    given = {role: values for role, values in given.items() if values is not None}
    encoding = request.like.encoding if request.like and _is_frame(X) else None
    if _is_frame(X):
        matrix, vectors, blank = _frame(X, given, encoding, argument)
    else:
        matrix, vectors, blank = _array(X, argument), {}, None
    for role, values in given.items():
        if role not in vectors and _open.is_dask(values):
            vectors[role] = _vector(role, values)

    room = runner.room()
    surveyed = survey(runner, [matrix, *vectors.values()], room)
    if blank is not None and encoding is None:
        encoding = _encoding(blank, matrix.facts, request.intercept)
    n_rows, width = int(matrix.bounds[-1]), len(encoding.names) if encoding else X.shape[1]
    _open.require_cells(n_rows, width, request)
    labels = _check_lazy(vectors, n_rows, argument)
    coded = "y" not in vectors
    for role in given.keys() - vectors.keys():
        if role == "y":
            values, labels = _open.response_vector(given[role], n_rows, argument)
        else:
            values = _open.sample_weights(given[role], n_rows, argument)
        vectors[role] = _cut(values, matrix)

    response = X._meta[request.y] if isinstance(request.y, str) else request.y
    kind = _open.label_type(response)
    schema = Schema(width, request.intercept, encoding, "y" in given, labels, argument, kind)
    unheld = _shards(matrix, vectors, schema, coded)
    n_bytes = 8 * n_rows * (encoding.entries_per_row if encoding else width)
    if encoding is None and not isinstance(X._meta, np.ndarray):
        n_bytes = sum(facts.n_bytes for facts in matrix.facts)
    graph = runner.hold(unheld) if n_bytes + 16 * n_rows <= room else unheld
    surveyed.clear()
    chunks = np.diff(matrix.bounds).tolist()
    return LazySource(Shards(runner, graph, list(filter(None, chunks))), schema, unheld, chunks)


def _is_frame(collection: Any) -> bool:
    return hasattr(type(collection), "columns") and collection.ndim == 2


def _by_rows(array: Any, look: tuple[Any, ...]) -> Partitions:
    """Return an array's chunks of whole rows, with their facts if nothing else need be seen."""
    array = array.rechunk({1: -1}) if array.ndim == 2 else array
    is_known = isinstance(array._meta, np.ndarray) and not np.isnan(array.shape[0])
    facts = [Facts(Stamp(int(height))) for height in array.chunks[0]] if is_known else []
    return Partitions(Graph.of_collection(array), look, facts)


def _array(X: Any, argument: str) -> Partitions:
    if not hasattr(X, "chunks"):
        raise InputError(
            f"{argument} is a Dask {type(X).__name__}; it must be a 2-D array or a data frame. "
            "For one column, use to_frame()."
        )
    _open.require_matrix(X.shape, argument)
    checks.as_real_array(argument, np.empty(0, X.dtype))
    if np.isnan(X.shape[1]):
        raise InputError(
            f"{argument} has an unknown number of columns. Call compute_chunk_sizes()."
        )
    return _by_rows(X, (matrix_facts, ()))


def _frame(
    X: Any, given: dict[str, Any], encoding: Encoding | None, argument: str
) -> tuple[Partitions, dict[str, Partitions], Any]:
    """Return the partitions, those of the vectors that are its columns, and features of no rows."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    _open.as_frame(X._meta, argument)
    named = {role: name for role, name in given.items() if isinstance(name, str)}
    features = [name for name in X.columns if name not in named.values()]
    features = [column.name for column in encoding.columns] if encoding else features
    needed = list(dict.fromkeys([*features, *named.values()]))
    for name in needed:
        require_column(name, list(X.columns), argument)
    for role, values in given.items():
        # Computed apart, two columns of a shuffled frame need not come in the same order.
        is_series = _open.is_dask(values) and hasattr(values, "expr") and values.ndim == 1
        if is_series and are_co_aligned(X.expr, values.expr):
            named[role] = new_name(role)
            needed.append(named[role])
            X = X.assign(**{named[role]: values})
    graph, blank = Graph.of_collection(X[needed]), X._meta[features]
    categorical = [] if encoding else [n for n in features if blank[n].dtype.kind not in "biuf"]
    vectors = {
        role: Partitions(graph.mapped("column", getitem, name), (vector_facts,))
        for role, name in named.items()
    }
    return Partitions(graph, (matrix_facts, categorical)), vectors, blank


def _vector(role: str, values: Any) -> Partitions:
    shape = getattr(getattr(values, "_meta", None), "shape", ())
    shape = values.shape if hasattr(values, "chunks") else shape
    if not shape or shape[1:] not in ((), (1,)):
        raise InputError(f"{role} is a Dask collection that does not hold one value for each row.")
    if not hasattr(values, "chunks"):
        return Partitions(Graph.of_collection(values), (vector_facts,))
    vector = _by_rows(values, (vector_facts,))
    return vector if role == "y" and values.dtype.kind in "biuf" else replace(vector, facts=[])


def _check_lazy(
    vectors: dict[str, Partitions], n_rows: int, argument: str
) -> tuple[str, ...] | None:
    """Check what the survey showed of the vectors, and return any labels of the response."""
    for role, vector in vectors.items():
        checks.as_column(role, np.broadcast_to(0.0, int(vector.bounds[-1])), n_rows, argument)
    if "sample_weight" in vectors:
        is_nonzero = [facts.is_nonzero for facts in vectors["sample_weight"].facts]
        _open.sample_weights(is_nonzero, len(is_nonzero), argument)
    found = [facts.labels for facts in vectors["y"].facts] if "y" in vectors else []
    return tuple(sorted(frozenset().union(*found))) or None


def _cut(values: Floats, matrix: Partitions) -> Partitions:
    parts = np.split(values, matrix.bounds[1:-1])
    return Partitions(Graph.of_values("vector", parts), (), [Facts(Stamp(len(p))) for p in parts])


def _encoding(blank: Any, facts: Sequence[Facts], intercept: bool) -> Encoding:
    """Return the encoding that the computed frame would get."""
    import narwhals as nw
    from dask.dataframe.dispatch import concat

    columns = []
    for name in blank.columns:
        found = [one.distinct[name] for one in facts if len(one.distinct.get(name, ()))]
        series = concat(found, ignore_index=True) if found else blank[name]
        columns.append(Column(name, levels_of(nw.from_native(series, series_only=True))))
    return Encoding(tuple(columns), intercept)


def _shards(
    matrix: Partitions, vectors: dict[str, Partitions], schema: Schema, coded: bool
) -> Graph:
    """Return a shard for each partition that has rows."""
    layouts = {role: (one.bounds.tolist(), one.graph.results) for role, one in vectors.items()}
    calls, start = [], 0
    for partition, facts in zip(matrix.graph.results, matrix.facts, strict=True):
        stop, pieces, values = start + facts.stamp.n_rows, [], []
        if start == stop:
            continue
        for role, (bounds, results) in layouts.items():
            for k in range(bisect_right(bounds, start) - 1, bisect_left(bounds, stop)):
                if bounds[k] < bounds[k + 1]:
                    rows = slice(max(start - bounds[k], 0), stop - bounds[k])
                    pieces.append(_Piece(role, rows, vectors[role].facts[k].stamp))
                    values.append(results[k])
        calls.append([_Loader(schema, start, facts.stamp, pieces, coded), partition, *values])
        start = stop
    inputs = Graph.joined([matrix.graph, *(vector.graph for vector in vectors.values())])
    return inputs.then("load", call, calls)
