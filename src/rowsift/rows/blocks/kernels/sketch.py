"""Kernels for random sketches."""

from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import COLUMNS, INT, MATRIX, OFFSETS, OUT_MATRIX, VECTOR, kernel

_MOVES = (OFFSETS, OFFSETS, VECTOR, INT, OUT_MATRIX)


@kernel(MATRIX, *_MOVES)
def scatter_dense(
    values: Floats, sources: Integers, targets: Integers, scales: Floats, lead: int, out: Floats
) -> None:
    """Add ``scales[k]`` times row ``sources[k]`` to ``out[targets[k]]``, for every ``k``."""
    for k in range(len(scales)):
        source, target, scale = uint64(sources[k]), uint64(targets[k]), scales[k]
        if lead:
            out[target, 0] += scale
        for j in range(uint64(values.shape[1])):
            out[target, j + uint64(lead)] += scale * values[source, j]


@kernel(VECTOR, COLUMNS, OFFSETS, *_MOVES, reorder=False)
def scatter_sparse(
    data: Floats,
    columns: Integers,
    starts: Integers,
    sources: Integers,
    targets: Integers,
    scales: Floats,
    lead: int,
    out: Floats,
) -> None:
    """Do as `scatter_dense` does, for rows in compressed form."""
    for k in range(len(scales)):
        source, target, scale = sources[k], uint64(targets[k]), scales[k]
        if lead:
            out[target, 0] += scale
        for a in range(uint64(starts[source]), uint64(starts[source + 1])):
            out[target, columns[a] + uint64(lead)] += scale * data[a]


@kernel(OUT_MATRIX, reorder=False)
def walsh_hadamard(values: Floats) -> None:
    """Multiply in place, from the left, by the Hadamard matrix; the height is a power of two.

    Each half is finished before the next is touched, so the early stages run in the cache.
    """
    height, width = values.shape
    for stop in range(2, height + 1, 2):
        half = 1
        while stop % (2 * half) == 0:
            for top in range(stop - 2 * half, stop - half):
                upper, lower = uint64(top), uint64(top + half)
                for j in range(uint64(width)):
                    a, b = values[upper, j], values[lower, j]
                    values[upper, j], values[lower, j] = a + b, a - b
            half *= 2
