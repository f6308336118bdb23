"""Read a column of a Parquet file without decoding, where the file holds its numbers as they are.

Measurements at full precision neither repeat nor compress, so that writers store them as plain
pages, which Snappy only cuts into literals. Once their places are known, a pass is one copy from
the system's cache, which takes a quarter of the time of Arrow's decoder. Whatever is in any way
different is left to Arrow, and so is the reporting of damage.

The layout is that of parquet-format (parquet.thrift, Encodings.md) and of Snappy's
format_description.txt.
"""

import os
import re
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

_DTYPES = {"DOUBLE": "<f8", "FLOAT": "<f4", "INT64": "<i8", "INT32": "<i4"}
_DATA, _DICTIONARY = 0, 2  # Kinds of page.
_PLAIN, _CODED = (0,), (2, 8)  # Encodings.
# A page's header in Thrift's compact protocol, if it has no checksum to be verified.
_HEADER = re.compile(
    rb"""(?sx)
    \x15(N) \x15(N) \x15(N)  # Its kind, and its size before and after compression.
    [\x2c\x4c] \x15(N) \x15(N)  # The count of its values, and their encoding.
    (?: \x15\x06 \x15[\x06\x08]  # The encodings of the levels, and then any statistics.
        (?:\x1c (?:[\x18\x28\x38\x48\x58](?:\x08.{8}|\x04.{4}) | [\x16\x26\x36]N | [\x11\x12])* \0)?
      | [\x11\x12]?  # Whether a dictionary is sorted.
    ) \0\0
    """.replace(b"N", rb"(?:[\x80-\xff]{,9}[\0-\x7f])")
)
_HEAD_BYTES = 160  # Enough for a header, and the start of its page.
_FEWEST_BYTES = 1 << 13  # For shorter stretches, on average, the bookkeeping costs more.
_MOST_BUFFERS = 1000  # A system call takes 1,024.
_WIDEST_GAP = 1 << 10  # Headers are read along with the numbers, into a buffer that nobody reads.
_UNWANTED = memoryview(bytearray(_WIDEST_GAP))
_REMEMBERED = 32  # Columns have the same few kinds of page, so each is worked out once.
_WIDEST_CODE = 20  # In bits. Writers give up on a dictionary long before that.

#: The offsets and the lengths of some bytes of a file.
_Stretches = list[tuple[int, int]]


@dataclass(frozen=True)
class Verbatim:
    """Where the numbers of one column of a row group lie, from the row `first` to the last.

    Attributes
    ----------
    offsets : array
        Where each stretch of them starts in the file.
    bounds : array
        How many of the column's bytes come before each stretch, and before the end.
    """

    first: int
    dtype: np.dtype
    offsets: Sequence[int]
    bounds: Sequence[int]

    def read(self, file: int, start: int, count: int) -> np.ndarray:
        """Return some rows. `file` is a descriptor."""
        low, size = start * self.dtype.itemsize, count * self.dtype.itemsize
        # Arrow's allocator keeps freed memory at hand, where the system's would fault it in anew.
        values = memoryview(pa.allocate_buffer(size)).cast("B")
        first = bisect_right(self.bounds, low) - 1
        done, buffers, end = 0, list[Any](), 0
        position = self.offsets[first] + low - self.bounds[first]
        for k in range(first, len(self.offsets)):
            if buffers:
                buffers.append(_UNWANTED[: self.offsets[k] - end])
            stop = min(self.bounds[k + 1] - low, size)
            buffers.append(values[done:stop])
            done, end = stop, self.offsets[k] + low + stop - self.bounds[k]
            is_last = stop == size
            if is_last or len(buffers) > _MOST_BUFFERS or self.offsets[k + 1] - end > _WIDEST_GAP:
                if os.preadv(file, buffers, position) != end - position:
                    raise OSError("it ends within a page")
                if is_last:
                    break
                buffers, position = [], self.offsets[k + 1]
        return np.frombuffer(values, self.dtype)


def find_verbatim(file: int, chunk: Any, field: pa.Field, n_rows: int) -> Verbatim | None:
    """Locate the numbers of a column chunk, given its metadata; None if that would not pay."""
    if chunk.physical_type not in _DTYPES or not hasattr(os, "preadv"):
        return None
    dtype = np.dtype(_DTYPES[chunk.physical_type])
    if (
        field.type != pa.from_numpy_dtype(dtype)
        or not dtype.isnative
        or chunk.compression not in ("SNAPPY", "UNCOMPRESSED")
        or chunk.file_path
        or chunk.total_compressed_size < n_rows * dtype.itemsize
    ):
        return None
    try:
        first, stretches = _Pages(file, chunk, dtype.itemsize, field.nullable).locate(n_rows)
    except (ValueError, IndexError, OSError, pa.ArrowException):
        return None
    if not 0 < len(stretches) * _FEWEST_BYTES <= (n_rows - first) * dtype.itemsize:
        return None
    offsets, lengths = zip(*stretches, strict=True)
    bounds = accumulate(lengths, initial=first * dtype.itemsize)
    return Verbatim(first, dtype, array("q", offsets), array("q", bounds))


