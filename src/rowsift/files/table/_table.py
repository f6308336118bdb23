"""The lazy table that `scan` returns."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rowsift.errors import InputError
from rowsift.files._disk_array import allocate
from rowsift.files._names import resolve
from rowsift.files.formats import MatrixReader, Part
from rowsift.rows import Request, Tabular, ThreadedSource

from ._blocks import row_source
from ._columns import ColumnReader, Kind
from ._dataset import Dataset
from ._roles import Roles
from ._scanned import Scanned, Tally, taken
from ._survey import Piece, Survey

#: The columns that a call names, and whether each must be read as levels.
_Wanted = dict[str, bool]


class Table(Scanned, Tabular):
    r"""A table in one or more files, which every function accepts in place of a matrix.

    Get one from `scan`. The files are read when the table is first used, and that settles the
    *rows in use*: those with no missing feature, target or weight. Scores and coreset indices
    refer to those rows; `row_numbers` and `cells` lead back to the file.

    Attributes
    ----------
    columns, features : tuple of str
        All columns in the file, and those that make up the design.
    target, weights : str or None
        The columns that calls use unless they are given another ``y`` or ``sample_weight``.
    n_rows, n_dropped : int
        The rows in use, and those dropped for a missing value.
    guessed : str
        What was guessed about the format, in one line.
    notices : tuple of str
        What was left out or dropped, and why.

    Examples
    --------
    >>> import io
    >>> import rowsift as rs
    >>> table = rs.scan(io.BytesIO(b"x;y\n1,5;2\n?;3\n4,25;9\n"), target="y")
    >>> table.n_rows, table.n_dropped
    (2, 1)
    >>> table.row_numbers([0, 1])
    array([1, 3])
    >>> table.cells([1]).row(0)
    ('4,25', '9')
    """

    def __init__(self, dataset: Dataset, roles: Roles, memory: int) -> None:
        super().__init__(dataset, roles)
        self._memory = memory
        self._reader = partial(ColumnReader, dataset=dataset, is_asked_for=True)
        self._survey: Survey | None = None
        self._is_closed = False
        self._spills_scores = False

    def __repr__(self) -> str:
        parts = [repr(self._dataset.name), f"{len(self.columns)} columns"]
        if self.target is not None:
            parts.append(f"target={self.target!r}")
        if self._survey is None:
            parts.append("not read yet")
        else:
            parts.append(f"{self.n_rows:,} rows in use, {self.n_dropped:,} dropped")
        return f"<Table {', '.join(parts)}>"

    def close(self) -> None:
        super().close()
        self._is_closed = True
        if self._survey is not None:
            self._survey.close()

    def _surveyed(self, wanted: _Wanted | None = None) -> Survey:
        """The survey, for which the first call's own columns count as well as those of `scan`."""
        if self._survey is None:
            roles, wanted = self._roles, wanted or {}
            is_bulk = isinstance(self._dataset.first, MatrixReader) and not roles.categorical
            bulk = list(roles.features) if is_bulk else []
            alone = dict.fromkeys([*roles.columns[len(bulk) :], *wanted])
            readers = [
                self._reader(name, as_levels=wanted[name])
                if name in wanted and name not in roles.categorical
                else roles.reader(self._dataset, name)
                for name in alone
                if wanted.get(name) or name not in bulk
            ]
            self._survey = Survey(self._dataset, readers, bulk, self._memory)
        return self._survey

    def _pieces(self) -> list[Piece]:
        if self._is_closed:
            raise InputError("The table is closed. Call scan again.")
        return self._surveyed().pieces

    def _tally(self) -> Tally:
        survey = self._surveyed()
        n_dropped = survey.n_in_file - survey.n_rows
        return Tally(survey.readers, survey.n_missing, survey.n_rows, n_dropped)

    def _located(self, indices: np.ndarray) -> Iterator[tuple[Piece, np.ndarray]]:
        """Each piece that has some of these rows, with their positions; always at least one."""
        for number, piece in enumerate(self._pieces()):
            low, high = np.searchsorted(indices, [piece.start, piece.start + piece.n_used])
            if high > low or (number == 0 and not len(indices)):
                yield piece, piece.positions()[indices[low:high] - piece.start]

    def _offsets(self, indices: np.ndarray) -> np.ndarray:
        return np.concatenate([piece.offset + rows for piece, rows in self._located(indices)])

    def _chosen(self, indices: np.ndarray) -> Iterator[Part]:
        for piece, positions in self._located(indices):
            yield taken(piece.part, self._dataset.columns, positions)

    def _readers(self, wanted: _Wanted) -> dict[str, ColumnReader]:
        """Readers that have seen these columns, which may take another pass."""
        survey = self._surveyed()
        found = {}
        for reader in survey.readers:
            if reader.name in wanted and not reader.left_out:
                is_fit = reader.kind is Kind.LEVELS if wanted[reader.name] else not reader.as_levels
                if is_fit:
                    found[reader.name] = reader
        unread = {n: self._reader(n, as_levels=wanted[n]) for n in wanted if n not in found}
        if unread:
            survey.add(list(unread.values()))
        return found | unread

    def _row_source(self, request: Request) -> ThreadedSource:
        named = self._named_vectors(request)
        wanted = {name: name in self._roles.categorical for name in named.values()}
        model = request.like.encoding if request.like else None
        names = []
        for column in model.columns if model else ():
            names.append(resolve(column.name, self.columns, "features", self._dataset.name))
            wanted[names[-1]] = column.levels is not None

        survey = self._surveyed(wanted)
        self._pieces()
        if model is None:
            # A column that `scan` was given both as a feature and as the weights stays a feature.
            own = [name for name in named.values() if name != self.weights]
            names = [name for name in self.features if name not in own]
        is_bulk = set(names) <= set(survey.bulk) and not any(map(wanted.get, names))
        if is_bulk:
            wanted = {name: wanted[name] for name in named.values()}
        else:
            wanted = {name: name in self._roles.categorical for name in names} | wanted
        readers = self._readers(wanted)
        features: list[Any] = names if is_bulk else [readers[name] for name in names]
        vectors = {role: readers[name] for role, name in named.items()}
        source = row_source(survey, features, vectors, request, self._memory)
        if self._spills_scores:
            source.allocate = partial(allocate, memory=self._memory // 8)
        return source

    def _with_scores_on_disk(self) -> "Table":
        """The same table, for a caller that can take long scores as a `DiskArray`."""
        self._pieces()
        table = copy.copy(self)
        table._spills_scores = True
        return table

    def _named_vectors(self, request: Request) -> dict[str, str]:
        """The columns to use for ``y`` and ``weights``, where they are not given as values."""
        y, weights = request.y, request.sample_weight
        if request.like is None:
            y = self.target if y is None else y
            weights = self.weights if weights is None else weights
        given = {"y": (y, "target"), "weights": (weights, "weights")}
        return {
            role: resolve(name, self.columns, keyword, self._dataset.name)
            for role, (name, keyword) in given.items()
            if isinstance(name, str)
        }
