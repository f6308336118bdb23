"""A report's fit, and the rows that lie far from it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import rowsift as rs
from rowsift._typing import Floats, Integers
from rowsift.errors import ConvergenceWarning, InputError, SeparationError
from rowsift.findings._trials import FALLBACK_ALPHA
from rowsift.findings._vectors import Vector, median, rewritten, total, true_rows
from rowsift.losses import Loss, with_response_for
from rowsift.messages import message_of
from rowsift.rows import Block, Data, ProgressLike, RowSource
from rowsift.words import counted, joined

#: A residual beyond this many typical ones is worth a look.
FAR = 3.0
_REJECTED = 4.685  # Typical residuals; beyond them the MM fit gives a row no weight.
_ORDINARY = 2.0
_MOST_NAMES = 5
_NORMAL_MAD = 0.6745
_ROUNDING = 1e-10  # Of the response's size.


@dataclass(frozen=True)
class Masking:
    """Where a fit and the MM fit, which bad leverage points cannot capture, disagree.

    Attributes
    ----------
    masked : ndarray
        The rows that the MM fit rejects, although they are near the other fit.
    swamped : ndarray
        The rows that are near the MM fit, although the other fit is far from them.
    obstacle : str or None
        Why there is no MM fit.
    """

    masked: Integers
    swamped: Integers
    obstacle: str | None = None


@dataclass(frozen=True)
class Model:
    """A fit, with each row's residual in units of a typical one."""

    requested_loss: Loss
    fit: rs.Fit
    summary: rs.Summary
    residuals: Vector
    was_separable: bool
    masking: Masking | None

    @classmethod
    def of(
        cls,
        data: Data,
        rows: RowSource,
        loss: Loss,
        alpha: float,
        errors: Mapping[str, Any],
        progress: ProgressLike,
    ) -> Model:
        fitted = partial(rs.fit, **vars(data), loss=loss, progress=progress)
        try:
            fit, was_separable = fitted(alpha=alpha), False
        except SeparationError:
            fit, was_separable = fitted(alpha=FALLBACK_ALPHA, on_separation="drop"), True
        if len(fit.separated):  # No penalty acts on absorbed effects.
            raise SeparationError(
                f"No finite estimate exists for {joined(fit.unidentified, _MOST_NAMES)}, whose "
                f"{counted(len(fit.separated), 'row')} can be predicted perfectly. Leave those "
                "rows out, or make their column an ordinary term of the formula."
            )
        residuals = _residuals(rows, fit)
        can_mask = loss.of_residual and not loss.high_breakdown
        masking = _masking(data, rows, residuals, progress) if can_mask else None
        summary = fit.summary(**errors, progress=progress)
        return cls(loss, fit, summary, residuals, was_separable, masking)

    @property
    def target(self) -> str:
        return str(self.fit._schema.response_name)

    @property
    def clearest(self) -> Integers:
        """The positions in the summary of the slopes whose intervals exclude 0, clearest first."""
        summary = self.summary
        is_clear = (summary.lower > 0) | (summary.upper < 0)
        is_clear[: int(self.fit._schema.intercept)] = False
        design = self.fit._schema.design
        for term in design.terms if design else ():
            if term.levels and not (term.reduced[0] or term.is_effect):  # Each is an intercept.
                is_clear &= ~np.isin(summary.names, list(term.names()))
        found = np.flatnonzero(is_clear)
        return found[np.argsort(-np.abs(summary.statistic[found]), kind="stable")]


def _masking(data: Data, rows: RowSource, residuals: Vector, progress: ProgressLike) -> Masking:
    try:
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            resistant = rs.fit(**vars(data), loss="mm", progress=progress)
    except (InputError, ConvergenceWarning) as error:
        return Masking(np.empty(0, np.int64), np.empty(0, np.int64), message_of(error))
    own, other = np.abs(residuals), np.abs(_residuals(rows, resistant))
    return Masking(
        masked=true_rows((other > _REJECTED) & (own < _ORDINARY)),
        swamped=true_rows((other < _ORDINARY) & (own > _REJECTED)),
    )


def _residuals(rows: RowSource, fit: rs.Fit) -> Vector:
    """Return deviance residuals; those in the response's unit are robustly standardised."""
    loss, coef, intercept = fit.loss, fit._all_coef, fit.intercept

    def residuals(block: Block) -> Floats:
        linear = block.linear_predictor(coef)
        if not loss.of_residual:
            values = loss._on(block).deviance_residual(block.y, linear)
        else:  # What rounding leaves of an exact fit is no residual.
            values = block.y - linear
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
