"""Finding the features that make a row unusual."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rowsift._typing import Floats, Integers, MatrixLike
from rowsift.findings._features import Feature, features_of
from rowsift.findings._vectors import Vector
from rowsift.linalg import whiten
from rowsift.rows import ProgressLike, RowSource, open_rows
from rowsift.scores import exact_leverage

#: The most columns for which a dense d x d matrix is worth forming, only to explain a table.
WIDEST = 2000
_SHORTLIST = 256  # The features whose correlations are worth inverting.
_ROUNDING = 1e-14
_EXPLAINED = 0.7  # The share of a row's squared distance that its reasons must keep.
_MOST_REASONS = 3
_EXTREME = 2.0  # In standard deviations.
_OUTLYING = 4.0  # So far out that the cell is suspect whatever the row's other cells are.


@dataclass(frozen=True)
class Reason:
    """A feature in which a row is "high", "low", "rare" or "unusual", by itself if ``is_extreme``.

    ``inputs`` are the table's columns that the feature is made from.
    """

    column: str
    quality: str
    is_extreme: bool
    inputs: tuple[str, ...]


class Geometry:
    """A design in coordinates where its columns are orthonormal, and centred by any intercept.

    A row's squared length there is its leverage.
    """

    def __init__(self, rows: RowSource, features: list[Feature] | None = None) -> None:
        self.rows = rows
        self.features = list(features_of(rows)) if features is None else features
        self._many_levels = _many_levels(self.features)
        self.basis = whiten(rows, keep_levels=self._many_levels is not None)

    @classmethod
    def reasons_in(
        cls,
        X: MatrixLike,
        indices: Integers,
        progress: ProgressLike = False,
        formula: str | None = None,
    ) -> list[list[Reason]]:
        """Return `reasons` for a table that is not open yet; none if it is too wide."""
        with open_rows(X, formula=formula, intercept=True, progress=progress) as rows:
            apart = _many_levels(list(features_of(rows)))
            is_wide = rows.n_columns - (apart.width if apart else 0) > WIDEST
            return [] if is_wide else list(cls(rows).reasons(indices))

    @cached_property
    def leverage(self) -> Vector:
        """Every row's leverage."""
        return self.basis.rows.per_row(exact_leverage(self.basis))

    @cached_property
    def _axes(self) -> Floats:
        """Each column of the design. Leaving out the intercept's coordinate centres them."""
        in_basis = self.basis.from_original(np.eye(self.rows.n_columns))
        axes = np.linalg.solve(self.basis.whitener, in_basis)
        for feature in self.features:
            if not feature.is_category:  # Its squares could overflow; dummies must keep one scale.
                sizes = np.abs(axes[:, feature.span]).max(axis=0)
                axes[:, feature.span] /= np.where(sizes > 0, sizes, 1.0)
        if not self.rows.schema.intercept:
            return np.asarray(axes, np.float64)
        is_constant = np.linalg.norm(axes[1:], axis=0) <= _ROUNDING * np.abs(axes[0])
        return np.asarray(axes[1:] * ~is_constant, np.float64)

    def reasons(self, indices: Integers) -> Iterator[list[Reason]]:
        """Yield for each of these rows the few features that give it most of its leverage."""
        if self._many_levels is not None:
            return self._reasons_beside(self._many_levels, indices)
        ascending, order = np.unique(indices, return_inverse=True)
        values = self.rows.take(ascending).to_dense()
        points = self.basis.rows.take(ascending).matmul(self.basis.whitener)
        points = points[:, int(self.rows.schema.intercept) :]
        return (self._reasons(values[row], points[row]) for row in order)

    def _reasons(self, values: Floats, point: Floats) -> list[Reason]:
        features, axes = [], []
        for feature in self.features:
            axis = _axis(feature, self._axes[:, feature.span], values[feature.span], point)
            if length := np.linalg.norm(axis):
                features.append(feature)
                axes.append(axis / length)
        if not axes:
            return []
        directions = np.array(axes)
        deviations = directions @ point * np.sqrt(self.basis.total_weight)
        return [
            _reason(features[k], deviations[k]) for k in _fewest_columns(directions, deviations)
        ]

    def _reasons_beside(self, category: Feature, indices: Integers) -> Iterator[list[Reason]]:
        """Blame a row's level if that gives it most of its leverage, else the other features."""
        span, n_columns = category.span, self.rows.n_columns
        sizes = np.zeros(n_columns)
        sizes[span] = self.rows.reduce(lambda block: block.rmatvec(block.weights))[span]
        ascending, order = np.unique(indices, return_inverse=True)
        taken = self.rows.take(ascending)
        own = taken.matvec(sizes)
        own[own == 0] = self.basis.total_weight - sizes.sum()
        is_rare = taken.weights >= _EXPLAINED * own * self.leverage[ascending]

        keep, nothing = np.delete(np.arange(n_columns), span), np.empty((n_columns, 0))
        others = [
            replace(one, span=slice(*keep.searchsorted([one.span.start, one.span.stop]).tolist()))
            for one in self.features
            if one is not category
        ]
        rows = self.rows.transformed(lambda block: block.recombined(keep, nothing), len(keep))
        found = Geometry(rows, others).reasons(indices) if others else ([] for _ in indices)
        for row, reasons in zip(order, found, strict=True):
            yield [_reason(category, np.inf)] if is_rare[row] else reasons


def _many_levels(features: list[Feature]) -> Feature | None:
    return next((one for one in features if len(one.levels) > WIDEST), None)


def _axis(feature: Feature, axes: Floats, values: Floats, point: Floats) -> Floats:
    """Return the one direction that stands for a feature's columns in a row."""
    if feature.is_number:
        return axes[:, 0]
    if feature.is_category:  # The indicator of this row's own level.
        return axes @ (values if values.any() else -np.ones(feature.width))
    return axes @ np.linalg.lstsq(axes, point)[0]


def _reason(feature: Feature, deviation: float) -> Reason:
    quality = "rare" if feature.is_category else "unusual"
    if feature.is_number:
        quality = "high" if deviation > 0 else "low"
    return Reason(feature.name, quality, abs(deviation) >= _EXTREME, feature.inputs)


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
