"""Moving the passes over a table from this process to a cluster.

Workers read a large binary file themselves if all of them see it. Any other table is encoded
here and sent to them a parcel at a time, so that neither the client nor the scheduler holds it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

from rowsift.errors import InputError
from rowsift.rows._source import FileSource, RowSource, ThreadedSource
from rowsift.rows.blocks import Block
from rowsift.rows.dask._graph import Graph, Runner, new_name
from rowsift.rows.dask._source import DaskSource, Loaded, Shards

T = TypeVar("T")

_PARCEL_BYTES = 64 << 20
_MAX_ATTEMPTS = 4
_WORKER_SECONDS = 60


def table_source(local: Any, client: Any) -> RowSource:
    """Return a source with the same blocks, whose passes run on the client's workers."""
    runner = Runner(client)
    if isinstance(local, FileSource) and _all_agree(client, local.is_readable):
        graph = Graph.of_values("part", local.parts)
        if 8 * local.n_rows * (local.n_columns + 2) <= runner.room():
            graph = graph.mapped("load", Loaded.of)
        source = DaskSource(Shards(runner, runner.hold(graph), local.heights), local.schema)
    else:
        source = DaskSource(_SentShards(runner, local), local.schema)
    source.n_dropped, source.origin = local.n_dropped, local.origin
    return source


def _all_agree(client: Any, test: Callable[[], bool]) -> bool:
    return all(answer is True for answer in client.run(test, on_error="return").values())


def workers_of(client: Any) -> list[str]:
    """Return the workers' addresses, waiting a while for the first."""
    while not (workers := sorted(client.nthreads())):
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {client.scheduler.address} has had no workers for "
                f"{_WORKER_SECONDS} seconds. Start some."
            ) from None
    return workers


class _SentShards(Shards):
    """Shards that the scheduler cannot make again, so the client resends any that are lost."""

    def __init__(self, runner: Runner, local: ThreadedSource) -> None:
        super().__init__(runner, Graph({}, []), [])
        self._local = local
        # Two parcels for each thread even out the load.
        self._most_rows = local.n_rows / max(2 * sum(runner.client.nthreads().values()), 1)
        self._send()

    def run(self, job: Callable[[Graph], T]) -> T:
        for _ in range(_MAX_ATTEMPTS):
            try:
                return job(self.graph)
            except CancelledError:
                self._send()
        raise InputError(
            f"The cluster lost rows of {self._local.schema.argument} {_MAX_ATTEMPTS} times in one "
            "pass. Give its workers more memory, or see their logs for why they stop."
        )

    def _parcels(self) -> Iterator[Loaded]:
        blocks: list[Block] = []
        n_rows = n_bytes = 0
        for block in self._local.blocks():
            blocks.append(block)
            n_rows, n_bytes = n_rows + block.n_rows, n_bytes + Loaded([block]).__sizeof__()
            if n_rows >= self._most_rows or n_bytes >= _PARCEL_BYTES:
                yield Loaded(blocks)
                blocks, n_rows, n_bytes = [], 0, 0
        if blocks:
            yield Loaded(blocks)

    def _send(self) -> None:
        """Send every parcel that no worker has."""
        client, futures = self.runner.client, self.runner.irreplaceable
        holders = client.who_has() if futures else {}
        for number, parcel in enumerate(self._parcels()):
            if number == len(futures):
                futures.append(self._sent(parcel, number))
                self.heights.append(sum(block.n_rows for block in parcel.blocks))
            elif not holders.get(futures[number].key):
                futures[number] = self._sent(parcel, number)
        self.graph = Graph.of_futures(futures)

    def _sent(self, parcel: Loaded, number: int) -> Any:
        client, key = self.runner.client, new_name("parcel")

        def attempt() -> Any:
            workers = workers_of(client)
            return client.scatter({key: parcel}, [workers[number % len(workers)]])[key]

        for _ in range(_MAX_ATTEMPTS - 1):
            with suppress(OSError):  # That worker has just gone.
                return attempt()
        return attempt()
