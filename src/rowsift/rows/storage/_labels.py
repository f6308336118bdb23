"""The declared order of a response's labels, which decides the positive class."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rowsift.design import Levels, Values, are_numbers, as_categories


def with_order(labels: np.ndarray, order: Sequence[Any], name: str = "") -> Any:
    """Return the labels as a vector that declares their order, unless sorting restores it."""
    is_numeric = are_numbers(order)
    if (not is_reversed_pair(labels, order)) if is_numeric else _is_sorted(order):
        return labels
    codes = Levels(tuple(order)).positions(labels)
    if codes.min(initial=0) < 0:  # The order says nothing of some label.
        return labels
    if is_numeric:  # Polars has no categories that are numbers.
        import pyarrow as pa

        return pa.DictionaryArray.from_arrays(codes, list(order), ordered=True)
    import polars as pl

    texts = list(map(str, order))
    return pl.Series(name, texts, pl.Enum(texts)).gather(codes)


def is_reversed_pair(labels: Values, order: Sequence[Any]) -> bool:
    """Tell whether just two numbers occur, of which the greater comes first in the order."""
    column = as_categories(labels)
    found = {column.levels[code] for code in np.unique(column.codes).tolist()}
    return len(found) == 2 and next((x for x in order if x in found), None) == max(found)


def lost_orders(schema: Any, pandas_metadata: Mapping[str, Any]) -> set[str]:
    """Return the plain columns of an Arrow schema that pandas had as ordered categories.

    Parquet keeps the order only of categories that are text.
    """
    from pyarrow import types

    plain = {field.name for field in schema if not types.is_dictionary(field.type)}
    return plain & {
        column.get("field_name")
        for column in pandas_metadata.get("columns", ())
        if (column.get("metadata") or {}).get("ordered")
    }


def _is_sorted(labels: Sequence[Any]) -> bool:
    return list(labels) == sorted(labels, key=str)
