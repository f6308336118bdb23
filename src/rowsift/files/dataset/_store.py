"""Keep what was parsed: in memory while it fits, and after that in a temporary file."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from rowsift.files._scratch import ScratchFile
from rowsift.files.formats import Cells, InMemory

_STRING_VIEW_BYTES = 16


class Store:
    """Holds frames and arrays in at most `memory` bytes, and the rest on disk."""

    def __init__(self, memory: int) -> None:
        self._room = memory
        self._file = ScratchFile()

    def keep_cells(self, frame: pl.DataFrame) -> Cells:
        n_strings = frame.height * frame.dtypes.count(pl.String())
        size = int(frame.estimated_size())
        if self._fits(size + _STRING_VIEW_BYTES * n_strings):
            return InMemory(frame)
        packed = io.BytesIO()
        # The offsets of short cells take more room than the text, and they compress. Digits do not.
        compression: Any = "lz4" if size < 8 * n_strings else "uncompressed"
        frame.write_ipc(packed, compression=compression, compat_level=pl.CompatLevel.oldest())
        return _SpilledCells(self._write(memoryview(packed.getvalue())))

    def keep_array(self, array: np.ndarray) -> Callable[[], np.ndarray]:
        if self._fits(array.nbytes):
            return partial(np.asarray, array)
        return _SpilledArray(
            self._write(np.ascontiguousarray(array).view(np.uint8).data), array.dtype
        )

    def has_room(self, size: int) -> bool:
        return size <= self._room

    def _fits(self, size: int) -> bool:
        fits = size <= self._room
        self._room -= size * fits
        return fits

    def _write(self, data: memoryview) -> "_Extent":
        if self._file.is_inherited:
            self._file = ScratchFile()
        return _Extent(self._file, self._file.write(data), len(data))

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True)
class _Extent:
    file: ScratchFile
    offset: int
    size: int

    def __call__(self) -> bytes:
        return self.file.read(self.offset, self.size)

    def __reduce__(self) -> Any:
        # Another process cannot open a file with no name, so it is sent the bytes.
        return partial, (bytes, self())


@dataclass(frozen=True)
class _SpilledCells:
    read: Callable[[], bytes]

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame:
        return InMemory(pl.read_ipc(self.read()))(columns)


@dataclass(frozen=True)
class _SpilledArray:
    read: Callable[[], bytes]
    dtype: np.dtype

    def __call__(self) -> np.ndarray:
        return np.frombuffer(self.read(), self.dtype)
