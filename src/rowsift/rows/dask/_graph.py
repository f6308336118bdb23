"""Task graphs with one result for each partition, and running them on any Dask scheduler.

Plain graphs are used in place of ``dask.delayed``, which would hash and search every argument
again in every pass.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.base
import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef

#: Is told the position and the result of a task as soon as that is done.
Watcher = Callable[[int, Any], object]

_FAN_IN = 16
_GUARD_SECONDS = 0.25
_LOCAL_ROOM = 768 << 20
_SHARE_OF_CLUSTER = 0.25  # The data that blocks are made of may be there too; spilling is at 0.6.


def new_name(label: str) -> str:
    """Return a name for tasks that no other call has used."""
    return f"rowsift-{label}-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class Graph:
    """Tasks, and the keys of those whose results are wanted, in the order of the rows."""

    tasks: dict[Any, Any]
    keys: list[Any]

    @classmethod
    def of_collection(cls, collection: Any, optimise: bool = True) -> Graph:
        """Return the partitions of a frame, or of an array that is cut along its rows only."""
        parts = collection.to_delayed(optimize_graph=optimise)
        parts = list(getattr(parts, "flat", parts))
        return cls(dict(parts[0].__dask_graph__()), [part.key for part in parts])

    @classmethod
    def of_values(cls, label: str, values: Iterable[Any]) -> Graph:
        name = new_name(label)
        tasks = {(name, k): DataNode((name, k), value) for k, value in enumerate(values)}
        return cls(tasks, list(tasks))

    @classmethod
    def of_futures(cls, futures: Sequence[Any]) -> Graph:
        return cls({future.key: future for future in futures}, [future.key for future in futures])

    @classmethod
    def joined(cls, graphs: Sequence[Graph]) -> Graph:
        tasks = {key: task for graph in graphs for key, task in graph.tasks.items()}
        return cls(tasks, [key for graph in graphs for key in graph.keys])

    @property
    def results(self) -> list[TaskRef]:
        """Arguments that stand for the wanted results."""
        return [TaskRef(key) for key in self.keys]

    def then(self, label: str, function: Callable[..., Any], calls: Iterable[Sequence]) -> Graph:
        """Add a task for each list of arguments, and want those."""
        name = new_name(label)
        added = {(name, k): Task((name, k), function, *call) for k, call in enumerate(calls)}
        return Graph(self.tasks | added, list(added))

    def mapped(self, label: str, function: Callable[..., Any], *arguments: Any) -> Graph:
        """Want ``function(result, *arguments)`` in place of each result."""
        return self.then(label, function, ([result, *arguments] for result in self.results))

    def merged(self, function: Callable[..., Any], *arguments: Any) -> Graph:
        """Want one result, from a tree of ``function(*arguments, *results)`` that keeps order."""
        graph = self
        while len(results := graph.results) > 1:
            groups = (results[k : k + _FAN_IN] for k in range(0, len(results), _FAN_IN))
            graph = graph.then("merge", function, ([*arguments, *group] for group in groups))
        return graph


class Runner:
    """Runs graphs on a distributed client or, without one, as ``dask.compute`` would.

    Attributes
    ----------
    irreplaceable : list
        Futures of data that were sent to the workers. Losing one raises ``CancelledError``.
    """

    def __init__(self, client: Any = None) -> None:
        self._get = dask.base.get_scheduler(scheduler=client) or dask.threaded.get
        owner = getattr(self._get, "__self__", None)
        self.client: Any = owner if hasattr(owner, "scheduler_info") else None
        self.irreplaceable: list[Any] = []

    def room(self) -> float:
        """Return how many bytes a call may keep in memory between its passes."""
        if self.client is None:
            return _LOCAL_ROOM
        # Some versions describe only the first few workers.
        limits = [one["memory_limit"] for one in self.client.scheduler_info()["workers"].values()]
        each = _SHARE_OF_CLUSTER * min(filter(None, limits), default=0) or _LOCAL_ROOM
        return each * max(len(self.client.nthreads()), 1)

    def hold(self, graph: Graph) -> Graph:
        """Compute the results once, and keep them for as long as the returned graph lives.

        A scheduler remembers how they were made, and makes those of a lost worker again.
        """
        if self.client is None:
            return Graph.of_values("held", self.compute(graph))
        return Graph.of_futures(self.client.get(graph.tasks, graph.keys, sync=False))

    def compute(self, graph: Graph, watcher: Watcher | None = None) -> list[Any]:
        """Return the wanted results."""
        positions = {key: position for position, key in enumerate(graph.keys)}
        results = [None] * len(positions)

        def done(key: Any, result: Any, *state: Any) -> None:
            if key in positions:
                position = positions.pop(key)
                results[position] = result
                if watcher is not None:
                    watcher(position, result)

        if self.client is None:
            options = {"callbacks": [(None, None, None, done, None)]} if watcher else {}
            found = self._get(graph.tasks, graph.keys, **options)
            for key, result in zip(graph.keys, found, strict=True):  # Not every one calls back.
                done(key, result)
            return results
        from distributed import as_completed

        futures = self.client.get(graph.tasks, graph.keys, sync=False)
        with self._cancelling_on_loss(futures):
            if watcher is None:
                return self.client.gather(futures)
            for batch in as_completed(futures, loop=self.client.loop).batches():
                for future, result in zip(batch, self.client.gather(batch), strict=True):
                    done(future.key, result)
        return results

    @contextmanager
    def _cancelling_on_loss(self, futures: list[Any]) -> Iterator[None]:
        """Dask can leave a task waiting for ever once data that it cannot make again are lost."""
        finished = threading.Event()

        def guard() -> None:
            while not finished.wait(_GUARD_SECONDS):
                if any(future.status != "finished" for future in self.irreplaceable):
                    self.client.cancel(futures)
                    return

        if self.irreplaceable:
            threading.Thread(target=guard, name="rowsift-guard", daemon=True).start()
        try:
            yield
        finally:
            finished.set()
