"""Everything that a report says about a table, as numbers."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import rowsift as rs
from rowsift._typing import Floats, Integers
from rowsift.errors import SeparationError
from rowsift.files import Table, slices
from rowsift.findings._groups import rows_apart
from rowsift.findings._rows import Geometry, Reason, encoded_columns, largest
from rowsift.findings._trials import FALLBACK_ALPHA, Trials, run_trials
from rowsift.findings._vectors import Vector, ascending, median, rewritten, total
from rowsift.losses import Loss, with_response_for
from rowsift.rows import Block, ProgressLike, RowSource, open_rows

#: A residual beyond this many typical ones is worth a look.
FAR = 3.0
_RARE_SHARE = 0.01
_CANDIDATES = 500
_MOST_ALIKE = 2
_NORMAL_MAD = 0.6745
_ROUNDING = 1e-10  # Of the response's size.


@dataclass(frozen=True)
class Level:
    """A category, and the number of rows that have it."""

    column: str
    value: str
    count: int


@dataclass(frozen=True)
class TopRows:
    """Rows of high leverage, with what makes each unusual, and how many others were passed over."""

    indices: Integers
    reasons: list[list[Reason]]
    n_passed_over: int


@dataclass(frozen=True)
class Model:
    """A fit, with each row's residual in units of a typical one."""

    fit: rs.Fit
    summary: rs.Summary
    residuals: Vector
    was_separable: bool


@dataclass(frozen=True)
class Findings:
    """The content of a report. There is a ``model`` if the table has a target."""

    table: Table
    leverage: Vector
    top: TopRows
    apart: Integers
    levels: list[Level]
    trials: Trials
    model: Model | None

    @classmethod
    def of(
        cls,
        table: Table,
        loss: Loss,
        alpha: float,
        n_top: int,
        rng: np.random.Generator,
        progress: ProgressLike,
    ) -> Findings:
        with open_rows(table, intercept=True, progress=progress) as rows:
            model = _model(table, rows, loss, alpha, progress) if table.target else None
            geometry = Geometry(rows)
            top, levels = varied_top_rows(table, geometry, n_top), count_levels(rows)
            apart = rows_apart(rows, rng)
        fit = model.fit if model else None
        trials = run_trials(table, None, fit, rng=rng, progress=progress)
        return cls(table, geometry.leverage, top, apart, levels, trials, model)

    @cached_property
    def shares(self) -> Vector:
        """The `cumulative_shares` of the leverage."""
        return cumulative_shares(self.leverage)

    @property
    def rare_levels(self) -> list[Level]:
        """The levels with under 1% of the rows, or with just one."""
        limit = max(_RARE_SHARE * self.table.n_rows, 2)
        return [level for level in self.levels if level.count < limit]


def varied_top_rows(table: Table, geometry: Geometry, count: int) -> TopRows:
    """Return the rows of highest leverage, without letting one rare category fill the list."""
    candidates = largest(geometry.leverage, max(_CANDIDATES, count))
    cells, seen = table.cells(candidates), Counter[tuple[str, str]]()
    positions, reasons = [], []
    for position, found in enumerate(geometry.reasons(candidates)):
        if len(found) == 1 and found[0].quality == "rare":
            level = found[0].column, str(cells[position, found[0].column])
            seen[level] += 1
            if seen[level] > _MOST_ALIKE:
                continue
        positions.append(position)
        reasons.append(found)
        if len(positions) == count:
            break
    return TopRows(candidates[positions], reasons, positions[-1] + 1 - len(positions))


def count_levels(rows: RowSource) -> list[Level]:
    """Count the rows of positive weight in each category, rarest first. Needs an intercept."""
    sums = rows.reduce(lambda block: block.rmatvec((block.weights > 0).astype(float)))
    levels = []
    for column, span in encoded_columns(rows):
        if column.levels is not None:
            counts = [sums[0] - sums[span].sum(), *sums[span]]
            for value, count in zip(column.levels, counts, strict=True):
                levels.append(Level(str(column.name), str(value), round(count)))
    return sorted((level for level in levels if level.count), key=lambda level: level.count)


def cumulative_shares(scores: Vector) -> Vector:
    """Return the share of the total that the k largest scores hold, for k from 1."""
    totals, before = ascending(-scores)[0], 0.0
    for rows, part in slices(totals):
        totals[rows] = sums = before + np.cumsum(part)
        before = sums[-1]
    return totals / before


def _model(
    table: Table, rows: RowSource, loss: Loss, alpha: float, progress: ProgressLike
) -> Model:
    try:
        fit, was_separable = rs.fit(table, loss=loss, alpha=alpha, progress=progress), False
    except SeparationError:
        fit, was_separable = rs.fit(table, loss=loss, alpha=FALLBACK_ALPHA, progress=progress), True
    return Model(fit, fit.summary(progress=progress), _residuals(rows, fit), was_separable)


def _residuals(rows: RowSource, fit: rs.Fit) -> Vector:
    """Return deviance residuals; those in the response's unit are robustly standardised."""
    loss, coef, intercept = fit.loss, fit._all_coef, fit.intercept

    def residuals(block: Block) -> Floats:
        values = loss._on(block).deviance_residual(block.y, block.linear_predictor(coef))
        if loss.of_residual:  # What rounding leaves of an exact fit is no residual.
            values[np.abs(values) <= _ROUNDING * (np.abs(block.y) + abs(intercept))] = 0.0
        return np.where(block.weights > 0, values, np.nan)

    values = with_response_for(loss, rows)[0].per_row(residuals)
    return rewritten(
        values if loss.dispersion == "fixed" or loss.of_margin else standardized(values),
        np.nan_to_num,
    )


def standardized(residuals: Vector) -> Vector:
    """Centre at the median, which a quantile's fit leaves to one side, and scale by the MAD."""
    centred = residuals - median(residuals)
    sizes = np.abs(centred)
    scale = median(sizes) / _NORMAL_MAD or total(sizes, np.nansum) / total(sizes >= 0)
    return centred / (scale or 1.0)
