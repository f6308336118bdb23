"""Keep what was parsed: in memory while it fits, and after that in a temporary file.

The file has no name, so the system removes it however the process ends.
"""

import io
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
import polars as pl

from rowsift.errors import InputError

from ._reader import Cells, InMemory
from ._streams import temporary_space

_STRING_VIEW_BYTES = 16


class ScratchFile:
    """A temporary file that threads may share. The first write creates it."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def write(self, data: bytes | memoryview, offset: int | None = None) -> int:
        """Write at an offset, by default at the end, and return that offset."""
        with self._lock, temporary_space():
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="rowsift-", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, io.SEEK_END) if offset is None else self._file.seek(offset)
            while data:
                data = data[self._file.write(data) :]
        return offset

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            if self._file is None or self._file.closed:
                raise InputError("The table is closed. Call scan again.")
            self._file.seek(offset)
            return self._file.read(size)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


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
        return _SpilledArray(self._write(np.ascontiguousarray(array).data.cast("B")), array.dtype)

    def _fits(self, size: int) -> bool:
        fits = size <= self._room
        self._room -= size * fits
        return fits

    def _write(self, data: memoryview) -> "_Extent":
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
