"""Expressions: trees of columns, constants and a fixed set of functions. No code is ever run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rowsift._typing import Floats
from rowsift.design._batch import Batch, Categories, Kind, Values, is_missing
from rowsift.design._faults import DROP_OR_FILL, BadRow
from rowsift.design._levels import Levels, are_numbers, as_categories
from rowsift.design._zones import from_datetimes, in_utc, on_the_clock
from rowsift.errors import InputError

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Column:
    """A column, and the kind that it is read as; None until that is known."""

    name: Any
    kind: Kind | None = None


@dataclass(frozen=True)
class Constant:
    """A number, a truth value or a text."""

    value: float | bool | str


@dataclass(frozen=True)
class Call:
    """One of `FUNCTIONS` or, until their means are learned, of `STANDARDISERS`."""

    function: str
    arguments: tuple[Expression, ...]


Expression: TypeAlias = Column | Constant | Call


def as_dates(values: Values) -> np.ndarray:
    """Return dates, or text in ISO 8601, as `Kind.DATE` has them. Other text becomes NaT."""
    if not isinstance(values, Categories):
        return values if _are_dates(values) else np.full(len(values), "NaT", "M8[D]")
    return from_datetimes([*map(_date_in, values.levels), None])[values.codes]


def _are_dates(values: Values) -> bool:
    return isinstance(values, np.ndarray) and in_utc(values).dtype.kind == "M"


def _date_in(level: Any) -> datetime | None:
    try:
        return datetime.fromisoformat(str(level).strip())
    except ValueError:
        return None


def as_numbers(values: Values) -> Floats:
    """Return float64, with dates as days since 1970 in UTC, and durations as days."""
    if isinstance(values, Categories):
        if are_numbers(values.levels):
            return values.mapped(np.array(values.levels, float), np.nan)
        values = as_dates(values)
    if _are_dates(values):
        values = in_utc(values)
        days = values.astype("M8[D]")
        return (days - np.datetime64(0, "D")) / _DAY + (values - days) / _DAY
    return values / _DAY if values.dtype.kind == "m" else values.astype(np.float64, copy=False)


def _arithmetic(operation: Callable[..., Any], *arguments: Values) -> Floats:
    """Apply a function, with NaN wherever it is undefined or an argument is."""
    numbers = [as_numbers(values) for values in arguments]
    result = operation(*numbers).astype(np.float64, copy=False)
    is_defined = np.isfinite(result)
    for values in numbers:
        is_defined &= np.isfinite(values)
    return result if is_defined.all() else np.where(is_defined, result, np.nan)


def _equal(left: Values, right: Values) -> Floats:
    sides = left, right
    if any(map(_are_dates, sides)) or not any(isinstance(side, Categories) for side in sides):
        return _arithmetic(np.equal, left, right)
    other = as_categories(right)
    is_same = Levels(tuple(other.levels)).positions(left) == other.codes
    return np.where(is_missing(left) | is_missing(right), np.nan, is_same)


def _calendar(unit: str, count: Callable[[Any], Any], values: Values) -> Floats:
    dates = on_the_clock(as_dates(values)).astype(f"M8[{unit}]")
    return np.where(np.isnat(dates), np.nan, count(dates.astype(np.int64)))


def _combinations(left: Values, right: Values) -> Categories:
    """Return the pairs of levels that occur, as tuples."""
    one, other = as_categories(left), as_categories(right)
    width = max(len(other.levels), 1)
    pairs = as_categories(
        np.where(other.codes < 0, -1, one.codes.astype(np.int64) * width + other.codes)
    )
    found = [divmod(pair, width) for pair in pairs.levels if pair >= 0]
    n_gaps = len(pairs.levels) - len(found)
    firsts = [level if isinstance(level, tuple) else (level,) for level in one.levels]
    levels = [(*firsts[first], other.levels[second]) for first, second in found]
    return Categories(np.maximum(pairs.codes - n_gaps, -1), levels)


@dataclass(frozen=True)
class Function:
    """What a function does, how many arguments it has, what it takes and what it gives."""

    apply: Callable[..., Values]
    n_arguments: int
    takes: str = "numbers"
    gives: Kind = Kind.NUMBER


def _numeric(operation: np.ufunc, gives: Kind = Kind.NUMBER) -> Function:
    return Function(partial(_arithmetic, operation), operation.nin, "numbers", gives)


def _of_dates(unit: str, count: Callable[[Any], Any]) -> Function:
    return Function(partial(_calendar, unit, count), 1, "dates", Kind.INTEGER)


#: Saved models name these functions, so none may ever change its name or its meaning.
FUNCTIONS: Mapping[str, Function] = {
    "log": _numeric(np.log),
    "log1p": _numeric(np.log1p),
    "exp": _numeric(np.exp),
    "sqrt": _numeric(np.sqrt),
    "abs": _numeric(np.absolute),
    "negative": _numeric(np.negative),
    "+": _numeric(np.add),
    "-": _numeric(np.subtract),
    "*": _numeric(np.multiply),
    "/": _numeric(np.divide),
    "//": _numeric(np.floor_divide),
    "%": _numeric(np.mod),
    "**": _numeric(np.power),
    "<": _numeric(np.less, Kind.TRUTH),
    "<=": _numeric(np.less_equal, Kind.TRUTH),
    ">": _numeric(np.greater, Kind.TRUTH),
    ">=": _numeric(np.greater_equal, Kind.TRUTH),
    "and": _numeric(np.logical_and, Kind.TRUTH),
    "or": _numeric(np.logical_or, Kind.TRUTH),
    "not": _numeric(np.logical_not, Kind.TRUTH),
    "==": Function(_equal, 2, "anything", Kind.TRUTH),
    "combinations": Function(_combinations, 2, "anything", Kind.CATEGORY),
    "year": _of_dates("Y", lambda years: years + 1970),
    "month": _of_dates("M", lambda months: months % 12 + 1),
    "weekday": _of_dates("D", lambda days: (days + 3) % 7),  # 0 is Monday; 1970 began on Thursday.
}
STANDARDISERS = ("center", "scale")
_DOMAINS = {"log": "positive", "log1p": "above -1", "sqrt": "zero or more"}


def nodes(expression: Expression) -> Iterator[Expression]:
    """Yield all parts of an expression, each before those that contain it."""
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from nodes(argument)
    yield expression


def columns_in(expression: Expression) -> list[Column]:
    """Return the columns that an expression reads."""
    return [node for node in nodes(expression) if isinstance(node, Column)]


def unlearned(expression: Expression) -> list[Call]:
    """Return the calls whose means are yet to be found."""
    calls = (node for node in nodes(expression) if isinstance(node, Call))
    return [call for call in calls if call.function in STANDARDISERS]


def text_comparisons(expression: Expression) -> list[tuple[Column, str]]:
    """Return each column that is compared with a text other than a date, and that text."""
    found = []
    for node in nodes(expression):
        match node:
            case Call("==", (Column() as column, Constant(str(text)))) | Call(
                "==", (Constant(str(text)), Column() as column)
            ) if column.kind is not Kind.DATE:
                found.append((column, text))
    return found


def rewritten(expression: Expression, rule: Callable[[Any], Expression]) -> Expression:
    """Apply a rule to every part of an expression, from the leaves up."""
    if isinstance(expression, Call):
        arguments = tuple(rewritten(argument, rule) for argument in expression.arguments)
        expression = Call(expression.function, arguments)
    return rule(expression)


def kind_of(expression: Expression, name: str) -> Kind:
    """Return the kind of an expression's values, and refuse one that does arithmetic on text."""
    if isinstance(expression, Column):
        return expression.kind or Kind.NUMBER
    if isinstance(expression, Constant):
        return Kind.CATEGORY if isinstance(expression.value, str) else Kind.NUMBER
    function = FUNCTIONS.get(expression.function, FUNCTIONS["abs"])
    kinds = [kind_of(argument, name) for argument in expression.arguments]
    for argument, kind in zip(expression.arguments, kinds, strict=True):
        if Kind.DATE in kinds and isinstance(argument, Constant) and kind is Kind.CATEGORY:
            if _date_in(argument.value) is None:
                raise InputError(f"In {name}, {argument.value!r} must be a date like '2024-12-31'.")
        elif function.takes == "numbers" and kind is Kind.CATEGORY:
            raise not_numbers(argument, name)
        elif function.takes == "dates" and kind is not Kind.DATE:
            raise InputError(f"{name} needs a column of dates.")
    return function.gives


