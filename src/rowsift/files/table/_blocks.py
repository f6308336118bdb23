"""From a surveyed table to the blocks that the algorithms pass over."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files.formats import FileVersion, MatrixCells
from rowsift.messages import Message
from rowsift.rows import (
    Block,
    Column,
    Encoding,
    FileSource,
    MemorySource,
    Request,
    Schema,
    ThreadedSource,
    as_block,
    block_rows,
    response_vector,
    sample_weights,
)

from ._columns import ColumnReader, Kind, label
from ._roles import negative_weight, text_weights
from ._survey import Piece, Survey


@dataclass(frozen=True)
class _Rows:
    """Complete rows, as a matrix or else as one array for each feature."""

    features: list[Any]
    vectors: dict[str, np.ndarray]

    def __getitem__(self, rows: slice | np.ndarray) -> "_Rows":
        vectors = {role: values[rows] for role, values in self.vectors.items()}
        return _Rows([values[rows] for values in self.features], vectors)


@dataclass(frozen=True)
class _Loader:
    """Makes blocks of a table's pieces. It is picklable, and holds none of the data.

    Attributes
    ----------
    features : list
        Readers, or else the names of a matrix's columns.
    vectors : dict
        The readers for ``y`` and ``weights``.
    recoding : dict
        For a categorical column, the position among the levels that each code stands for.
    """

    encoding: Encoding
    features: list[Any]
    vectors: dict[str, ColumnReader]
    recoding: dict[ColumnReader, np.ndarray]

    @property
    def is_matrix(self) -> bool:
        return bool(self.features) and isinstance(self.features[0], str)

    def rows(self, piece: Piece, wanted: slice) -> _Rows:
        readers = [*self.vectors.values(), *([] if self.is_matrix else self.features)]
        is_whole = piece.n_used == piece.part.height
        positions = wanted if is_whole else piece.positions()[wanted]
        arrays = [values[positions] for values in piece.values(readers)]
        for index, reader in enumerate(readers):
            if reader in self.recoding:
                arrays[index] = self.recoding[reader][arrays[index].astype(np.intp)]
        vectors = {role: np.asarray(arrays.pop(0), float, order="C") for role in self.vectors}
        if "weights" in vectors and (vectors["weights"] < 0).any():
            row = int((vectors["weights"] < 0).argmax())
            place = piece.part.place(piece.positions()[wanted][row])
            raise negative_weight(place, self.vectors["weights"].name, vectors["weights"][row])
        if self.is_matrix:
            assert isinstance(piece.part.cells, MatrixCells)
            arrays = [piece.part.cells.submatrix(self.features)[positions]]
        return _Rows(arrays, vectors)

    def block(self, rows: _Rows, first: int, stop: int, given: dict[str, np.ndarray]) -> Block:
        if self.is_matrix:
            block = as_block(rows.features[0])
        else:
            block = self.encoding.block(rows.features, stop - first)
        vectors = rows.vectors | given
        return block.replace(start=first, intercept=self.encoding.intercept, **vectors)

    def blocks(
        self, pieces: Sequence[Piece], height: int, given: dict[str, np.ndarray]
    ) -> Iterator[Block]:
        """The blocks of consecutive pieces, for which `given` has the values."""
        for piece in pieces:
            rows = self.rows(piece, slice(None))
            count = max(1, round(piece.n_used / height))
            for low, high in pairwise(piece.n_used * step // count for step in range(count + 1)):
                shift = piece.start - pieces[0].start
                extra = {role: values[shift + low : shift + high] for role, values in given.items()}
                yield self.block(rows[low:high], piece.start + low, piece.start + high, extra)

    def span(
        self, pieces: Sequence[Piece], given: dict[str, np.ndarray], first: int, stop: int
    ) -> Block:
        """One block, from whichever pieces have these rows."""
        index = bisect_right(pieces, first, key=lambda piece: piece.start) - 1
        found = []
        while index < len(pieces) and (piece := pieces[index]).start < stop:
            found.append(self.rows(piece, slice(max(first - piece.start, 0), stop - piece.start)))
            index += 1
        features = [_stacked(arrays) for arrays in zip(*(r.features for r in found), strict=True)]
        vectors = {role: _stacked([rows.vectors[role] for rows in found]) for role in self.vectors}
        extra = {role: values[first:stop] for role, values in given.items()}
        return self.block(_Rows(features, vectors), first, stop, extra)


def _stacked(arrays: Sequence[Any]) -> Any:
    if len(arrays) == 1:
        return arrays[0]
    if all(isinstance(array, np.ndarray) for array in arrays):
        return np.concatenate(arrays)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(array) for array in arrays], format="csr")


def row_source(
    survey: Survey,
    features: list[Any],
    vectors: dict[str, ColumnReader],
    request: Request,
    memory: int,
) -> ThreadedSource:
    """The source for these `features` (readers, or names in bulk) and `vectors`."""
    name, n_rows = survey.dataset.name, survey.n_rows
    encoding, recoding = _encoding(survey, features, request)
    if not encoding.names and not request.intercept:
        raise InputError(Message("{name} has no columns to use. Set {$features=}.", name=name))

    given: dict[str, np.ndarray] = {}
    labels: tuple[Any, ...] | None = None
    if "y" not in vectors and request.y is not None:
        given["y"], labels = response_vector(request.y, n_rows, name)
    elif "y" in vectors and (target := vectors["y"]).kind is Kind.LEVELS:
        labels = tuple(target.levels(survey.codes[target]))
        recoding[target] = _recoding(survey, target, labels)
    if "weights" in vectors:
        _check_weights(survey, vectors["weights"])
    elif request.sample_weight is not None:
        given["weights"] = sample_weights(request.sample_weight, n_rows, name)

    has_response = "y" in vectors or "y" in given
    schema = Schema(len(encoding.names), request.intercept, encoding, has_response, labels, name)
    loader = _Loader(encoding, features, vectors, recoding)
    pieces = [piece for piece in survey.pieces if piece.n_used]
    height = block_rows(encoding.entries_per_row)
    if 8 * n_rows * (encoding.entries_per_row + len(vectors)) <= memory:
        return MemorySource(cache(partial(loader.span, pieces, given)), n_rows, schema, height)

    runs: list[list[Piece]] = []
    for piece in pieces:
        if not (runs and piece.part.continues):
            runs.append([])
        runs[-1].append(piece)
    parts = []
    for run in runs:
        rows = slice(run[0].start, run[-1].start + run[-1].n_used)
        own = {role: values[rows] for role, values in given.items()}
        parts.append(partial(loader.blocks, run, height, own))
    versions: set[Any] = {piece.part.version for piece in pieces}
    if None in versions:
        return ThreadedSource(parts, n_rows, schema)
    heights = [sum(piece.n_used for piece in run) for run in runs]
    return FileSource(parts, heights, schema, partial(_all_current, versions))


def _all_current(versions: Iterable[FileVersion]) -> bool:
    return all(version.is_current() for version in versions)


def _encoding(
    survey: Survey, features: list[Any], request: Request
) -> tuple[Encoding, dict[ColumnReader, np.ndarray]]:
    encoding = request.like.encoding if request.like else None
    if encoding is None:
        encoding = Encoding(tuple(_column(survey, one) for one in features), request.intercept)
    recoding = {}
    for feature, column in zip(features, encoding.columns, strict=True):
        if column.levels is not None:
            recoding[feature] = _recoding(survey, feature, column.levels)
        elif feature in survey.codes:
            raise InputError(
                f"Column {quoted(feature.name)} of {survey.dataset.name} holds text, but the "
                "model was fitted on numbers. Correct the column."
            )
    return encoding, recoding


def _column(survey: Survey, feature: ColumnReader | str) -> Column:
    if isinstance(feature, str):
        return Column(feature)
    if feature.kind is not Kind.LEVELS:
        return Column(feature.name)
    return Column(feature.name, tuple(feature.levels(survey.codes[feature])))


def _recoding(survey: Survey, reader: ColumnReader, levels: Sequence[Any]) -> np.ndarray:
    positions = {label(level): position for position, level in enumerate(levels)}
    recoding = np.zeros(len(reader.labels), np.int32)
    for code in survey.codes[reader]:
        if reader.labels[code] not in positions:
            raise InputError(
                f"{survey.dataset.name} has in column {quoted(reader.name)} the level "
                f"{quoted(reader.labels[code])}, which the model has not seen. "
                "Drop such rows, or fit on data that has this level."
            )
        recoding[code] = positions[reader.labels[code]]
    return recoding


def _check_weights(survey: Survey, reader: ColumnReader) -> None:
    if reader.kind is Kind.LEVELS:
        raise text_weights(survey.dataset, reader.name)
    if reader not in survey.has_positive:
        raise InputError(
            Message("{$weights}") + f": column {quoted(reader.name)} has no positive value. "
            "Give some row a positive weight."
        )
