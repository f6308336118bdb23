"""Open a file or a pipe as a stream of unpacked bytes."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import resolve
from rowsift.files._scratch import SharedFile, temporary_space
from rowsift.messages import Message

_HEAD_BYTES = 4096
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOTES = re.compile(r"readme|licen[cs]e|.*\.(md|pdf|names)$", re.IGNORECASE)


class Stream:
    """Bytes to be read once, whose start can be looked at first.

    Attributes
    ----------
    name : str
        What messages call it.
    head : bytes
        The first few thousand bytes.
    path : Path or None
        A regular file that holds exactly these bytes, if there is one.
    """

    closed = False  # Arrow asks.

    def __init__(
        self,
        file: Any,
        name: str,
        path: Path | None = None,
        packed: "Stream | None" = None,
        *,
        is_pipe: bool = False,
    ) -> None:
        self.name, self.path, self.position = name, path, 0
        self._file, self._packed, self._unread = file, packed, b""
        self._process = os.getpid() if is_pipe else None
        self.head = self._unread = self.read(_HEAD_BYTES)

    def read(self, size: int) -> bytes:
        """The next `size` bytes; fewer only at the end."""
        pieces = [self._unread[:size]]
        self._unread = self._unread[size:]
        size -= len(pieces[0])
        while size > 0 and (piece := self._read_some(size)):
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def close(self) -> None:
        """Do nothing: whoever opened the file closes it."""

    def _read_some(self, size: int) -> bytes:
        if self._process not in (None, os.getpid()):
            raise InputError(
                f"{self.name} was opened before a fork, so other processes would take parts of "
                "it. Scan a file by its path, or start workers with the method 'spawn'."
            )
        try:
            piece = self._file.read(size)
        except _DAMAGE as error:
            raise damaged(self.name, error) from None
        self.position += len(piece)
        if self._packed is not None:
            _limits.check_expansion(self._packed.position, self.position, self.name)
        return piece

    def seekable_copy(self) -> IO[bytes]:
        """Open the same bytes for random access; those of a pipe go to a nameless file."""
        if self.path is not None:
            return _with_own_position(self.path.open("rb"))
        with temporary_space():
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            while data := self.read(1 << 20):
                copy.write(data)
            copy.flush()
        return _with_own_position(copy)


def _with_own_position(file: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(SharedFile(file))


def damaged(name: str, error: BaseException) -> InputError:
    """The error for a file that its own format's reader rejects."""
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    return InputError(f"{name} is cut short or damaged ({reason}). Copy or export it again.")


def open_stream(source: Path | IO[bytes], name: str, resources: ExitStack) -> Stream:
    """Open `source`, and undo gzip, bzip2, xz or Zstandard, known by their first bytes."""
    if isinstance(source, Path):
        try:
            file = resources.enter_context(source.open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}.") from None
        path = source if source.is_file() else None
        stream = Stream(
            resources.enter_context(_with_own_position(file)) if path else file,
            name,
            path,
            is_pipe=not path,
        )
    else:
        stream = Stream(source, name, is_pipe=not isinstance(source, io.BytesIO))

    packed: Any = stream
    if stream.head.startswith(b"\x1f\x8b"):
        return Stream(gzip.GzipFile(fileobj=packed, mode="rb"), name, packed=stream)
    if re.match(rb"BZh[1-9]1AY&SY", stream.head):
        return Stream(bz2.BZ2File(packed), name, packed=stream)
    if stream.head.startswith(b"\xfd7zXZ\x00"):
        return Stream(lzma.LZMAFile(packed), name, packed=stream)
    if stream.head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return Stream(
            pa.CompressedInputStream(pa.PythonFile(packed, "r"), "zstd"), name, packed=stream
        )
    return stream


def open_archive(file: IO[bytes], name: str) -> zipfile.ZipFile:
    """Open a zip archive. Its directory tells how far it expands, and zipfile holds it to that."""
    try:
        archive = zipfile.ZipFile(file)
    except _DAMAGE as error:
        raise damaged(name, error) from None
    unpacked = sum(entry.file_size for entry in archive.infolist())
    _limits.check_expansion(file.seek(0, io.SEEK_END), unpacked, name)
    return archive


def open_member(archive: zipfile.ZipFile, name: str, member: str | None) -> Stream:
    """Open the table in a zip archive."""
    members = [
        entry.filename
        for entry in archive.infolist()
        if not entry.is_dir() and not PurePosixPath(entry.filename).name.startswith(".")
    ]
    if member is not None:
        member = resolve(member, members, "member", name, noun="file")
    else:
        tables = [one for one in members if not _NOTES.match(PurePosixPath(one).name)] or members
        if not tables:
            raise InputError(f"{name} is an empty archive.")
        if len(tables) > 1:
            raise InputError(
                f"{name} holds {len(tables)} files ({', '.join(map(repr, tables[:8]))}). "
                + Message("Choose one with {$member=}.")
            )
        member = tables[0]
    try:
        return Stream(archive.open(member), name)
    except _DAMAGE as error:
        raise damaged(name, error) from None
    except RuntimeError:
        raise InputError(
            f"{name} is encrypted, or packed by an unusual method. Unpack it first."
        ) from None


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an xlsx, xlsb or OpenDocument workbook."""
    return bool({"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()))