class _Pages:
    """Walks through the pages of a column chunk. Raises ValueError for any that it cannot pass."""

    def __init__(self, file: int, chunk: Any, itemsize: int, is_nullable: bool) -> None:
        self._file, self._itemsize, self._is_nullable = file, itemsize, is_nullable
        self._is_snappy = chunk.compression == "SNAPPY"
        self._position = chunk.dictionary_page_offset or chunk.data_page_offset
        self._end = self._position + chunk.total_compressed_size

    def locate(self, n_rows: int) -> tuple[int, _Stretches]:
        """The first row from which all are verbatim, and the stretches that hold them."""
        first = row = n_entries = 0
        found: _Stretches = []
        while row < n_rows:
            kind, count, encoding, body = self._next()
            if kind == _DICTIONARY and not (row or n_entries):
                # If the codes then count up from 0, the dictionary is the first rows themselves.
                n_entries, found = count, _last_bytes(body, 0, count * self._itemsize)
                continue
            if kind != _DATA or not count:
                raise ValueError
            levels = _all_present(count) if self._is_nullable else b""
            if encoding in _CODED and found and row + count <= n_entries:
                text = b"".join(os.pread(self._file, length, offset) for offset, length in body)
                is_verbatim = text.startswith(levels) and _count_up(text[len(levels) :], row, count)
            elif encoding in _PLAIN and (not found or row >= n_entries):
                added = _last_bytes(body, len(levels), count * self._itemsize)
                is_verbatim = bool(added) and self._starts_with(body, levels)
                found += added
            else:
                is_verbatim = False
            row += count
            if not is_verbatim:
                first, found, n_entries = row, [], 0
        if row != n_rows or sum(length for _, length in found) != (row - first) * self._itemsize:
            raise ValueError
        return first, found

    def _next(self) -> tuple[int, int, int, _Stretches]:
        """The next page's kind, count and encoding, and its content if that is not compressed."""
        self._head_at, self._head = (
            self._position,
            os.pread(self._file, _HEAD_BYTES, self._position),
        )
        if not (header := _HEADER.match(self._head)):
            raise ValueError
        kind, size, stored, count, encoding = _numbers(header.groups())
        start = self._position + header.end()
        self._position = start + stored
        if self._position > self._end:
            raise ValueError
        body = self._literals(start, self._position) if self._is_snappy else [(start, stored)]
        return kind, count, encoding, body if sum(length for _, length in body) == size else []

    def _at(self, offset: int, size: int) -> bytes:
        known = self._head[offset - self._head_at :][:size]
        return known if len(known) == size else os.pread(self._file, size, offset)

    def _starts_with(self, body: _Stretches, text: bytes) -> bool:
        return body[0][1] >= len(text) and self._at(body[0][0], len(text)) == text

    def _literals(self, start: int, stop: int) -> _Stretches:
        """The stretches of a Snappy stream, if it has nothing but literals."""
        found, position = [], start + _varint(self._at(start, 5), 0)[1]
        while position < stop:
            tag = int.from_bytes(self._at(position, 5), "little")
            if tag & 3:
                return []
            length, n_extra = (tag & 0xFF) >> 2, 0
            if length >= 60:  # It then says how many more bytes hold the length.
                n_extra = length - 59
                length = (tag >> 8) % (1 << 8 * n_extra)
            found.append((position + 1 + n_extra, length + 1))
            position += n_extra + length + 2
        return found if position == stop else []


@lru_cache(_REMEMBERED)
def _numbers(fields: tuple[bytes, ...]) -> list[int]:
    """Thrift's spelling of numbers that are not negative."""
    return [_varint(field, 0)[0] >> 1 for field in fields]


def _last_bytes(body: _Stretches, skip: int, size: int) -> _Stretches:
    """The stretches of a page that is `skip` bytes and then `size` more; otherwise none."""
    if not body or body[0][1] <= skip or sum(length for _, length in body) != skip + size:
        return []
    return [(body[0][0] + skip, body[0][1] - skip), *body[1:]]


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """A number in base 128, and the position after it."""
    value = shift = 0
    while data[position] & 0x80:
        value, shift, position = value | (data[position] & 0x7F) << shift, shift + 7, position + 1
    return value | data[position] << shift, position + 1


@lru_cache(_REMEMBERED)
def _all_present(count: int) -> bytes:
    """The definition levels of a page without nulls: their length, and one run of ones."""
    run, header = bytearray(), count << 1
    while header > 0x7F:
        run.append(header & 0x7F | 0x80)
        header >>= 7
    return (len(run) + 2).to_bytes(4, "little") + run + bytes([header, 1])


@lru_cache(_REMEMBERED)
def _count_up(codes: bytes, first: int, count: int) -> bool:
    """Whether a page's bit-packed codes are `first`, `first + 1`, ..."""
    if not codes or not first + count <= 1 << codes[0] <= 1 << _WIDEST_CODE:
        return False
    runs, position, width = [], 1, codes[0]
    while position < len(codes):
        header, position = _varint(codes, position)
        if not header & 1:  # A run of one repeated code.
            return False
        runs.append(codes[position : (position := position + (header >> 1) * width)])
    expected = _packed_numbers(width)[first * width // 8 : (first + count) * width // 8 + 1]
    wanted = int.from_bytes(expected, "little") >> first * width % 8
    difference = wanted ^ int.from_bytes(b"".join(runs), "little")
    return sum(map(len, runs)) * 8 >= count * width and not difference & ((1 << count * width) - 1)


@cache
def _packed_numbers(width: int) -> bytes:
    """All numbers of this many bits, in order."""
    numbers = np.arange(1 << width, dtype="<u4").view(np.uint8).reshape(-1, 4)
    bits = np.unpackbits(numbers, axis=1, count=width, bitorder="little")
    return np.packbits(bits, bitorder="little").tobytes()
