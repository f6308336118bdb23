"""Write a table's rows, with new columns beside their own cells."""

import bz2
import gzip
import lzma
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from rowsift._atomic import check_writable, replacing
from rowsift.errors import InputError
from rowsift.files._fork import require_working_threads
from rowsift.files._names import numbered, quoted, unused
from rowsift.files.dataset import Dataset
from rowsift.files.formats import Part
from rowsift.files.table import Scanned, Table

from ._retype import Retyper
from ._sheet import SHEET_ROWS, sheet_module, write_xlsx
from ._sinks import CsvWriter, write_parquet

Output: TypeAlias = str | os.PathLike[str] | None
#: Each part to write, and for each of its rows the position of its new values, or -1.
_Parts: TypeAlias = Callable[[], Iterator[tuple[Part, np.ndarray]]]

_PACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0),
    ".bz2": lambda file: bz2.BZ2File(file, "wb"),
    ".xz": lambda file: lzma.LZMAFile(file, "wb", preset=1),  # noqa: SIM115
}
_PARQUET = (".parquet", ".parq", ".pq")
_TEXT = ("", ".csv", ".tsv", ".tab", ".txt", ".dat", ".data", ".out")


def check_output(output: Output, table: Scanned, *, any_format: bool = False) -> None:
    """Refuse an output path that is one of the inputs, cannot be written, or has no known format.

    The writers do this too. Call it first so as to refuse before the long work, and with
    `any_format` for a file that is not a table.
    """
    if output is None or os.fspath(output) == "-":
        return
    path = Path(output)
    if os.fspath(output).endswith(("/", os.sep)):
        raise InputError(f"Cannot write {output}: it names a folder. Name a file.")
    check_writable(path)
    if table._dataset.includes(path):
        raise InputError(f"The output {path} is the input. Choose another name for it.")
    suffix, packing = _suffixes(path)
    if any_format and suffix in (".csv", ".tsv", ".xlsx", *_PARQUET):
        raise InputError(f"Cannot write {path}: this output is not a table. Give it another name.")
    if any_format or suffix in _TEXT:
        return
    if packing or suffix not in (*_PARQUET, ".xlsx"):
        raise InputError(f"Cannot write {path}: end its name in .csv, .tsv, .parquet or .xlsx.")
    if suffix == ".xlsx":
        sheet_module()


def write_all(
    table: Table, columns: Mapping[str, Any], output: Output, *, escape_formulas: bool = False
) -> list[str]:
    r"""Write every row of the file with new columns, which are empty in the dropped rows.

    Parameters
    ----------
    table : Table
        Its cells are written a part at a time.
    columns : mapping of str to array_like
        One value for each row in use. Anything that can be sliced will do, such as a Dask array.
    output : path, "-" or None
        The extension chooses the format: ``.csv`` or ``.tsv`` (also with ``.gz``, ``.bz2`` or
        ``.xz``), ``.parquet`` or ``.xlsx``. The file appears whole or not at all. ``"-"`` and
        None send CSV to standard output.
    escape_formulas : bool, default False
        In CSV, put an apostrophe before cells that a spreadsheet would run.

    Returns
    -------
    list of str
        Notices for the user.

    Examples
    --------
    >>> import io
    >>> from rowsift.files import scan
    >>> table = scan(io.BytesIO(b"x;y\n1,50;2\n?;3\n"))
    >>> notices = write_all(table, {"score": [0.25]}, "-")
    x;y;score
    1,50;2;0,25
    ?;3;
    """

    def parts() -> Iterator[tuple[Part, np.ndarray]]:
        for used in table._used():
            is_used = used.flags()
            yield used.part, np.where(is_used, used.start + np.cumsum(is_used) - 1, -1)

    _check_lengths(columns, table.n_rows)
    return _write(table, parts, table.n_rows + table.n_dropped, columns, output, escape_formulas)


def write_chosen(
    table: Scanned,
    indices: ArrayLike,
    columns: Mapping[str, ArrayLike],
    output: Output,
    *,
    escape_formulas: bool = False,
) -> list[str]:
    r"""Write some rows, in the file's order, with new columns such as a coreset's weights.

    `table` is a `Table` or `Batches`. `indices` are distinct positions among its rows in use, and
    `columns` have one value for each of them. The rest is as for `write_all`.

    Examples
    --------
    >>> import io
    >>> from rowsift.files import scan
    >>> table = scan(io.BytesIO(b"x,y\n1,2\n3,5\n4,9\n"))
    >>> notices = write_chosen(table, [2], {"weight": [3.0]}, "-")
    x,y,weight
    4,9,3.0
    """
    given = table._checked(indices)
    ascending, order = np.unique(given, return_index=True)
    if len(ascending) < len(given):
        raise InputError("indices has a row twice. Give it once, with the sum of its weights.")
    _check_lengths(columns, len(given))

    check_output(output, table)
    chosen = table._chosen(ascending)

    def parts() -> Iterator[tuple[Part, np.ndarray]]:
        start = 0
        for part in chosen:
            yield part, np.arange(start, start + part.height)
            start += part.height

    ordered = {name: np.asarray(values)[order] for name, values in columns.items()}
    return _write(table, parts, len(given), ordered, output, escape_formulas)


