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
_AHEAD = 3200  # How many doubles ahead of the current row to prefetch.


@inlined
def _chunk_rows(width: int) -> int:
    return max(_CHUNK_ENTRIES // max(width, LANES) // LANES * LANES, _LEAST_CHUNK)


@kernel(MATRIX, INT, INT, VECTOR, INT, OUT_VECTOR)
def matvec(values: Floats, first: int, stop: int, x: Floats, lead: int, out: Floats) -> None:
    """Write ``A @ x`` for these rows."""
    d, offset = values.shape[1], x[0] if lead else 0.0
    if d < LANES:
        for i in range(first, stop, 4):
            # The last group repeats the last row in place of the missing ones.
            r0, r1 = np.uint64(i), np.uint64(min(i + 1, stop - 1))
            r2, r3 = np.uint64(min(i + 2, stop - 1)), np.uint64(min(i + 3, stop - 1))
            for line in range(4):
                prefetch(values, i * d + line * LANES + _AHEAD)
            t0 = t1 = t2 = t3 = offset
            for j in range(d):
                factor = x[np.uint64(j + lead)]
                t0, t1 = t0 + factor * values[r0, j], t1 + factor * values[r1, j]
                t2, t3 = t2 + factor * values[r2, j], t3 + factor * values[r3, j]
            out[r0], out[r1], out[r2], out[r3] = t0, t1, t2, t3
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
        # A load runs on into the next rows, whose lanes are ignored, but never past the last.
        paired = max(stop - first - LANES, 0) // 2 * 2 if d else 0
        even = odd = splat(0.0)
        for i in range(0, paired, 2):
            at = (first + i) * d
            prefetch(values, at + _AHEAD)
            even = multiply_add(load_one(v, i), load(values, at), even)
            odd = multiply_add(load_one(v, i + 1), load(values, at + d), odd)
        for j in range(d):
            total = lane(even, j) + lane(odd, j)
            for i in range(paired, stop - first):
                total += v[i] * values[first + i, j]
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
