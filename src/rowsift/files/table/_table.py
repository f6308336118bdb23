"""The lazy table that `scan` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rowsift.design import Kind
from rowsift.errors import InputError
from rowsift.files._disk_array import allocate
from rowsift.files._names import quoted
from rowsift.files.dataset import Dataset
from rowsift.files.formats import Part
from rowsift.messages import Message
from rowsift.rows import TableColumns, Tabular, Wanted, run_in_order, warn

from ._columns import ColumnReader
from ._feed import readability, runs
from ._roles import Roles
from ._scanned import Scanned, taken
from ._selection import Places, Selection, Used
from ._survey import Survey, in_runs
from ._tally import Tally


@dataclass
class _Uses:
    """The selections of rows that a table has made. Its views share them.

    Attributes
    ----------
    own : Selection or None
        That of the table's own features, which its first use settles.
    latest : Selection or None
        The one that the table's attributes describe.
    called : list of Selection
        Those that results refer to, the latest last.
    """

    own: Selection | None = None
    latest: Selection | None = None
    called: list[Selection] = field(default_factory=list)
    candidates: dict[str, ColumnReader] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)


class Table(Scanned, Tabular):
    r"""A table in one or more files, which every function accepts in place of a matrix.

    Get one from `scan`. The files are read when the table is first used, and that settles the
    *rows in use*: those with no missing feature, target or weight. Scores and coreset indices
    refer to those rows; `row_numbers` and `cells` lead back to the file. A formula or a fitted
    model needs values only in its own columns, and the attributes describe the latest call's rows.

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
        self._survey, self._uses = Survey(dataset, memory), _Uses()
        self._spills_scores = False

    def __repr__(self) -> str:
        parts = [repr(self._dataset.name), f"{len(self.columns)} columns"]
        if self.target is not None:
            parts.append(f"target={self.target!r}")
        if self._uses.latest is None:
            parts.append("not read yet")
        else:
            parts.append(f"{self.n_rows:,} rows in use, {self.n_dropped:,} dropped")
        return f"<Table {', '.join(parts)}>"

    def close(self) -> None:
        super().close()
        self._survey.close()

    def _selection(self) -> Selection:
        if self._uses.latest is None:
            self._uses.latest = self._own_rows({}, Wanted({}))
            if alarm := self._uses.latest.tally.alarm:
                self._warn(alarm)
        return self._uses.latest

    def _used(self) -> list[Used]:
        self._dataset.require_open()
        return self._selection().used

    def _tally(self) -> Tally:
        return self._selection().tally

    def _offsets(self, indices: np.ndarray) -> np.ndarray:
        located = self._selection().located(indices)
        return np.concatenate([used.offset + rows for used, rows in located])

    def _chosen(self, indices: np.ndarray) -> list[Part]:
        self._dataset.require_open()
        groups = in_runs(self._selection().located(indices), lambda found: found[0].part)

        def take(number: int) -> list[Part]:
            return [taken(used.part, self._dataset.columns, rows) for used, rows in groups[number]]

        parts: list[Part] = []
        run_in_order(take, len(groups), parts.extend)
        return parts

    @property
    def _missing_spellings(self) -> tuple[str, ...]:
        """Those that `scan` was given. A fit keeps them."""
        return self._dataset.options.missing

    def _columns(self, wanted: Wanted) -> TableColumns:
        self._dataset.require_open()
        if wanted.is_for_model:
            self._dataset.widen(list(map(str, wanted.columns)))
        readers = {name: self._reader(name, kind, wanted) for name, kind in wanted.columns.items()}
        if not wanted.features:
            _require_distinct(readers, self._dataset.name)
        selection = self._select(readers, wanted)
        if wanted.is_prediction and selection.tally.n_dropped and not self._uses.called:
            self._warn(
                f"{selection.tally.dropped} They get no prediction; the table's row_numbers tells "
                "which rows do."
            )
        self._refer_to(selection)
        features: list[str] = []
        if wanted.features:
            candidates = self._candidates(wanted)
            features = [name for name, reader in candidates.items() if not reader.left_out]
            readers = {name: candidates[name] for name in features} | readers
        matrix = self._as_matrix(readers, features, wanted)
        parts = runs(self._survey.pieces, selection, readers, matrix)
        return TableColumns(
            name=self._dataset.name,
            kinds={name: reader.kind for name, reader in readers.items()},
            features=features,
            parts=parts,
            heights=[run.height for run in parts],
            place=Places(selection.used),
            n_dropped=selection.tally.n_dropped,
            matrix=matrix,
            in_memory=8 * selection.tally.n_rows * len(readers) <= self._memory,
            is_readable=readability(self._survey.pieces),
            allocate=partial(allocate, memory=self._memory // 8)
            if self._spills_scores
            else np.empty,
            lost_orders={n for n, one in readers.items() if one.name in self._dataset.lost_orders},
        )

    def _as_matrix(
        self, readers: Mapping[Any, ColumnReader], features: list[str], wanted: Wanted
    ) -> list[str] | None:
        """The features, if they can go out as they are stored: as one matrix, perhaps sparse."""
        if wanted.is_for_model:
            features = [name for name in readers if name not in (*wanted.excluded, wanted.weights)]
        is_marked = wanted.every_row and self._dataset.options.missing_numbers
        if not self._dataset.first.is_matrix or is_marked:
            return None
        are_plain = (readers[n].kind is Kind.NUMBER and readers[n].name == n for n in features)
        return features if features and all(are_plain) else None

    def _reader(self, asked: Any, kind: Kind | None, wanted: Wanted) -> ColumnReader:
        """A reader for a column that a call names: one that has seen it, if that will do."""
        keyword = "weights" if asked == wanted.weights else "target"
        if not wanted.features:
            keyword = "model" if wanted.is_for_model else "formula"
        name = self._dataset.column(asked, keyword)
        if kind is None and (name in self._roles.categorical or asked in wanted.groups):
            kind = Kind.CATEGORY
        for reader in self._survey.readers:
            if (
                reader.name == name
                and not reader.left_out
                and reader.is_lenient <= wanted.every_row
            ):
                is_same = reader.kind is kind or (
                    kind and kind.is_numeric and reader.kind.is_numeric
                )
                if is_same or kind is reader.expected:
                    return reader
        return ColumnReader(
            name,
            self._dataset,
            expected=kind,
            keeps_text=name in self._roles.categorical,
            takes_dates=True,
            is_lenient=wanted.every_row,
        )

    def _candidates(self, wanted: Wanted) -> dict[str, ColumnReader]:
        """Readers for the table's own features, but for those that the call excludes."""
        # A column that `scan` was given both as a feature and as the weights stays a feature.
        excluded = {self._dataset.column(name, "exclude") for name in wanted.excluded} - {
            self.weights
        }
        return {
            name: self._own_reader(name) for name in self._roles.features if name not in excluded
        }

    def _own_reader(self, name: str) -> ColumnReader:
        known = self._uses.candidates
        if name not in known:
            known[name] = self._roles.reader(self._dataset, name)
        return known[name]

    def _group_readers(self, wanted: Wanted) -> list[ColumnReader]:
        return [self._reader(name, Kind.CATEGORY, wanted) for name in self._roles.groups]

    def _read(self, readers: list[ColumnReader]) -> None:
        seen = set(self._survey.readers)
        unread = [reader for reader in dict.fromkeys(readers) if reader not in seen]
        try:
            self._survey.read(unread)
        except BaseException:  # These have seen only some rows, so a second try needs new ones.
            for reader in unread:
                if self._uses.candidates.get(reader.name) is reader:
                    del self._uses.candidates[reader.name]
            raise

    def _select(self, named: Mapping[Any, ColumnReader], wanted: Wanted) -> Selection:
        """Read what a call needs, and find its rows."""
        if wanted.features and not wanted.every_row and wanted.excluded <= named.keys():
            return self._own_rows(named, wanted)
        readers = [*(self._candidates(wanted).values() if wanted.features else ()), *named.values()]
        grouping = [] if wanted.every_row else self._group_readers(wanted)
        self._read([*readers, *grouping])
        groups = {named[name] for name in wanted.groups}
        readers = [reader for reader in readers if reader not in groups] + grouping
        found = self._new_selection(readers, named, wanted)
        if not wanted.is_for_model or wanted.every_row:
            return found
        # A model keeps to the rows of an earlier fit, though it may have no use for the response.
        needed = {reader.name for reader in found.required}
        extras = {}
        for earlier in reversed(self._uses.called):
            required = {reader.name for reader in earlier.required}
            if needed <= required <= {*needed, *earlier.tally.vectors}:
                extras[earlier] = len(required - needed)
        return min(extras, key=extras.__getitem__, default=found)

    def _own_rows(self, named: Mapping[Any, ColumnReader], wanted: Wanted) -> Selection:
        """The rows of the table's own features and, the first time, of the columns of the call."""
        by_name = {reader.name: reader for reader in named.values()}
        counted = [reader for name, reader in named.items() if name not in wanted.groups]
        readers = list(self._candidates(wanted).values())
        if (own := self._uses.own) is None:
            vectors = (name for name in (self.target, self.weights) if name is not None)
            counted += [self._own_reader(name) for name in vectors if name not in by_name]
            counted += self._group_readers(wanted)
        self._read([*readers, *counted, *named.values()])
        if own is None:
            own = self._uses.own = self._new_selection(readers + counted, named, wanted)
        for piece, used in zip(self._survey.pieces, own.used, strict=True):
            for reader in [*readers, *counted]:
                if reader in piece.gaps and reader not in own.required and not reader.left_out:
                    for row in np.flatnonzero(piece.is_missing(reader) & used.flags())[:1]:
                        raise _settled_without(piece.part.place(row), reader.name)
        return own

    def _new_selection(
        self, readers: list[ColumnReader], named: Mapping[Any, ColumnReader], wanted: Wanted
    ) -> Selection:
        readers = list(dict.fromkeys(readers))
        vectors = {self.target, self.weights, *self._roles.groups}
        vectors |= {named[name].name for name in wanted.excluded if name in named}
        vectors -= {self.weights, *self._roles.groups} & set(self._roles.features)
        has_weights = self.weights is not None or wanted.weights is not None or wanted.is_for_model
        tally = Tally(self._dataset, readers, vectors, has_weights=has_weights)
        counted = [] if wanted.every_row else [one for one in readers if not one.left_out]
        selection = Selection(self._survey.pieces, self._survey.count_gaps(counted), tally)
        tally.require_rows()
        return selection

    def _refer_to(self, selection: Selection) -> None:
        """Let the attributes describe these rows, on which a call is about to work."""
        uses = self._uses
        if uses.called and not selection.has_rows_of(uses.called[-1]):
            self._warn(
                f"This call uses other rows of {self._dataset.name} than the last one did "
                f"({selection.tally.n_rows:,} against {uses.called[-1].tally.n_rows:,}), since its "
                "columns lack other values. The table's row_numbers and cells now refer to these."
            )
        key = selection.required, selection.tally.vectors
        uses.called = [one for one in uses.called if (one.required, one.tally.vectors) != key]
        uses.called.append(selection)
        uses.latest = selection
        if alarm := selection.tally.alarm:
            self._warn(alarm)

    def _warn(self, message: str) -> None:
        if message not in self._uses.warned:
            self._uses.warned.add(message)
            warn(Message.of(message))


def _require_distinct(readers: Mapping[Any, ColumnReader], table: str) -> None:
    """A name matches in any letter case, but a model's X must not be taken from its x."""
    for name, reader in readers.items():
        if reader.name != name and reader.name in readers:
            raise InputError(
                f"{table} has no column {name!r}, only {reader.name!r}. Check the name."
            )


def _settled_without(place: str, column: str) -> InputError:
    return InputError(
        f"{place}: column {quoted(column)} is missing, and this table's rows were settled without "
        + Message("it. Scan again, naming it in {$target=}, {$weights=} or {$features=}.")
    )
