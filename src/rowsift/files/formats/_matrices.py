"""Read the formats that hold a bare matrix: .npy, Matrix Market and LIBSVM."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import numbered, quoted
from rowsift.files.sniff import Chunk, damaged

from ._reader import FileVersion, InMemory, OpenFile, Part, Reader


class MatrixCells(ABC):
    """Cells that are also to be had as one matrix, which spares splitting them into columns."""

    positions: dict[str, int]

    @abstractmethod
    def matrix(self) -> Any:
        """All columns, as an array or a CSR matrix."""

    def submatrix(self, columns: Sequence[str]) -> Any:
        """Some columns, as an array or a CSR matrix."""
        matrix, wanted = self.matrix(), [self.positions[name] for name in columns]
        is_run = wanted and wanted == list(range(wanted[0], wanted[-1] + 1))
        matrix = matrix[:, slice(wanted[0], wanted[-1] + 1) if is_run else wanted]
        return _native(matrix) if isinstance(matrix, np.ndarray) else matrix

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame:
        matrix = self.submatrix(columns)
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        return pl.DataFrame(dict(zip(columns, dense.T, strict=True)))


@dataclass(frozen=True)
class _Held(MatrixCells):
    rows: Any
    positions: dict[str, int]

    def matrix(self) -> Any:
        return self.rows


@dataclass(frozen=True)
class _Mapped(MatrixCells):
    """Rows of a .npy file. It is mapped anew each time, or its pages would stay resident."""

    version: FileVersion
    rows: slice
    positions: dict[str, int]

    def matrix(self) -> Any:
        array = np.load(self.version.checked(), mmap_mode="r")
        return array.reshape(len(array), -1)[self.rows]


@dataclass(frozen=True)
class _Joined(MatrixCells):
    """A matrix with one more column, which came from another file."""

    left: MatrixCells
    right: np.ndarray
    positions: dict[str, int]

    def matrix(self) -> Any:
        from scipy import sparse

        left, right = self.left.matrix(), self.right[:, None]
        if isinstance(left, np.ndarray):
            return np.hstack([left, right])
        return sparse.hstack([left, sparse.csr_array(right)], format="csr")


def _native(rows: np.ndarray) -> np.ndarray:
    """A copy in a type that Polars has."""
    dtype = rows.dtype.newbyteorder("=")
    is_exotic = dtype.kind == "f" and dtype.itemsize not in (4, 8)
    return np.array(rows, np.float64 if is_exotic else dtype, order="C")


class MatrixReader(Reader):
    """A matrix whose rows `cut` provides."""

    is_lazy = True

    def __init__(
        self,
        name: str,
        columns: list[str],
        n_rows: int,
        cut: Callable[[slice, dict[str, int]], MatrixCells],
        kind: str,
    ) -> None:
        super().__init__(name, columns, kind)
        self._n_rows, self._cut = n_rows, cut

    def append(self, column: str, values: np.ndarray, origin: str) -> None:
        """Add a last column, such as the right-hand side that comes in a file of its own."""
        if values.shape != (self._n_rows, 1):
            raise InputError(
                f"{origin} has shape {values.shape}, but a target for {self.name} must be one "
                f"column of {self._n_rows:,} rows."
            )
        cut = self._cut
        self._cut = lambda rows, positions: _Joined(
            cut(rows, positions), values[rows, 0], positions
        )
        self.columns.append(column)

    def parts(self) -> Iterator[Part]:
        positions = {name: position for position, name in enumerate(self.columns)}
        step = _limits.rows_per_part(len(self.columns))
        for start in range(0, self._n_rows, step):
            stop = min(start + step, self._n_rows)
            cells = self._cut(slice(start, stop), positions)
            version = cells.version if isinstance(cells, _Mapped) else None
            yield Part(cells, stop - start, self.name, start, version=version)


class _RecordsReader(Reader):
    """A .npy file of records, whose fields are the columns."""

    def __init__(self, name: str, array: np.ndarray) -> None:
        super().__init__(name, list(array.dtype.names or ()), "NumPy records")
        self._array = array

    def parts(self) -> Iterator[Part]:
        step = _limits.rows_per_part(len(self.columns))
        for start in range(0, len(self._array), step):
            rows = self._array[start : start + step]
            frame = pl.DataFrame({name: _native(rows[name]) for name in self.columns})
            yield Part(InMemory(frame), frame.height, self.name, start)


def read_npy(opened: OpenFile) -> Reader:
    """Open a .npy file. Pickled objects are never loaded."""
    name, file, version, layout = opened.name, opened.seekable, opened.version, np.lib.format
    try:
        is_old = layout.read_magic(file) == (1, 0)
        read_header = layout.read_array_header_1_0 if is_old else layout.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
    except (ValueError, OSError) as error:
        raise damaged(name, error) from None
    if dtype.names:
        is_table = len(shape) == 1 and all(dtype[key].kind in "biufU" for key in dtype.names)
    else:
        is_table = len(shape) in (1, 2) and dtype.kind in "biuf"
    if not is_table or 0 in shape:
        raise InputError(
            f"{name} holds an array of shape {shape} and type {dtype}. "
            "Save a 2-D array of real numbers, rows by columns."
        )
    width = shape[1] if len(shape) == 2 else 1
    _limits.check_width(width, name)
    try:
        array = np.memmap(file, dtype, "r", file.tell(), shape, "F" if is_fortran else "C")
    except (ValueError, OSError) as error:
        raise damaged(name, error) from None
    if dtype.names:
        return _RecordsReader(name, array)

    def cut(rows: slice, positions: dict[str, int]) -> MatrixCells:
        if version is None:
            return _Held(array.reshape(len(array), -1)[rows], positions)
        return _Mapped(version, rows, positions)

    return MatrixReader(name, numbered(width), shape[0], cut, "NumPy array")


def _in_memory(name: str, columns: list[str], matrix: Any, kind: str) -> Reader:
    reader = MatrixReader(
        name, columns, matrix.shape[0], lambda rows, positions: _Held(matrix[rows], positions), kind
    )
    reader.takes = ("encoding",)
    return reader


def read_matrix_market(file: OpenFile) -> Reader:
    """Load a Matrix Market file, dense or sparse."""
    from scipy.io import mminfo, mmread
    from scipy.sparse import csr_array, issparse

    name, data = file.name, b"".join(chunk.data for chunk in file.text.chunks)
    try:
        n_rows, width, n_entries, _, field, _ = mminfo(io.BytesIO(data))
    except (ValueError, OverflowError) as error:
        raise damaged(name, error) from None
    _limits.check_width(width, name)
    if field == "complex":
        raise InputError(f"{name} is complex. Save its real and imaginary parts separately.")
    # The header's sizes are allocated before a single entry is read.
    if n_entries > len(data) or n_rows > max(10_000_000, 100 * len(data)):
        raise damaged(name, ValueError("its header promises more than the file holds"))
    try:
        matrix = mmread(io.BytesIO(data.rstrip() + b"\n"), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise damaged(name, error) from None
    matrix = csr_array(matrix) if issparse(matrix) else np.ascontiguousarray(matrix)
    return _in_memory(name, numbered(width), matrix, "Matrix Market")


def read_libsvm(file: OpenFile) -> Reader:
    """Load a LIBSVM file. Its first column, ``label``, is the target."""
    from scipy.sparse import csr_array

    name = file.name
    pieces = zip(*(_libsvm_entries(name, chunk) for chunk in file.text.chunks), strict=True)
    is_label, columns, values = (np.concatenate(piece) for piece in pieces)
    first = 0 if (columns[~is_label] == 0).any() else 1
    columns = np.where(is_label, 0, columns + 1 - first)
    starts = np.append(np.flatnonzero(is_label), len(values))
    width = int(columns.max())
    matrix = csr_array((values, columns, starts.copy()), shape=(len(starts) - 1, width + 1))
    matrix.sum_duplicates()
    if matrix.nnz < len(values):
        row = int((matrix.indptr != starts).argmax())
        raise InputError(f"{name}, row {row:,} gives the same index twice. Correct that row.")
    names = ["label", *(f"column_{index}" for index in range(first, first + width))]
    reader = _in_memory(name, names, matrix, "LIBSVM")
    reader.target = "label"
    return reader


def _libsvm_entries(name: str, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry: whether it is a row's label, its index, and its value."""
    token, line = pl.col("token"), pl.col("line")
    is_label = (line != line.shift()).fill_null(True)
    pair = token.str.splitn(":", 2).struct
    index = pl.when(is_label).then(0).otherwise(pair[0].cast(pl.UInt64, strict=False))
    entries = (
        pl.DataFrame({"token": chunk.data.decode().split("\n")})
        .with_row_index("line", chunk.first_line)
        .with_columns(token.str.replace("#.*", "").str.extract_all(r"\S+"))
        .filter(token.list.len() > 0)
        .explode("token")
        .filter(~token.str.starts_with("qid:"))
        .with_columns(
            is_label=is_label,
            index=index,
            value=pl.when(is_label).then(token).otherwise(pair[1]).cast(pl.Float64, strict=False),
        )
    )
    bad = entries.filter(pl.col("index").is_null() | pl.col("value").is_null())
    if bad.height:
        raise InputError(
            f"{name}, line {bad['line'][0]:,}: {quoted(bad['token'][0])} is not LIBSVM, which has "
            "one numeric label and then index:value pairs. The file may be cut short."
        )
    indices = entries["index"].to_numpy()
    _limits.check_width(int(indices.max(initial=0)), name)
    return entries["is_label"].to_numpy(), indices.astype(np.int32), entries["value"].to_numpy()
