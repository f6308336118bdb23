"""Tell a file's format from its content, and open the reader for it."""

import re
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import IO, NamedTuple

from rowsift.errors import InputError
from rowsift.files._options import Options
from rowsift.files.sniff import is_workbook, open_archive, open_member, open_stream

from ._reader import OpenFile, Reader


class Format(NamedTuple):
    """A format whose files start with the pattern `signature`, and are named like `suffixes`.

    `reader` is "module.function", which makes a `Reader` of an `OpenFile` and is imported only
    when it is needed. A format without one is refused by name.
    """

    name: str
    signature: bytes
    reader: str | None = None
    suffixes: str = ""


_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_BLANK = rb"(?:[ \t\r]*(?:#.*)?\n)*+"
_LABELLED = (
    rb"%b[ \t]*[-+.\deE]+(?:[ \t]+(?:qid|\d+):[-+.\deE]+)*+[ \t\r]*(?:#.*)?(?:\n|\Z)" % _BLANK
)
_LIBSVM = rb"(?=(?:.*\n){,19}[^#\n]*:)(?:(?:%b){3}|(?:%b){1,2}%b\Z)" % (
    _LABELLED,
    _LABELLED,
    _BLANK,
)

BINARY_FORMATS = (
    Format("Parquet", rb"PAR1\x15", "_parquet.ParquetReader", "parquet parq pq"),
    Format("Excel", rb"PK\x03\x04|\xd0\xcf\x11\xe0", "_excel.ExcelReader", "xlsx"),
    Format("NumPy", rb"\x93NUMPY", "_npy.read_npy", "npy"),
    Format(
        "Arrow",
        rb"(?s)ARROW1\0\0|FEA1.{,7}\0|\xff{4}..\0\0",
        "_arrow.read_arrow",
        "arrow arrows feather ipc",
    ),
    Format("Stata", rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0", "_statistical.read_stata", "dta"),
    Format("SPSS", rb"\$FL[23]@\(#\)", "_statistical.read_spss", "sav zsav"),
    Format(
        "SAS", rb"\0{12}\xc2\xea\x81|HEADER RECORD\*{7}LIB", "_statistical.read_sas", "sas7bdat xpt"
    ),
    Format(
        "R",
        rb"(RD[XA][23]\n)?(X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n)",
        "_statistical.read_r",
        "rds rda rdata",
    ),
    Format("an SPSS portable file", rb"(?s).{200,600}SPSSPORT"),
    Format("encrypted Parquet", rb"PARE[\0-\x09]|PARE.{,3}\0"),
    Format("ORC", rb"(?s)ORC.{,40}\0"),
    Format("Avro", rb"Obj\x01"),
    Format("HDF5", rb"\x89HDF"),
    Format("a MATLAB file", rb"MATLAB \d\.\d MAT-file"),
    Format("an SQLite database", rb"SQLite format 3\0"),
    Format("a Python pickle", rb"\x80[\x02-\x05]"),
)
#: Their signatures are matched against decoded text. The last takes whatever is left.
TEXT_FORMATS = (
    Format("Matrix Market", rb"(?i)%%matrixmarket", "_matrix_market.read_matrix_market"),
    Format("LIBSVM", _LIBSVM, "_libsvm.LibsvmReader", "svm libsvm svmlight"),
    Format("JSON", rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\['),
    Format("HTML or XML", rb"(?i)\s*<(\?xml|!doctype|html|table)"),
    Format("PDF", rb"%PDF-"),
    Format("ARFF", rb"(?i)(\s*%.*\n)*+\s*@relation\s"),
    Format("a Git LFS pointer", rb"version https://git-lfs"),
    Format("delimited text", rb"", "_delimited.DelimitedReader", "csv tsv tab"),
)


def open_reader(
    source: Path | IO[bytes], name: str, options: Options, resources: ExitStack
) -> Reader:
    """Open one file. It stays open for as long as `resources` does."""
    file = packed = OpenFile(open_stream(source, name, resources), options, resources)
    if file.stream.head.startswith(_ZIP):
        archive = resources.enter_context(open_archive(file.seekable, name))
        if not is_workbook(archive):
            file = OpenFile(open_member(archive, name, options.member), options, resources)
    found = _format_of(file)
    if found.reader is None:
        raise InputError(
            f"{name} looks like {found.name}, which rowsift does not read. "
            "Save the table as CSV or Parquet."
        )
    module, function = found.reader.split(".")
    reader = getattr(import_module(f".{module}", __package__), function)(file)
    reader.takes += ("member",) * (file is not packed)
    return reader


def _format_of(file: OpenFile) -> Format:
    for candidate in BINARY_FORMATS:
        if re.match(candidate.signature, file.stream.head):
            return candidate
    found = next(one for one in TEXT_FORMATS if re.match(one.signature, file.text.head))
    # Options of delimited text overrule a mere likeness, but not a format's own banner.
    is_overruled = file.options.separator is not None or file.options.skip_rows is not None
    return TEXT_FORMATS[-1] if is_overruled and found is not TEXT_FORMATS[0] else found