def write_columns(
    table: Scanned, columns: Mapping[str, Any], output: Output, *, escape_formulas: bool = False
) -> list[str]:
    """Write results that are not rows of the table, such as coefficients, as `write_all` would.

    CSV has commas and decimal points, whatever the table's dialect.
    """
    check_output(output, table)
    frames = iter([pl.DataFrame(dict(columns)).fill_nan(None)])
    path, suffix, packing = _destination(output)
    if path is not None and suffix not in _TEXT:
        return _to_binary(frames, path, suffix, None)
    writer = CsvWriter("\t" if suffix in (".tsv", ".tab") else ",", ".", escape_formulas)
    return _to_text(writer, frames, path, packing)


def keeps_orders(output: Output) -> bool:
    """Whether the output stores the declared order of a column's levels."""
    return _destination(output)[1] in _PARQUET


def _check_lengths(columns: Mapping[str, Any], n_rows: int) -> None:
    for name, values in columns.items():
        if len(values) != n_rows:
            raise InputError(f"Column {name!r} has {len(values):,} values for {n_rows:,} rows.")


def _suffixes(path: Path) -> tuple[str, str]:
    """The extension of the format, and that of the compression if there is any."""
    last = path.suffix.lower()
    return (Path(path.stem).suffix.lower(), last) if last in _PACKERS else (last, "")


def _destination(output: Output) -> tuple[Path | None, str, str]:
    """The path, or None for standard output, and its `_suffixes`."""
    if output is None or os.fspath(output) == "-":
        return None, "", ""
    return Path(output), *_suffixes(Path(output))


def _write(
    table: Scanned,
    parts: _Parts,
    n_rows: int,
    columns: Mapping[str, Any],
    output: Output,
    escape_formulas: bool,
) -> list[str]:
    require_working_threads()
    check_output(output, table)
    path, suffix, packing = _destination(output)
    if suffix == ".xlsx" and n_rows >= SHEET_ROWS:
        raise InputError(
            f"{n_rows:,} rows do not fit in a sheet, which holds {SHEET_ROWS - 1:,} and a header. "
            "Write CSV or Parquet."
        )

    added: dict[str, Any] = {}
    notices = []
    for name, values in columns.items():
        free = unused(name, [*table.columns, *added])
        added[free] = values
        if free != name:
            notices.append(f"The input has a column {quoted(name)}, so the new one is {free!r}.")

    def frames(cells: Callable[[Part], pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for part, positions in parts():
            yield cells(part).hstack([_spread(*column, positions) for column in added.items()])

    if path is not None and suffix not in _TEXT:
        retyped = Retyper(table._dataset, table._tally().readers, (part for part, _ in parts()))
        return notices + _to_binary(frames(retyped), path, suffix, table._dataset)

    if len(table._dataset.decimal_marks) > 1:
        notices.append(
            "The output has both decimal points and decimal commas, as the input files do. "
            "Write Parquet to get numbers of one kind."
        )
    writer = _csv_writer(table, suffix, escape_formulas)
    as_they_were = frames(lambda part: part.cells(table.columns))
    return notices + _to_text(writer, as_they_were, path, packing)


def _to_binary(
    frames: Iterator[pl.DataFrame], path: Path, suffix: str, source: Dataset | None
) -> list[str]:
    with replacing(path) as file:
        if suffix == ".xlsx":
            write_xlsx(frames, file, _unnamed(source) if source else ())
        else:
            write_parquet(frames, file, source)
    return []


def _to_text(
    writer: CsvWriter, frames: Iterator[pl.DataFrame], path: Path | None, packing: str
) -> list[str]:
    if path is None:
        return _to_standard_output(writer, frames)
    with replacing(path) as file, _PACKERS.get(packing, nullcontext)(file) as packed:
        return writer.write(frames, packed)


def _spread(name: str, values: Any, positions: np.ndarray) -> pl.Series:
    """The values at these consecutive positions, with null for each -1 among them."""
    present = positions[positions >= 0]
    first = int(present[0]) if len(present) else 0
    cut = values[first : first + max(len(present), 1)]
    series = pl.Series(name, cut if isinstance(cut, pl.Series) else np.asarray(cut))
    return series.gather(pl.Series(positions - first).set(pl.Series(positions < 0), None))


def _csv_writer(table: Scanned, suffix: str, escape_formulas: bool) -> CsvWriter:
    """Follow the input's dialect, since its cells go out unchanged and must stay readable."""
    first = table._dataset.first
    marks = {reader.parser.decimal for reader in table._tally().readers} - {None}
    decimal = "," if (marks or {first.decimal}) == {","} else "."
    separator = first.separator if first.separator in (";", "|", "\t") else ","
    if suffix in (".tsv", ".tab"):
        separator = "\t"
    elif suffix == ".csv" and separator in "|\t":
        separator = ";" if decimal == "," else ","
    return CsvWriter(separator, decimal, escape_formulas, _unnamed(table._dataset))


def _unnamed(source: Dataset) -> set[str]:
    """The row labels that had no name. They get none, and so read back as row labels."""
    labels = source.first.row_labels
    return set(labels) & set(numbered(len(labels)))


class _AsText:
    """A text stream with no bytes beneath it, such as a notebook's output."""

    def write(self, data: memoryview) -> None:
        sys.stdout.write(bytes(data).decode())


def _to_standard_output(writer: CsvWriter, frames: Iterator[pl.DataFrame]) -> list[str]:
    writer.for_terminal = sys.stdout.isatty()
    file: Any = getattr(sys.stdout, "buffer", _AsText())
    try:
        sys.stdout.flush()
        notices = writer.write(frames, file)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None
    return notices
