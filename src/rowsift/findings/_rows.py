"""Picking the top rows, and finding the columns that make each of them unusual."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from rowsift import tables
from rowsift._typing import Floats, Integers, MatrixLike
from rowsift.files import Table, slices
from rowsift.findings._vectors import Vector
from rowsift.linalg import whiten
from rowsift.rows import Column, ProgressLike, RowSource, open_rows
from rowsift.scores import exact_leverage

_WIDEST = 2000
_SHORTLIST = 256
_EXPLAINED = 0.7  # The share of a row's squared distance that its reasons must keep.
_MOST_REASONS = 3
_EXTREME = 2.0  # In standard deviations.
_OUTLYING = 4.0  # So far out that the cell is suspect whatever the row's other cells are.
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


def cell_columns(
    table: Table, indices: Integers, reasons: Sequence[list[Reason]] = (), first: Sequence[str] = ()
) -> list[tables.Column]:
    """Return the cells of these rows, with those marked that are each row's reasons.

    The columns come in the order in which they deserve room: `first`, the reasons, the model's,
    the others.
    """
    frame, marked = table.cells(indices), [[one.column for one in found] for found in reasons]
    names = [*first, *chain(*marked), table.target, *table.features, *table.columns]
    columns = []
    for name in (name for name in dict.fromkeys(names) if name in table.columns):
        cells = [_text(cell) for cell in frame.get_column(name).to_list()]
        is_text = 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) <= sum(map(bool, cells))
        rows = {row for row, own in enumerate(marked) if name in own}
        columns.append(tables.Column(name, cells, is_text, is_optional=True, marked=rows))
    return columns


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.10g}"
    return "" if cell is None else str(cell).strip()


def encoded_columns(rows: RowSource) -> Iterator[tuple[Column, slice]]:
    """Yield each feature with its columns in a design that has an intercept."""
    encoding, start = rows.schema.encoding, 1
    for column in encoding.columns if encoding else map(Column, rows.schema.names[1:]):
        width = 1 if column.levels is None else len(column.levels) - 1
        yield column, slice(start, start + width)
        start += width


@dataclass(frozen=True)
class Reason:
    """A column in which a row is "high", "low" or "rare", by itself if ``is_extreme``."""

    column: str
    quality: str
    is_extreme: bool


class Geometry:
    """A design with an intercept, in coordinates where its columns are centred and orthonormal.

    A row's squared length there is its leverage, less the intercept's part.
    """

    def __init__(self, rows: RowSource) -> None:
        self.rows, self.basis = rows, whiten(rows)

    @classmethod
    def reasons_in(
        cls, X: MatrixLike, indices: Integers, progress: ProgressLike = False
    ) -> list[list[Reason]]:
        """Return `reasons` for a table that is not open yet; none if it is too wide."""
        with open_rows(X, intercept=True, progress=progress) as rows:
            return list(cls(rows).reasons(indices)) if rows.n_columns <= _WIDEST else []

    @cached_property
    def leverage(self) -> Vector:
        """Every row's leverage."""
        return self.basis.rows.per_row(exact_leverage(self.basis))

    @cached_property
    def _axes(self) -> Floats:
        """Each column of the design. Leaving out the intercept's coordinate centres them."""
        in_basis = self.basis.from_original(np.eye(self.rows.n_columns))
        axes = np.linalg.solve(self.basis.whitener, in_basis)
        for column, span in encoded_columns(self.rows):
            if column.levels is None:  # Its squares could overflow; dummies must keep one scale.
                axes[:, span] /= np.abs(axes[:, span]).max() or 1.0
        is_constant = np.linalg.norm(axes[1:], axis=0) <= 1e-14 * np.abs(axes[0])
        return np.asarray(axes[1:] * ~is_constant, np.float64)

    def reasons(self, indices: Integers) -> Iterator[list[Reason]]:
        """Yield for each of these rows the few columns that give it most of its leverage."""
        ascending, order = np.unique(indices, return_inverse=True)
        values = self.rows.take(ascending).to_dense()
        points = self.basis.rows.take(ascending).matmul(self.basis.whitener)[:, 1:]
        return (self._reasons(values[row], points[row]) for row in order)

    def _reasons(self, values: Floats, point: Floats) -> list[Reason]:
        columns, axes = [], []
        for column, span in encoded_columns(self.rows):
            # A category counts as one column: the indicator of this row's own level.
            own = values[span] if values[span].any() else -np.ones(span.stop - span.start)
            axis = self._axes[:, span] @ (np.ones(1) if column.levels is None else own)
            if length := np.linalg.norm(axis):
                columns.append(column)
                axes.append(axis / length)
        if not axes:
            return []
        directions = np.array(axes)
        deviations = directions @ point * np.sqrt(self.basis.total_weight)
        found = []
        for k in _fewest_columns(directions, deviations):
            quality = "rare" if columns[k].levels else "high" if deviations[k] > 0 else "low"
            found.append(Reason(str(columns[k].name), quality, abs(deviations[k]) >= _EXTREME))
        return found


def _suspects(correlation: Floats, deviations: Floats) -> Integers:
    """Return the cells that are far out by themselves if the rest is ordinary, and else all.

    Beside correlated columns, such a cell gives the row far more distance than it has alone, and
    would pass for an odd mix.
    """

    def distance(columns: Integers) -> float:
        own = deviations[columns]
        return float(own @ np.linalg.solve(correlation[np.ix_(columns, columns)], own))

    cells, is_outlying = np.arange(len(deviations)), np.abs(deviations) >= _OUTLYING
    is_rest_ordinary = distance(cells[~is_outlying]) < (1 - _EXPLAINED) * distance(cells)
    return cells[is_outlying] if is_rest_ordinary else cells


def _fewest_columns(directions: Floats, deviations: Floats) -> list[int]:
    """Drop the column that adds least to the Mahalanobis distance, while most of that remains.

    Unlike a ranking of single columns, this finds a value that is odd only beside another.
    Returns nothing if the row is ordinary, or if it takes many columns to tell why it is not.
    """
    kept = np.sort(np.argsort(-np.abs(deviations), kind="stable")[:_SHORTLIST])
    correlation = directions[kept] @ directions[kept].T + 1e-9 * np.eye(len(kept))
    suspects = _suspects(correlation, deviations[kept])
    kept, whole = kept[suspects], None
    precision = np.linalg.inv(correlation[np.ix_(suspects, suspects)])
    while True:
        slopes = precision @ deviations[kept]
        distance, gains = slopes @ deviations[kept], slopes**2 / precision.diagonal()
        whole = distance if whole is None else whole
        # Of columns that repeat each other, the later goes.
        least = len(kept) - 1 - int(np.argmin(gains[::-1].round(5)))
        enough = _EXPLAINED if len(kept) <= _MOST_REASONS else _EXPLAINED / 2
        if len(kept) == 1 or distance - gains[least] < enough * whole:
            break
        others = np.arange(len(kept)) != least
        kept, column = kept[others], precision[others, least]
        precision = precision[others][:, others] - np.outer(
            column, column / precision[least, least]
        )
    if len(kept) > _MOST_REASONS or distance < _EXTREME**2:
        return []
    return kept[np.argsort(-np.abs(deviations[kept]).round(6), kind="stable")].tolist()
