"""Kernels for blocks whose columns are separate arrays, given by their addresses and types.

They work on a chunk of rows at a time. A float64 column is read where it lies, and any other is
first converted into a scratch array.
"""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import (
    INT,
    LANES,
    OFFSETS,
    OUT_MATRIX,
    OUT_OFFSETS,
    OUT_VECTOR,
    VECTOR,
    call_loss,
    carray,
    kernel,
    lane_sum,
    load,
    multiply_add,
    pointer,
    prefetch,
    splat,
    store,
    store_transposed,
)

COLUMNS = (OFFSETS, OFFSETS)  # Addresses, and positions in the block's COLUMN_TYPES.
_CHUNK_ENTRIES = 24_000  # Two chunks, this one and the next, fit in a second-level cache.
_CHUNK_ROWS = 128, 1024  # Shorter runs defeat the memory's prefetcher; longer ones gain nothing.


@kernel(OFFSETS)
def scratch_for(types: Integers) -> Floats:
    """Return room for a chunk of each column that must be converted."""
    height = min(max(_CHUNK_ENTRIES // max(len(types), 1), _CHUNK_ROWS[0]), _CHUNK_ROWS[1])
    converted = 0
    for kind in types:
        converted += kind != 0
    return np.empty((converted, height // LANES * LANES))


@kernel(*COLUMNS, INT, INT, OUT_MATRIX, OUT_OFFSETS)
def locate(
    addresses: Integers, types: Integers, first: int, count: int, scratch: Floats, found: Integers
) -> None:
    """Write the address at which each column's rows from ``first`` can be read as float64."""
    used, stop = 0, first + count
    for j in range(len(types)):
        if types[j] == 0:
            found[j] = addresses[j] + 8 * first
            continue
        source, target = pointer(addresses[j]), scratch[used]
        found[j], used = target.ctypes.data, used + 1
        if types[j] == 1:
            singles = carray(source, stop, np.float32)
            for i in range(count):
                target[i] = singles[uint64(first + i)]
        elif types[j] == 2:
            longs = carray(source, stop, np.int64)
            for i in range(count):
                target[i] = longs[uint64(first + i)]
        elif types[j] == 3:
            integers = carray(source, stop, np.int32)
            for i in range(count):
                target[i] = integers[uint64(first + i)]
        else:
            small = carray(source, stop, np.int8)
            for i in range(count):
                target[i] = small[uint64(first + i)]


@kernel(OFFSETS, INT, VECTOR, INT, INT, OUT_VECTOR)
def _predict(found: Integers, count: int, x: Floats, lead: int, first: int, out: Floats) -> None:
    """Write a chunk's ``A @ x`` from ``out[first]`` on."""
    d, whole = len(found), count // LANES * LANES
    for i in range(count):
        out[uint64(first + i)] = x[0] if lead else 0.0
    for j in range(0, d - 3, 4):
        c0, c1, c2, c3 = found[j], found[j + 1], found[j + 2], found[j + 3]
        x0, x1 = splat(x[j + lead]), splat(x[j + lead + 1])
        x2, x3 = splat(x[j + lead + 2]), splat(x[j + lead + 3])
        for i in range(0, whole, LANES):
            total = multiply_add(load(c0, i), x0, load(out, first + i))
            total = multiply_add(load(c2, i), x2, multiply_add(load(c1, i), x1, total))
            store(out, first + i, multiply_add(load(c3, i), x3, total))
    for j in range(d):
        column, factor = carray(pointer(found[j]), count, np.float64), x[j + lead]
        for i in range(whole if j < d // 4 * 4 else 0, count):
            out[uint64(first + i)] += factor * column[uint64(i)]


@kernel(OFFSETS, INT, VECTOR, INT, INT, OUT_VECTOR)
def _add_sums(found: Integers, count: int, v: Floats, first: int, lead: int, out: Floats) -> None:
    """Add a chunk's ``A.T @ v[first:]``, and meanwhile fetch the next chunk."""
    whole = count // (2 * LANES) * 2 * LANES
    if lead:
        total = 0.0
        for i in range(count):
            total += v[uint64(first + i)]
        out[0] += total
    for j in range(len(found)):
        address = found[j]
        s0 = s1 = splat(0.0)
        for i in range(0, whole, 2 * LANES):
            prefetch(address, count + i)
            prefetch(address, count + i + LANES)
            s0 = multiply_add(load(address, i), load(v, first + i), s0)
            s1 = multiply_add(load(address, i + LANES), load(v, first + i + LANES), s1)
        total = lane_sum(multiply_add(s0, splat(1.0), s1))
        column = carray(pointer(address), count, np.float64)
        for i in range(whole, count):
            total += column[uint64(i)] * v[uint64(first + i)]
        out[j + lead] += total


@kernel(*COLUMNS, VECTOR, INT, OUT_VECTOR)
def matvec(addresses: Integers, types: Integers, x: Floats, lead: int, out: Floats) -> None:
    """Write ``A @ x``."""
    scratch, found = scratch_for(types), np.empty(len(types), np.int64)
    for first in range(0, len(out), scratch.shape[1]):
        count = min(scratch.shape[1], len(out) - first)
        locate(addresses, types, first, count, scratch, found)
        _predict(found, count, x, lead, first, out)


@kernel(*COLUMNS, VECTOR, INT, OUT_VECTOR)
def rmatvec(addresses: Integers, types: Integers, v: Floats, lead: int, out: Floats) -> None:
    """Add ``A.T @ v``."""
    scratch, found = scratch_for(types), np.empty(len(types), np.int64)
    for first in range(0, len(v), scratch.shape[1]):
        count = min(scratch.shape[1], len(v) - first)
        locate(addresses, types, first, count, scratch, found)
        _add_sums(found, count, v, first, lead, out)


@kernel(*COLUMNS, VECTOR, INT, VECTOR, INT, *[VECTOR] * 3, *[OUT_VECTOR] * 3)
def sweep(
    addresses: Integers,
    types: Integers,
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
    scratch, found = scratch_for(types), np.empty(len(types), np.int64)
    duals = np.empty(scratch.shape[1])
    for first in range(0, len(t), len(duals)):
        count = min(len(duals), len(t) - first)
        locate(addresses, types, first, count, scratch, found)
        _predict(found, count, x, lead, first, t)
        for i in range(first, min(first + count, len(offset))):
            t[uint64(i)] += offset[uint64(i)]
        call_loss(loss, first, count, t, y, weights, parameters, duals, totals)
        _add_sums(found, count, duals, 0, lead, negative_gradient)


@kernel(*COLUMNS, INT, OUT_MATRIX)
def copy_rows(addresses: Integers, types: Integers, start: int, out: Floats) -> None:
    """Fill a C-ordered array with the rows from ``start`` on."""
    n, d = out.shape
    scratch, found = scratch_for(types), np.empty(d, np.int64)
    for first in range(0, n, scratch.shape[1]):
        count = min(scratch.shape[1], n - first)
        locate(addresses, types, start + first, count, scratch, found)
        whole = count // LANES * LANES if d >= 4 else 0
        for group in range(0, d if whole else 0, 4):
            j = min(group, d - 4)  # The last four columns overlap those before.
            c0, c1, c2, c3 = found[j], found[j + 1], found[j + 2], found[j + 3]
            for i in range(0, whole, LANES):
                tile = load(c0, i), load(c1, i), load(c2, i), load(c3, i)
                store_transposed(out, (first + i) * d + j, d, tile)
        for j in range(d if whole < count else 0):
            column = carray(pointer(found[j]), count, np.float64)
            for i in range(whole, count):
                out[uint64(first + i), j] = column[uint64(i)]


@kernel(*COLUMNS, INT, OFFSETS, INT, OUT_MATRIX, reorder=False)
def take(
    addresses: Integers, types: Integers, n: int, positions: Integers, lead: int, out: Floats
) -> None:
    """Copy the rows at ``positions``, which are checked, storing the leading one."""
    count = len(positions)
    for k in range(count):
        if not 0 <= positions[k] < n:
            raise IndexError("row outside the block")
        if lead:
            out[k, 0] = 1.0
    for first in range(0, count, _CHUNK_ROWS[0]):
        rows = positions[first : first + _CHUNK_ROWS[0]]
        for j in range(len(types)):
            source, target = pointer(addresses[j]), out[first:, j + lead]
            if types[j] == 0:
                doubles, following = carray(source, n, np.float64), addresses[(j + 1) % len(types)]
                for k in range(len(rows)):
                    prefetch(following, rows[k])
                    target[k] = doubles[uint64(rows[k])]
                continue
            for k in range(len(rows)):
                if types[j] == 1:
                    target[k] = carray(source, n, np.float32)[uint64(rows[k])]
                elif types[j] == 2:
                    target[k] = carray(source, n, np.int64)[uint64(rows[k])]
                elif types[j] == 3:
                    target[k] = carray(source, n, np.int32)[uint64(rows[k])]
                else:
                    target[k] = carray(source, n, np.int8)[uint64(rows[k])]
