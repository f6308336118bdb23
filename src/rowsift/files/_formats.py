"""Tell a file's format from its content, and open the reader for it."""

import re
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import IO

import polars as pl

from rowsift.errors import InputError

from ._decode import Text
from ._delimited import DelimitedReader
from ._excel import ExcelReader, check_sheet_sizes, is_workbook
from ._matrices import is_libsvm, read_libsvm, read_matrix_market, read_npy
from ._options import Options
from ._reader import Reader
from ._streams import Stream, open_archive, open_member, open_stream

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_OTHER_TEXT = {
    "JSON": rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[',
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|html|table)",
    "PDF": rb"%PDF-",
    "ARFF": rb"(?i)(\s*%.*\n)*\s*@relation\s",
    "a Git LFS pointer": rb"version https://git-lfs",
}


def open_reader(
    source: Path | IO[bytes],
    name: str,
    options: Options,
    resources: ExitStack,
    constants: dict[str, pl.Series],
) -> Reader:
    """Open one file. It stays open for as long as `resources` does."""
    stream = open_stream(source, name, resources)
    is_archive = stream.head.startswith(_ZIP)
    reader = _open(stream, options, resources, constants)
    reader.takes += ("member",) * (is_archive and not isinstance(reader, ExcelReader))
    return reader


def _open(
    stream: Stream, options: Options, resources: ExitStack, constants: dict[str, pl.Series]
) -> Reader:
    name = stream.name
    if stream.head.startswith(_ZIP):
        file = resources.enter_context(stream.seekable_copy())
        archive = resources.enter_context(open_archive(file, name))
        if is_workbook(archive):
            check_sheet_sizes(archive, name)
            file.seek(0)
            return ExcelReader(name, file.read(), options)
        stream = open_member(archive, name, options.member)

    if stream.head.startswith(_OLD_EXCEL):
        return ExcelReader(name, resources.enter_context(stream.seekable_copy()).read(), options)
    if stream.head.startswith(b"PAR1\x15"):
        from ._parquet import ParquetReader

        file = resources.enter_context(stream.seekable_copy())
        return ParquetReader(name, file, stream.path, constants)
    if stream.head.startswith(b"\x93NUMPY"):
        return read_npy(stream, resources.enter_context(stream.seekable_copy()))
    return _open_text(stream, options)


def _open_text(stream: Stream, options: Options) -> Reader:
    name, text = stream.name, Text(stream, options.encoding)
    chunks = text.chunks()
    first = next(chunks)
    chunks = chain([first], chunks)
    if first.data[:14].lower() == b"%%matrixmarket":
        return read_matrix_market(name, chunks)
    if options.separator is None and options.skip_rows is None:
        if is_libsvm(first.data):
            return read_libsvm(name, chunks)
        for kind, start in _OTHER_TEXT.items():
            if re.match(start, first.data[:4096]):
                raise InputError(
                    f"{name} looks like {kind}, which rowsift does not read. "
                    "Save the table as CSV or Parquet."
                )
    return DelimitedReader(name, text, chunks, options)
