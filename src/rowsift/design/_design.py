"""The design: terms that are products of factors, and the columns that they make."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Integers
from rowsift.design._batch import Batch, Kind, is_missing
from rowsift.design._expression import (
    Column,
    Expression,
    as_numbers,
    columns_in,
    diagnosis,
    evaluate,
)
from rowsift.design._faults import BadRow, Faults
from rowsift.design._levels import MISSING, UNSEEN, Levels, as_categories, level_name
from rowsift.errors import InputError

#: The most columns that categories may make, apart from the widest: their Gram matrix is dense.
MAX_ENCODED_COLUMNS = 10_000


@dataclass(frozen=True)
class Factor:
    """An expression, and how its values become columns.

    Attributes
    ----------
    name : str
    expression : Expression
    coding
        None for one column of numbers, `Levels` for dummies, or a basis of polynomials or splines.
        Before a design is learned, it may be a recipe for one of those.
    """

    name: str
    expression: Expression
    coding: Any = None

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """The levels of a categorical factor."""
        return self.coding.values if isinstance(self.coding, Levels) else None

    @property
    def column(self) -> Any:
        """The name of the column, for a factor that is nothing more; otherwise None."""
        return self.expression.name if isinstance(self.expression, Column) else None

    def values(self, batch: Batch, faults: Faults, as_levels: bool) -> Any:
        """Return the expression's values, in float64 unless they are meant as levels."""
        values: Any = evaluate(self.expression, batch)
        values = values if as_levels else as_numbers(values)
        is_bad = is_missing(values) if as_levels else ~np.isfinite(values)
        faults.report(is_bad, lambda row: diagnosis(self.expression, self.name, batch, row))
        return np.where(is_bad, 0.0, values) if faults.lenient and not as_levels else values

    def codes(self, batch: Batch, faults: Faults) -> Integers:
        """Return each row's position among the levels; any one for a bad row."""
        values = evaluate(self.expression, batch)
        codes = self.coding.positions(values)
        if codes.min(initial=0) >= 0:
            return codes

        def error(row: int) -> BadRow:
            if codes[row] == MISSING:
                return diagnosis(self.expression, self.name, batch, row)
            found = as_categories(values[row : row + 1])
            return BadRow.of(
                row,
                "{table} has in column {name!r} the level {level!r}, which the model has not "
                "seen. Drop the rows with {level!r} ({place}), or fit on data that has it.",
                name=self.name,
                level=found.levels[found.codes[0]],
            )

        faults.report((codes == MISSING) | faults.excuse(codes == UNSEEN), error)
        return np.maximum(codes, 0)

    def numbers(self, batch: Batch, faults: Faults) -> list[np.ndarray]:
        """Return the columns of a factor that is not categorical."""
        if self.coding is None and isinstance(self.expression, Column) and not faults.lenient:
            values = batch.columns[self.expression.name]
            if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
                return [values]  # Neither copied nor checked: the first sum shows any NaN.
        values = self.values(batch, faults, as_levels=False)
        with np.errstate(all="ignore"):
            return [values] if self.coding is None else self.coding(values)


class Entries(NamedTuple):
    """One number of each row, and its column: the same for all rows, or one for each."""

    values: np.ndarray
    columns: int | Integers


@dataclass(frozen=True)
class Term:
    """The products of the columns of some factors; those of the first vary fastest.

    Attributes
    ----------
    factors : tuple of Factor
    reduced : tuple of bool
        For each factor, whether it is categorical and its baseline has no column.
    is_effect : bool
        Whether the term stands after ``|`` in a formula.
    """

    factors: tuple[Factor, ...]
    reduced: tuple[bool, ...]
    is_effect: bool = False

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @cached_property
    def _widths(self) -> list[int]:
        return [
            len(factor.levels) - reduced if factor.levels else getattr(factor.coding, "width", 1)
            for factor, reduced in zip(self.factors, self.reduced, strict=True)
        ]

    @cached_property
    def width(self) -> int:
        return prod(self._widths)

    @property
    def n_entries(self) -> int:
        """How many of a row's numbers can be other than zero."""
        pairs = zip(self.factors, self._widths, strict=True)
        return prod(min(width, 1) if factor.levels else width for factor, width in pairs)

    @property
    def is_categorical(self) -> bool:
        """Whether its columns are the dummies of one factor."""
        return len(self.factors) == 1 and bool(self.factors[0].levels)

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """For the dummies of one factor, the level of each column; otherwise None."""
        return self._dummies(0) if self.is_categorical else None

    def _dummies(self, position: int) -> tuple[Any, ...]:
        coding = self.factors[position].coding
        if not self.reduced[position]:
            return coding.values
        return coding.values[: coding.baseline] + coding.values[coding.baseline + 1 :]

    def names(self) -> Iterator[str]:
        """Yield the name of each column, as in ``cut[Good]:log(carat)``."""
        parts = []
        for position, factor in enumerate(self.factors):
            if factor.coding is None:
                parts.append([factor.name])
                continue
            labels = self._dummies(position) if factor.levels else range(1, factor.coding.width + 1)
            parts.append([f"{factor.name}[{level_name(label)}]" for label in labels])
        return (":".join(reversed(names)) for names in product(*reversed(parts)))

    def dummy(self, position: int, codes: Integers) -> Integers:
        """Turn positions among a factor's levels into its columns, with -1 for the baseline."""
        if not self.reduced[position]:
            return codes
        baseline = self.factors[position].coding.baseline
        return (
            np.where(codes == baseline, -1, codes - (codes > baseline)) if baseline else codes - 1
        )

    def entries(self, coded: Sequence[Any], first: int) -> list[Entries]:
        """Multiply out the factors' codes and numbers, for a term that starts at that column."""
        found: list[tuple[Any, Any]] = [(None, first)]
        stride = 1
        own: list[tuple[Any, Any]]
        for position, (factor, part) in enumerate(zip(self.factors, coded, strict=True)):
            if factor.levels:  # A baseline is a zero in the first dummy, so rows have equal length.
                dummy = self.dummy(position, part)
                own = [(dummy >= 0, stride * np.maximum(dummy, 0))]
            else:
                own = [(values, stride * k) for k, values in enumerate(part)]
            found = [
                (new if old is None else np.multiply(old, new, dtype=np.float64), start + step)
                for new, step in own
                for old, start in found
            ]
            stride *= self._widths[position]
        return [Entries(*pair) for pair in found]


