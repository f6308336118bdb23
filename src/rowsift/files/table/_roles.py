"""Which column plays which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from rowsift.design import Kind
from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files._options import Options
from rowsift.files.dataset import Dataset
from rowsift.files.formats import MatrixReader
from rowsift.messages import Argument, Message
from rowsift.rows import ROW_LABELS

from ._columns import ColumnReader

Names: TypeAlias = str | Sequence[str] | None

# Unlike ROW_LABELS these could be real columns, so they must also come first and number the rows.
_ROW_NUMBERS = re.compile(r"index|level_0|row_nr")
_MOST_INDEX_LEVELS = 4


@dataclass(frozen=True)
class Roles:
    """Columns by their exact names. Unless `are_chosen`, the features are only candidates."""

    target: str | None
    weights: str | None
    features: tuple[str, ...]
    categorical: frozenset[str]
    are_chosen: bool
    groups: tuple[str, ...] = ()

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
        def single(keyword: str, name: str | None) -> str | None:
            if name is None:
                return None
            if not isinstance(name, str | int | Path):
                raise InputError(Message.of(Argument(keyword), " must be the name of one column."))
            return dataset.column(name, keyword)

        target = single("target", _joined_target(dataset, target))
        weights = single("weights", weights)
        levels = exact_names(dataset, "categorical", categorical)
        chosen = exact_names(dataset, "features", features)
        excluded = exact_names(dataset, "exclude", exclude)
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

    def with_groups(self, names: Sequence[str]) -> "Roles":
        """The same, but that these columns group the rows, and are features only if asked for."""
        unasked = set() if self.are_chosen else set(names) - self.categorical
        features = tuple(name for name in self.features if name not in unasked)
        return replace(self, features=features, groups=(*self.groups, *names))

    def reader(self, dataset: Dataset, name: str) -> ColumnReader:
        """A fresh reader for a column."""
        expected = Kind.CATEGORY if name in self.categorical else None
        is_asked_for = self.are_chosen or bool(expected) or name in (self.target, self.weights)
        reader = ColumnReader(
            name, dataset, is_asked_for=is_asked_for, expected=expected, keeps_text=bool(expected)
        )
        if not is_asked_for and len(self.features) > 1:
            reader.may_be_row_labels = _may_be_row_labels(name, dataset)
        if not is_asked_for and _is_row_labels(name, dataset):
            reader.left_out = "row labels"
        return reader

    @property
    def columns(self) -> list[str]:
        named = (self.target, self.weights)
        return list(dict.fromkeys([*self.features, *(name for name in named if name is not None)]))


def exact_names(dataset: Dataset, keyword: str, names: Names) -> list[str]:
    """The columns that an argument names. "a,b" is two, unless a column is really called that."""
    found = []
    for name in listed(names):
        pieces = [name] if name in dataset.columns else str(name).split(",")
        found += [dataset.column(one, keyword) for one in pieces]
    return list(dict.fromkeys(found))


def listed(values: Any) -> list[Any]:
    """None, one value, or any collection of them, as a list."""
    if values is None:
        return []
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]


def _is_row_labels(name: str, dataset: Dataset) -> bool:
    return name in dataset.first.row_labels or bool(ROW_LABELS.fullmatch(name))


def _may_be_row_labels(name: str, dataset: Dataset) -> bool:
    """Whether the column is one of row labels, provided that it numbers the rows."""
    leading = dataset.columns[:_MOST_INDEX_LEVELS]
    if name not in leading:
        return False
    before = leading[: leading.index(name)]
    if not all(_is_row_labels(one, dataset) or _ROW_NUMBERS.fullmatch(one) for one in before):
        return False
    if name == "column_1":  # A blank that was filled in, unless no column had a name.
        return not before and "column_2" not in dataset.columns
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
