"""Kernels for narrow dense blocks, where BLAS spends as long packing as multiplying.

Both products work on tiles of six rows by eight columns, which fill sixteen AVX2 registers.
"""

from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import (
    INT,
    LANES,
    MATRIX,
    OFFSETS,
    OUT_MATRIX,
    OUT_VECTOR,
    VECTOR,
    inlined,
    kernel,
    lane_sum,
    load,
    load_one,
    multiply_add,
    prefetch,
    splat,
    store,
)

TILE_ROWS = 6
_FIRST_LEVEL_CACHE = 3500  # In doubles, less a margin for the tile.
_SECOND_LEVEL_CACHE = 32_000  # In doubles.
_TILES_FOR_A_PANEL = 8  # Enough to pay for fetching a panel that has left the cache.
_MIRRORED_COLUMNS = 32  # At a time: the rows that they become stay in the cache.
_LEAST_CHUNK = 48  # Rows; fewer would not pay for loading and storing a tile of sums.
_ROWS_AHEAD = 4  # Scattered rows miss the cache, so they are asked for this early.
_AHEAD = 512  # How many doubles ahead of the current row to prefetch.


@kernel(INT)
def aligned_zeros(count: int) -> Floats:
    """Return an array in which no vector straddles two cache lines."""
    room = np.zeros(count + LANES)
    first = -(np.int64(room.ctypes.data) // 8) % LANES
    return room[first : first + count]


@kernel(MATRIX, INT, reorder=False)
def mirrored(lower: Floats, width: int) -> Floats:
    """Return the symmetric matrix of that width with this lower triangle."""
    out = np.empty((width, width))
    for left in range(0, width, _MIRRORED_COLUMNS):
        for i in range(left, width):
            for j in range(left, min(left + _MIRRORED_COLUMNS, i + 1)):
                out[i, j] = out[j, i] = lower[i, j]
    return out


@kernel(MATRIX, VECTOR, INT)
def gram(values: Floats, weights: Floats, lead: int) -> Floats:
    """Return the weighted Gram matrix."""
    n, d = values.shape
    width = d + lead
    # Rows are scaled into a scratch chunk, padded so that whole tiles fit.
    stride = (width + TILE_ROWS - 1 + LANES - 1) // LANES * LANES
    chunk = max(_FIRST_LEVEL_CACHE // stride, _LEAST_CHUNK)
    scratch, roots = aligned_zeros(chunk * stride), np.empty(chunk)
    out = np.zeros((stride, stride))
    for first in range(0, n, chunk):
        count = min(chunk, n - first)
        for r in range(count):
            roots[r] = np.sqrt(weights[np.uint64(first + r)])
        for r in range(count):
            root = scratch[r * stride] = roots[r]
            source, target = (first + r) * d, r * stride + lead
            if d >= LANES:
                scale, zero = splat(root), splat(0.0)
                for j in range(0, d, LANES):
                    at = min(j, d - LANES)
                    store(
                        scratch, target + at, multiply_add(scale, load(values, source + at), zero)
                    )
            else:
                for j in range(d):
                    scratch[target + j] = root * values[first + r, j]
        wanted, last_wanted = (first + chunk) * d, (first + 2 * chunk) * d
        for j in range(0, width, LANES):
            for i in range(j, width, TILE_ROWS):
                at = i * stride + j
                s0, s1 = load(out, at), load(out, at + stride)
                s2, s3 = load(out, at + 2 * stride), load(out, at + 3 * stride)
                s4, s5 = load(out, at + 4 * stride), load(out, at + 5 * stride)
                # Spread the next chunk's loads over the tiles, so that they overlap the products.
                for position in range(wanted, min(wanted + 4 * chunk, last_wanted), LANES):
                    prefetch(values, position)
                wanted += 4 * chunk
                for r in range(count):
                    right, left = load(scratch, r * stride + j), r * stride + i
                    s0 = multiply_add(load_one(scratch, left), right, s0)
                    s1 = multiply_add(load_one(scratch, left + 1), right, s1)
                    s2 = multiply_add(load_one(scratch, left + 2), right, s2)
                    s3 = multiply_add(load_one(scratch, left + 3), right, s3)
                    s4 = multiply_add(load_one(scratch, left + 4), right, s4)
                    s5 = multiply_add(load_one(scratch, left + 5), right, s5)
                store(out, at, s0)
                store(out, at + stride, s1)
                store(out, at + 2 * stride, s2)
                store(out, at + 3 * stride, s3)
                store(out, at + 4 * stride, s4)
                store(out, at + 5 * stride, s5)
    return mirrored(out, width)


@inlined
def _plus_squares(sums: Floats, row: int, lanes: Any) -> float:
    return sums[np.uint64(row)] + lane_sum(multiply_add(lanes, lanes, splat(0.0)))


@kernel(MATRIX, MATRIX, OFFSETS, INT, OUT_VECTOR)
def row_norms(values: Floats, panels: Floats, depths: Integers, lead: int, out: Floats) -> None:
    """Write each row's squared norm after multiplying by a matrix, without storing the product.

    The matrix comes as ``panels`` of eight columns, each nonzero in its first ``depths`` rows.
    """
    n, d = values.shape
    zero = splat(0.0)
    # While the panels are small, all of them meet each tile. Large ones meet many tiles in turn.
    height = TILE_ROWS * (1 if panels.size <= _SECOND_LEVEL_CACHE else _TILES_FOR_A_PANEL)
    for first in range(0, n, height):
        stop = min(first + height, n)
        for i in range(first, stop):
            out[i] = 0.0
        for ahead in range(first * d + _AHEAD, (first + TILE_ROWS) * d + _AHEAD, LANES):
            prefetch(values, ahead)
        for panel in range(len(depths)):
            top = panel * panels.shape[1]
            for i in range(first, stop, TILE_ROWS):
                # The last tile repeats the last row in place of the missing ones.
                r1, r2, r3 = min(i + 1, n - 1), min(i + 2, n - 1), min(i + 3, n - 1)
                r4, r5 = min(i + 4, n - 1), min(i + 5, n - 1)
                s0 = s1 = s2 = s3 = s4 = s5 = load(panels, top) if lead else zero
                for k in range(depths[panel] - lead):
                    right = load(panels, top + (k + lead) * LANES)
                    s0 = multiply_add(load_one(values, i * d + k), right, s0)
                    s1 = multiply_add(load_one(values, r1 * d + k), right, s1)
                    s2 = multiply_add(load_one(values, r2 * d + k), right, s2)
                    s3 = multiply_add(load_one(values, r3 * d + k), right, s3)
                    s4 = multiply_add(load_one(values, r4 * d + k), right, s4)
                    s5 = multiply_add(load_one(values, r5 * d + k), right, s5)
                n0 = _plus_squares(out, i, s0)
                n1, n2, n3 = (
                    _plus_squares(out, r1, s1),
                    _plus_squares(out, r2, s2),
                    _plus_squares(out, r3, s3),
                )
                n4, n5 = _plus_squares(out, r4, s4), _plus_squares(out, r5, s5)
                out[i], out[r1], out[r2], out[r3], out[r4], out[r5] = n0, n1, n2, n3, n4, n5


@kernel(MATRIX, OFFSETS, INT, OUT_MATRIX, reorder=False)
def take(values: Floats, positions: Integers, lead: int, out: Floats) -> None:
    """Copy the rows at ``positions``, storing the leading one."""
    n, d = values.shape
    for k in range(len(positions)):
        row = positions[k]
        if not 0 <= row < n:
            raise IndexError("row outside the block")
        later = positions[min(k + _ROWS_AHEAD, len(positions) - 1)] * d
        for j in range(0, d, LANES):
            prefetch(values, later + j)
        if lead:
            out[k, 0] = 1.0
        for j in range(d):
            out[k, np.uint64(j + lead)] = values[row, j]
