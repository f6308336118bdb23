"""What a table and a one-pass stream have in common."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from rowsift.errors import InputError
from rowsift.files._fork import require_working_threads
from rowsift.files.dataset import Dataset
from rowsift.files.formats import InMemory, Part, columns_of

from ._roles import Roles
from ._tally import Tally


def taken(part: Part, columns: list[str], positions: np.ndarray) -> Part:
    """Some rows of a part, in storage of their own."""
    require_working_threads()
    loaded = columns_of(part.cells, columns)
    rows = pl.DataFrame([pl.Series(name, loaded[name][positions]) for name in columns])
    # Gathered text would keep the buffers of the whole part alive.
    packed = rows.write_ipc(None, compat_level=pl.CompatLevel.oldest())
    return replace(part, cells=InMemory(pl.read_ipc(packed.getvalue())), height=len(positions))


class Scanned(ABC):
    """Rows read from a file. A row's index counts the complete rows before it."""

    def __init__(self, dataset: Dataset, roles: Roles) -> None:
        self._dataset, self._roles = dataset, roles

    @abstractmethod
    def _tally(self) -> Tally: ...

    @abstractmethod
    def _chosen(self, indices: np.ndarray) -> list[Part]:
        """The cells of the rows with these ascending, distinct indices."""

    @abstractmethod
    def _offsets(self, indices: np.ndarray) -> np.ndarray:
        """How many rows, complete or not, come before each of those rows."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of all columns in the file."""
        return tuple(self._dataset.columns)

    @property
    def target(self) -> str | None:
        """The name of the response column."""
        return self._roles.target

    @property
    def weights(self) -> str | None:
        """The name of the column of sample weights."""
        return self._roles.weights

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that make up the design, before dummy coding."""
        tally = self._tally()
        used = dict.fromkeys(reader.name for reader in tally.readers if not reader.left_out)
        return tuple(name for name in used if name not in tally.vectors)

    @property
    def n_rows(self) -> int:
        """The number of rows in use."""
        return self._tally().n_rows

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for a missing feature, target or weight."""
        return self._tally().n_dropped

    @property
    def guessed(self) -> str:
        """One line that states what was guessed about the format."""
        return self._tally().guessed

    @property
    def notices(self) -> tuple[str, ...]:
        """A sentence on each thing that was left out, dropped, renamed or doubtful."""
        return self._tally().notices

    def row_numbers(self, indices: ArrayLike) -> np.ndarray:
        """Return the numbers that rows have in the file.

        Parameters
        ----------
        indices : array_like of int
            Positions among the rows in use, such as ``coreset.indices``.

        Returns
        -------
        ndarray of int
            The first row of data is 1. Dropped rows count; the header and blank lines do not.
            Across several files, the count runs on.
        """
        ascending, order = np.unique(self._checked(indices), return_inverse=True)
        return self._offsets(ascending)[order] + 1

    def cells(self, indices: ArrayLike) -> pl.DataFrame:
        """Return rows as they are in the file, with all their columns.

        Parameters
        ----------
        indices : array_like of int
            Positions among the rows in use, in any order.

        Returns
        -------
        polars.DataFrame
            A row for each index. Cells of a text file or a sheet are text, null where empty.
        """
        ascending, order = np.unique(self._checked(indices), return_inverse=True)
        frames = [part.cells(self.columns) for part in self._chosen(ascending)]
        return pl.concat(frames, how="vertical_relaxed")[order]

    def _checked(self, indices: ArrayLike) -> np.ndarray:
        array = np.atleast_1d(indices)
        if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise InputError("indices must be a sequence of whole numbers.")
        if array.size and not 0 <= array.min() <= array.max() < self.n_rows:
            raise InputError(f"indices must lie from 0 to {self.n_rows - 1:,}, the rows in use.")
        return array.astype(np.int64)

    def close(self) -> None:
        """Release the files and any temporary space now, rather than on garbage collection."""
        self._dataset.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
