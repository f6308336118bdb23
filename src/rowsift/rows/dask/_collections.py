"""The storage of Dask arrays and frames.

Vectors are matched with the rows by position, however each is partitioned.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from rowsift import checks
from rowsift._typing import ColumnLike, Integers
from rowsift.design import Batch, Design, Kind
from rowsift.errors import InputError
from rowsift.rows._schema import Schema
from rowsift.rows._source import RowSource
from rowsift.rows.dask._batches import (
    Piece,
    Reader,
    applied,
    combined,
    common_kind,
    frame_facts,
    vector_kind,
)
from rowsift.rows.dask._graph import Graph, Runner
from rowsift.rows.dask._source import LazySource, Loaded, Shards, checked
from rowsift.rows.dask._survey import Facts, Partitions, Stamp, checksum, survey
from rowsift.rows.storage import (
    Given,
    Loads,
    Storage,
    Wanted,
    as_frame,
    chosen_columns,
    given_columns,
    is_text,
    require_matrix,
    typed_column,
    typed_vector,
    with_gaps,
)

_VECTOR_BYTES = 16  # For each row: a response and a weight.


def collection_storage(
    X: Any, wanted: Wanted, given: Mapping[str, ColumnLike], name: str, client: Any
) -> Storage:
    """Return the storage of a collection, surveyed now if its types or its vectors need that."""
    return _Collection(X, wanted, given, name, Runner(client))


class _Collection(Storage):
    def __init__(
        self, X: Any, wanted: Wanted, given: Mapping[str, ColumnLike], name: str, runner: Runner
    ) -> None:
        self.name, self.kinds, self.notices = name, {}, []
        self._runner, self._room = runner, runner.room()
        self._held: list[Graph] = []
        self._actual: dict[Any, Any] = {}
        self._as_levels = frozenset(n for n, k in wanted.columns.items() if k is Kind.CATEGORY)
        lazy = {role: x for role, x in given.items() if type(x).__module__.startswith("dask")}
        # Computed apart, two columns of a shuffled frame need not come in the same order. Left
        # unoptimised, their graphs keep the tasks that they share.
        optimise = not (_is_frame(X) and any(not _is_array(values) for values in lazy.values()))
        untyped = self._read_types(X, wanted) if _is_frame(X) else []
        indexed = {r: x for r, x in given.items() if r not in lazy and hasattr(x, "iloc")}
        if _is_frame(X):
            needed = X[list(dict.fromkeys(self._actual.values()))]
            look = partial(frame_facts, [self._actual[column] for column in untyped], bool(indexed))
            self._matrix = Partitions(Graph.of_collection(needed, optimise), look)
        else:
            self._matrix = _by_rows(_checked_array(X, name), None)
            self.width = self.entries_per_row = X.shape[1]
            self.is_surveyed = False
        self._vectors = {role: _vector(role, x, optimise) for role, x in lazy.items()}
        self._in_memory = Batch(0, {})
        if given or untyped:
            self._survey()
            self._type_by_survey(untyped, lazy)
            columns, kinds = given_columns(
                {role: x for role, x in given.items() if role not in lazy}, self.n_rows, name
            )
            self._in_memory = Batch(self.n_rows, columns)
            self.kinds |= kinds
            if _is_frame(X):
                self._note({r for r, x in indexed.items() if not self._has_index(x.index)})

    def _has_index(self, index: Any) -> bool:
        """Compare the frame's index with one in memory, which ``from_pandas`` may have sorted."""
        spans = zip(self._matrix.facts, pairwise(self._matrix.bounds), strict=True)
        return all(
            facts.found.index_checksum == checksum(index[a:b]) for facts, (a, b) in spans if a < b
        )

    def _read_types(self, X: Any, wanted: Wanted) -> list[Any]:
        """Find the kinds of a frame's columns, and return those that only their values can tell."""
        native = _blank(X)
        blank = as_frame(native, self.name)
        self.features, self._actual, self.notices = chosen_columns(blank.columns, wanted, self.name)
        self.text = {n for n, own in self._actual.items() if is_text(blank.get_column(own))}
        kinds = {name: typed_column(native[own], name)[1] for name, own in self._actual.items()}
        self.kinds = {name: kind for name, kind in kinds.items() if kind}
        return [name for name, kind in kinds.items() if not kind]

    def _type_by_survey(self, untyped: list[Any], lazy: Mapping[str, Any]) -> None:
        for name in untyped:
            own = self._actual[name]
            self.kinds[name] = common_kind(facts.found.kinds[own] for facts in self._matrix.facts)
        for role, vector in self._vectors.items():
            checks.require_length(role, vector.bounds[-1], self.n_rows, self.name)
            self.kinds[Given(role)] = common_kind(facts.found for facts in vector.facts)

    def _survey(self, *also: Graph) -> list[Any]:
        collections = [self._matrix, *self._vectors.values()]
        held, results = survey(self._runner, collections, self._room, *also)
        self._held += held
        return results

    @property
    def n_rows(self) -> int:
        self._survey()
        return self._matrix.bounds[-1]

    def _reader(self, names: Iterable[Any], matrix: bool) -> Callable[..., Reader]:
        columns = {name: self._actual[name] for name in names if not isinstance(name, Given)}
        is_matrix = matrix and self.width is not None
        return partial(Reader, self.name, columns, self.kinds, self._as_levels, is_matrix)

    def _calls(self, names: list[Any], matrix: bool) -> tuple[Graph, dict[int, list[Any]]]:
        """Return, for each partition that has rows, its reader and what that reads."""
        self._survey()
        reader, bounds = self._reader(names, matrix), self._matrix.bounds
        given = [name for name in names if isinstance(name, Given)]
        lazy = {key.role: self._vectors[key.role] for key in given if key.role in self._vectors}
        layouts = {role: (one.bounds, one.graph.results) for role, one in lazy.items()}
        cut = {
            key.role: Graph.of_values("vector", (column[a:b] for a, b in pairwise(bounds)))
            for key in given
            if (column := self._in_memory.columns.get(key)) is not None
        }
        cut_results = {role: graph.results for role, graph in cut.items()}
        partitions = self._matrix.graph.results
        is_needed = matrix or self.width is None
        calls = {}
        for number, (start, stop) in enumerate(pairwise(bounds)):
            if start == stop:
                continue
            pieces = [Piece(role, slice(None)) for role in cut]
            values = [results[number] for results in cut_results.values()]
            for role, (own, results) in layouts.items():
                for k in range(bisect_right(own, start) - 1, bisect_left(own, stop)):
                    if own[k] < own[k + 1]:
                        rows = slice(max(start - own[k], 0), stop - own[k])
                        pieces.append(Piece(role, rows, lazy[role].facts[k].stamp, own[k]))
                        values.append(results[k])
            own_reader = reader(start, self._matrix.facts[number].stamp, pieces)
            calls[number] = [own_reader, partitions[number] if is_needed else None, *values]
        graphs = [self._matrix.graph, *(one.graph for one in lazy.values()), *cut.values()]
        return Graph.joined(graphs), calls

    def reduce(self, function: Callable[[Batch], Any], names: list[Any], matrix: bool) -> Any:
        if not self._matrix.facts:  # The survey reads every partition anyway.
            look = partial(applied, function, self._reader(names, matrix)())
            outcomes = self._survey(self._matrix.graph.mapped("learn", look).merged(combined))
        else:
            inputs, calls = self._calls(names, matrix)
            graph = inputs.then("learn", partial(applied, function), calls.values())
            outcomes = self._runner.compute(graph.merged(combined))
        result, roles = outcomes[0] if outcomes else (function(Batch(0, {})), set())
        self._note(roles)
        return checked(result)

    def _note(self, roles: set[str]) -> None:
        self.notices = [*self.notices, *(checks.other_index(x, self.name) for x in sorted(roles))]

    def source(self, loader: Loads, schema: Schema, dropped: Integers) -> RowSource:
        inputs, calls = self._calls(loader.names, True)
        starts = (self._matrix.bounds - np.searchsorted(dropped, self._matrix.bounds)).tolist()
        chunks = np.diff(starts).tolist()
        shared = Graph.of_values("loader", [loader])  # Many levels make it large.
        arguments = ([*shared.results, starts[k], *call] for k, call in calls.items() if chunks[k])
        unheld = Graph.joined([inputs, shared]).then("load", _load, arguments)
        n_bytes = 8 * self.n_rows * loader.entries_per_row
        if self.width is not None and self._matrix.facts[0].n_bytes:  # Its chunks may be sparse.
            n_bytes = sum(facts.n_bytes for facts in self._matrix.facts)
        fits = n_bytes + _VECTOR_BYTES * self.n_rows <= self._room
        shards = Shards(
            self._runner, self._runner.hold(unheld) if fits else unheld, list(filter(None, chunks))
        )
        return LazySource(shards, schema, unheld, chunks, loader.sample(schema.n_features))

    def excerpt(
        self, positions: Integers, names: list[Any], shown: list[Any], design: Design | None
    ) -> tuple[Batch, Any]:
        inputs, calls = self._calls(names, True)
        bounds, columns = self._matrix.bounds, [self._actual[name] for name in shown]
        own = np.split(positions, np.searchsorted(positions, bounds[1:-1]))
        chosen = [k for k in calls if len(own[k])] or list(calls)[:1]
        arguments = ([own[k] - bounds[k], columns, *calls[k]] for k in chosen)
        found = self._runner.compute(inputs.then("excerpt", _rows_of, arguments))
        batches, natives = zip(*found, strict=True)
        batch = Batch.joined(batches)
        if self.width is not None:
            is_dense = isinstance(batch.matrix, np.ndarray)
            return batch, batch.matrix if is_dense else natives[0](batch.matrix)
        if not shown:
            return batch, np.empty((len(positions), 0))
        from dask.dataframe.dispatch import concat

        return batch, concat(list(natives)).reset_index(drop=True)

    def spread(self, values: Any, dropped: Integers) -> Any:
        if isinstance(values, np.ndarray):
            return with_gaps(values, dropped)
        bounds = self._matrix.bounds
        gaps = np.split(dropped, np.searchsorted(dropped, bounds[1:-1]))
        own = [rows - first for rows, first in zip(gaps, bounds, strict=False)]
        chunks = tuple(np.diff(bounds).tolist()), *values.chunks[1:]
        meta = with_gaps(_blank(values), dropped[:0])
        return values.map_blocks(partial(_chunk_with_gaps, own), chunks=chunks, meta=meta)