@dataclass(frozen=True)
class Design:
    """How named columns become a matrix. It never changes, and holds no row of the data.

    Attributes
    ----------
    terms : tuple of Term
        In the order of their columns. Effects stand first, so that a column which they explain
        is the one to be aliased.
    offsets : tuple of Factor
        The formula's ``offset()`` terms.
    formula : str or None
        As the user wrote it. It is only shown, and never read again.
    """

    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...] = ()
    formula: str | None = None

    def __post_init__(self) -> None:
        others = [term for term in self.terms if term is not self.widest]
        total = sum(term.width for term in others)
        expanded = [term for term in others if term.width > 1 or len(term.factors) > 1]
        if expanded and total > MAX_ENCODED_COLUMNS:
            term = max(expanded, key=lambda term: term.width)
            size = f"{len(term.factors[0].coding.values):,} levels" if term.levels else ""
            besides = f", besides those of {self.widest.name!r}" if self.widest else ""
            cause = (
                f": {term.name!r} has {size or f'{term.width:,} columns'}. Only one categorical, "
                "outside any interaction, may have more. Leave it out, or group its rare levels."
            )
            raise InputError(
                f"Coding would give {total:,} columns{besides}, above the limit of "
                f"{MAX_ENCODED_COLUMNS:,}{cause if term.width > 1 else '. Use fewer interactions.'}"
            )

    @classmethod
    def of_numbers(cls, names: Iterable[Any]) -> Design:
        """Return the design that takes these columns as they are."""
        return cls(tuple(Term((Factor(str(n), Column(n, Kind.NUMBER)),), (False,)) for n in names))

    @cached_property
    def widest(self) -> Term | None:
        """The widest term that is the dummies of one factor. It may have any number of them."""
        plain = [term for term in self.terms if term.is_categorical]
        return max(plain, key=lambda term: term.width, default=None)

    @cached_property
    def width(self) -> int:
        """The number of columns, without an intercept."""
        return sum(term.width for term in self.terms)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of every column."""
        return tuple(name for term in self.terms for name in term.names())

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The distinct factors of the terms, and then the offsets."""
        used = [factor for term in self.terms for factor in term.factors]
        return tuple({id(factor): factor for factor in [*used, *self.offsets]}.values())

    @property
    def baselines(self) -> dict[str, Any]:
        """The level that each categorical factor's coefficients are compared with."""
        return {
            factor.name: factor.coding.values[factor.coding.baseline]
            for term in self.terms
            for factor, reduced in zip(term.factors, term.reduced, strict=True)
            if reduced and not term.is_effect
        }

    def spans(self, first: int = 0) -> Iterator[tuple[Term, slice]]:
        """Yield each term with its columns, counted from ``first``."""
        starts = accumulate((term.width for term in self.terms), initial=first)
        for term, start in zip(self.terms, starts, strict=False):
            yield term, slice(start, start + term.width)

    def encode(
        self, batch: Batch, faults: Faults, apart: Sequence[Term] = ()
    ) -> tuple[list[Entries], list[Integers]]:
        """Return the entries of some rows, by ascending columns.

        The dummies of the terms ``apart`` are returned as codes instead, and take up no columns.
        """
        coded: dict[int, Any] = {}
        entries: list[Entries] = []
        first = 0
        for term in self.terms:
            for factor in term.factors:
                if id(factor) not in coded:
                    code = factor.codes if factor.levels else factor.numbers
                    coded[id(factor)] = code(batch, faults)
            if len(term.factors) == 1 and factor.coding is None:  # The usual term, quickly.
                entries.append(Entries(coded[id(factor)][0], first))
                first += 1
            elif term.width and not any(term is other for other in apart):
                parts = [coded[id(factor)] for factor in term.factors]
                with np.errstate(all="ignore"):
                    entries += term.entries(parts, first)
                first += term.width
        return entries, [term.dummy(0, coded[id(term.factors[0])]) for term in apart]


def inputs_of(factors: Iterable[Factor]) -> dict[Any, Kind | None]:
    """Return the columns that some factors read, each with the kind to read it as.

    Any column can serve as categories, so that kind gives way to another use.
    """
    inputs: dict[Any, Kind | None] = {}
    for factor in factors:
        for column in columns_in(factor.expression):
            if inputs.get(column.name, Kind.CATEGORY) is Kind.CATEGORY or column.kind is Kind.DATE:
                inputs[column.name] = column.kind
    return inputs
