"""Kernels for a categorical column held as codes, in which -1 marks a row without a dummy."""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import CODES, COLUMNS, INT, MATRIX, OFFSETS, OUT_MATRIX, OUT_VECTOR, VECTOR, kernel

_CSR = (VECTOR, COLUMNS, OFFSETS)


@kernel(CODES, VECTOR, OUT_VECTOR)
def add_effects(codes: Integers, effects: Floats, out: Floats) -> None:
    """Add its level's effect to each row."""
    for i in range(len(codes)):
        if codes[i] >= 0:
            out[i] += effects[uint64(codes[i])]


@kernel(CODES, VECTOR, OUT_VECTOR, reorder=False)
def add_by_level(codes: Integers, v: Floats, out: Floats) -> None:
    """Add each row's value to its level."""
    for i in range(len(codes)):
        if codes[i] >= 0:
            out[uint64(codes[i])] += v[i]


@kernel(CODES, MATRIX, VECTOR, INT, OUT_MATRIX, reorder=False)
def add_rows_by_level(
    codes: Integers, values: Floats, weights: Floats, lead: int, out: Floats
) -> None:
    """Add each weighted row to its level."""
    for i in range(len(codes)):
        if codes[i] >= 0:
            level, weight = uint64(codes[i]), weights[i]
            if lead:
                out[level, 0] += weight
            for j in range(uint64(values.shape[1])):
                out[level, j + uint64(lead)] += weight * values[i, j]


@kernel(CODES, MATRIX, MATRIX, INT, OUT_MATRIX)
def deviations(codes: Integers, values: Floats, means: Floats, lead: int, out: Floats) -> None:
    """Write each row less its level's mean, storing the leading column."""
    for i in range(len(codes)):
        if lead:
            out[i, 0] = 1.0
        for j in range(uint64(values.shape[1])):
            out[i, j + uint64(lead)] = values[i, j]
        if codes[i] >= 0:
            for j in range(uint64(out.shape[1])):
                out[i, j] -= means[uint64(codes[i]), j]


@kernel(OFFSETS, OFFSETS, *_CSR, *_CSR, MATRIX, OUT_VECTOR)
def add_mean_terms(
    order: Integers,
    bounds: Integers,
    data: Floats,
    columns: Integers,
    starts: Integers,
    mean_data: Floats,
    mean_columns: Integers,
    mean_starts: Integers,
    square: Floats,
    out: Floats,
) -> None:
    """Add ``m Q m - 2 a Q m`` for each sparse row a, its level's sparse mean m and a square Q.

    The rows of a level are ``order[bounds[level] : bounds[level + 1]]``, and have no nonzero
    outside the columns in which ``Q m`` is worked out: those that they or their mean use.
    """
    image, done_for = np.empty(len(square)), np.full(len(square), -1)
    for level in range(len(bounds) - 1):
        if bounds[level] == bounds[level + 1]:
            continue
        first, stop = uint64(mean_starts[level]), uint64(mean_starts[level + 1])
        own = 0.0
        for b in range(first, stop):
            column, total = mean_columns[b], 0.0
            for c in range(first, stop):
                total += square[column, mean_columns[c]] * mean_data[c]
            image[column], done_for[column] = total, level
            own += total * mean_data[b]
        for k in range(bounds[level], bounds[level + 1]):
            row, mixed = order[k], 0.0
            for a in range(uint64(starts[row]), uint64(starts[row + 1])):
                column = columns[a]
                if done_for[column] != level:
                    total = 0.0
                    for c in range(first, stop):
                        total += square[column, mean_columns[c]] * mean_data[c]
                    image[column], done_for[column] = total, level
                mixed += data[a] * image[column]
            out[row] += own - 2.0 * mixed
