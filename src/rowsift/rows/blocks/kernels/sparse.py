"""Kernels for blocks in compressed sparse row form."""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import (
    COLUMNS,
    FLOAT,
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
_OUT_CSR = (OUT_VECTOR, OUT_COLUMNS, OUT_OFFSETS)
_LEAST_LEFT = 1e-6  # Of its positive terms: a quadratic form then keeps ten digits.


@kernel(*_CSR, VECTOR, FLOAT, OUT_VECTOR, reorder=False)
def matvec(
    data: Floats, columns: Integers, starts: Integers, x: Floats, offset: float, out: Floats
) -> None:
    """Write ``offset + A @ x``."""
    for i in range(len(out)):
        total = offset
        for a in range(uint64(starts[i]), uint64(starts[i + 1])):
            total += data[a] * x[columns[a]]
        out[i] = total


@kernel(*_CSR, VECTOR, OUT_VECTOR, reorder=False)
def rmatvec(data: Floats, columns: Integers, starts: Integers, v: Floats, out: Floats) -> None:
    """Add ``A.T @ v`` to ``out``."""
    for i in range(len(v)):
        scale = v[i]
        for a in range(uint64(starts[i]), uint64(starts[i + 1])):
            out[columns[a]] += scale * data[a]


@kernel(*_CSR, VECTOR, INT, OUT_MATRIX, reorder=False)
def gram(
    data: Floats, columns: Integers, starts: Integers, weights: Floats, lead: int, out: Floats
) -> None:
    """Add the weighted Gram matrix to the lower triangle of ``out``; columns are sorted."""
    shift, one = uint64(lead), uint64(1)
    for i in range(len(weights)):
        first, weight = uint64(starts[i]), weights[i]
        if lead:
            out[0, 0] += weight
        for a in range(first, uint64(starts[i + 1])):
            scaled, row = weight * data[a], columns[a] + shift
            if lead:
                out[row, 0] += scaled
            for b in range(first, a + one):
                out[row, columns[b] + shift] += scaled * data[b]


@kernel(*_CSR, MATRIX, MATRIX, INT, OUT_VECTOR, OUT_VECTOR)
def row_norms(
    data: Floats,
    columns: Integers,
    starts: Integers,
    factor: Floats,
    square: Floats,
    lead: int,
    image: Floats,
    out: Floats,
) -> None:
    """Write each row's squared norm after multiplying by ``factor``.

    ``square`` is ``factor @ factor.T``, or empty. Its quadratic form is far cheaper for a short
    row, and is used unless its terms cancel.
    """
    shift = uint64(lead)
    for i in range(len(out)):
        first, stop = uint64(starts[i]), uint64(starts[i + 1])
        if len(square):
            diagonal = square[0, 0] if lead else 0.0
            cross = 0.0
            for a in range(first, stop):
                row = columns[a] + shift
                partial = square[row, 0] if lead else 0.0
                b = first
                while b < a:
                    partial += square[row, columns[b] + shift] * data[b]
                    b += uint64(1)
                cross += partial * data[a]
                diagonal += square[row, row] * data[a] * data[a]
            out[i] = diagonal + 2.0 * cross
            if out[i] >= _LEAST_LEFT * diagonal:
                continue
        for k in range(len(image)):
            image[k] = factor[0, k] if lead else 0.0
        for a in range(first, stop):
            value, row = data[a], columns[a] + shift
            for k in range(len(image)):
                image[k] += value * factor[row, k]
        total = 0.0
        for k in range(len(image)):
            total += image[k] * image[k]
        out[i] = total


@kernel(*_CSR, OFFSETS, INT, *_OUT_CSR, reorder=False)
def take(
    data: Floats,
    columns: Integers,
    starts: Integers,
    positions: Integers,
    lead: int,
    out_data: Floats,
    out_columns: Integers,
    out_starts: Integers,
) -> None:
    """Copy the rows at ``positions``, storing the leading one."""
    filled = 0
    for k in range(len(positions)):
        out_starts[k] = filled
        if lead:
            out_data[filled], out_columns[filled] = 1.0, 0
            filled += 1
        for a in range(starts[positions[k]], starts[positions[k] + 1]):
            out_data[filled], out_columns[filled] = data[a], columns[a] + lead
            filled += 1
    out_starts[len(positions)] = filled


@kernel(MATRIX, *_OUT_CSR, reorder=False)
def compress(values: Floats, data: Floats, columns: Integers, starts: Integers) -> int:
    """Copy the nonzeros of a dense matrix and return their count, or -1 if they do not fit."""
    n, d = values.shape
    filled = uint64(0)
    for i in range(n):
        starts[i] = filled
        if np.int64(filled) + d > len(data):
            return -1
        for j in range(d):
            # Writing every entry and advancing past nonzeros needs no branch.
            value = values[i, j]
            data[filled], columns[filled] = value, j
            filled += uint64(value != 0.0)
    starts[n] = filled
    return int(np.int64(filled))
