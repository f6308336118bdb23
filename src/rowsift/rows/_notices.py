"""Warnings about a frame or an array that is accepted, but is probably not what was meant."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rowsift._typing import Flags
from rowsift.design import (
    Batch,
    Categories,
    Completeness,
    Factor,
    Formula,
    Kind,
    Levels,
    Survey,
    Values,
    as_categories,
    evaluate,
    in_utc,
    inputs_of,
    is_missing,
    number_in,
    text_comparisons,
    unlearned,
)
from rowsift.errors import DataWarning
from rowsift.messages import Argument, Message, PythonOnly
from rowsift.rows.storage import Given, Storage
from rowsift.words import joined, percent

_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|uuid|key|no|nr|num|number|index|idx|row|obs|case|serial)\W*$|^id[\W_])"
    r"|[a-z](Id|ID|No)$|^ID[a-z]|^level_0$"
)
# How many different whole numbers suggest an identifier: under a name for one, and under any.
_FEWEST_NAMED, _FEWEST_UNNAMED = 5, 30
_YEARS = 1500, 2200
_NUMBER = re.compile(r"[-+(]?[$€£]? ?[-+]?[0-9][0-9 ,.']*[$€£%]?\)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?i)(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([T ].*)?"
)
_PROBED = 64  # Rows or levels: enough to rule out nearly every column at once.
_FEWEST_ROWS = 10  # In fewer, any column may be all distinct, or equal another, by chance.
_MOSTLY = 0.8  # Of levels. The rest may be the stray cells that kept a column from being numeric.
_MUCH_DROPPED = 1 / 3
_COMPARED = "y", "sample_weight"  # The vectors of which no feature should be a copy.


def warn(message: Message) -> None:
    """Give a `DataWarning` that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("rowsift", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


@dataclass(frozen=True)
class _InAll:
    """The columns of which something is true in every batch."""

    columns: frozenset[Any]

    def __add__(self, other: _InAll) -> _InAll:
        return _InAll(self.columns & other.columns)


@dataclass(frozen=True)
class _Copies:
    """The features that equal a vector, and up to two of its values."""

    features: _InAll
    values: frozenset[Any]

    def __add__(self, other: _Copies) -> _Copies:
        return _Copies(self.features + other.features, frozenset([*self.values | other.values][:2]))


def _are_equal(left: Values, right: Values) -> bool:
    if not (isinstance(left, Categories) or isinstance(right, Categories)):
        return (
            left.dtype.kind in "biuf" and right.dtype.kind in "biuf" and bool((left == right).all())
        )
    other = as_categories(right)
    return bool((Levels(tuple(other.levels)).positions(left) == other.codes).all())


def _plain(values: Values, rows: Any) -> list[Any]:
    if isinstance(values, Categories):
        return [values.levels[code] if code >= 0 else None for code in values.codes[rows].tolist()]
    return values[rows].tolist()


def _copies(
    factor: Factor, features: Sequence[Any], batch: Batch, has_weight: Flags | None
) -> _Copies:
    vector = in_utc(evaluate(factor.expression, batch))
    keys: Any = vector.codes if isinstance(vector, Categories) else vector
    ends = [int(keys.argmin()), int(keys.argmax())]
    step, extremes = batch.n_rows // _PROBED + 1, _plain(vector, ends)
    probe = _plain(vector, slice(None, None, step)) if features else []
    alike = {
        name: batch.columns[name]
        for name in features
        if _plain(batch.columns[name], ends) == extremes
        and _plain(batch.columns[name], slice(None, None, step)) == probe
    }
    if isinstance(batch.matrix, np.ndarray) and keys is vector and _is_numeric(keys):
        for column in np.flatnonzero(batch.matrix[ends[1]] == keys[ends[1]]).tolist():
            if (batch.matrix[::step, column] == keys[::step]).all():
                alike[column] = batch.matrix[:, column]
    found = frozenset(name for name, values in alike.items() if _are_equal(values, vector))
    return _Copies(_InAll(found), frozenset(extremes))


def _possible_copies(storage: Storage, factor: Factor, features: Sequence[Any]) -> Sequence[Any]:
    """Rule out features by the first rows, where a look at all would read a file once more."""
    batch = storage.first_batch(list(dict.fromkeys([*inputs_of([factor]), *features])))
    if batch is None:
        return features
    if (gaps := is_missing(evaluate(factor.expression, batch))).all():
        return features
    batch = batch[np.flatnonzero(~gaps)] if gaps.any() else batch
    return list(_copies(factor, features, batch, None).features.columns)


def is_identifier(name: Any, count: int, low: float, high: float) -> bool:
    """Tell whether so many distinct whole numbers, in this range, seem to number the rows."""
    span = high - low + 1
    if _IDENTIFIER_NAME.search(str(name)):
        return _FEWEST_NAMED <= count <= span
    are_years = _YEARS[0] <= low <= high <= _YEARS[1]
    return max(_FEWEST_UNNAMED, span / 2) <= count <= span and not are_years


@dataclass(frozen=True)
class _Distinct:
    """The range of each column that has whole numbers, and none twice in a batch."""

    ranges: dict[Any, tuple[float, float]]

    def __add__(self, other: _Distinct) -> _Distinct:
        both = {
            n: (*ends, *other.ranges[n]) for n, ends in self.ranges.items() if n in other.ranges
        }
        return _Distinct({name: (min(ends), max(ends)) for name, ends in both.items()})


def _all_distinct(names: Sequence[Any], batch: Batch, has_weight: Flags | None) -> _Distinct:
    def is_distinct(values: Any) -> bool:
        ordered = np.sort(values)
        return bool((np.floor(values) == values).all() and (ordered[1:] != ordered[:-1]).all())

    return _Distinct(
        {
            name: (float(values.min()), float(values.max()))
            for name in names
            if isinstance(values := batch.columns[name], np.ndarray)
            and all(is_distinct(values[:count]) for count in (_PROBED, _PROBED**2, None))
        }
    )


class Inspection:
    """Looks for mistakes in the columns that a design takes as they are, within its first pass.

    Attributes
    ----------
    summarisers : dict
        What that pass must find out.
    names : list
        The columns that they read.
    """

    def __init__(
        self,
        storage: Storage,
        features: Sequence[Any],
        formula: Formula | None,
        vectors: Mapping[str, Factor],
    ) -> None:
        self._storage = storage
        picked = set(formula.mentioned() if formula else ())
        unnamed = [name for name in features if name not in picked and not storage.is_curated]
        self._text = set(features) & set(storage.text) - (formula.as_levels() if formula else set())
        suspects = [
            name
            for name in unnamed
            if (storage.kinds[name] is Kind.INTEGER and len(features) > 1)
            or (storage.kinds[name].is_numeric and _IDENTIFIER_NAME.search(str(name)))
        ]
        self._vectors, self.names = vectors, list(suspects)
        self.summarisers: dict[Any, Any] = {}
        if suspects:
            self.summarisers["identifiers"] = partial(_all_distinct, suspects)
        for role in _COMPARED:
            if (factor := vectors.get(role)) is None or unlearned(factor.expression):
                continue
            found = _possible_copies(storage, factor, features)
            if found or (storage.width and storage.is_surveyed):
                # What is no named feature is a column of the matrix, which the pass has anyway.
                named = [] if storage.width else list(found)
                self.summarisers["copies", role] = partial(_copies, factor, named)
                self.names += [*inputs_of([factor]), *named]

    def notices(self, survey: Survey | None, factors: Sequence[Factor]) -> Iterator[Message]:
        """Yield what that pass showed."""
        if not survey or (n_rows := survey.n_rows - sum(map(len, survey.dropped))) < _FEWEST_ROWS:
            return
        for role in _COMPARED:
            copies = survey.summaries.get(("copies", role))
            if copies and len(copies.values) > 1 and copies.features.columns:
                yield self._copy(role, copies.features.columns)
        for name, ends in survey.summaries.get("identifiers", _Distinct({})).ranges.items():
            if is_identifier(name, n_rows, *ends):
                yield Message(
                    "Column {name!r} looks like the rows' identifier, but is used as a number. "
                    "Leave it out, or name it in a formula if that is meant.",
                    name=name,
                )
        for factor in factors:
            if (
                factor.levels
                and factor.column in self._text
                and (what := _disguise(factor.levels, n_rows))
            ):
                yield Message(
                    "Column {name!r} holds text that looks like {what}, and is taken for "
                    "{count:,} categories. {remedy}, or make it categorical if that is meant.",
                    name=factor.column,
                    what=what,
                    count=len(factor.levels),
                    remedy="Leave it out" if what == "identifiers" else "Convert it",
                )

    def _copy(self, role: str, columns: Collection[Any]) -> Message:
        names = self._storage.matrix_names
        listed = joined(sorted(repr(names[k] if names else k) for k in columns), most=3)
        effect = (
            "so the fit is perfect and tells nothing" if role == "y" else "which is seldom meant"
        )
        may_name = isinstance(self._vectors[role].column, Given) and not self._storage.width
        return Message(
            "{argument} is also among the features, as column {listed}, {effect}. Leave that "
            "column out{otherwise}.",
            argument=Argument(role),
            listed=listed,
            effect=effect,
            otherwise=PythonOnly(f", or pass its name as {role}" * may_name),
        )


def _n_equal(name: Any, text: str, batch: Batch, has_weight: Flags | None) -> int:
    return int((Levels((text,)).positions(batch.columns[name]) == 0).sum())


class FormulaInspection:
    """Looks for terms that cannot do what they seem to. It has the attributes of `Inspection`."""

    def __init__(self, formula: Formula, factors: Sequence[Factor], table: Any) -> None:
        self._formula, self._table = formula, table
        pairs = [pair for factor in factors for pair in text_comparisons(factor.expression)]
        self.names = [column.name for column, _ in pairs]
        self.summarisers: dict[Any, Any] = {
            ("equal", column.name, text): partial(_n_equal, column.name, text)
            for column, text in pairs
        }

    def notices(self, survey: Survey | None, factors: Sequence[Factor]) -> Iterator[Message]:
        """Yield what the formula and the first pass showed."""
        for name, power in self._formula.idle_powers():
            template = "In {$formula}, {name}^{power} is just {name}. Write I({name}^{power})."
            yield Message(template, name=name, power=power)
        for key in self.summarisers:
            if survey and not survey.summaries[key]:
                template = "No row of {table} has {text!r} in column {name!r}. Check {$formula}."
                yield Message(template, table=self._table, name=key[1], text=key[2])


def _disguise(levels: Sequence[Any], n_rows: int) -> str | None:
    """Say what a column of text may really hold."""
    probe = [str(level).strip() for level in levels[:: len(levels) // _PROBED + 1]]
    if sum(bool(_DATE.fullmatch(text)) for text in probe) >= _MOSTLY * len(probe):
        return "dates"
    numbers = sum(number_in(text) is not None or bool(_NUMBER.fullmatch(text)) for text in probe)
    if numbers >= _MOSTLY * len(probe):
        return "numbers"
    return "identifiers" if len(levels) > max(n_rows / 2, _FEWEST_ROWS) else None


def _n_complete_without(needed: Completeness, removable: Sequence[Any], batch: Batch) -> np.ndarray:
    """Count the rows that are complete without the first 0, 1, 2, ... of these columns."""
    last, ranks = np.zeros(batch.n_rows, np.intp), {n: k for k, n in enumerate(removable, 1)}
    for name, gaps in needed.gaps(batch).items():
        last = np.maximum(last, gaps * ranks.get(name, len(removable) + 1))
    return np.cumsum(np.bincount(last, minlength=len(removable) + 2))[:-1]


def heavy_loss(
    storage: Storage, survey: Survey, needed: Completeness, features: Collection[Any]
) -> Message | None:
    """If over a third of the rows were dropped, name the columns that cost them."""
    n_rows, n_dropped = survey.n_rows, sum(map(len, survey.dropped))
    if n_dropped <= _MUCH_DROPPED * n_rows:
        return None
    message = Message(
        "{$drop_missing=True} drops {n_dropped:,} of {n_rows:,} rows ({share}). ",
        n_dropped=n_dropped,
        n_rows=n_rows,
        share=percent(n_dropped / n_rows),
    )
    removable = [name for name, _ in survey.n_missing.most_common() if name in features]
    count = partial(_n_complete_without, needed, removable)
    remaining = storage.reduce(count, list(needed.names), needed.matrix)
    # As few as bring the loss down to a third or, failing that, as help at all.
    n_excluded = int(np.searchsorted(remaining, min((1 - _MUCH_DROPPED) * n_rows, remaining[-1])))
    if n_excluded:
        names = joined([repr(name) for name in removable[:n_excluded]], most=8)
        template = "Leave out {names}, and {count:,} rows would remain."
        return message + Message(template, names=names, count=remaining[n_excluded])
    name, n_missing = survey.n_missing.most_common(1)[0]
    where = (
        Argument(name.role) if isinstance(name, Given) else repr(name) if name else Argument("X")
    )
    return message + Message(
        "{count:,} have a missing value in {where}.", count=n_missing, where=where
    )


def _is_numeric(values: object) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
