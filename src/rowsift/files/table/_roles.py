"""Which column plays which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from rowsift.design import Kind
from rowsift.errors import InputError
from rowsift.files._names import numbered, quoted
from rowsift.files._options import Options
from rowsift.files.formats import MatrixReader
from rowsift.messages import Argument, Message

from ._columns import ColumnReader
from ._dataset import Dataset

Names: TypeAlias = str | Sequence[str] | None

# What pandas, Dask, R and its packages call a column that had no name.
_ROW_LABELS = re.compile(
    r"Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1|_row|(?i:row[._]?names?)"
)
# These could be real columns, so they must also come first and number the rows.
_ROW_NUMBERS = re.compile(r"index|level_0|row_nr")
_MOST_LEVELS = 4


@dataclass(frozen=True)
class Roles:
    """Columns by their exact names. Unless `are_chosen`, the features are only candidates."""

    target: str | None
    weights: str | None
    features: tuple[str, ...]
    categorical: frozenset[str]
    are_chosen: bool

    @classmethod
    def resolved(
        cls,
        dataset: Dataset,
        target: str | None,
        features: Names,
        categorical: Names,
        weights: str | None,
        exclude: Names,
    ) -> "Roles":
        def exact(keyword: str, names: Names) -> list[str]:
            found = []
            for name in listed(names):
                # "a,b" is two names, unless a column is really called that.
                pieces = [name] if name in dataset.columns else str(name).split(",")
                found += [dataset.column(one, keyword) for one in pieces]
            return list(dict.fromkeys(found))

        def single(keyword: str, name: str | None) -> str | None:
            if name is None:
                return None
            if not isinstance(name, str | int | Path):
                raise InputError(Message.of(Argument(keyword), " must be the name of one column."))
            return dataset.column(name, keyword)

        target = single("target", _joined_target(dataset, target))
        weights = single("weights", weights)
        levels = exact("categorical", categorical)
        chosen = exact("features", features)
        excluded = exact("exclude", exclude)
        for name in set(excluded) & {target, weights, *levels}:
            raise InputError(
                Message("{$exclude}: column {name!r} is also asked for. Choose one.", name=name)
            )
        if target is None and dataset.first.target not in (*chosen, weights, *excluded):
            target = dataset.first.target
        if target is not None and target in (*chosen, weights):
            role = "the weights" if target == weights else "a feature"
            raise InputError(f"Column {quoted(target)} is both the target and {role}. Choose one.")
        if weights in levels:
            raise InputError(Message("{$weights} must be numeric, so it cannot be categorical."))

        others = dataset.columns if features is None else levels
        chosen += [name for name in others if name not in (target, weights)]
        kept = tuple(name for name in dict.fromkeys(chosen) if name not in excluded)
        return cls(target, weights, kept, frozenset(levels), features is not None)

    def reader(self, dataset: Dataset, name: str) -> ColumnReader:
        """A fresh reader for a column."""
        expected = Kind.CATEGORY if name in self.categorical else None
        is_asked_for = self.are_chosen or bool(expected) or name in (self.target, self.weights)
        reader = ColumnReader(name, dataset, is_asked_for=is_asked_for, expected=expected)
        if not is_asked_for and len(self.features) > 1:
            reader.may_be_row_labels = _may_be_row_labels(name, dataset)
        if not is_asked_for and _is_row_labels(name, dataset):
            reader.left_out = "row labels"
        return reader

    @property
    def columns(self) -> list[str]:
        named = (self.target, self.weights)
        return list(dict.fromkeys([*self.features, *(name for name in named if name is not None)]))


def listed(values: Any) -> list[Any]:
    """None, one value, or any collection of them, as a list."""
    if values is None:
        return []
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]


def _is_row_labels(name: str, dataset: Dataset) -> bool:
    # The writers name every column, so that a blank above row labels has become "column_1".
    unnamed = [
        own == given
        for own, given in zip(dataset.columns, numbered(_MOST_LEVELS + 1), strict=False)
    ]
    n_unnamed = (
        unnamed.index(False)
        if False in unnamed and not isinstance(dataset.first, MatrixReader)
        else 0
    )
    return name in (*dataset.first.row_labels, *dataset.columns[:n_unnamed]) or bool(
        _ROW_LABELS.fullmatch(name)
    )


def _may_be_row_labels(name: str, dataset: Dataset) -> bool:
    before = (
        dataset.columns[: dataset.columns.index(name)]
        if name in dataset.columns[:_MOST_LEVELS]
        else None
    )
    if before is None or not all(
        _is_row_labels(one, dataset) or _ROW_NUMBERS.fullmatch(one) for one in before
    ):
        return False
    # R reads its own row labels back as X, and writes new ones before them.
    return bool(_ROW_NUMBERS.fullmatch(name) or (before and re.fullmatch(r"X(\.\d)?", name)))


def _joined_target(dataset: Dataset, target: str | None) -> str | None:
    """A bare matrix has its response in another file, which `target` may name."""
    matrix = dataset.first
    is_file = isinstance(target, str | Path) and Path(target).suffix and Path(target).is_file()
    if target is None or not is_file or not isinstance(matrix, MatrixReader):
        return target
    other = Dataset(target, Options(), 1 << 30)
    parts = [cells(other.columns).cast(pl.Float64, strict=False) for _, cells in other.parts()]
    values = np.concatenate([part.to_numpy() for part in parts] or [np.empty((0, 1))])
    matrix.append("target", values, other.name)
    dataset.side_files += other.files
    other.close()
    return "target"


def negative_weight(place: str, column: str, value: float) -> InputError:
    """The error for a weight below zero."""
    return InputError(
        f"{place}: the weight in column {quoted(column)} is negative ({value:g}). "
        "Use 0 to leave a row out."
    )


def text_weights(dataset: Dataset, column: str) -> InputError:
    """The error for weights that are not numbers."""
    return InputError(
        Message("{$weights}") + f": column {quoted(column)} of {dataset.name} holds text. "
        "Choose a numeric column."
    )
