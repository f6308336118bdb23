"""Gram matrices and row norms of separate columns, with eight rows in the lanes of a vector.

Transposing a chunk for the kernels of `dense` would add a quarter to their time.
"""

from typing import Any

import numpy as np
from numpy import uint64

from rowsift._typing import Floats, Integers
from rowsift.jit import (
    INT,
    LANES,
    MATRIX,
    OUT_VECTOR,
    VECTOR,
    carray,
    inlined,
    kernel,
    lane_sum,
    load,
    multiply_add,
    pointer,
    prefetch,
    splat,
    store,
)
from rowsift.rows.blocks.kernels.columns import COLUMNS, locate, scratch_for
from rowsift.rows.blocks.kernels.dense import aligned_zeros, mirrored


@kernel(*COLUMNS, VECTOR, INT)
def gram(addresses: Integers, types: Integers, weights: Floats, lead: int) -> Floats:
    """Return the weighted Gram matrix, in tiles of three columns by two."""
    scratch, found = scratch_for(types), np.empty(len(types), np.int64)
    width, height, zero = len(types) + lead, scratch.shape[1], splat(0.0)
    stride = (height // LANES | 1) * LANES  # An odd number of lines spreads them over the cache.
    # The chunk's columns, times the roots of the weights. Columns of zeros complete the tiles.
    scaled, roots = aligned_zeros((width + 4) * stride), aligned_zeros(height)
    sums = np.zeros((width + 4, width + 4))
    for first in range(0, len(weights), height):
        count = min(height, len(weights) - first)
        whole, padded = count // LANES * LANES, (count + LANES - 1) // LANES * LANES
        locate(addresses, types, first, count, scratch, found)
        for r in range(count):
            roots[uint64(r)] = np.sqrt(weights[uint64(first + r)])
        for r in range(padded if lead else 0):
            scaled[uint64(r)] = roots[uint64(r)] if r < count else 0.0
        for j in range(len(types)):
            address, at, following = (
                found[j],
                (j + lead) * stride,
                found[min(j + 1, len(types) - 1)],
            )
            for r in range(0, whole, LANES):
                prefetch(following, r)
                store(scaled, at + r, multiply_add(load(address, r), load(roots, r), zero))
            column = carray(pointer(address), count, np.float64)
            for r in range(whole, padded):
                scaled[at + r] = column[r] * roots[r] if r < count else 0.0
        for i in range(0, width, 3):
            for j in range(0, min(i + 3, width), 2):
                s0 = s1 = s2 = s3 = s4 = s5 = zero
                for r in range(0, padded, LANES):
                    left, right = i * stride + r, j * stride + r
                    a, b = load(scaled, right), load(scaled, right + stride)
                    c = load(scaled, left)
                    s0, s1 = multiply_add(c, a, s0), multiply_add(c, b, s1)
                    c = load(scaled, left + stride)
                    s2, s3 = multiply_add(c, a, s2), multiply_add(c, b, s3)
                    c = load(scaled, left + 2 * stride)
                    s4, s5 = multiply_add(c, a, s4), multiply_add(c, b, s5)
                _add_pair(sums, i, j, s0, s1)
                _add_pair(sums, i + 1, j, s2, s3)
                _add_pair(sums, i + 2, j, s4, s5)
    return mirrored(sums, width)


@inlined
def _add_pair(sums: Floats, i: int, j: int, first: Any, second: Any) -> None:
    sums[uint64(i), uint64(j)] += lane_sum(first)
    sums[uint64(i), uint64(j + 1)] += lane_sum(second)


@inlined
def _four(factor: Floats, j: int, k: int) -> Any:
    """Return four entries down a column of the factor, each in every lane."""
    return (
        splat(factor[j, k]),
        splat(factor[j + 1, k]),
        splat(factor[j + 2, k]),
        splat(factor[j + 3, k]),
    )


@inlined
def _add_products(images: Floats, at: int, values: Any, factors: Any) -> None:
    total = multiply_add(
        values[1], factors[1], multiply_add(values[0], factors[0], load(images, at))
    )
    store(
        images, at, multiply_add(values[3], factors[3], multiply_add(values[2], factors[2], total))
    )


@kernel(*COLUMNS, MATRIX, INT, OUT_VECTOR)
def row_norms(addresses: Integers, types: Integers, factor: Floats, lead: int, out: Floats) -> None:
    """Write each row's squared norm after multiplying by a factor, four columns by four at a time.

    The factor has zeros added, so that its rows after the ``lead`` and its columns come in fours.
    """
    scratch, found, d = scratch_for(types), np.empty(len(types), np.int64), len(types)
    height = scratch.shape[1]
    images = aligned_zeros(4 * height)
    depths = np.zeros(factor.shape[1] // 4, np.int64)  # A triangular factor takes half the work.
    for j in range(d):
        for k in range(factor.shape[1]):
            depths[k // 4] = j + 1 if factor[j + lead, k] != 0 else depths[k // 4]
    for first in range(0, len(out), height):
        count = min(height, len(out) - first)
        whole, norms = count // LANES * LANES, out[first : first + count]
        locate(addresses, types, first, count, scratch, found)
        for r in range(count):
            norms[r] = 0.0
        for k in range(0, factor.shape[1], 4):
            for image in range(4):
                constant = factor[0, k + image] if lead else 0.0
                for r in range(count):
                    images[uint64(image * height + r)] = constant
            for j in range(0, depths[k // 4], 4):
                c0, c1 = found[j], found[min(j + 1, d - 1)]
                c2, c3 = found[min(j + 2, d - 1)], found[min(j + 3, d - 1)]
                f0, f1 = _four(factor, j + lead, k), _four(factor, j + lead, k + 1)
                f2, f3 = _four(factor, j + lead, k + 2), _four(factor, j + lead, k + 3)
                ahead = found[min(j + k // 4 % 4, d - 1)]
                for r in range(0, whole, LANES):
                    prefetch(ahead, height + r)
                    values = load(c0, r), load(c1, r), load(c2, r), load(c3, r)
                    _add_products(images, r, values, f0)
                    _add_products(images, height + r, values, f1)
                    _add_products(images, 2 * height + r, values, f2)
                    _add_products(images, 3 * height + r, values, f3)
            for r in range(whole, count):
                for j in range(d):
                    value = carray(pointer(found[j]), count, np.float64)[r]
                    for image in range(4):
                        images[image * height + r] += value * factor[j + lead, k + image]
            for image in range(4):
                for r in range(count):
                    norms[uint64(r)] += images[uint64(image * height + r)] ** 2
