"""Running many fits at once, so that one pass over the rows serves them all.

Each fit is written as if it were alone, and runs as a coroutine: on a thread of its own, which
stops whenever it asks for a pass. When all have asked, one pass applies all their functions to
each block, and they go on, as many at a time as there are processors. No result depends on timing.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Sequence
from contextvars import copy_context
from dataclasses import replace
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rowsift._typing import Floats
from rowsift.regression._problem import Problem
from rowsift.rows import Block, RowFunction, RowSource, add, new_seed, run_in_order

T = TypeVar("T")

_MOST_FITS = 64  # Beyond this many, reading a block is a negligible part of a pass.
_MEMORY = 256 << 20  # For the samples of all the fits that run at once.
_SAMPLE_ROWS = 8  # Times sqrt(rows * columns): two samples, each with a copy.
_LEAST_WORK = 1e6  # Rows times squared columns. Below it the interpreter's lock is the bottleneck.
_NORMS = "squared norms"


def sharing_pays(problem: Problem) -> bool:
    """Tell whether fits should run together; a small table is read once and solved whole."""
    n_rows = problem.rows.n_rows
    return n_rows * problem.rank**2 > _LEAST_WORK or problem.sampling_pays(np.sqrt(_LEAST_WORK))


def run_together(
    problem: Problem, fits: Sequence[Callable[[Problem], T]], max_passes: int
) -> list[T]:
    """Call each function with its own copy of a problem, which allows it that many passes."""
    seeds = [new_seed(problem.rng) for _ in fits]
    if not sharing_pays(problem):
        return [
            fit(_copy(problem, problem.rows, seed, max_passes))
            for fit, seed in zip(fits, seeds, strict=True)
        ]
    rows, norms = _with_shared_norms(problem)

    def member(number: int) -> _Member:
        def run(own_rows: RowSource) -> T:
            own = _copy(problem, own_rows, seeds[number], max_passes)
            own.norms = norms
            return fits[number](own)

        return _Member(rows, run, number)

    results: list[Any] = [None] * len(fits)
    running: list[_Member] = []
    n_started, at_once = 0, _fits_at_once(problem)
    try:
        while running or n_started < len(fits):
            joining = range(n_started, min(n_started + at_once - len(running), len(fits)))
            running.extend(map(member, joining))
            n_started = joining.stop
            run_in_order(lambda place: running[place].resume(), len(running), lambda _: None)
            for one in running:
                results[one.number] = one.result
            running[:] = [one for one in running if one.request is not None]
            if running:
                requests = [one.request for one in running if one.request is not None]
                for one, reply in zip(running, _shared_pass(rows, requests), strict=True):
                    one.reply = reply
    finally:
        for one in running:
            one.cancel()
    return results


def with_rows(problem: Problem, rows: RowSource, **changes: Any) -> Problem:
    """Return a problem on other rows with the same columns; ``changes`` are to its basis."""
    other = copy.copy(problem)
    other.rows, other.basis = rows, replace(problem.basis, rows=rows, **changes)
    vars(other).pop("whole", None)
    return other


def _copy(problem: Problem, rows: RowSource, seed: int, max_passes: int) -> Problem:
    own = with_rows(problem, rows)
    own.rng, own.max_passes = np.random.default_rng(seed), rows.counter.n_passes + max_passes
    return own


def _fits_at_once(problem: Problem) -> int:
    n_rows, rank = problem.rows.n_rows, problem.rank
    held = min(_SAMPLE_ROWS * np.sqrt(n_rows * rank), n_rows) * (rank + 8) * 8
    return int(np.clip(_MEMORY // held, 2, _MOST_FITS))


def _with_shared_norms(problem: Problem) -> tuple[RowSource, RowFunction]:
    """Where row norms are not remembered, let each block carry them for all the fits."""
    rows, norms = problem.rows, problem.norms
    if rows.in_memory:
        return rows, norms

    def attach(block: Block) -> Block:
        return block.replace(vectors={**block.vectors, _NORMS: norms(block)})

    def carried(block: Block) -> Floats:
        return block.vectors[_NORMS] if _NORMS in block.vectors else norms(block)

    return rows.transformed(attach), carried


class _Request(NamedTuple):
    function: Callable[[Block], Any]
    merge: Callable[[Any, Any], Any]
    errors: Any  # NumPy's error state where the pass was asked for.


def _shared_pass(rows: RowSource, requests: list[_Request]) -> list[Any]:
    def apply(block: Block) -> list[Any]:
        results = []
        for request in requests:
            with np.errstate(**request.errors):
                results.append(request.function(block))
        return results

    def merge(lefts: list[Any], rights: list[Any]) -> list[Any]:
        results = []
        for request, left, right in zip(requests, lefts, rights, strict=True):
            with np.errstate(**request.errors):
                results.append(request.merge(left, right))
        return results

    return rows.reduce(apply, merge)


class _Cancelled(BaseException):
    """Unwinds a fit after another has failed."""


class _Member:
    """One fit, as a coroutine."""

    def __init__(self, rows: RowSource, run: Callable[[RowSource], Any], number: int) -> None:
        self.number = number
        self.request: _Request | None = None
        self.reply: Any = None
        self.result: Any = None
        self._orders: SimpleQueue[bool] = SimpleQueue()
        self._stops: SimpleQueue[BaseException | None] = SimpleQueue()
        self._thread = threading.Thread(
            target=copy_context().run, args=(self._main, rows, run), name="rowsift", daemon=True
        )
        self._thread.start()

    def resume(self) -> None:
        """Let the fit run until it asks for a pass or ends."""
        self.request = None
        self._orders.put(True)
        if (error := self._stops.get()) is not None:
            raise error

    def cancel(self) -> None:
        self._orders.put(False)
        self._thread.join()

    def ask(self, request: _Request) -> Any:
        self.request = request
        self._stops.put(None)
        if not self._orders.get():
            raise _Cancelled
        reply, self.reply = self.reply, None
        return reply

    def _main(self, rows: RowSource, run: Callable[[RowSource], Any]) -> None:
        try:
            if self._orders.get():
                self.result = run(_SharedRows(rows, self.ask))
        except BaseException as error:
            self._stops.put(error)
        else:
            self._stops.put(None)


class _SharedRows(RowSource):
    """The rows as one fit sees them. It counts its own passes."""

    def __init__(self, rows: RowSource, ask: Callable[[_Request], Any]) -> None:
        super().__init__(rows.n_rows, rows.schema)
        self.n_columns, self.in_memory = rows.n_columns, rows.in_memory
        self._rows, self._ask = rows, ask

    def reduce(self, function: Callable[[Block], T], merge: Callable[[Any, Any], Any] = add) -> T:
        transforms = self._transforms

        def applied(block: Block) -> T:
            for transform in transforms:
                block = transform(block)
            return function(block)

        self.counter.start_pass()
        return self._ask(_Request(applied, merge, np.geterr()))

    def per_row(self, function: RowFunction) -> Any:
        return np.concatenate(self.reduce(lambda block: [function(block)]))

    def remember(self, function: RowFunction) -> RowFunction:
        return self._rows.remember(function)
