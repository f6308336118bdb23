"""Kernels for a categorical column held as codes, in which -1 marks a row without a dummy."""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import (
    CODES,
    COLUMNS,
    INT,
    MATRIX,
    OFFSETS,
    OUT_COLUMNS,
    OUT_MATRIX,
    OUT_OFFSETS,
    OUT_VECTOR,
    VECTOR,
    kernel,
)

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


@kernel(CODES, MATRIX, VECTOR, OFFSETS, OUT_MATRIX, reorder=False)
def add_rows(
    codes: Integers, values: Floats, weights: Floats, places: Integers, out: Floats
) -> None:
    """Add each weighted row to its level, with column j at ``places[j]``."""
    for i in range(len(codes)):
        if codes[i] >= 0:
            level, weight = uint64(codes[i]), weights[i]
            for j in range(len(places)):
                out[level, uint64(places[j])] += weight * values[i, j]


@kernel(CODES, *_CSR, VECTOR, OFFSETS, OUT_MATRIX, reorder=False)
def add_sparse_rows(
    codes: Integers,
    data: Floats,
    columns: Integers,
    starts: Integers,
    weights: Floats,
    places: Integers,
    out: Floats,
) -> None:
    """Do as `add_rows` does, for rows in compressed form."""
    for i in range(len(codes)):
        if codes[i] >= 0:
            level, weight = uint64(codes[i]), weights[i]
            for a in range(uint64(starts[i]), uint64(starts[i + 1])):
                out[level, uint64(places[columns[a]])] += weight * data[a]


@kernel(CODES, CODES, VECTOR, OFFSETS, OUT_MATRIX, reorder=False)
def add_pairs(
    codes: Integers, others: Integers, weights: Floats, places: Integers, out: Floats
) -> None:
    """Do as `add_rows` does, for the dummies of other codes."""
    for i in range(len(codes)):
        if codes[i] >= 0 and others[i] >= 0:
            out[uint64(codes[i]), uint64(places[uint64(others[i])])] += weights[i]


@kernel(*_CSR, CODES, INT, INT, OUT_VECTOR, OUT_COLUMNS, OUT_OFFSETS, reorder=False)
def insert(
    data: Floats,
    columns: Integers,
    starts: Integers,
    codes: Integers,
    position: int,
    n_dummies: int,
    out_data: Floats,
    out_columns: Integers,
    out_starts: Integers,
) -> None:
    """Copy compressed rows, with the dummies put in before the column at ``position``."""
    filled = 0
    for i in range(len(codes)):
        out_starts[i], a, stop = filled, starts[i], starts[i + 1]
        while a < stop and columns[a] < position:
            out_data[filled], out_columns[filled] = data[a], columns[a]
            filled, a = filled + 1, a + 1
        if codes[i] >= 0:
            out_data[filled], out_columns[filled] = 1.0, position + codes[i]
            filled += 1
        for b in range(a, stop):
            out_data[filled], out_columns[filled] = data[b], columns[b] + n_dummies
            filled += 1
    out_starts[len(codes)] = filled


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
