"""Sums, counts and order statistics of a value for each row, in memory or on disk."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.files import DiskArray, slices

#: A NumPy vector, or a `DiskArray`, which only elementwise operations and `slices` may touch.
Vector: TypeAlias = Any

_OVERSAMPLING = 32


def total(values: Vector, of: Callable[[Floats], Any] = np.sum) -> float:
    """Add up the values, or some statistic of their slices."""
    return float(sum(of(part) for _, part in slices(values)))


def true_rows(flags: Vector) -> Integers:
    """Return the positions that are true."""
    return np.concatenate([rows.start + np.flatnonzero(part) for rows, part in slices(flags)])


def rewritten(values: Vector, function: Callable[[Floats], Floats]) -> Vector:
    """Apply a function to each slice in turn, in place."""
    for rows, part in slices(values):
        values[rows] = function(part)
    return values


def ascending(values: Vector) -> tuple[Vector, int]:
    """Return the values sorted, with any NaN last, and how many are not NaN."""
    ordered = _sample_sorted(values) if isinstance(values, DiskArray) else np.sort(values)
    return ordered, bisect_left(ordered, True, key=np.isnan)


def median(values: Vector) -> float:
    """Return the median of the values that are not NaN."""
    ordered, count = ascending(values)
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def _sample_sorted(values: DiskArray) -> DiskArray:
    """Deal the values into buckets about half as long as a slice, and sort each.

    Values that equal a splitter have a bucket to themselves, which needs no sorting however long.
    """
    rng = np.random.default_rng(0)  # It affects only the lengths of the buckets.
    sample = np.concatenate([rng.choice(part, 2 * _OVERSAMPLING) for _, part in slices(values)])
    splitters = np.unique(np.sort(sample)[::_OVERSAMPLING])

    def dealt(part: Floats) -> list[Floats]:
        part = np.sort(part)
        edges = part.searchsorted(splitters, "left"), part.searchsorted(splitters, "right")
        return np.split(part, np.column_stack(edges).ravel())

    sizes = sum(np.array([*map(len, dealt(part))]) for _, part in slices(values))
    starts = np.cumsum(sizes) - sizes
    ordered, ends = DiskArray(values.shape, values.dtype), starts.copy()
    for _, part in slices(values):
        for bucket, share in enumerate(dealt(part)):
            ordered[ends[bucket] : ends[bucket] + len(share)] = share
            ends[bucket] += len(share)
    for rows in map(slice, starts[::2], ends[::2]):
        ordered[rows] = np.sort(ordered[rows])
    return ordered