def _chunk_with_gaps(gaps: list[Integers], chunk: Any, block_id: Any = None) -> Any:
    return with_gaps(chunk, gaps[block_id[0]])


def _load(loader: Loads, start: int, reader: Reader, *parts: Any) -> Loaded:
    return Loaded.of(lambda: loader.blocks([reader(*parts)], reader.first_row, start))


def _rows_of(
    rows: Integers, columns: list[Any], reader: Reader, partition: Any, *vectors: Any
) -> tuple[Batch, Any]:
    """Return some rows as a batch, and either as a frame or else the type of a sparse matrix."""
    batch = reader(partition, *vectors)[rows]
    if batch.matrix is None:
        return batch, partition.iloc[rows][columns]
    return batch, None if isinstance(batch.matrix, np.ndarray) else type(partition.tocsr())


def _is_frame(collection: Any) -> bool:
    return hasattr(type(collection), "columns") and collection.ndim == 2


def _is_array(collection: Any) -> bool:
    return hasattr(type(collection), "chunks")


def _blank(collection: Any) -> Any:
    """Return an array, a frame or a series of no rows that has the partitions' types."""
    if _is_array(collection):
        from dask.array.utils import meta_from_array

        return meta_from_array(collection)
    from dask.dataframe.utils import make_meta

    return make_meta(collection)


