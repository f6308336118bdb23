"""Products of a dense block with a vector, alone and fused around a loss.

The last group of eight columns overlaps the one before it, so that no load runs past a row.
"""

import numpy as np

from rowsift._typing import Floats
from rowsift.jit import (
    INT,
    LANES,
    MATRIX,
    OUT_VECTOR,
    VECTOR,
    call_loss,
    inlined,
    kernel,
    lane,
    lane_sum,
    load,
    load_one,
    multiply_add,
    prefetch,
    splat,
    store,
)

_CHUNK_ENTRIES = 3200  # They stay in the first-level cache between the two products.
_LEAST_CHUNK = 8  # Rows; fewer would not fill the lanes of a loss kernel.
_NARROW_CHUNK = 128  # Rows of fewer than eight columns, which are taken a column at a time.
_AHEAD = 3200  # How many doubles ahead of the current row to prefetch.


@inlined
def _chunk_rows(width: int) -> int:
    return max(_CHUNK_ENTRIES // max(width, LANES) // LANES * LANES, _LEAST_CHUNK)


@kernel(MATRIX, INT, INT, VECTOR, INT, OUT_VECTOR)
def matvec(values: Floats, first: int, stop: int, x: Floats, lead: int, out: Floats) -> None:
    """Write ``A @ x`` for these rows."""
    d, offset = values.shape[1], x[0] if lead else 0.0
    if d < LANES:
        for top in range(first, stop, _NARROW_CHUNK):
            rows = range(np.uint64(top), np.uint64(min(top + _NARROW_CHUNK, stop)))
            for i in rows:
                prefetch(values, np.int64(i) * d + _AHEAD)
                out[i] = offset
            for j in range(d):
                factor = x[j + lead]
                for i in rows:
                    out[i] += factor * values[i, j]
        return
    whole = (d - 1) // LANES * LANES
    tail = np.zeros(LANES)
    for j in range(whole, d):
        tail[j - d + LANES] = x[j + lead]
    last, zero = load(tail, 0), splat(0.0)
    for i in range(first, stop, 2):
        other = min(i + 1, stop - 1)
        upper, lower = i * d, other * d
        prefetch(values, upper + d - LANES + _AHEAD)
        s0 = multiply_add(load(values, upper + d - LANES), last, zero)
        s1 = multiply_add(load(values, lower + d - LANES), last, zero)
        for j in range(0, whole, LANES):
            prefetch(values, upper + j + _AHEAD)
            prefetch(values, lower + j + _AHEAD)
            right = load(x, j + lead)
            s0 = multiply_add(load(values, upper + j), right, s0)
            s1 = multiply_add(load(values, lower + j), right, s1)
        out[np.uint64(i)], out[np.uint64(other)] = lane_sum(s0) + offset, lane_sum(s1) + offset


@kernel(MATRIX, INT, INT, VECTOR, INT, OUT_VECTOR)
def rmatvec(values: Floats, first: int, stop: int, v: Floats, lead: int, out: Floats) -> None:
    """Add ``A.T @ v`` for these rows, the first of which goes with ``v[0]``."""
    d = values.shape[1]
    ahead = _chunk_rows(d) * d
    if lead:
        total = 0.0
        for i in range(stop - first):
            total += v[i]
        out[0] += total
    if d < LANES:
        for top in range(0, stop - first, _NARROW_CHUNK):
            for j in range(d):
                total = 0.0
                for i in range(top, min(top + _NARROW_CHUNK, stop - first)):
                    total += v[np.uint64(i)] * values[np.uint64(first + i), j]
                out[j + lead] += total
        return
    whole, count, tail = (d - 1) // LANES * LANES, stop - first, splat(0.0)
    for i in range(0, count, 4):
        # The last group repeats its first row, with no weight, in place of the missing ones.
        r0, v0 = (first + i) * d, load_one(v, i)
        r1, v1 = (r0 + d, load_one(v, i + 1)) if i + 1 < count else (r0, splat(0.0))
        r2, v2 = (r0 + 2 * d, load_one(v, i + 2)) if i + 2 < count else (r0, splat(0.0))
        r3, v3 = (r0 + 3 * d, load_one(v, i + 3)) if i + 3 < count else (r0, splat(0.0))
        wanted = r0 + ahead
        for j in range(0, whole + LANES, LANES):
            for line in range(4):
                prefetch(values, wanted + 4 * j + line * LANES)
            at = min(j, d - LANES)
            total = load(out, j + lead) if j < whole else tail
            total = multiply_add(v0, load(values, r0 + at), total)
            total = multiply_add(v1, load(values, r1 + at), total)
            total = multiply_add(v2, load(values, r2 + at), total)
            total = multiply_add(v3, load(values, r3 + at), total)
            if j < whole:
                store(out, j + lead, total)
            else:
                tail = total
    # The overlapping lanes of the last group are in ``out`` already.
    for j in range(whole, d):
        out[j + lead] += lane(tail, j - d + LANES)


@kernel(MATRIX, MATRIX, VECTOR, INT, OUT_VECTOR, OUT_VECTOR)
def solve_normal(
    values: Floats, lower: Floats, v: Floats, lead: int, x: Floats, out: Floats
) -> None:
    """Replace x by the solution of ``lower @ lower.T`` for ``x + A.T @ v``; write ``A @ x``."""
    rmatvec(values, 0, len(values), v, lead, x)
    for i in range(len(x)):
        left = x[i]
        for j in range(i):
            left -= lower[i, j] * x[j]
        x[i] = left / lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        solved = x[i] = x[i] / lower[i, i]
        for j in range(i):
            x[j] -= lower[i, j] * solved
    matvec(values, 0, len(values), x, lead, out)


@kernel(MATRIX, VECTOR, INT, VECTOR, INT, *[VECTOR] * 3, *[OUT_VECTOR] * 3)
def sweep(
    values: Floats,
    x: Floats,
    lead: int,
    offset: Floats,
    loss: int,
    parameters: Floats,
    y: Floats,
    weights: Floats,
    t: Floats,
    totals: Floats,
    negative_gradient: Floats,
) -> None:
    """Predict, add any offset, apply the loss and sum the duals, reading memory once."""
    height = _chunk_rows(values.shape[1])
    duals = np.empty(height)
    for first in range(0, len(values), height):
        stop = min(first + height, len(values))
        matvec(values, first, stop, x, lead, t)
        for i in range(first, min(stop, len(offset))):
            t[np.uint64(i)] += offset[np.uint64(i)]
        call_loss(loss, first, stop - first, t, y, weights, parameters, duals, totals)
        rmatvec(values, first, stop, duals, lead, negative_gradient)
