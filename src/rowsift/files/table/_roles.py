"""Which column plays which part, and what to tell the user about the outcome."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files._names import listing, quoted, resolve
from rowsift.files._options import Options
from rowsift.files.formats import MatrixReader
from rowsift.messages import Argument, Message

from ._columns import ColumnReader
from ._dataset import Dataset

Names: TypeAlias = str | Sequence[str] | None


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
    ) -> "Roles":
        def exact(keyword: str, names: Names) -> list[str]:
            found = []
            for name in listed(names):
                # "a,b" is two names, unless a column is really called that.
                pieces = [name] if name in dataset.columns else str(name).split(",")
                found += [resolve(one, dataset.columns, keyword, dataset.name) for one in pieces]
            return list(dict.fromkeys(found))

        def single(keyword: str, name: str | None) -> str | None:
            if name is None:
                return None
            if not isinstance(name, str | int | Path):
                raise InputError(Message.of(Argument(keyword), " must be the name of one column."))
            return resolve(str(name), dataset.columns, keyword, dataset.name)

        target = single("target", _joined_target(dataset, target))
        weights = single("weights", weights)
        levels = exact("categorical", categorical)
        chosen = exact("features", features)
        if target is None and dataset.first.target not in (*chosen, weights):
            target = dataset.first.target
        if target is not None and target in (*chosen, weights):
            role = "the weights" if target == weights else "a feature"
            raise InputError(f"Column {quoted(target)} is both the target and {role}. Choose one.")
        if weights in levels:
            raise InputError(Message("{$weights} must be numeric, so it cannot be categorical."))

        others = dataset.columns if features is None else levels
        chosen += [name for name in others if name not in (target, weights)]
        return cls(
            target, weights, tuple(dict.fromkeys(chosen)), frozenset(levels), features is not None
        )

    def reader(self, dataset: Dataset, name: str) -> ColumnReader:
        """A fresh reader for a column."""
        as_levels = name in self.categorical
        is_asked_for = self.are_chosen or as_levels or name in (self.target, self.weights)
        reader = ColumnReader(name, dataset, is_asked_for=is_asked_for, as_levels=as_levels)
        if name == dataset.first.row_labels and not is_asked_for:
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


def guessed(dataset: Dataset, readers: Iterable[ColumnReader]) -> str:
    """One line on everything that was guessed about the format."""
    numbers = sorted({guess for reader in readers for guess in reader.parser.guesses})
    guesses = dict.fromkeys([*dataset.guesses, *numbers])
    return f"Read {dataset.name} as: {', '.join(guesses) or 'specified'}."


def notices(
    dataset: Dataset,
    readers: Iterable[ColumnReader],
    n_missing: Counter[str],
    n_dropped: int,
    n_rows: int,
) -> tuple[str, ...]:
    """Everything that was left out or looks doubtful, and why."""
    by_reason, found = defaultdict(list), dataset.notices
    for reader in readers:
        if reader.left_out:
            by_reason[reader.left_out].append(reader.name)
        elif doubt := reader.doubt():
            found.append(doubt)
    if by_reason:
        left_out = "; ".join(f"{listing(names)} ({why})" for why, names in by_reason.items())
        found.append(
            f"Left out of the features: {left_out}" + Message(". Choose with {$features=}.")
        )
    if n_dropped:
        found.append(
            f"Dropped {n_dropped:,} of {n_rows + n_dropped:,} rows with missing values: "
            f"{_tally(n_missing)}."
        )
    return tuple(found)


def no_rows(dataset: Dataset, n_missing: Counter[str]) -> InputError:
    """The error for a table with nothing to use."""
    if not +n_missing:
        return InputError(f"{dataset.name} has no rows of data. Check how it was exported.")
    return InputError(
        f"Every row of {dataset.name} has a missing value: {_tally(n_missing)}. "
        + Message("Choose fuller columns with {$features=}.")
    )


def _tally(n_missing: Counter[str]) -> str:
    counts = (+n_missing).most_common()
    shown = ", ".join(f"{count:,} in {quoted(name)}" for name, count in counts[:4])
    return shown + (", and others" if len(counts) > 4 else "")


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
