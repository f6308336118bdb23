"""What the formats that hold a bare matrix have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files import _limits

from ._reader import Part, Reader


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
        return native(matrix) if isinstance(matrix, np.ndarray) else matrix

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame:
        matrix = self.submatrix(columns)
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        return pl.DataFrame(dict(zip(columns, dense.T, strict=True)))


@dataclass(frozen=True)
class Held(MatrixCells):
    """Rows that are in memory."""

    rows: Any
    positions: dict[str, int]

    def matrix(self) -> Any:
        return self.rows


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


def native(rows: np.ndarray) -> np.ndarray:
    """A copy in a type that Polars has."""
    dtype = rows.dtype.newbyteorder("=")
    is_exotic = dtype.kind == "f" and dtype.itemsize not in (4, 8)
    return np.array(rows, np.float64 if is_exotic else dtype, order="C")


class MatrixReader(Reader):
    """A matrix whose rows `cut` provides."""

    is_lazy = is_matrix = True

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
            version = getattr(cells, "version", None)
            yield Part(cells, stop - start, self.name, start, version=version)


class LoadedReader(MatrixReader):
    """A matrix that was text, and is now in memory."""

    takes = ("encoding",)

    def __init__(self, name: str, columns: list[str], matrix: Any, kind: str) -> None:
        super().__init__(name, columns, matrix.shape[0], self._rows, kind)
        self.matrix = matrix

    def _rows(self, rows: slice, positions: dict[str, int]) -> MatrixCells:
        return Held(self.matrix[rows], positions)
