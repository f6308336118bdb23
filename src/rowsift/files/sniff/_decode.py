"""Turn a stream in any encoding into UTF-8, in chunks of whole lines."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.messages import Message

from ._streams import Stream

# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Short texts fit many code pages equally well. The order breaks those ties.
_ACCENTED_LATIN = ["cp1252", "cp1250", "mac_roman", "cp1254", "cp1257", "cp850"]
_OTHER_SCRIPTS = ["cp1251", "cp932", "cp949", "gb18030", "big5", "cp1253", "cp1255", "cp1256"]


@dataclass(frozen=True)
class Chunk:
    """Whole lines of UTF-8 text."""

    data: bytes
    first_line: int
    is_last: bool


class Text:
    """The lines of a stream, as `chunks` to be read once. `head` is the text of the first.

    `encoding` is None for as long as nothing says more than ASCII. The first other byte, however
    late, settles it, and `is_guess` tells whether that took a choice among code pages.
    """

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        self.encoding = encoding or _marked_encoding(stream.head)
        self.is_guess = False
        self._stream = stream
        self._line = 1
        if self.encoding is None and _is_binary(stream.head):
            raise InputError(
                f"{stream.name} is not a table in a format that rowsift reads. "
                + Message("Save it as CSV or Parquet; if it is text, give its {$encoding=}.")
            )
        chunks = self._chunks()
        first = next(chunks)
        self.head, self.chunks = first.data, chain([first], chunks)

    def _chunks(self) -> Iterator[Chunk]:
        """Read the stream to its end. The last chunk is never a mere scrap of a larger file."""
        is_wide = self.encoding is not None and self.encoding.startswith(("utf-16", "utf-32"))
        blocks = self._blocks(self.encoding if is_wide else None)
        rest = b""
        for block, is_last in blocks:
            data = rest + block
            _check_line_lengths(data, self._stream.name, self._line)
            # A final CR may be half of a CR LF.
            end = len(data) if is_last else data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
            data, rest = data[:end], data[end:]
            if not data and not is_last:
                continue
            if b"\n" not in data:
                data = data.replace(b"\r", b"\n")
            elif b"\r" in data:  # Careless scripts on Windows double the CR.
                data = data.replace(b"\r\r\n", b"\r\n")
            if not is_wide and not data.isascii():
                data = self._to_utf8(data)
            if self._line == 1:
                data = data.removeprefix(codecs.BOM_UTF8)
            yield Chunk(data, self._line, is_last)
            self._line += count_lines(data)

    def _blocks(self, wide_encoding: str | None) -> Iterator[tuple[bytes, bool]]:
        decoder = codecs.getincrementaldecoder(wide_encoding)() if wide_encoding else None
        size = _limits.CHUNK_BYTES
        block, is_last = self._stream.read(size), False
        while not is_last:
            following = self._stream.read(size) if len(block) == size else b""
            is_last = len(following) < size
            if is_last:
                block += following
            if decoder is not None:
                try:
                    block = decoder.decode(block, final=is_last).encode()
                except UnicodeError:
                    raise InputError(
                        f"{self._stream.name} is not valid {self.encoding}. It may be cut short; "
                        + Message("otherwise give the right {$encoding=}.")
                    ) from None
            yield block, is_last
            block = following

    def _to_utf8(self, data: bytes) -> bytes:
        if self.encoding is None:
            self.encoding = _guess_encoding(data)
            self.is_guess = self.encoding != "utf-8"
        try:
            text = data.decode(self.encoding)
        except UnicodeDecodeError as error:
            line = self._line + count_lines(data[: error.start])
            raise InputError(
                f"{self._stream.name}, line {line:,}: byte 0x{data[error.start]:02X} is not valid "
                f"in the encoding {self.encoding}. Correct that line, or give the file's "
                + Message("{$encoding=}, such as cp1252.")
            ) from None
        return data if self.encoding == "utf-8" else text.encode()


def count_lines(data: bytes) -> int:
    """The number of line ends of any kind."""
    count = data.count(b"\n")
    return count + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else count


def line_too_long(name: str, line: int) -> InputError:
    """The error for a record beyond the limit."""
    return InputError(
        f"{name}, line {line:,} is longer than the limit of {_limits.MAX_LINE_BYTES >> 20} MB. "
        "Check that the file is a table with one row a line, and that its quotes are closed."
    )


def _check_line_lengths(data: bytes, name: str, first_line: int) -> None:
    start = 0
    while len(data) - start > _limits.MAX_LINE_BYTES:
        stop = start + _limits.MAX_LINE_BYTES + 1
        end = max(data.rfind(b"\n", start, stop), data.rfind(b"\r", start, stop))
        if end < 0:
            raise line_too_long(name, first_line + count_lines(data[:start]))
        start = end + 1


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit and separator.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < max(even, odd) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_binary(head: bytes) -> bool:
    # NUL pads the cells of some exports, so only a flood of them counts.
    controls = len(re.findall(rb"[\x02-\x08\x0e-\x19]", head))
    return controls > len(head) / 50 or head.count(0) > len(head) / 2 or head[257:262] == b"ustar"


def _guess_encoding(data: bytes) -> str:
    text = data.decode("utf-8", "replace")
    n_invalid = text.count("\ufffd") - data.count("\ufffd".encode())
    if n_invalid == 0:
        return "utf-8"
    n_valid = len(text) - len(text.encode("ascii", "ignore")) - n_invalid
    if n_valid >= n_invalid:
        return "utf-8"  # with stray bytes, which decoding will point to

    from charset_normalizer import from_bytes

    # Digits and separators say nothing about the code page, and would drown what does.
    fields = re.split(rb'[,;\t"\r\n]+', data)
    words = list(dict.fromkeys(field for field in fields if not field.isascii()))
    sample = b" ".join(words[:2000])
    n_high, n_letters = (len(re.findall(kind, sample)) for kind in (rb"[\x80-\xff]", rb"[A-Za-z]"))
    order = _OTHER_SCRIPTS + _ACCENTED_LATIN if n_high > n_letters + 3 else _ACCENTED_LATIN
    ranked = [
        (round(match.chaos, 1), order.index(encoding))
        for match in from_bytes(sample, cp_isolation=order)
        for encoding in match.could_be_from_charset
        if encoding in order
    ]
    return order[min(ranked)[1]] if ranked else "cp1252"
