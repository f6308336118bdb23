"""The checks of arguments that all public functions share (internal)."""

import math
import numbers
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from rowsift._typing import Floats, RngLike
from rowsift.errors import InputError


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
        raise InputError(f"{name} is {value!r}; it must be a finite number{wanted}.")
    return number


def check_count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Return a whole number that is not below the bound."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < at_least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, at least {at_least}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return a string that is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(map(repr, choices))}.")
    return value


def check_rng(rng: RngLike) -> np.random.Generator:
    """Return the generator for an ``rng=`` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng is {rng!r}; pass a whole number that is not negative, a NumPy Generator or None."
        ) from None


def as_array(name: str, values: Any, first_row: int = 0) -> Any:
    """Return anything array-like as a NumPy array of any type, without copying one."""
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        row = first_row + np.argwhere(np.ma.getmaskarray(values))[0][0]
        raise InputError(f"{name} has a masked value in row {row}. Drop or fill such rows.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; make them equal.") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Pass its real and imaginary parts separately.")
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
    raise InputError(
        f"{name} holds {type(values).__name__} values of type {array.dtype}, not real numbers. "
        "Convert them; text columns belong in a data frame, and a file is opened with rs.scan."
    )


def _refuse_pandas_missing(name: str, array: Any, first_row: int) -> None:
    pandas = sys.modules.get("pandas")
    if pandas and array.ndim and len(places := np.argwhere(pandas.isna(array))):
        raise InputError(
            f"{name} has a missing value in row {first_row + places[0][0]}. Drop or fill such rows."
        ) from None


def require_same_order(name: str, values: Any, frame: Any, matrix: str) -> None:
    """Refuse a pandas series that has a pandas frame's index in another order.

    Rows are paired by position, which is then seldom what is meant.
    """
    pandas = sys.modules.get("pandas")
    if not pandas or not isinstance(frame, pandas.DataFrame):
        return
    if not isinstance(values, pandas.Series | pandas.DataFrame) or values.index.equals(frame.index):
        return
    if len(values) == len(frame) and frame.index.is_unique and frame.index.isin(values.index).all():
        raise InputError(
            f"{name} has the index of {matrix} in another order. Pass {name}.loc[{matrix}.index] "
            f"to pair the rows by index, or {name}.to_numpy() to pair them by position."
        )


def as_column(name: str, array: Any, n_rows: int, matrix: str) -> Any:
    """Return an array that has one value for each row as a vector."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}; it must hold one value for each row.")
    if len(array) != n_rows:
        raise InputError(
            f"{name} has {len(array):,} values but {matrix} has {n_rows:,} rows; "
            "their lengths must match."
        )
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
        raise InputError(
            f"{name} has {spelled(vector[row])} in row {first_row + row}. Drop or fill such rows."
        )
    return vector


def weight_vector(values: Any, first_row: int = 0) -> Floats:
    """Return sample weights as contiguous float64, refusing negative ones."""
    weights = finite_vector("sample_weight", values, first_row)
    if len(weights) and weights.min() < 0:
        row = int((weights < 0).argmax())
        raise InputError(
            f"sample_weight is negative ({weights[row]:g}) in row {first_row + row}. "
            "Use 0 to leave a row out."
        )
    return weights