def not_numbers(expression: Expression, name: str) -> InputError:
    """Return the error for a categorical expression where numbers are needed."""
    leaf: Any = next(nodes(expression))
    what = leaf.value if isinstance(leaf, Constant) else leaf.name
    return InputError(
        f"{name} needs numbers, but {what!r} is text or categorical. Convert it, or use it as a "
        "term of its own."
    )


def evaluate(expression: Expression, batch: Batch) -> Values:
    """Return an expression's value in each row; missing where it is undefined."""
    if isinstance(expression, Column):
        values = batch.columns[expression.name]
        return as_dates(values) if expression.kind is Kind.DATE else values
    if isinstance(expression, Constant):
        if isinstance(expression.value, str):
            return Categories(np.zeros(batch.n_rows, np.int8), [expression.value])
        return np.broadcast_to(float(expression.value), batch.n_rows)
    arguments = [evaluate(argument, batch) for argument in expression.arguments]
    function = FUNCTIONS[expression.function]
    if function.gives is Kind.TRUTH and any(map(_is_local_date, expression.arguments)):
        arguments = list(map(on_the_clock, arguments))
    with np.errstate(all="ignore"):
        return function.apply(*arguments)


def _is_local_date(expression: Expression) -> bool:
    """Tell whether it is a text such as '2024-12-31', which means that day wherever a row is."""
    match expression:
        case Constant(str(text)) if date := _date_in(text):
            return date.tzinfo is None
    return False


