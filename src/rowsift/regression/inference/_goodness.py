"""R² and its kin: the share of the null model's loss that a fit removes.

The null model has only a constant, if the fit's columns span one, and any offset. It is solved on
the survey's sample. Its loss on all rows then rides on the next pass, corrected by a Newton step.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.linalg import whiten
from rowsift.losses import Loss, with_response_for
from rowsift.regression._order_statistics import weighted_quantile
from rowsift.regression._problem import Problem
from rowsift.regression.inference._survey import Survey
from rowsift.regression.methods import solve
from rowsift.rows import Block, RowSource, open_rows

T = TypeVar("T")


class NullModel:
    """Passes over some rows, the first of which also evaluates the null model."""

    def __init__(self, rows: RowSource, survey: Survey, has_constant: bool) -> None:
        self._rows, self._survey, self.has_constant = rows, survey, has_constant
        self._intercept = _best_constant(survey) if has_constant else 0.0
        self._sums: Floats | None = None

    def reduce(self, function: Callable[[Block], T]) -> T:
        if self._sums is not None:
            return self._rows.reduce(function)
        loss, intercept = self._survey.loss, self._intercept
        corrects = self.has_constant and loss.smooth and loss.convex
        corrects &= self._survey.n_used > len(self._survey.sample.y)

        def both(block: Block) -> tuple[Floats, Any]:
            own, eta = loss._on(block), np.full(block.n_rows, intercept)
            eta = eta if block.offset is None else eta + block.offset
            terms = [own.value, own.gradient, own.curvature] if corrects else [own.value]
            with np.errstate(over="ignore", invalid="ignore"):
                sums = np.array([block.weights @ term(block.y, eta) for term in terms])
            return sums, function(block)

        self._sums, result = self._rows.reduce(both)
        return result

    def r_squared(self) -> float:
        """Return the share, or NaN if the response leaves nothing to explain."""
        if self._sums is None:
            self.reduce(lambda block: 0)
        assert self._sums is not None
        total, *derivatives = self._sums.tolist()
        if derivatives and derivatives[1] > 0:
            total -= derivatives[0] * (derivatives[0] / derivatives[1]) / 2
        survey = self._survey
        is_constant = self.has_constant and np.ptp(survey.sample.y - survey.sample.offset) == 0
        return np.nan if is_constant or not total > 0 else 1 - survey.total_loss / total


def r_squared_name(loss: Loss) -> str:
    """Return what the field calls the share for this loss."""
    if loss.quadratic:
        return "R²"
    if loss.quantile_level:
        return "Pseudo-R² (Koenker and Machado)"
    if loss.dispersion:
        return "Pseudo-R² (McFadden)" if loss.of_margin else "Pseudo-R² (share of the deviance)"
    return "Pseudo-R² (share of the loss)"


def _best_constant(survey: Survey) -> float:
    sample, loss = survey.sample, survey.sample_loss
    if loss.quadratic:
        return float(np.average(sample.y, weights=sample.totals))
    if loss.quantile_level:
        return weighted_quantile(sample.y, sample.totals, loss.quantile_level)
    no_columns, offset = (
        np.empty((len(sample.y), 0)),
        sample.offset if sample.offset.any() else None,
    )
    try:
        with open_rows(
            no_columns, sample.y, sample_weight=sample.totals, offset=offset, intercept=True
        ) as rows:
            problem = Problem(whiten(with_response_for(loss, rows)[0]), 0)
            return float(problem.coefficients(solve(problem, loss))[0])
    except InputError:  # The sample is of one class, so the null model has no optimum on it.
        return np.nan
