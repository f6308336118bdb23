"""The terms of a design, as a reader of the table knows them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rowsift.design import inputs_of
from rowsift.rows import Block, RowSource


@dataclass(frozen=True)
class Feature:
    """A column of the table, or a term of a formula.

    Attributes
    ----------
    inputs : tuple of str
        The table's columns that it is made from.
    span : slice
        Its columns in the design.
    levels, baseline : tuple
        For a category: the level of each of those columns, and any level that has none.
    """

    name: str
    inputs: tuple[str, ...]
    span: slice
    levels: tuple[Any, ...] = ()
    baseline: tuple[Any, ...] = ()
    is_number: bool = False

    @property
    def is_category(self) -> bool:
        return bool(self.levels or self.baseline)

    @property
    def width(self) -> int:
        return self.span.stop - self.span.start


@dataclass(frozen=True)
class Level:
    """A category, and the number of rows that have it."""

    column: str
    value: str
    count: int


def features_of(rows: RowSource) -> Iterator[Feature]:
    """Yield the features in the order of their columns."""
    schema, first = rows.schema, int(rows.schema.intercept)
    if schema.design is None:
        for column, name in enumerate(schema.names[first:], first):
            yield Feature(name, (name,), slice(column, column + 1), is_number=True)
        return
    for term, span in schema.design.spans(first):
        inputs, factor = tuple(map(str, inputs_of(term.factors))), term.factors[0]
        if term.levels is None:
            is_number = all(factor.coding is None for factor in term.factors)
            yield Feature(term.name, inputs, span, is_number=is_number)
        else:
            baseline = (factor.coding.values[factor.coding.baseline],) * term.reduced[0]
            yield Feature(term.name, inputs, span, term.levels, baseline)


def count_levels(rows: RowSource) -> list[Level]:
    """Count the rows of positive weight in each category, rarest first."""

    def counts(block: Block) -> tuple[int, Any]:
        is_used = block.weights > 0
        return int(is_used.sum()), block.rmatvec(is_used.astype(float))

    n_rows, sums = rows.reduce(counts)
    levels = []
    for feature in features_of(rows):
        if feature.is_category:
            own = sums[feature.span].tolist()
            own = [n_rows - sum(own)] * len(feature.baseline) + own
            for value, count in zip(feature.baseline + feature.levels, own, strict=True):
                levels.append(Level(feature.name, str(value), round(count)))
    return sorted((level for level in levels if level.count), key=lambda level: level.count)