def _checked_array(X: Any, name: str) -> Any:
    if not _is_array(X):
        raise InputError(
            f"{name} is a Dask {type(X).__name__}; it must be a 2-D array or a data frame. "
            "For one column, use to_frame()."
        )
    require_matrix(X.shape, name)
    checks.as_real_array(name, np.empty(0, X.dtype))
    if np.isnan(X.shape[1]):
        raise InputError(f"{name} has an unknown number of columns. Call compute_chunk_sizes().")
    return X


def _by_rows(array: Any, role: str | None) -> Partitions:
    """Return an array's chunks of whole rows, with their facts if nothing else need be seen."""
    array = array.rechunk({1: -1}) if array.ndim == 2 else array
    look = partial(vector_kind, role) if role else None
    partitions = Partitions(Graph.of_collection(array), look)
    is_plain = isinstance(_blank(array), np.ndarray) and (role is None or array.dtype.kind != "O")
    if is_plain and not np.isnan(array.shape[0]):
        kind = role and typed_vector(role, np.empty(0, array.dtype))[1]
        partitions.facts = [Facts(Stamp(int(height)), found=kind) for height in array.chunks[0]]
    return partitions


def _vector(role: str, values: Any, optimise: bool) -> Partitions:
    is_series = hasattr(type(values), "index")
    shape = _blank(values).shape if is_series else values.shape if _is_array(values) else ()
    if not shape or shape[1:] not in ((), (1,)):
        raise InputError(f"{role} is a Dask collection that does not hold one value for each row.")
    if _is_array(values):
        return _by_rows(values, role)
    return Partitions(Graph.of_collection(values, optimise), partial(vector_kind, role))
