"""The row source whose passes are Dask graphs.

The rows lie in shards, each a `Part`. A pass folds every shard where it lies, and merges the
results on the workers, in a tree that keeps their order. Only the root reaches the client.
"""

from __future__ import annotations

import copy
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NoReturn, TypeVar

import cloudpickle
import numpy as np

from rowsift._typing import Floats
from rowsift.errors import DataWarning, InputError
from rowsift.rows._schema import Schema
from rowsift.rows._source import Accumulator, Part, RowFunction, RowSource, add
from rowsift.rows._threads import single_threaded_blas
from rowsift.rows.blocks import Block
from rowsift.rows.dask._graph import Graph, Runner, new_name

T = TypeVar("T")

_LARGEST_INLINE = 1 << 16  # A larger pass is sent to each worker once, not with each task.


@dataclass(frozen=True)
class Loaded:
    """A part whose blocks are at hand, or else the reason why they were refused."""

    blocks: Sequence[Block] = ()
    refusal: InputError | None = None

    @classmethod
    def of(cls, part: Part) -> Loaded:
        try:
            return cls(list(part()))
        except InputError as error:
            return cls(refusal=error.with_traceback(None))

    def __call__(self) -> Sequence[Block]:
        if self.refusal is not None:
            raise copy.copy(self.refusal)
        return self.blocks

    def __sizeof__(self) -> int:
        """Tell Dask what this costs to keep and to move."""
        return _n_bytes(self.blocks)


