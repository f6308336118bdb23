"""Row sources: where blocks come from, and how a pass over them runs."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.design import BadRow
from rowsift.rows._progress import PassCounter
from rowsift.rows._schema import Schema
from rowsift.rows._threads import run_in_order
from rowsift.rows.blocks import Block, LevelBlock, SparseBlock, stack

T = TypeVar("T")
#: Gives each row of a block a number. Dask pickles it, so it must not close over a row source.
RowFunction: TypeAlias = Callable[[Block], Floats]
#: Loads consecutive blocks, each with its ``start`` set. It is called once in every pass.
Part: TypeAlias = Callable[[], Iterable[Block]]
#: Adds a block's share to the array that it is given, and changes nothing else.
Accumulator: TypeAlias = Callable[[Block, Floats], None]

_MAX_RUNS = 8  # Not the number of threads, on which no sum may depend.


def add(left: Any, right: Any) -> Any:
    """Merge two results: add numbers and arrays, join lists, and go into tuples."""
    if isinstance(left, tuple):
        return tuple(map(add, left, right))
    return left + right


class Excerpt(NamedTuple):
    """Some rows as arguments for another call, with the same formula if there was one.

    Attributes
    ----------
    X
        In the user's own form: the features, or all columns that the formula uses.
    y, offset : ndarray or None
        None if the call had no such argument.
    """

    X: Any
    y: Any
    offset: Any


class Origin(Protocol):
    """The way back from the rows in use to the user's table.

    Attributes
    ----------
    dropped : ndarray
        The ascending positions of the rows that ``drop_missing`` left out.
    """

    @property
    def dropped(self) -> Integers: ...

    def positions(self, numbers: Integers) -> Integers: ...

    def aligned(self, values: Any) -> Any: ...

    def excerpt(self, numbers: Integers) -> Excerpt: ...


class RowSource(ABC):
    """A table that can be read any number of times, as blocks of consecutive rows.

    Attributes
    ----------
    n_rows, n_columns : int
        The shape; ``n_columns`` counts an intercept.
    n_dropped : int
        The rows of the user's table that were left out for a missing value.
    schema : Schema
        The names and the encoding of the columns as the user gave them.
    counter : PassCounter
        Shared with every source that is derived from this one.
    in_memory : bool
        Whether a pass is free of reading and decoding.
    is_remote : bool
        Whether the results of a pass cross a network, so that holding more rows has a price too.
    """

    in_memory = False
    is_remote = False

    def __init__(self, n_rows: int, schema: Schema) -> None:
        self.n_rows = n_rows
        self.n_dropped = 0
        self.origin: Origin | None = None
        self.n_columns = schema.n_columns
        self.schema = schema
        self.counter = PassCounter()
        self._transforms: tuple[Callable[[Block], Block], ...] = ()

    @abstractmethod
    def reduce(self, function: Callable[[Block], T], merge: Callable[[Any, Any], Any] = add) -> T:
        """Make one pass: apply a function to every block and merge the small results.

        Blocks are never empty. ``merge`` must be associative, and gets earlier rows on its left.
        """

    @abstractmethod
    def per_row(self, function: RowFunction) -> Any:
        """Return the function's value for every row, along the first axis; lazily for Dask."""

    def transformed(
        self, function: Callable[[Block], Block], n_columns: int | None = None
    ) -> RowSource:
        """Return the source whose blocks are ``function(block)``. No pass is made."""
        derived = copy.copy(self)
        derived.n_columns = self.n_columns if n_columns is None else n_columns
        derived._add_transform(function)
        return derived

    def _add_transform(self, function: Callable[[Block], Block]) -> None:
        """Have every pass apply a function. By default, a pass applies all of ``_transforms``."""
        self._transforms = (*self._transforms, function)

    def remember(self, function: RowFunction) -> RowFunction:
        """Return the function, keeping its values between passes where that is cheap.

        The values must not be modified.
        """
        return function

    def accumulate(self, add_to: Accumulator, shape: tuple[int, ...]) -> Floats:
        """Make one pass that sums into an array too large to be made anew for every block."""

        def alone(block: Block) -> Floats:
            total = np.zeros(shape)
            add_to(block, total)
            return total

        return self.reduce(alone)

    def collect(self, function: Callable[[Block], Block]) -> Block:
        """Make one pass that takes some rows from every block, and stack them."""
        return stack(self.reduce(lambda block: [function(block)]))

    def take(self, indices: Integers) -> Block:
        """Fetch rows by their ascending numbers, in one pass."""
        return self.collect(lambda block: block.take(block.locate(indices)[1]))

    def positions(self, numbers: Integers) -> Integers:
        """Return where rows stand in the user's table, which may have had incomplete ones too."""
        return self.origin.positions(numbers) if self.origin else numbers

    def bad_row(self, number: int, template: str, **values: Any) -> BadRow:
        """Return an error whose ``{place}`` is a row as the user knows it, as by a file's line."""
        position = int(self.positions(np.array([number]))[0])
        return BadRow.of(position, template, table=self.schema.argument, **values)

    def numbers(self, positions: Integers) -> Integers:
        """Undo `positions`. A row that was dropped gets -1."""
        if self.origin is None or not len(dropped := self.origin.dropped):
            return positions
        return np.where(
            np.isin(positions, dropped), -1, positions - dropped.searchsorted(positions)
        )

    def aligned(self, values: Any) -> Any:
        """Return the result of `per_row` with NaN for each row that ``drop_missing`` left out."""
        return self.origin.aligned(values) if self.origin else values

    def excerpt(self, numbers: Integers) -> Excerpt:
        """Fetch rows by their ascending numbers, as the user gave them. It may take a pass."""
        assert self.origin is not None, "only the rows of a public call have an origin"
        return self.origin.excerpt(numbers)

    def whole(self) -> Block:
        """Return all rows as one block. Only for sources that are known to be small."""
        return self.collect(lambda block: block)


