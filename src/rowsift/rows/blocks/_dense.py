"""Blocks that store every entry."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import Deferred, allowance
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._loss_kernel import LossKernel, Sweep
from rowsift.rows.blocks._metric import Metric

kernels = Deferred("rowsift.rows.blocks.kernels.dense")
products = Deferred("rowsift.rows.blocks.kernels.products")
sketch = Deferred("rowsift.rows.blocks.kernels.sketch")
thin = Deferred("rowsift.rows.blocks.kernels.thin")
_THIN = 32  # With more vectors than this, BLAS earns what it spends on packing.
_WORTH_A_KERNEL = 50_000  # Entries; a smaller product takes NumPy less than loading a kernel.
WIDEST_FOR_KERNELS = 192  # Beyond this many columns BLAS forms a Gram matrix faster.
_SINGLE_RANGE = 1e-25, 1e25  # Of squared norms that single precision holds with room to spare.
_STRIP_ROWS, _STRIP_ENTRIES = 2048, 1 << 16  # Enough for BLAS's full speed, and to hide Python.


def strip_height(width: int) -> int:
    """Return how many rows of another storage to copy into a `DenseBlock` at a time."""
    return max(_STRIP_ROWS, _STRIP_ENTRIES // max(width, 1))


class DenseBlock(Block):
    """A block on a C-ordered float64 array. Any other array is converted."""

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.ascontiguousarray(values, dtype=np.float64)
        if not self.values.flags.aligned:
            self.values = self.values.copy()
        super().__init__(*self.values.shape)

    def matvec(self, x: Floats) -> Floats:
        x, out = self._operand(x, self.n_columns), np.empty(self.n_rows)
        if allowance.covers(self.values):
            return _silently(super().matmul, x)
        products.matvec(self.values, 0, self.n_rows, x, int(self.intercept), out)
        return out

    def rmatvec(self, v: Floats) -> Floats:
        v, out = self._operand(v, self.n_rows), np.zeros(self.n_columns)
        if allowance.covers(self.values):
            return _silently(super().rmatmul, v[:, None])[:, 0]
        products.rmatvec(self.values, 0, self.n_rows, v, int(self.intercept), out)
        return out

    def sweep(self, x: Floats, loss: LossKernel) -> Sweep:
        if allowance.entries:
            return super().sweep(x, loss)
        return self._fused_sweep(products.sweep, (self.values,), x, loss)

    def matmul(self, matrix: Floats) -> Floats:
        if not self._suits_tiles(matrix):
            return super().matmul(matrix)
        matrix, out = (
            self._operand(matrix, self.n_columns),
            np.empty((self.n_rows, matrix.shape[1])),
        )
        thin.matmul(self.values, matrix, int(self.intercept), out)
        return out

    def rmatmul(self, matrix: Floats) -> Floats:
        if not self._suits_tiles(matrix) or not matrix.flags.c_contiguous:
            return super().rmatmul(matrix)
        return thin.rmatmul(self.values, self._operand(matrix, self.n_rows), int(self.intercept))

    def _suits_tiles(self, matrix: Floats) -> bool:
        is_thin = matrix.ndim == 2 and 0 < matrix.shape[1] <= _THIN
        return is_thin and self.values.size >= _WORTH_A_KERNEL and not allowance.covers(self.values)

    def gram(self, weights: Floats) -> Floats:
        weights = self._operand(weights, self.n_rows)
        if self.n_columns > WIDEST_FOR_KERNELS or allowance.covers(self.values):
            return self._gram_by_blas(weights)
        return kernels.gram(self.values, weights, int(self.intercept))

    def _gram_by_blas(self, weights: Floats) -> Floats:
        with np.errstate(all="ignore"):  # The caller looks for non-finite entries.
            unweighted = (weights == 1).all()
            scaled = self.values if unweighted else self.values * np.sqrt(weights)[:, None]
            gram = scaled.T @ scaled
            if self.intercept:
                gram = np.pad(gram, (1, 0))
                gram[0] = gram[:, 0] = self.rmatvec(weights)
        return gram

    def row_norms(self, metric: Metric) -> Floats:
        if metric.single is None or self.intercept or metric.single.shape[1] <= WIDEST_FOR_KERNELS:
            return self._exact_row_norms(metric)
        with np.errstate(all="ignore"):
            image = self.values.astype(np.float32) @ metric.single
            norms = np.einsum("ij,ij->i", image, image).astype(np.float64)
        redo = np.flatnonzero(~((norms > _SINGLE_RANGE[0]) & (norms < _SINGLE_RANGE[1])))
        norms[redo] = DenseBlock(self.values[redo])._exact_row_norms(metric)
        return norms

    def _exact_row_norms(self, metric: Metric) -> Floats:
        if len(metric.factor) != self.n_columns:
            raise IndexError(f"the metric has {len(metric.factor)} rows, not {self.n_columns}")
        if allowance.covers(self.values):
            return _silently(lambda factor: (self.matmul(factor) ** 2).sum(axis=1), metric.factor)
        norms = np.empty(self.n_rows)
        kernels.row_norms(self.values, *metric.packed_panels, int(self.intercept), norms)
        return norms

    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        sketch.scatter_dense(self.values, sources, targets, scales, int(self.intercept), out)

    def dense_strips(self) -> Iterator[tuple[slice, DenseBlock]]:
        yield slice(0, self.n_rows), self

    def transposed(self) -> Floats | None:
        return None if self.intercept else self.values.T

    def stored(self) -> Floats:
        return self.values

    def stored_range(self) -> tuple[Floats, Floats]:
        return self.values.min(axis=0, initial=np.inf), self.values.max(axis=0, initial=-np.inf)

    @property
    def owned_bytes(self) -> int:
        return self.values.nbytes if self.values.flags.owndata else 0

    def _take(self, positions: Integers) -> Block:
        if allowance.covers(self.values) and positions.min(initial=0) >= 0:
            return DenseBlock(self.to_dense()[positions])
        values = np.empty((len(positions), self.n_columns))
        kernels.take(self.values, positions, int(self.intercept), values)
        return DenseBlock(values)

    def _sliced(self, rows: slice) -> Block:
        return DenseBlock(self.values[rows])

    def _joined(self, keep: Integers, extra: Floats) -> Block:
        kept = self.values if len(keep) == self.n_stored else self.values.take(keep, axis=1)
        return DenseBlock(np.hstack([kept, extra]) if extra.shape[1] else kept)

    def _after(self, column: Flags) -> Block:
        return DenseBlock(np.column_stack([column, self.values]))

    def _rescaled(self, scale: Floats, shift: Floats) -> Block:
        if (scale == 1).all():
            return DenseBlock(self.values - shift)
        return DenseBlock(self.values * scale - shift)


def _silently(product: Callable[[Floats], Floats], operand: Floats) -> Floats:
    """Let NumPy overflow without a warning, as kernels do."""
    with np.errstate(all="ignore"):
        return product(operand)