def _n_bytes(value: Any) -> int:
    if isinstance(value, Block):
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        return sum(map(_n_bytes, value.values() if isinstance(value, dict) else value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


@dataclass(frozen=True)
class _Pass:
    """What is done to a shard's blocks, with the client's handling of floating-point errors."""

    transforms: tuple[Callable[[Block], Block], ...]
    fold: Callable[[Iterator[Block]], Any]
    errors: Any

    def __call__(self, shard: Part) -> Any:
        blocks: Iterator[Block] = (block for block in shard() if block.n_rows)
        for transform in self.transforms:
            blocks = map(transform, blocks)
        with single_threaded_blas(), np.errstate(**self.errors):
            return self.fold(blocks)


def _packed(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"An argument cannot be sent to Dask's workers: {error}. A loss of your own must not "
            "refer to open files, locks or connections."
        ) from error


def _run(shard: Part, packed: bytes) -> Any:
    return pickle.loads(packed)(shard)


def _run_or_refuse(shard: Part, packed: bytes) -> Any:
    """Return a refusal as the result, so that the one for the earliest row can be raised."""
    try:
        return _run(shard, packed)
    except InputError as error:
        return error.with_traceback(None)


def _merge(packed: bytes, *results: Any) -> Any:
    for result in results:
        if isinstance(result, InputError):
            return result
    merge, errors = pickle.loads(packed)
    with single_threaded_blas(), np.errstate(**errors):
        return reduce(merge, results)


def checked(result: Any) -> Any:
    """Return what a task gave, unless that is a refusal."""
    if isinstance(result, InputError):
        # The original would form a cycle with this frame, and keep the rows on the cluster.
        raise copy.copy(result)
    return result


def _nothing(result: Any) -> None:
    """Tell the client that a task is done, without sending its result."""


def _row_values(function: RowFunction, blocks: Iterable[Block]) -> Any:
    return np.concatenate([function(block) for block in blocks])


class Shards:
    """Where the rows of a source are. This kind can be made again from its graph at any time.

    Attributes
    ----------
    graph : Graph
        Its results are the shards, none of them empty.
    heights : list of int
        Their numbers of rows.
    """

    def __init__(self, runner: Runner, graph: Graph, heights: Sequence[int]) -> None:
        self.runner, self.graph, self.heights = runner, graph, list(heights)

    def run(self, job: Callable[[Graph], T]) -> T:
        """Do a job that computes something of the shards."""
        return job(self.graph)


class DaskSource(RowSource):
    """A source on shards. Values for each row are fetched, as for any other table."""

    is_remote = True

    def __init__(self, shards: Shards, schema: Schema) -> None:
        super().__init__(sum(shards.heights), schema)
        self._shards = shards

    def __reduce__(self) -> NoReturn:
        raise AssertionError("The function of a pass must not refer to a row source.")

    def __copy__(self) -> DaskSource:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def reduce(self, function: Callable[[Block], T], merge: Callable[[Any, Any], Any] = add) -> T:
        return self._folded(lambda blocks: reduce(merge, map(function, blocks)), merge)

    def accumulate(self, add_to: Accumulator, shape: tuple[int, ...]) -> Floats:
        def fold(blocks: Iterable[Block]) -> Floats:
            total = np.zeros(shape)
            for block in blocks:
                add_to(block, total)
            return total

        with np.errstate(all="ignore"):  # The caller looks for non-finite entries.
            return self._folded(fold, add)

    def per_row(self, function: RowFunction) -> Any:
        def job(shards: Graph) -> list[Any]:
            graph = self._applied(shards, _run_or_refuse, partial(_row_values, function))
            return self._shards.runner.compute(graph, self._watcher())

        self.counter.start_pass()
        return np.concatenate([checked(values) for values in self._shards.run(job)])

    def _folded(self, fold: Callable[[Iterator[Block]], T], merge: Callable[[Any, Any], Any]) -> T:
        packed = _packed((merge, np.geterr()))

        def job(shards: Graph) -> T:
            leaves = self._applied(shards, _run_or_refuse, fold)
            graph = leaves.merged(_merge, packed)
            if (watcher := self._watcher()) is not None:
                graph = Graph.joined([leaves.mapped("done", _nothing), graph])
            return self._shards.runner.compute(graph, watcher)[-1]

        self.counter.start_pass()
        return checked(self._shards.run(job))

    def _applied(self, shards: Graph, run: Callable[[Part, bytes], Any], fold: Any) -> Graph:
        packed: Any = _packed(_Pass(self._transforms, fold, np.geterr()))
        if len(packed) > _LARGEST_INLINE:
            shared = Graph.of_values("function", [packed])
            shards, packed = Graph(shards.tasks | shared.tasks, shards.keys), shared.results[0]
        return shards.mapped("pass", run, packed)

    def _watcher(self) -> Callable[[int, Any], None] | None:
        """Start counting a pass's rows, if anybody is watching. A pass may be tried again."""
        counter, heights = self.counter, self._shards.heights
        if counter.callback is None:
            return None
        counter.rewind()

        def watch(position: int, result: Any) -> None:
            if position < len(heights):
                counter.advance(heights[position], self.n_rows)

        return watch


class LazySource(DaskSource):
    """The source of a Dask collection, whose values for each row stay on the cluster.

    They are computed from the collection itself, so that they hold on to no memory. ``sample`` is
    any block of the right form, which shows the type and shape of a function's values.
    """

    def __init__(
        self, shards: Shards, schema: Schema, unheld: Graph, chunks: Sequence[int], sample: Block
    ) -> None:
        super().__init__(shards, schema)
        self._unheld, self._chunks, self._sample = unheld, tuple(chunks), sample

    def per_row(self, function: RowFunction) -> Any:
        import dask.array as da

        fold = partial(_row_values, function)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # It is no real row.
            no_rows = _Pass(self._transforms, fold, {"all": "ignore"})(lambda: [self._sample])[:0]
        graph, name = self._applied(self._unheld, _run, fold), new_name("rows")
        # The chunks are the collection's own, the empty ones too, so that the two line up.
        tasks, filled = dict(graph.tasks), iter(graph.keys)
        for k, height in enumerate(self._chunks):
            tasks[(name, k) + (0,) * (no_rows.ndim - 1)] = next(filled) if height else no_rows
        chunks = self._chunks, *((width,) for width in no_rows.shape[1:])
        return da.Array(tasks, name, chunks, meta=no_rows)
