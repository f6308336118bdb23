"""Blocks that store their nonzeros."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import Deferred
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._dense import DenseBlock
from rowsift.rows.blocks._metric import Metric

if TYPE_CHECKING:
    from scipy import sparse

kernels = Deferred("rowsift.rows.blocks.kernels.sparse")
dense_kernels = Deferred("rowsift.rows.blocks.kernels.dense")
sketch = Deferred("rowsift.rows.blocks.kernels.sketch")
SPARSE_DENSITY = 0.3  # Above this share of nonzeros, dense kernels are faster.
_NARROWEST_FACTOR = 4  # Rows for each column; the square of a narrower one would dwarf it.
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
    def compressed(self) -> tuple[Floats, Integers, Integers]:
        """The nonzeros, their columns and the start of each row, as kernels take them."""
        return self.data, self.columns, self.starts

    def matvec(self, x: Floats) -> Floats:
        x, out = self._operand(x, self.n_columns), np.empty(self.n_rows)
        kernels.matvec(
            *self.compressed, x[int(self.intercept) :], x[0] if self.intercept else 0.0, out
        )
        return out

    def rmatvec(self, v: Floats) -> Floats:
        out = np.zeros(self.n_columns)
        kernels.rmatvec(*self.compressed, self._operand(v, self.n_rows), out[int(self.intercept) :])
        if self.intercept:
            out[0] = v.sum()
        return out

    def gram(self, weights: Floats) -> Floats:
        lower = np.zeros((self.n_columns, self.n_columns))
        kernels.gram(
            *self.compressed, self._operand(weights, self.n_rows), int(self.intercept), lower
        )
        return dense_kernels.mirrored(lower, self.n_columns)

    @property
    def gram_cost(self) -> int:
        return 0  # Adding up the strips' matrices would cost as much as forming them.

    def row_norms(self, metric: Metric) -> Floats:
        width = metric.factor.shape[1]
        has_short_rows = len(self.data) < width * self.n_rows
        pays = has_short_rows and self.n_columns <= _NARROWEST_FACTOR * width
        square = metric.square if pays else _NO_SQUARE
        out = np.empty(self.n_rows)
        lead = int(self.intercept)
        kernels.row_norms(*self.compressed, metric.factor, square, lead, np.empty(width), out)
        return out

    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        sketch.scatter_sparse(*self.compressed, sources, targets, scales, int(self.intercept), out)

    def stored(self) -> sparse.csr_array:
        from scipy import sparse

        # SciPy would widen the columns to the type of the starts.
        starts = self.starts.astype(np.int32) if len(self.data) < 2**31 else self.starts
        parts = self.data, self.columns.view(np.int32), starts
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
        taken = allocate(size + lead * len(positions), len(positions))
        kernels.take(*self.compressed, positions, lead, *taken)
        return SparseBlock(*taken, self.n_columns)

    def _sliced(self, rows: slice) -> Block:
        starts = self.starts[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        return SparseBlock(
            self.data[entries], self.columns[entries], starts - starts[0], self.n_stored
        )

    def _joined(self, keep: Integers, extra: Floats) -> Block:
        from scipy import sparse

        kept = self.stored() if len(keep) == self.n_stored else self.stored()[:, keep]
        return from_sparse(sparse.hstack([kept, sparse.csr_array(extra)], format="csr"))

    def _after(self, column: Flags) -> Block:
        taken = allocate(len(self.data) + self.n_rows, self.n_rows)
        kernels.take(*self.compressed, np.arange(self.n_rows), 1, *taken)
        data, _, starts = taken
        data[starts[:-1]] = column
        return SparseBlock(*taken, self.n_stored + 1)

    def _rescaled(self, scale: Floats, shift: Floats) -> Block:
        from scipy import sparse

        scaled = SparseBlock(self.data * scale[self.columns], *self.compressed[1:], self.n_stored)
        shifts = sparse.csr_array(np.ones((self.n_rows, 1))) @ sparse.csr_array(shift[None])
        return from_sparse(scaled.stored() - shifts)


def allocate(size: int, n_rows: int) -> tuple[Floats, Integers, Integers]:
    """Return room for the `compressed` form of that many nonzeros and rows."""
    return np.empty(size), np.empty(size, np.uint32), np.empty(n_rows + 1, np.int64)


def canonical(matrix: Any) -> Any:
    """Return a sparse matrix as CSR with sorted, distinct entries; copy only if it is not."""
    if matrix.format != "csr":
        matrix = matrix.astype(np.float64, copy=False).tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.astype(np.float64, copy=True)
        matrix.sum_duplicates()
    return matrix


def from_sparse(matrix: Any) -> Block:
    """Wrap a SciPy sparse matrix, or expand it if it has too many nonzeros."""
    if matrix.nnz > SPARSE_DENSITY * matrix.shape[0] * matrix.shape[1]:
        return DenseBlock(matrix.astype(np.float64, copy=False).toarray())
    return SparseBlock.from_scipy(matrix)


def compressed(values: Floats, share: float) -> SparseBlock | None:
    """Copy the nonzeros of a C-ordered array, unless they are more than that share of it."""
    n_rows, width = values.shape
    data, columns, starts = allocate(int(share * values.size) + width, n_rows)
    size = kernels.compress(values, data, columns, starts)
    return SparseBlock(data[:size], columns[:size], starts, width) if size >= 0 else None
