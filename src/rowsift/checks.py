"""The checks of arguments that all public functions share (internal)."""

import math
import numbers
import sys
from collections.abc import Collection, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from rowsift._typing import Floats, RngLike
from rowsift.errors import InputError
from rowsift.messages import Argument, Message


def _refusal(name: str, template: str, **values: Any) -> InputError:
    """Return an error that starts with an argument's name."""
    return InputError(Message.of(Argument(name), " ", Message(template, **values)))


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return a finite real number within the bounds as a float."""
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    if not (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and math.isfinite(number := float(value))
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (below is None or number < below)
        and (at_most is None or number <= at_most)
    ):
        wanted = " and".join(f" {word} {x:g}" for word, x in bounds.items() if x is not None)
        raise _refusal(
            name, "is {value!r}; it must be a finite number{wanted}.", value=value, wanted=wanted
        )
    return number


def check_count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Return a whole number that is not below the bound."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < at_least:
        template = "is {value!r}; it must be a whole number, at least {least}."
        raise _refusal(name, template, value=value, least=at_least)
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return a string that is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise _refusal(name, "is {value!r}; choose from {listed}.", value=value, listed=listed)
    return value


def check_rng(rng: RngLike) -> np.random.Generator:
    """Return the generator for an ``rng=`` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        template = (
            "is {rng!r}; pass a whole number that is not negative, a NumPy Generator or None."
        )
        raise _refusal("rng", template, rng=rng) from None


def refuse_masked(name: str, values: Any, first_row: int = 0) -> None:
    """Refuse a masked array that hides a value, or a list of such rows."""
    rows = values if isinstance(values, list | tuple) and "numpy.ma" in sys.modules else None
    if rows and np.ma.MaskedArray in set(map(type, rows)):
        values = np.ma.array(rows)
    if (
        isinstance(values, np.ndarray)
        and type(values) is not np.ndarray
        and np.ma.is_masked(values)
    ):
        row = first_row + np.argwhere(np.atleast_1d(np.ma.getmaskarray(values)))[0][0]
        raise _refusal(name, "has a masked value in row {row}. Drop or fill such rows.", row=row)


def as_array(name: str, values: Any, first_row: int = 0) -> Any:
    """Return anything array-like as a NumPy array of any type, without copying one."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise _refusal(name, "has rows of different lengths; make them equal.") from None
    refuse_masked(name, values, first_row)
    if array.dtype.kind == "c":
        raise _refusal(name, "is complex. Pass its real and imaginary parts separately.")
    return array


def as_real_array(name: str, values: Any, first_row: int = 0) -> Any:
    """Return anything array-like as a NumPy array of real numbers, without copying one."""
    array = as_array(name, values, first_row)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "O":
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            _refuse_pandas_missing(name, array, first_row)
    raise _refusal(
        name,
        "holds {container} values of type {dtype}, not real numbers. Convert them; text columns "
        "belong in a data frame, and a file is opened with rs.scan.",
        container=type(values).__name__,
        dtype=array.dtype,
    )


def _refuse_pandas_missing(name: str, array: Any, first_row: int) -> None:
    pandas = sys.modules.get("pandas")
    if pandas and array.ndim and len(places := np.argwhere(pandas.isna(array))):
        template = "has a missing value in row {row}. Drop or fill such rows."
        raise _refusal(name, template, row=first_row + places[0][0]) from None


def index_notice(name: str, values: Any, frame: Any, matrix: str) -> Message | None:
    """Return a notice if a pandas series has another index than a pandas frame.

    Rows are paired by position. Where the index is the frame's in another order, that is so seldom
    meant that it is refused.
    """
    pandas = sys.modules.get("pandas")
    both = pandas and all(isinstance(x, pandas.Series | pandas.DataFrame) for x in (values, frame))
    if not both or len(values) != len(frame) or values.index.equals(frame.index):
        return None
    if frame.index.is_unique and frame.index.isin(values.index).all():
        raise _refusal(
            name,
            "has the index of {matrix} in another order. Pass {vector}.loc[{matrix}.index] to pair "
            "the rows by index, or {vector}.to_numpy() to pair them by position.",
            vector=name,
            matrix=matrix,
        )
    return other_index(name, matrix)


def vector_index_notices(vectors: Mapping[str, Any]) -> Iterator[Message]:
    """Yield a notice for each pandas series whose index is not that of the first one."""
    pandas = sys.modules.get("pandas")
    indexed = (pandas.Series, pandas.DataFrame) if pandas else ()
    indexes = [(name, x.index) for name, x in vectors.items() if isinstance(x, indexed)]
    for (first, expected), (name, index) in product(indexes[:1], indexes[1:]):
        if len(index) == len(expected) and not index.equals(expected):
            yield other_index(name, first)


def other_index(name: str, matrix: str) -> Message:
    """Say that a series is paired with a frame by position, in spite of its index."""
    return Message(
        "{argument} has another index than {matrix}. Rows are paired by position, so some may be "
        "mismatched. Take both from one frame or, if they are in step, pass the bare values.",
        argument=Argument(name),
        matrix=matrix,
    )


def as_vector(name: str, array: Any) -> Any:
    """Return a vector, or a matrix of one column, as a vector."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        template = "has shape {shape}; it must hold one value for each row."
        raise _refusal(name, template, shape=array.shape)
    return array


