"""Choosing how to store a block, and joining blocks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._coded import CodedBlock, as_sparse
from rowsift.rows.blocks._columns import ColumnBlock
from rowsift.rows.blocks._dense import DenseBlock
from rowsift.rows.blocks._levels import LevelBlock, LevelsAndRow
from rowsift.rows.blocks._sparse import SPARSE_DENSITY, SparseBlock, compressed, from_sparse

_LEAST_SPARSE_WIDTH = 12  # A narrower row is read faster whole than by its indices.
_SMALL = 100_000  # Entries: so few that no storage is worth loading its own kernels for.
_PROBED_ROWS = 101  # A prime, so that a period in the rows does not hide their nonzeros.
_PROBED_IN_COLUMNS = 17  # Each entry of those is a miss of the cache.
_ROOM, _EXTRA_SHARE = 1.1, 0.002  # The margins on an estimated share of nonzeros.
_DENSE_SHARE = 0.25  # Of the rows; if so many are stored densely, their stack is too.


def _may_compress(n_rows: int, width: int) -> bool:
    return width >= _LEAST_SPARSE_WIDTH and n_rows * width >= _SMALL


def sampled_density(values: Any) -> float:
    """Estimate the share of nonzeros in a dense array; 1 where compressing could not pay."""
    if not _may_compress(*values.shape):
        return 1.0
    probe = values[:: max(len(values) // _PROBED_ROWS, 1)]
    return np.count_nonzero(probe) / probe.size


def as_block(matrix: Any) -> Block:
    """Wrap a dense or sparse matrix in whichever storage is faster for its share of nonzeros.

    A dense array that is mostly dummy columns is thus compressed.
    """
    if not isinstance(matrix, np.ndarray):
        return from_sparse(matrix)
    if matrix.size >= _SMALL and matrix.shape[1] > 1 and matrix.strides[0] == matrix.itemsize:
        return from_columns(matrix.T, len(matrix))
    block = DenseBlock(matrix)
    density = sampled_density(block.values)
    if density > SPARSE_DENSITY:
        return block
    # First with room for a little more than the estimate, then for as much as would pay.
    shares = _ROOM * density + _EXTRA_SHARE, _ROOM * SPARSE_DENSITY
    return next(filter(None, (compressed(block.values, share) for share in shares)), block)


def from_columns(columns: Any, n_rows: int) -> Block:
    """Wrap one array for each column: in place, unless they are few or mostly zeros."""
    if n_rows * len(columns) < _SMALL:
        values = np.empty((n_rows, len(columns)))
        for target, column in zip(values.T, columns, strict=True):
            target[:] = column
        return DenseBlock(values)
    block = ColumnBlock(columns, n_rows)
    if _may_compress(n_rows, len(columns)):
        probe = block._take(np.arange(0, n_rows, max(n_rows // _PROBED_IN_COLUMNS, 1))).stored()
        if np.count_nonzero(probe) <= SPARSE_DENSITY * probe.size:
            return as_block(block.stored())
    return block


def stack(blocks: Sequence[Block]) -> Block:
    """Join one or more blocks, top to bottom. The result stores its intercept."""
    if len(blocks) == 1 and not blocks[0].intercept:
        return blocks[0]
    stacked = _stacked_matrices(blocks)
    if not all((b.weights == 1).all() for b in blocks):  # Otherwise it shares its ones.
        stacked.weights = _concatenated([b.weights for b in blocks])
    return stacked.replace(
        y=_concatenated([b.y for b in blocks]),
        vectors={
            name: _concatenated([b.vectors[name] for b in blocks]) for name in blocks[0].vectors
        },
        index=np.concatenate([b.index for b in blocks]),
    )


def _concatenated(parts: Sequence[Any]) -> Any:
    """Join arrays, without a copy if they are consecutive slices of one vector."""
    first = parts[0]
    if first.base is None or not all(_follows(*pair) for pair in pairwise(parts)):
        return np.concatenate(parts)
    shape = sum(map(len, parts)), *first.shape[1:]
    return np.lib.stride_tricks.as_strided(first, shape, writeable=False)


def _follows(upper: Any, lower: Any) -> bool:
    alike = lower.base is upper.base and lower.dtype == upper.dtype and lower.ndim == 1
    packed = upper.strides == lower.strides == (upper.itemsize,)
    return alike and packed and lower.ctypes.data == upper.ctypes.data + upper.nbytes


def _stacked_borders(borders: Sequence[Block]) -> Block:
    """Keep columns in place: with many levels, a fit stacks the whole table."""
    in_place = [b.columns for b in borders if isinstance(b, ColumnBlock) and not b.intercept]
    if len(in_place) < len(borders):
        return _stacked_matrices(borders)
    columns = [_concatenated(parts) for parts in zip(*in_place, strict=True)]
    return ColumnBlock(columns, sum(b.n_rows for b in borders))


def _stacked_matrices(blocks: Sequence[Block]) -> Block:
    coded = [b for b in blocks if isinstance(b, CodedBlock)]
    if len(coded) == len(blocks):
        others = _stacked_borders([b.border for b in coded])
        codes = _concatenated([b.codes for b in coded])
        return coded[0]._among(others, codes, coded[0].levels.start)
    if coded:
        both = _stacked_matrices([b.expanded() if isinstance(b, CodedBlock) else b for b in blocks])
        first, *rest = blocks
        has_one_more = len(rest) == 1 and rest[0].n_rows == 1
        if has_one_more and isinstance(first, LevelBlock) and isinstance(both, SparseBlock):
            return LevelsAndRow(both, first, rest[0].to_dense()[0])
        return both
    n_rows, width = sum(b.n_rows for b in blocks), blocks[0].n_columns
    if sum(b.n_rows for b in blocks if not isinstance(b, SparseBlock)) >= _DENSE_SHARE * n_rows:
        values, top = np.empty((n_rows, width)), 0
        for block in blocks:
            values[top : top + block.n_rows] = block.to_dense()
            top += block.n_rows
        return DenseBlock(values)
    parts = [as_sparse(block) for block in blocks]
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
    data = np.concatenate([part.data for part in parts])
    return SparseBlock(data, np.concatenate([part.columns for part in parts]), starts, width)
