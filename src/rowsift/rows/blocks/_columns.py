"""Blocks that read the columns of a frame, a file or a Fortran array where they lie."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import Deferred
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._dense import WIDEST_FOR_KERNELS, DenseBlock, strip_height
from rowsift.rows.blocks._loss_kernel import LossKernel, Sweep
from rowsift.rows.blocks._metric import Metric

kernels = Deferred("rowsift.rows.blocks.kernels.columns")
squares = Deferred("rowsift.rows.blocks.kernels.column_squares")
# The types that the kernels read, by their numbers there. A boolean is read as a small integer.
_TYPE_NUMBERS = {
    np.dtype(name): number for number, name in enumerate(["f8", "f4", "i8", "i4", "i1"])
}
_TYPE_NUMBERS[np.dtype(bool)] = _TYPE_NUMBERS[np.dtype("i1")]


class ColumnBlock(Block):
    """A block on one array for each column. Only a strided one or a rare type is copied."""

    def __init__(self, columns: Sequence[Any], n_rows: int) -> None:
        super().__init__(n_rows, len(columns))
        self.columns = [_readable(column, n_rows) for column in columns]
        self._locate()

    def _locate(self) -> None:
        addresses = np.array([column.ctypes.data for column in self.columns], np.int64)
        types = np.array([_TYPE_NUMBERS[column.dtype] for column in self.columns], np.int64)
        self._layout = addresses, types
        self._owned_bytes = sum(column.nbytes for column in self.columns if column.flags.owndata)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._locate()  # An unpickled column lies somewhere else.

    def matvec(self, x: Floats) -> Floats:
        x, out = self._operand(x, self.n_columns), np.empty(self.n_rows)
        kernels.matvec(*self._layout, x, int(self.intercept), out)
        return out

    def rmatvec(self, v: Floats) -> Floats:
        v, out = self._operand(v, self.n_rows), np.zeros(self.n_columns)
        kernels.rmatvec(*self._layout, v, int(self.intercept), out)
        return out

    def sweep(self, x: Floats, loss: LossKernel) -> Sweep:
        return self._fused_sweep(kernels.sweep, self._layout, x, loss)

    def gram(self, weights: Floats) -> Floats:
        weights = self._operand(weights, self.n_rows)
        if self.n_columns <= WIDEST_FOR_KERNELS:
            return squares.gram(*self._layout, weights, int(self.intercept))
        total = np.zeros((self.n_columns, self.n_columns))
        with np.errstate(all="ignore"):  # The caller looks for non-finite entries.
            for rows, strip in self.dense_strips():
                total += strip.gram(weights[rows])
        return total

    def row_norms(self, metric: Metric) -> Floats:
        norms = np.empty(self.n_rows)
        if metric.factor.shape[1] <= WIDEST_FOR_KERNELS:
            factor = self._operand(metric.factor, self.n_columns)
            padded = np.zeros((len(factor) + 3, -(-factor.shape[1] // 4) * 4))
            padded[: len(factor), : factor.shape[1]] = factor
            squares.row_norms(*self._layout, padded, int(self.intercept), norms)
            return norms
        for rows, strip in self.dense_strips():
            norms[rows] = strip.row_norms(metric)
        return norms

    def matmul(self, matrix: Floats) -> Floats:
        product = np.empty((self.n_rows, *matrix.shape[1:]))
        for rows, strip in self.dense_strips():
            product[rows] = strip.matmul(matrix)
        return product

    def rmatmul(self, matrix: Floats) -> Floats:
        product = np.zeros((self.n_columns, matrix.shape[1]))
        for rows, strip in self.dense_strips():
            product += strip.rmatmul(matrix[rows])
        return product

    def dense_strips(self) -> Iterator[tuple[slice, DenseBlock]]:
        """Copy a few rows at a time into one buffer, so that each strip overwrites the last."""
        height = strip_height(self.n_stored)
        buffer = np.empty((min(height, self.n_rows), self.n_stored))
        for first in range(0, self.n_rows, height):
            values = buffer[: self.n_rows - first]
            kernels.copy_rows(*self._layout, first, values)
            yield slice(first, first + height), DenseBlock(values).replace(intercept=self.intercept)

    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        dense = DenseBlock(self.stored()).replace(intercept=self.intercept)
        dense.scatter(sources, targets, scales, out)

    def transposed(self) -> Floats:
        ones = [np.ones(self.n_rows)] * self.intercept
        return np.array([*ones, *self.columns], np.float64).reshape(self.n_columns, self.n_rows)

    def stored(self) -> Floats:
        values = np.empty((self.n_rows, self.n_stored))
        kernels.copy_rows(*self._layout, 0, values)
        return values

    def stored_range(self) -> tuple[Floats, Floats]:
        if not self.n_rows:
            return np.full(self.n_stored, np.inf), np.full(self.n_stored, -np.inf)
        least = np.array([column.min() for column in self.columns], np.float64)
        return least, np.array([column.max() for column in self.columns], np.float64)

    @property
    def owned_bytes(self) -> int:
        return self._owned_bytes

    def _take(self, positions: Integers) -> Block:
        values = np.empty((len(positions), self.n_columns))
        kernels.take(*self._layout, self.n_rows, positions, int(self.intercept), values)
        return DenseBlock(values)

    def _sliced(self, rows: slice) -> Block:
        return ColumnBlock([column[rows] for column in self.columns], rows.stop - rows.start)

    def _joined(self, keep: Integers, extra: Floats) -> Block:
        return ColumnBlock([*(self.columns[j] for j in keep), *extra.T], self.n_rows)

    def _after(self, column: Flags) -> Block:
        return ColumnBlock([column, *self.columns], self.n_rows)

    def _rescaled(self, scale: Floats, shift: Floats) -> Block:
        columns = list(self.columns)
        for j in np.flatnonzero((scale != 1) | (shift != 0)):
            columns[j] = np.multiply(columns[j], scale[j], dtype=np.float64) - shift[j]
        return ColumnBlock(columns, self.n_rows)


def _readable(column: Any, n_rows: int) -> Any:
    column = np.asarray(column)
    if column.shape != (n_rows,):
        raise IndexError(f"a column has shape {column.shape}, not {(n_rows,)}")
    if column.dtype not in _TYPE_NUMBERS:
        return column.astype(np.float64)
    flags = column.flags
    return column if flags.c_contiguous and flags.aligned else column.copy()