def require_length(name: str, length: int, n_rows: int, matrix: str) -> None:
    """Refuse a vector that is not as long as the matrix."""
    if length != n_rows:
        template = (
            "has {length:,} values but {matrix} has {n_rows:,} rows; their lengths must match."
        )
        raise _refusal(name, template, length=length, matrix=matrix, n_rows=n_rows)


def as_column(name: str, array: Any, n_rows: int, matrix: str) -> Any:
    """Return an array that has one value for each row as a vector."""
    array = as_vector(name, array)
    require_length(name, len(array), n_rows, matrix)
    return array


def spelled(value: float) -> str:
    """Name a value that is not finite."""
    return "NaN" if np.isnan(value) else "infinity"


def finite_vector(name: str, values: Any, first_row: int = 0) -> Floats:
    """Return a real vector as contiguous float64, refusing NaN and infinity."""
    vector = np.ascontiguousarray(values, dtype=np.float64)
    finite = np.isfinite(vector)
    if not finite.all():
        row = int(finite.argmin())
        template = "has {value} in row {row}. Drop or fill such rows."
        raise _refusal(name, template, value=spelled(vector[row]), row=first_row + row)
    return vector


def weight_vector(values: Any, first_row: int = 0) -> Floats:
    """Return sample weights as contiguous float64, refusing negative ones."""
    weights = finite_vector("sample_weight", values, first_row)
    if len(weights) and weights.min() < 0:
        row = int((weights < 0).argmax())
        template = "is negative ({weight:g}) in row {row}. Use 0 to leave a row out."
        raise _refusal("sample_weight", template, weight=weights[row], row=first_row + row)
    return weights


NO_WEIGHT = Message(
    "{$sample_weight} is zero in every row, so it has no positive value. Give some row one."
)


def sample_weights(values: Any, n_rows: int, matrix: str) -> Floats:
    """Check sample weights that are given as values."""
    refuse_name("sample_weight", values, matrix)
    array = as_real_array("sample_weight", values)
    weights = weight_vector(as_column("sample_weight", array, n_rows, matrix))
    if not weights.any():
        raise InputError(NO_WEIGHT)
    return weights


def refuse_name(name: str, values: Any, matrix: str) -> None:
    """Refuse a column's name where the matrix has none."""
    if isinstance(values, str):
        raise _refusal(
            name,
            "is the column name {column!r}, but {matrix} has no named columns. Pass the values "
            "themselves, or a data frame.",
            column=values,
            matrix=matrix,
        )
