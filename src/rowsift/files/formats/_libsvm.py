"""Read LIBSVM's text: a label and then index:value pairs on each line."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import quoted
from rowsift.files.sniff import Chunk

from ._matrices import LoadedReader
from ._reader import OpenFile


class LibsvmReader(LoadedReader):
    """A LIBSVM file. Its first column, ``label``, is the target."""

    target = "label"
    omits_columns = True

    def __init__(self, file: OpenFile) -> None:
        pieces = zip(
            *(_libsvm_entries(file.name, chunk) for chunk in file.text.chunks), strict=True
        )
        is_label, indices, values = (np.concatenate(piece) for piece in pieces)
        self._first = 0 if (indices[~is_label] == 0).any() else 1
        columns = np.where(is_label, 0, indices + 1 - self._first)
        starts = np.append(np.flatnonzero(is_label), len(values))
        matrix = csr_array((values, columns, starts.copy()), (len(starts) - 1, columns.max() + 1))
        matrix.sum_duplicates()
        if matrix.nnz < len(values):
            row = int((matrix.indptr != starts).argmax())
            raise InputError(
                f"{file.name}, row {row:,} gives the same index twice. Correct that row."
            )
        super().__init__(file.name, _names(self._first, matrix.shape[1] - 1), matrix, "LIBSVM")

    def widen(self, columns: Sequence[str]) -> None:
        numbers = (name.removeprefix("column_") for name in [*self.columns, *columns])
        indices = [int(number) for number in numbers if number.isdecimal()]
        first, old = min([self._first, *indices]), self.matrix
        self.columns[:] = _names(first, max(indices, default=0) + 1 - first)
        shifted = old.indices + (self._first - first) * (old.indices > 0).astype(np.int32)
        self.matrix = csr_array((old.data, shifted, old.indptr), (old.shape[0], len(self.columns)))
        self._first = first


def _names(first: int, count: int) -> list[str]:
    return ["label", *(f"column_{index}" for index in range(first, first + count))]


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
