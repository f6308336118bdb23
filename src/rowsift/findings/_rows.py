"""Picking the top rows, and showing their cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from rowsift import tables
from rowsift._typing import Integers
from rowsift.files import Table, slices
from rowsift.findings._reasons import Reason
from rowsift.findings._vectors import Vector

_NUMBER = re.compile(r"[-+(]?[$€£]?[\d.,' ]*\d[\d.,]*(?:[eE][-+]?\d+)?[%)]?")


def largest(values: Vector, count: int) -> Integers:
    """Return the positions of the largest values, largest first. NaN counts as infinite.

    Of values that differ only by rounding, the earlier comes first.

    Examples
    --------
    >>> largest(np.array([0.3, 0.1, 0.1 + 0.2, np.nan]), 3)
    array([3, 0, 2])
    """
    positions, keys = np.empty(0, np.int64), np.empty(0)
    for rows, part in slices(values):
        fraction, exponent = np.frexp(np.where(np.isnan(part), np.inf, part))
        rounded = np.ldexp(fraction.round(10), exponent)
        cut = max(len(part) - count, 0)
        chosen = np.flatnonzero(rounded >= np.partition(rounded, cut)[cut])
        positions = np.append(positions, rows.start + chosen)
        keys = np.append(keys, rounded[chosen])
        order = np.argsort(-keys, kind="stable")[:count]
        positions, keys = positions[order], keys[order]
    return positions


def cell_records(table: Table, indices: Integers) -> list[dict[str, Any]]:
    """Return each of these rows as Python values, by the names of the columns."""
    columns = {cells.name: _python_values(cells) for cells in table.cells(indices)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _python_values(cells: Any) -> list[Any]:
    try:
        return cells.to_list()
    except (ValueError, OverflowError):  # Python's dates end with the year 9999.
        return (
            cells.dt.to_string() if cells.dtype.is_temporal() else cells.to_physical()
        ).to_list()


def cell_columns(
    table: Table, indices: Integers, reasons: Sequence[list[Reason]] = (), first: Sequence[str] = ()
) -> list[tables.Column]:
    """Return the cells of these rows, with those marked that are each row's reasons.

    The columns come in the order in which they deserve room: `first`, the reasons, the model's,
    the others.
    """
    records = cell_records(table, indices)
    marked = [[name for one in found for name in one.inputs] for found in reasons]
    names = [*first, *chain(*marked), table.target, *table.features, *table.columns]
    columns = []
    for name in (name for name in dict.fromkeys(names) if name in table.columns):
        cells = [_text(record[name]) for record in records]
        is_text = 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) <= sum(map(bool, cells))
        rows = {row for row, own in enumerate(marked) if name in own}
        columns.append(tables.Column(name, cells, is_text, is_optional=True, marked=rows))
    return columns


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.10g}"
    return "" if cell is None else str(cell).strip()
