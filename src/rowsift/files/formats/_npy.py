"""Read NumPy's .npy files."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import numbered
from rowsift.files.sniff import damaged

from ._matrices import Held, MatrixCells, MatrixReader, native
from ._reader import FileVersion, InMemory, OpenFile, Part, Reader


@dataclass(frozen=True)
class _Mapped(MatrixCells):
    """Rows of a .npy file. It is mapped anew each time, or its pages would stay resident."""

    version: FileVersion
    rows: slice
    positions: dict[str, int]

    def matrix(self) -> Any:
        array = np.load(self.version.checked(), mmap_mode="r")
        return array.reshape(len(array), -1)[self.rows]


class _RecordsReader(Reader):
    """A .npy file of records, whose fields are the columns."""

    def __init__(self, name: str, array: np.ndarray) -> None:
        super().__init__(name, list(array.dtype.names or ()), "NumPy records")
        self._array = array

    def parts(self) -> Iterator[Part]:
        step = _limits.rows_per_part(len(self.columns))
        for start in range(0, len(self._array), step):
            rows = self._array[start : start + step]
            frame = pl.DataFrame({name: native(rows[name]) for name in self.columns})
            yield Part(InMemory(frame), frame.height, self.name, start)


def read_npy(opened: OpenFile) -> Reader:
    """Open a .npy file. Pickled objects are never loaded."""
    name, file, version, layout = opened.name, opened.seekable, opened.version, np.lib.format
    try:
        is_old = layout.read_magic(file) == (1, 0)
        read_header = layout.read_array_header_1_0 if is_old else layout.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
    except (ValueError, OSError) as error:
        raise damaged(name, error) from None
    if dtype.names:
        is_table = len(shape) == 1 and all(dtype[key].kind in "biufU" for key in dtype.names)
    else:
        is_table = len(shape) in (1, 2) and dtype.kind in "biuf"
    if not is_table or 0 in shape:
        raise InputError(
            f"{name} holds an array of shape {shape} and type {dtype}. "
            "Save a 2-D array of real numbers, rows by columns."
        )
    width = shape[1] if len(shape) == 2 else 1
    _limits.check_width(width, name)
    try:
        array = np.memmap(file, dtype, "r", file.tell(), shape, "F" if is_fortran else "C")
    except (ValueError, OSError) as error:
        raise damaged(name, error) from None
    if dtype.names:
        return _RecordsReader(name, array)

    def cut(rows: slice, positions: dict[str, int]) -> MatrixCells:
        if version is None:
            return Held(array.reshape(len(array), -1)[rows], positions)
        return _Mapped(version, rows, positions)

    return MatrixReader(name, numbered(width), shape[0], cut, "NumPy array")
