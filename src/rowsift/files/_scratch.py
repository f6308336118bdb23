"""Files that are safe under fork.

Temporary ones have no name, so the system removes them however the process ends.
"""

import errno
import io
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from rowsift.errors import InputError

_SEEKING = threading.Lock()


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


class SharedFile(io.RawIOBase):
    """An open file with a position of its own, which a forked process cannot move."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = 0, self._position, os.fstat(self.fileno()).st_size
        if origins[whence] + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = _read_at(self._file, self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def _read_at(file: IO[bytes], offset: int, size: int) -> bytes:
    if hasattr(os, "pread"):
        return os.pread(file.fileno(), size, offset)
    with _SEEKING:  # Systems without pread have no fork either.
        file.seek(offset)
        return file.read(size)


class ScratchFile:
    """A temporary file that threads may share, and forked processes read."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock() if hasattr(os, "pread") else _SEEKING
        self._writer = os.getpid()

    @property
    def is_inherited(self) -> bool:
        """Whether it belongs to the process that this one was forked from."""
        return self._writer != os.getpid()

    def write(self, data: bytes | memoryview, offset: int | None = None) -> int:
        """Write at an offset, by default at the end, and return that offset."""
        assert not self.is_inherited
        with self._lock, temporary_space():
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="rowsift-", buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, io.SEEK_END) if offset is None else self._file.seek(offset)
            while data:
                data = data[self._file.write(data) :]
        return offset

    def read(self, offset: int, size: int) -> bytes:
        if self._file is None or self._file.closed:
            raise InputError("The table is closed. Call scan again.")
        return _read_at(self._file, offset, size)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
