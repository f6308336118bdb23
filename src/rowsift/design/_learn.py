"""Learning a design from a table: its levels, means and knots, and which rows are complete.

All that is needed of a table is `Reduce`, so a frame, a file and a cluster run the same code. One
pass is enough, unless one learned thing is built on another, as in ``bs(scale(x), df=4)``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.design._bases import counted_values
from rowsift.design._batch import Batch, Kind, is_missing
from rowsift.design._design import Design, Factor, Term, inputs_of
from rowsift.design._expression import (
    Call,
    Column,
    Constant,
    Expression,
    kind_of,
    not_numbers,
    rewritten,
    unlearned,
)
from rowsift.design._faults import BadRow, Faults
from rowsift.design._formula import Layout
from rowsift.design._grammar import of_full_rank
from rowsift.design._levels import FindLevels, Levels
from rowsift.design._summaries import Moments
from rowsift.errors import InputError


class Reduce(Protocol):
    """Applies a function to every batch of a table, and adds up the results in order."""

    def __call__(self, function: Callable[[Batch], Any], names: list[Any], matrix: bool) -> Any:
        """Make the pass. The batches need only have these columns, and the matrix if asked."""


def typed(factor: Factor, kinds: Mapping[Any, Kind]) -> Factor:
    """Tell a factor the kinds of its columns, and code it by levels if it is categorical."""

    def with_kind(node: Expression) -> Expression:
        is_open = isinstance(node, Column) and node.kind is None
        return Column(node.name, kinds[node.name]) if is_open else node  # type: ignore[union-attr]

    expression = rewritten(factor.expression, with_kind)
    if kind_of(expression, factor.name) is not Kind.CATEGORY:
        return Factor(factor.name, expression, factor.coding)
    if not isinstance(factor.coding, FindLevels | Levels | None):
        raise not_numbers(expression, factor.name)
    return Factor(factor.name, expression, factor.coding or FindLevels())


@dataclass(frozen=True)
class Completeness:
    """Which values a row needs in order to be used: those of some columns, and of any matrix."""

    names: tuple[Any, ...] = ()
    matrix: bool = False

    def __bool__(self) -> bool:
        return bool(self.names) or self.matrix

    def gaps(self, batch: Batch) -> dict[Any, Flags]:
        """Flag the missing values of each column that has any. The matrix goes by None."""
        flags: dict[Any, Any] = {name: is_missing(batch.columns[name]) for name in self.names}
        if self.matrix and isinstance(batch.matrix, np.ndarray):
            flags[None] = np.isnan(batch.matrix).any(axis=1)
        elif self.matrix:
            entries = np.flatnonzero(np.isnan(batch.matrix.data))
            flags[None] = np.zeros(batch.n_rows, bool)
            flags[None][np.searchsorted(batch.matrix.indptr, entries, "right") - 1] = True
        return {name: rows for name, rows in flags.items() if rows.any()}

    def complete(self, batch: Batch, gaps: Mapping[Any, Flags]) -> tuple[Batch, Sequence[int]]:
        """Return the rows that have none of these gaps, and their positions in the batch."""
        if not gaps:
            return batch, range(batch.n_rows)
        kept: Any = np.flatnonzero(~np.logical_or.reduce(list(gaps.values())))
        return batch[kept], kept


@dataclass
class Survey:
    """What a pass found in some rows.

    Attributes
    ----------
    n_rows : int
        Complete or not.
    dropped : list of ndarray
        The positions of the incomplete rows.
    n_missing : Counter
        The missing values of each column.
    has_weight : bool
        Whether a complete row has a positive weight.
    summaries : dict
    fault : BadRow or None
        The first complete row that could not be summarised.
    """

    n_rows: int
    dropped: list[Integers] = field(default_factory=list)
    n_missing: Counter[Any] = field(default_factory=Counter)
    has_weight: bool = False
    summaries: dict[Hashable, Any] = field(default_factory=dict)
    fault: BadRow | None = None

    def __add__(self, later: Survey) -> Survey:
        shared = self.summaries.keys() & later.summaries.keys()
        merged = {key: self.summaries[key] + later.summaries[key] for key in shared}
        return Survey(
            self.n_rows + later.n_rows,
            self.dropped + [rows + self.n_rows for rows in later.dropped],
            self.n_missing + later.n_missing,
            self.has_weight or later.has_weight,
            self.summaries | later.summaries | merged,
            self.fault or (later.fault and later.fault.moved(self.n_rows + later.fault.row)),
        )


@dataclass(frozen=True)
class _Surveyor:
    """Makes the `Survey` of one batch. It can be pickled."""

    completeness: Completeness
    weights: Callable[[Batch], Floats | None] | None
    summarisers: Mapping[Hashable, Callable[[Batch, Flags | None], Any]]

    def __call__(self, batch: Batch) -> Survey:
        gaps = self.completeness.gaps(batch)
        survey = Survey(batch.n_rows, n_missing=Counter({n: int(g.sum()) for n, g in gaps.items()}))
        if gaps:
            survey.dropped.append(np.flatnonzero(np.logical_or.reduce(list(gaps.values()))))
        batch, kept = self.completeness.complete(batch, gaps)
        if not batch.n_rows:
            return survey
        try:
            weights = self.weights(batch) if self.weights else None
            counts = None if weights is None else weights > 0
            survey.has_weight = counts is None or bool(counts.any())
            counts = None if counts is None or counts.all() else counts
            survey.summaries = {key: one(batch, counts) for key, one in self.summarisers.items()}
        except BadRow as fault:
            survey.fault = fault.moved(kept[fault.row])
        return survey


@dataclass(frozen=True)
class _FindMoments:
    """The recipe for ``center`` and ``scale``, which become plain arithmetic."""

    call: Call

    def summarise(self, x: Floats, has_weight: Flags | None) -> Moments:
        return Moments.of(counted_values(x, has_weight))

    def finish(self, moments: Moments, name: str) -> Expression:
        centred = Call("-", (self.call.arguments[0], Constant(moments.mean)))
        if self.call.function == "center":
            return centred
        if not 0 < moments.squares < np.inf:
            raise InputError(
                f"{name} needs values that differ, with a finite spread. Leave it out."
            )
        return Call("/", (centred, Constant((moments.squares / (moments.count - 1)) ** 0.5)))


def _summary(factor: Factor, batch: Batch, has_weight: Flags | None) -> Any:
    values = factor.values(batch, Faults(batch.n_rows), isinstance(factor.coding, FindLevels))
    return factor.coding.summarise(values, has_weight)


def _ready(factors: Sequence[Factor]) -> dict[Hashable, Factor]:
    """Return what the next pass can learn: codings by position, and means by their calls."""
    ready: dict[Hashable, Factor] = {}
    for position, factor in enumerate(factors):
        calls = unlearned(factor.expression)
        for call in calls:
            if not unlearned(call.arguments[0]):
                ready[call] = Factor(factor.name, call.arguments[0], _FindMoments(call))
        if not calls and hasattr(factor.coding, "summarise"):
            ready[position] = factor
    return ready


@dataclass(frozen=True)
class Learner:
    """The passes that replace recipes by what they stand for.

    Attributes
    ----------
    reduce : Reduce
    completeness : Completeness
        Incomplete rows are counted and passed over.
    weights : callable or None
        Checks a batch's vectors and gives any sample weights, from ``weight_columns``.
    """

    reduce: Reduce
    completeness: Completeness
    weights: Callable[[Batch], Floats | None] | None = None
    weight_columns: tuple[Any, ...] = ()

    def learn(
        self, factors: Sequence[Factor], extra: Mapping[Hashable, Any], names: Sequence[Any]
    ) -> tuple[list[Factor], Survey | None]:
        """Return the learned factors, and the first pass's survey if there was one.

        That pass also makes the ``extra`` summaries, which read these columns and any matrix. If it
        finds no row that counts, the factors are returned as they are.
        """
        factors, ready = list(factors), _ready(factors)
        if not (ready or extra or self.completeness or self.weights):
            return factors, None
        survey = first = self._survey(ready, extra, names)
        while ready and first.has_weight:
            found = {
                key: factor.coding.finish(survey.summaries[key], factor.name)
                for key, factor in ready.items()
            }
            for position, factor in enumerate(factors):
                expression = rewritten(factor.expression, lambda node: found.get(node, node))  # noqa: B023
                factors[position] = Factor(
                    factor.name, expression, found.get(position, factor.coding)
                )
            if ready := _ready(factors):
                survey = self._survey(ready, {}, ())
        return factors, first

    def _survey(
        self, ready: Mapping[Hashable, Factor], extra: Mapping[Hashable, Any], names: Sequence[Any]
    ) -> Survey:
        summarisers = {key: partial(_summary, factor) for key, factor in ready.items()}
        surveyor = _Surveyor(self.completeness, self.weights, {**summarisers, **extra})
        needed = [
            *inputs_of(ready.values()),
            *self.completeness.names,
            *self.weight_columns,
            *names,
        ]
        survey = self.reduce(
            surveyor, list(dict.fromkeys(needed)), self.completeness.matrix or bool(extra)
        )
        if survey.fault:
            raise survey.fault.moved(survey.fault.row)
        return survey


def _require_distinct(terms: Sequence[Term]) -> None:
    """Refuse ``g + C(g)``, whose coefficients would share their names."""
    keys = Counter(tuple((one.name, bool(one.levels)) for one in term.factors) for term in terms)
    for key, count in keys.items():
        if count > 1:
            name = next((name for name, has_levels in key if has_levels), key[0][0])
            raise InputError(
                f"The formula has {name!r} twice, written in different ways. Keep one; to recode "
                "a column that '.' stands for, remove it first, as in . - g + C(g, baseline='b')."
            )


def design_of(layout: Layout, intercept: bool, formula: str | None) -> Design:
    """Choose the columns of terms whose factors have been learned.

    In a formula a truth value is categorical, as in R. Where its baseline is omitted, which is
    nearly always, that is the plain column of 0 and 1.
    """
    factors = layout.factors
    for position in layout.offsets:
        if factors[position].levels:
            raise not_numbers(factors[position].expression, factors[position].name)
    truths = {
        position: replace(factor, coding=Levels((False, True)))
        for position, factor in enumerate(factors)
        if formula and not factor.coding and kind_of(factor.expression, factor.name) is Kind.TRUTH
    }
    categorical = frozenset(k for k, factor in enumerate(factors) if factor.levels or k in truths)
    terms = [
        Term((factors[k],), (intercept or k != layout.effects[0],), is_effect=True)
        for k in layout.effects
    ]
    for product, reduced in of_full_rank(layout.products, categorical, intercept or bool(terms)):
        pairs = list(zip(product, reduced, strict=True))
        parts = tuple(factors[k] if omits else truths.get(k, factors[k]) for k, omits in pairs)
        terms.append(Term(parts, tuple(omits and k not in truths for k, omits in pairs)))
    _require_distinct([term for term in terms if not term.is_effect] if formula else [])
    return Design(tuple(terms), tuple(factors[k] for k in layout.offsets), formula)