def diagnosis(expression: Expression, name: str, batch: Batch, row: int) -> BadRow:
    """Say why an expression has no finite value in a row."""
    alone = batch[row : row + 1]
    for node in nodes(expression):
        values = evaluate(node, alone)
        if isinstance(node, Column):
            given = alone.columns[node.name]
            if is_missing(given)[0]:
                template = "{table} has a missing value (NaN or null) in {place}, column {name!r}. "
                return BadRow.of(row, template + "{remedy}", name=node.name, remedy=DROP_OR_FILL)
            if isinstance(given, Categories) and is_missing(values)[0]:
                template = "{table} has {text!r} in {place}, column {name!r}, where a date like "
                text = given.levels[given.codes[0]]
                return BadRow.of(row, template + "2024-12-31 belongs.", text=text, name=node.name)
            if isinstance(values, np.ndarray) and values.dtype.kind == "f" and np.isinf(values[0]):
                template = (
                    "{table} has infinity in {place}, column {name!r}. Drop or fill such rows."
                )
                return BadRow.of(row, template, name=node.name)
        elif isinstance(node, Call) and is_missing(values)[0]:
            found = [f"{as_numbers(evaluate(one, alone))[0]:g}" for one in node.arguments]
            is_infix = len(found) == 2
            step = f" {node.function} ".join(found) if is_infix else f"{node.function}({found[0]})"
            domain = _DOMAINS.get(node.function)
            return BadRow.of(
                row,
                "{name} is undefined in {place}, where it takes {step}{rule}. Drop such rows, or "
                "change the formula.",
                name=name,
                step=step,
                rule=f": the argument must be {domain}" if domain else "",
            )
    return BadRow.of(row, "{name} overflows in {place}. Rescale it, or drop the row.", name=name)