class ThreadedSource(RowSource):
    """A source whose parts are loaded anew in each pass, and processed on the thread pool.

    Attributes
    ----------
    allocate : callable
        Makes the result of `per_row` from its shape and type. A table may put it on disk.
    """

    def __init__(self, parts: Sequence[Part], n_rows: int, schema: Schema) -> None:
        super().__init__(n_rows, schema)
        self._parts = parts
        self.allocate: Callable[[tuple[int, ...], Any], Any] = np.empty

    def blocks(self) -> Iterator[Block]:
        """Load the blocks one by one, on this thread. That does not count as a pass."""
        return (block for part in self._parts for block in part() if block.n_rows)

    def _each(self, function: Callable[[Block], T], consume: Callable[[T], None]) -> None:
        def task(number: int) -> list[tuple[int, T]]:
            blocks = self._parts[number]()
            return [(block.n_rows, function(block)) for block in blocks if block.n_rows]

        def consume_part(results: list[tuple[int, T]]) -> None:
            for n_rows, result in results:
                consume(result)
                self.counter.advance(n_rows, self.n_rows)

        self.counter.start_pass()
        run_in_order(task, len(self._parts), consume_part)

    def reduce(self, function: Callable[[Block], T], merge: Callable[[Any, Any], Any] = add) -> T:
        merged: list[T] = []
        self._each(
            function,
            lambda result: merged.append(merge(merged.pop(), result) if merged else result),
        )
        return merged[0]

    def accumulate(self, add_to: Accumulator, shape: tuple[int, ...]) -> Floats:
        # A run of parts shares one array, and is long enough to pay for clearing and adding it.
        count = min(len(self._parts), _MAX_RUNS, max(self.n_rows // (8 * shape[0]) * 2, 2))
        runs = np.array_split(np.arange(len(self._parts)), count)
        totals: list[Floats] = []

        def task(number: int) -> tuple[int, Floats]:
            n_rows, total = 0, np.zeros(shape)
            for part in runs[number]:
                for block in self._parts[part]():
                    if block.n_rows:
                        add_to(block, total)
                        n_rows += block.n_rows
            return n_rows, total

        def consume(result: tuple[int, Floats]) -> None:
            n_rows, total = result
            if totals:
                with np.errstate(all="ignore"):  # The caller looks for non-finite entries.
                    totals[0] += total
            else:
                totals.append(total)
            self.counter.advance(n_rows, self.n_rows)

        self.counter.start_pass()
        run_in_order(task, count, consume)
        return totals[0]

    def per_row(self, function: RowFunction) -> Any:
        out: Any = None

        def write(result: tuple[int, Floats]) -> None:
            nonlocal out
            start, values = result
            if out is None:
                out = self.allocate((self.n_rows, *values.shape[1:]), values.dtype)
            out[start : start + len(values)] = values

        self._each(lambda block: (block.start, function(block)), write)
        return out

    def _add_transform(self, function: Callable[[Block], Block]) -> None:
        self._parts = [self._transformed_part(part, function) for part in self._parts]

    def _transformed_part(self, part: Part, function: Callable[[Block], Block]) -> Part:
        return lambda: map(function, part())


class FileSource(ThreadedSource):
    """A source whose parts only say where in some files their rows are, and can be pickled.

    Attributes
    ----------
    parts, heights : sequence
        The parts, and their numbers of rows.
    is_readable : callable
        Tells whether the process that calls it sees those files; it can be pickled too.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        heights: Sequence[int],
        schema: Schema,
        is_readable: Callable[[], bool],
    ) -> None:
        super().__init__(parts, sum(heights), schema)
        self.parts, self.heights, self.is_readable = parts, heights, is_readable


class MemorySource(ThreadedSource):
    """A source on data in memory, which is cut into blocks by ``load(first, stop)``.

    Blocks that had to be converted are kept while they fit in a third of the table's dense
    size, and are converted again in each pass after that: the table is never copied whole.
    """

    in_memory = True

    def __init__(
        self, load: Callable[[int, int], Block], n_rows: int, schema: Schema, block_rows: int
    ) -> None:
        self._allowance = [max(64 << 20, int(0.36 * 8 * n_rows * schema.n_columns))]
        count = -(-n_rows // block_rows)
        count += count % 2 if 1 < count < n_rows else 0  # An odd block would leave a thread idle.
        bounds = [n_rows * number // count for number in range(count + 1)]

        def part(first: int, stop: int) -> Part:
            return self._keeping(lambda: [load(first, stop)], lambda block: True)

        super().__init__(list(map(part, bounds, bounds[1:])), n_rows, schema)

    def _keeping(self, part: Part, worth_keeping: Callable[[Block], bool]) -> Part:
        kept: list[Block] = []
        allowance = self._allowance  # Not through self: a cycle would delay freeing the blocks.

        def load() -> Iterable[Block]:
            if kept:
                return kept
            (block,) = part()
            if block.owned_bytes <= allowance[0] and worth_keeping(block):
                allowance[0] -= block.owned_bytes
                kept.append(block)
            return [block]

        return load

    def _transformed_part(self, part: Part, function: Callable[[Block], Block]) -> Part:
        # Rearranging sparse columns costs many passes; rearranging dense ones costs about one.
        transformed = super()._transformed_part(part, function)
        return self._keeping(transformed, lambda block: isinstance(block, SparseBlock | LevelBlock))

    def remember(self, function: RowFunction) -> RowFunction:
        values: dict[tuple[int, int], Floats] = {}

        def remembered(block: Block) -> Floats:
            if block._index is not None:  # Rows taken from a block, not the block itself.
                return function(block)
            key = block.start, block.n_rows
            if key not in values:
                values[key] = function(block)
            return values[key]

        return remembered


def block_rows(entries_per_row: float) -> int:
    """Choose a block height: tall enough to hide Python's overhead, small enough for the cache."""
    return int(min(max(800_000 / max(entries_per_row, 1), 2048), 49_152))
