"""Products of a dense block with a few vectors at once, on tiles of six by eight."""

import numpy as np
from numpy import uint64

from rowsift._typing import Floats
from rowsift.jit import (
    INT,
    LANES,
    MATRIX,
    OUT_MATRIX,
    kernel,
    load,
    load_one,
    multiply_add,
    prefetch,
    splat,
    store,
)
from rowsift.rows.blocks.kernels.dense import TILE_ROWS

_CHUNK_ENTRIES = 3200  # Of the block; they stay in the first-level cache while all tiles pass.
_LEAST_CHUNK = 24  # Rows; fewer would not pay for loading and storing a tile of sums.


@kernel(MATRIX, MATRIX, INT, OUT_MATRIX)
def matmul(values: Floats, matrix: Floats, lead: int, out: Floats) -> None:
    """Write ``A @ matrix``."""
    (n, d), count = values.shape, matrix.shape[1]
    stride = (count + LANES - 1) // LANES * LANES
    padded, tile = np.zeros((d + lead, stride)), np.empty((TILE_ROWS, stride))
    for k in range(d + lead):
        for j in range(count):
            padded[k, j] = matrix[k, j]
    for i in range(0, n, TILE_ROWS):
        # The last tile repeats the last row in place of the missing ones.
        r0, r1, r2 = i * d, min(i + 1, n - 1) * d, min(i + 2, n - 1) * d
        r3, r4, r5 = min(i + 3, n - 1) * d, min(i + 4, n - 1) * d, min(i + 5, n - 1) * d
        for j in range(0, stride, LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = load(padded, j) if lead else splat(0.0)
            for k in range(d):
                prefetch(values, r5 + d + _CHUNK_ENTRIES + k * TILE_ROWS)
                right = load(padded, (k + lead) * stride + j)
                s0 = multiply_add(load_one(values, r0 + k), right, s0)
                s1 = multiply_add(load_one(values, r1 + k), right, s1)
                s2 = multiply_add(load_one(values, r2 + k), right, s2)
                s3 = multiply_add(load_one(values, r3 + k), right, s3)
                s4 = multiply_add(load_one(values, r4 + k), right, s4)
                s5 = multiply_add(load_one(values, r5 + k), right, s5)
            store(tile, j, s0)
            store(tile, stride + j, s1)
            store(tile, 2 * stride + j, s2)
            store(tile, 3 * stride + j, s3)
            store(tile, 4 * stride + j, s4)
            store(tile, 5 * stride + j, s5)
        for r in range(min(TILE_ROWS, n - i)):
            if (n - i - r) * count >= stride:  # What spills over is overwritten by later rows.
                for j in range(0, stride, LANES):
                    store(out, (i + r) * count + j, load(tile, r * stride + j))
            else:
                for j in range(count):
                    out[uint64(i + r), j] = tile[r, j]


@kernel(MATRIX, MATRIX, INT)
def rmatmul(values: Floats, matrix: Floats, lead: int) -> Floats:
    """Return ``A.T @ matrix``."""
    (n, d), count = values.shape, matrix.shape[1]
    stride, height = (count + LANES - 1) // LANES * LANES, max(_CHUNK_ENTRIES // d, _LEAST_CHUNK)
    padded, sums = np.zeros((height, stride)), np.zeros((1 + d + TILE_ROWS, stride))
    for first in range(0, n, height):
        rows = min(height, n - first)
        for r in range(rows):
            for j in range(count):
                padded[r, j] = matrix[uint64(first + r), j]
        for j in range(0, stride, LANES):
            total = load(sums, j)
            for r in range(rows):
                total = multiply_add(load(padded, r * stride + j), splat(1.0), total)
            store(sums, j, total)
        for k in range(0, d, TILE_ROWS):
            # The last tile repeats the last column, into rows of the sums that are not returned.
            k1, k2, k3 = min(k + 1, d - 1), min(k + 2, d - 1), min(k + 3, d - 1)
            k4, k5, wanted = min(k + 4, d - 1), min(k + 5, d - 1), (first + height) * d + k * height
            for j in range(0, stride, LANES):
                at = (1 + k) * stride + j
                s0, s1, s2 = load(sums, at), load(sums, at + stride), load(sums, at + 2 * stride)
                s3, s4 = load(sums, at + 3 * stride), load(sums, at + 4 * stride)
                s5 = load(sums, at + 5 * stride)
                for r in range(rows):
                    prefetch(values, wanted + r * TILE_ROWS)
                    right, row = load(padded, r * stride + j), (first + r) * d
                    s0 = multiply_add(load_one(values, row + k), right, s0)
                    s1 = multiply_add(load_one(values, row + k1), right, s1)
                    s2 = multiply_add(load_one(values, row + k2), right, s2)
                    s3 = multiply_add(load_one(values, row + k3), right, s3)
                    s4 = multiply_add(load_one(values, row + k4), right, s4)
                    s5 = multiply_add(load_one(values, row + k5), right, s5)
                store(sums, at, s0)
                store(sums, at + stride, s1)
                store(sums, at + 2 * stride, s2)
                store(sums, at + 3 * stride, s3)
                store(sums, at + 4 * stride, s4)
                store(sums, at + 5 * stride, s5)
    return sums[1 - lead : 1 + d, :count].copy()
