"""A fit's coefficients as its results show them: by name, and with the effects apart."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.messages import Message, PythonOnly
from rowsift.rows import Schema


def require_distinct(names: Sequence[str]) -> None:
    """Refuse coefficients that a result could not tell apart, such as R's column (Intercept)."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        template = "Two coefficients {are} named {name!r}. Rename or exclude that column{other}."
        are, other = PythonOnly("are", "would be"), PythonOnly(", or use coef")
        raise InputError(Message(template, name=repeated[0], are=are, other=other))


def split_coef(coef: Floats, schema: Schema) -> dict[str, Any]:
    """Return the fields of a fit that hold the coefficients of all its columns."""
    first = int(schema.intercept)
    stop = first + len(schema.effect_columns)
    intercept = float(coef[0]) if first else 0.0
    return {"intercept": intercept, "_absorbed": coef[first:stop], "coef": coef[stop:]}
