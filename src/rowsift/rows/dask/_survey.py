"""The first look at Dask collections: their partitions' sizes and types."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from rowsift.errors import InputError
from rowsift.rows.dask._graph import Graph, Runner

_STAMPED_ROWS = 256


def checksum(values: Any) -> int | None:
    """Return a checksum of a pandas index, series or frame; None if it has cells such as lists."""
    from pandas.util import hash_pandas_object

    try:
        return zlib.crc32(hash_pandas_object(values, index=False).to_numpy().tobytes())
    except (TypeError, ValueError, NotImplementedError):
        return None


@dataclass(frozen=True)
class Stamp:
    """A partition's number of rows and, if it was seen, a checksum of some of them."""

    n_rows: int
    checksum: int | None = None

    @classmethod
    def of(cls, partition: Any) -> Stamp:
        n_rows = partition.shape[0]
        some = slice(None, None, n_rows // _STAMPED_ROWS + 1)
        if hasattr(partition, "iloc") and partition.size:
            return cls(n_rows, checksum(partition.iloc[some]))
        if isinstance(partition, np.ndarray) and partition.dtype.kind in "biufU":
            return cls(n_rows, zlib.crc32(partition[some].tobytes()))
        return cls(n_rows)

    def check(self, partition: Any, name: str) -> None:
        """Refuse a partition that came out differently this time, as a shuffled one may."""
        if partition.shape[0] != self.n_rows:
            raise InputError(
                f"A partition of {name} has {partition.shape[0]:,} rows where {self.n_rows:,} were "
                "expected. Correct its chunks or, if it changes between reads, call persist()."
            )
        if self.checksum is not None and Stamp.of(partition) != self:
            raise InputError(
                f"{name} gives other rows, or another order, each time that it is computed, as "
                "after a shuffle or a merge. Call persist() on it first."
            )


@dataclass(frozen=True)
class Facts:
    """What a look at one partition showed.

    Attributes
    ----------
    found : any
        What the look returned.
    """

    stamp: Stamp
    n_bytes: int = 0
    found: Any = None


def _facts(partition: Any, look: Callable[[Any], Any] | None) -> Facts:
    return Facts(Stamp.of(partition), sizeof(partition), look and look(partition))


@dataclass
class Partitions:
    """The partitions of a matrix or vector.

    Attributes
    ----------
    graph : Graph
        Computes them.
    look : callable or None
        Finds out what else the survey should tell of a partition.
    facts : list of Facts
        Empty until they are surveyed.
    """

    graph: Graph
    look: Callable[[Any], Any] | None = None
    facts: list[Facts] = field(default_factory=list)

    @property
    def bounds(self) -> list[int]:
        """The number of each partition's first row, and then the number of rows."""
        return np.cumsum([0, *(facts.stamp.n_rows for facts in self.facts)]).tolist()


def survey(
    runner: Runner, collections: Sequence[Partitions], room: float, *also: Graph
) -> tuple[list[Graph], list[Any]]:
    """Fill in the missing facts, in one graph, so that a frame behind several is read once.

    Returns what holds the partitions on a cluster, if they fit in ``room``, and the results of the
    graphs ``also``, which share that reading.
    """
    unknown = [one for one in collections if not one.facts]
    if not unknown:
        return [], []
    held = [runner.hold(Graph.joined([one.graph for one in unknown]))] if runner.client else []

    def watch(position: int, result: Any) -> None:
        nonlocal room
        room -= result.n_bytes if isinstance(result, Facts) else 0
        if room < 0:
            held.clear()

    looks = [one.graph.mapped("survey", _facts, one.look) for one in unknown]
    found = iter(runner.compute(Graph.joined([*looks, *also]), watch))
    for one in unknown:
        one.facts = [next(found) for _ in one.graph.keys]
    return held, list(found)
