"""Blocks that store their nonzeros, and the choice between the two kinds of storage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import Deferred
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._dense import DenseBlock
from rowsift.rows.blocks._metric import Metric

if TYPE_CHECKING:
    from scipy import sparse

kernels = Deferred("rowsift.rows.blocks._sparse_kernels")
dense_kernels = Deferred("rowsift.rows.blocks._dense_kernels")
SPARSE_DENSITY = 0.3  # Above this share of nonzeros, dense kernels are faster.
_NO_SQUARE = np.empty((0, 0))


class SparseBlock(Block):
    """A block in compressed sparse row form, its columns ascending within each row."""

    def __init__(self, data: Floats, columns: Integers, starts: Integers, n_stored: int) -> None:
        super().__init__(len(starts) - 1, n_stored)
        self.data = np.ascontiguousarray(data, dtype=np.float64)
        narrow = columns if columns.itemsize == 4 else columns.astype(np.uint32)
        self.columns = np.ascontiguousarray(narrow).view(np.uint32)
        self.starts = np.ascontiguousarray(starts, dtype=np.int64)

    @classmethod
    def from_scipy(cls, matrix: Any) -> SparseBlock:
        """Wrap a SciPy sparse matrix, which is left as it is."""
        matrix = canonical(matrix)
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])

    @property
    def _csr(self) -> tuple[Floats, Integers, Integers]:
        return self.data, self.columns, self.starts

    def matvec(self, x: Floats) -> Floats:
        x, out = self._operand(x, self.n_columns), np.empty(self.n_rows)
        kernels.matvec(*self._csr, x[int(self.intercept) :], x[0] if self.intercept else 0.0, out)
        return out

    def rmatvec(self, v: Floats) -> Floats:
        out = np.zeros(self.n_columns)
        kernels.rmatvec(*self._csr, self._operand(v, self.n_rows), out[int(self.intercept) :])
        if self.intercept:
            out[0] = v.sum()
        return out

    def gram(self, weights: Floats) -> Floats:
        lower = np.zeros((self.n_columns, self.n_columns))
        kernels.gram(*self._csr, self._operand(weights, self.n_rows), int(self.intercept), lower)
        return dense_kernels.mirrored(lower, self.n_columns)

    def row_norms(self, metric: Metric) -> Floats:
        width = metric.factor.shape[1]
        short_rows = len(self.data) < width * self.n_rows and self.n_columns <= 4 * width
        square = metric.square if short_rows else _NO_SQUARE
        out = np.empty(self.n_rows)
        lead = int(self.intercept)
        kernels.row_norms(*self._csr, metric.factor, square, lead, np.empty(width), out)
        return out

    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        from rowsift.rows.blocks._sketch_kernels import scatter_sparse

        scatter_sparse(*self._csr, sources, targets, scales, int(self.intercept), out)

    def stored(self) -> sparse.csr_array:
        from scipy import sparse

        parts = self.data, self.columns.view(np.int32), self.starts
        return sparse.csr_array(parts, shape=(self.n_rows, self.n_stored))

    def stored_range(self) -> tuple[Floats, Floats]:
        counts = np.bincount(self.columns, minlength=self.n_stored)
        least = np.where(counts < self.n_rows, 0.0, np.inf)
        greatest = -least
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, self.columns, self.data)
            np.maximum.at(greatest, self.columns, self.data)
        return least, greatest

    @property
    def owned_bytes(self) -> int:
        return self.data.nbytes + self.columns.nbytes + self.starts.nbytes

    def _take(self, positions: Integers) -> Block:
        lead = int(self.intercept)
        size = int((self.starts[1:][positions] - self.starts[positions]).sum())
        taken = _allocate(size + lead * len(positions), len(positions))
        kernels.take(*self._csr, positions, lead, *taken)
        return SparseBlock(*taken, self.n_columns)

    def _joined(self, keep: Integers, extra: Floats) -> Block:
        from scipy import sparse

        kept = self.stored() if len(keep) == self.n_stored else self.stored()[:, keep]
        return as_block(sparse.hstack([kept, sparse.csr_array(extra)], format="csr"))

    def _rescaled(self, scale: Floats, shift: Floats) -> Block:
        from scipy import sparse

        scaled = SparseBlock(self.data * scale[self.columns], *self._csr[1:], self.n_stored)
        shifts = sparse.csr_array(np.ones((self.n_rows, 1))) @ sparse.csr_array(shift[None])
        return as_block(scaled.stored() - shifts)


def _allocate(size: int, n_rows: int) -> tuple[Floats, Integers, Integers]:
    return np.empty(size), np.empty(size, np.uint32), np.empty(n_rows + 1, np.int64)


def canonical(matrix: Any) -> Any:
    """Return a sparse matrix as CSR with sorted, distinct entries; copy only if it is not."""
    if matrix.format != "csr":
        matrix = matrix.astype(np.float64, copy=False).tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.astype(np.float64, copy=True)
        matrix.sum_duplicates()
    return matrix


def sampled_density(values: Any) -> float:
    """Estimate the share of nonzeros in a dense array; 1 where compressing could not pay."""
    if values.shape[1] < 12 or values.size < 100_000:
        return 1.0
    probe = values[:: max(len(values) // 101, 1)]
    return np.count_nonzero(probe) / probe.size


def as_block(matrix: Any) -> Block:
    """Wrap a dense or sparse matrix in whichever storage is faster for its share of nonzeros.

    A dense array that is mostly dummy columns is thus compressed.
    """
    n_rows, width = matrix.shape
    if not isinstance(matrix, np.ndarray):
        if matrix.nnz > SPARSE_DENSITY * n_rows * width:
            return DenseBlock(matrix.astype(np.float64, copy=False).toarray())
        return SparseBlock.from_scipy(matrix)
    block = DenseBlock(matrix)
    density = sampled_density(block.values)
    if density > SPARSE_DENSITY:
        return block
    for share in (1.1 * density + 0.002, 1.1 * SPARSE_DENSITY):
        data, columns, starts = _allocate(int(share * matrix.size) + width, n_rows)
        size = kernels.compress(block.values, data, columns, starts)
        if size >= 0:
            return SparseBlock(data[:size], columns[:size], starts, width)
    return block


def stack(blocks: Sequence[Block]) -> Block:
    """Join one or more blocks, top to bottom. The result stores its intercept."""
    blocks = [b.take(np.arange(b.n_rows)) if b.intercept else b for b in blocks]
    if len(blocks) == 1:
        return blocks[0]
    dense_rows = sum(b.n_rows for b in blocks if isinstance(b, DenseBlock))
    joined: Block
    if 4 * dense_rows >= sum(b.n_rows for b in blocks):
        joined = DenseBlock(np.concatenate([b.to_dense() for b in blocks]))
    else:
        parts = [b if isinstance(b, SparseBlock) else _compressed(b.to_dense()) for b in blocks]
        starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
        data = np.concatenate([part.data for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        joined = SparseBlock(data, columns, starts, blocks[0].n_stored)
    return joined.replace(
        y=np.concatenate([b.y for b in blocks]),
        weights=np.concatenate([b.weights for b in blocks]),
        vectors={
            name: np.concatenate([b.vectors[name] for b in blocks]) for name in blocks[0].vectors
        },
        index=np.concatenate([b.index for b in blocks]),
    )


def _compressed(values: Floats) -> SparseBlock:
    data, columns, starts = _allocate(values.size, len(values))
    size = kernels.compress(values, data, columns, starts)
    return SparseBlock(data[:size], columns[:size], starts, values.shape[1])
