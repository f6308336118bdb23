"""Temporary files. They have no name, so the system removes them however the process ends."""

import io
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from rowsift.errors import InputError


@contextmanager
def temporary_space() -> Iterator[None]:
    """Explain a failure to write a temporary file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. "
            "Free some space there, or set TMPDIR to another folder."
        ) from None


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
