"""Values for each row of a table, kept in a temporary file."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ._scratch import ScratchFile

_SLICE_ROWS = 1 << 19


def _cuts(n_rows: int) -> Iterator[slice]:
    return (slice(k, min(k + _SLICE_ROWS, n_rows)) for k in range(0, n_rows, _SLICE_ROWS))


def slices(values: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the rows and the values of each slice of an array, in memory or not."""
    return ((rows, values[rows]) for rows in _cuts(len(values)))


def allocate(shape: tuple[int, ...], dtype: Any, memory: int) -> Any:
    """Return an array to fill, which is on disk if it would take more than `memory` bytes."""
    fits = np.prod(shape) * np.dtype(dtype).itemsize <= memory
    return np.empty(shape, dtype) if fits else DiskArray(shape, dtype)


class DiskArray(NDArrayOperatorsMixin):
    """A vector or a matrix that is stored by columns, and loaded only a slice of rows at a time.

    It takes ``[first:stop]``, ``[:, columns]``, ``[row]``, ``[rows]`` and elementwise operations.
    Unlike a memory map it keeps no pages resident, and a full disk is an error, not a crash.

    Examples
    --------
    >>> values = DiskArray((3, 2), float)
    >>> values[0:3] = [[1, 2], [3, 4], [5, 6]]
    >>> (values[:, 1] * 10)[np.array([2, 0])]
    array([60., 20.])
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.dtype, self._file = np.dtype(dtype), ScratchFile()
        self._n_rows = shape[0]
        #: Which of the file's columns these are: an array, of no dimension for a vector.
        self._columns = np.arange(np.prod(shape[1:], dtype=int)).reshape(shape[1:])

    def __len__(self) -> int:
        return self._n_rows

    @property
    def shape(self) -> tuple[int, ...]:
        return self._n_rows, *self._columns.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _extents(self, rows: slice) -> tuple[list[int], int]:
        """Where these rows start in each column, and how many they are."""
        first, stop, step = rows.indices(self._n_rows)
        assert step == 1
        offsets = (self._columns.ravel() * self._n_rows + first) * self.dtype.itemsize
        return offsets.tolist(), max(stop - first, 0)

    def __setitem__(self, rows: slice, values: Any) -> None:
        offsets, count = self._extents(rows)
        columns = np.asarray(values, self.dtype).reshape(count, len(offsets)).T
        for offset, column in zip(offsets, columns, strict=True):
            self._file.write(column.tobytes(), offset)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            assert key[0] == slice(None)
            view = copy.copy(self)
            view._columns = np.asarray(self._columns[key[1:]])
            return view
        if isinstance(key, slice):
            offsets, count = self._extents(key)
            loaded = np.empty((len(offsets), count), self.dtype)
            for offset, column in zip(offsets, loaded, strict=True):
                column[:] = np.frombuffer(self._file.read(offset, column.nbytes), self.dtype)
            return loaded.T.reshape(count, *self._columns.shape)
        if np.ndim(key) == 0:
            row = range(self._n_rows)[key]
            return self[row : row + 1][0]
        found = np.empty((len(key), *self._columns.shape), self.dtype)
        for rows in _cuts(self._n_rows):
            if (is_inside := (rows.start <= key) & (key < rows.stop)).any():
                found[is_inside] = self[rows][key[is_inside] - rows.start]
        return found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **settings: Any) -> Any:
        if method != "__call__" or settings:
            return NotImplemented
        is_array = [np.ndim(operand) > 0 for operand in inputs]

        def on(rows: slice) -> np.ndarray:
            return ufunc(*(x[rows] if cut else x for x, cut in zip(inputs, is_array, strict=True)))

        result = DiskArray(self.shape, on(slice(0)).dtype)
        for rows in _cuts(len(self)):
            result[rows] = on(rows)
        return result
