"""A table and a loss, in a well-conditioned basis of the design."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rowsift import regression
from rowsift._typing import EPSILON, Floats
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis, whiten_and_reduce
from rowsift.losses import Loss, with_response_for
from rowsift.messages import Message
from rowsift.rows import Block, RowSource
from rowsift.scores import with_unit_threshold

_FIT_PASSES = 100  # The default of `fit`.
_MOST_DECADES = 200  # Of a row's loss, so that sums and products of losses stay within float64.
_RSS_ACCURACY = 1e-7  # Relative; a sum of squares that cancels worse is taken again.
_MAX_REFINEMENTS = 3  # Each gains nearly all the digits that the basis resolves.


@dataclass(frozen=True)
class Problem:
    """Rows Z that span the design. A *point* is a vector of coefficients for them.

    Attributes
    ----------
    loss : Loss
    given : RowSource
        The columns as they were given, with the response as the loss takes it, or else zeros.
    basis : Basis
    rows : RowSource
        The rows of the basis. A response that they nearly explain has ``Z @ shift`` taken off.
    shift : ndarray
    origin : ndarray
        The least-squares point for a loss of the residual, and otherwise zero.
    residual_norm : float
        The weighted norm of the residuals there. It is 0 if there are none, or only rounding.
    response_total : float
        The weighted sum of `response_sizes`.
    """

    loss: Loss
    given: RowSource
    basis: Basis
    rows: RowSource
    shift: Floats
    origin: Floats
    residual_norm: float
    response_total: float

    @classmethod
    def of(cls, rows: RowSource, loss: Loss, keep_levels: bool = True) -> Problem:
        """Check the response and whiten, as a rule in one pass."""
        require_sum_of_rows(loss)
        if loss.of_residual and not rows.schema.has_response:
            rows = rows.transformed(_with_zero_response)
            rows.schema = replace(rows.schema, has_response=True)
        rows, _ = with_response_for(loss, rows)
        sums = partial(_moments, loss)
        found: Any
        basis, found = whiten_and_reduce(rows, sums, keep_levels=keep_levels)
        *moments, total = found
        zero = np.zeros(basis.rank)
        problem = cls(loss, rows, basis, basis.rows, zero, zero, 0.0, total)
        if not (loss.of_residual and total):
            return problem
        size = total / basis.total_weight
        decades = abs(np.log10(size)) * max(loss.growth[1], 2)
        if not decades <= _MOST_DECADES or np.isinf(moments[1]):
            raise InputError(
                Message(
                    "{$y} is of size {size:.0e}, too extreme for sums of the {loss} loss. "
                    "Multiply it by a constant that brings it nearer to 1.",
                    size=size,
                    loss=loss,
                )
            )
        return problem._with_least_squares(moments[0] @ basis.to_original, moments[1])

    def _with_least_squares(self, products: Floats, squares: float) -> Problem:
        """Find the residuals' norm from ``Z.T @ y`` and ``y @ y``, or where those cancel, anew."""
        basis, rows, shift, response_norm = self.basis, self.rows, self.shift, np.sqrt(squares)
        for _ in range(_MAX_REFINEMENTS + 1):
            explained = products @ basis.whitener
            origin, left = basis.whitener @ explained, squares - explained @ explained
            terms = np.abs(basis.to_original @ (shift + origin)) @ basis.column_norms
            if squares <= (8 * EPSILON * (terms + response_norm)) ** 2:
                break
            if left * _RSS_ACCURACY > min(basis.resolution, _RSS_ACCURACY / 2) * squares:
                return replace(self, rows=rows, shift=shift, origin=origin, residual_norm=left**0.5)
            shift = shift + origin
            rows = _with_residuals(basis.rows, shift)
            products, squares, _ = rows.reduce(partial(_moments, self.loss))
        rows = basis.rows.transformed(_with_zero_response)
        return replace(self, rows=rows, shift=shift)

    @property
    def rank(self) -> int:
        """The rank of the design."""
        return self.basis.rank

    @property
    def dimension(self) -> int:
        """The rank of the `joined` rows."""
        return self.rank + bool(self.residual_norm)

    @property
    def has_optimum(self) -> bool:
        """Whether some coefficients matter more than others, which a pilot fit could find."""
        return self.rank > 0 and (not self.loss.of_residual or self.residual_norm > 0)

    def require_room(self, size: int) -> None:
        """Refuse a size of sample that could not keep the rank."""
        if size < self.rank:
            raise InputError(
                Message(
                    "{$size} is {size:,}, below the design's rank of {rank:,}, so no sample could "
                    "determine the coefficients. Ask for several times the rank.",
                    size=size,
                    rank=self.rank,
                )
            )

    def joined(self, block: Block) -> Block:
        """Return the columns of which every residual is a combination: with y, if it adds one."""
        return block.with_response_column() if self.residual_norm else block

    def solve(self, alpha: float = 0.0) -> tuple[Problem, Floats, Floats]:
        """Fit the table exactly.

        Return the problem with any threshold set, the optimum, and the penalty's gradient there.
        """
        regression.require_fittable(self.loss)
        # A fixed seed makes the threshold the same for the coreset and for its measurement.
        max_passes = self.rows.counter.n_passes + _FIT_PASSES
        fitting = regression.Problem(self.basis, 0, alpha=alpha, max_passes=max_passes)
        fitting.can_drop = False
        found = regression.solve(fitting, self.loss)
        if not found.converged:
            warnings.warn(
                f"The {self.loss} fit behind this coreset did not converge (gap "
                f"{found.gap:.1e}), so its optimum is approximate. See what a fit reports.",
                ConvergenceWarning,
                stacklevel=4,
            )
        gradient = fitting.penalty.gradient(found.coef)
        return replace(self, loss=found.loss), found.coef - self.shift, gradient

    def with_threshold(self) -> Problem:
        """Give a loss that lacks one the threshold that `fit` would. Without a response, 1."""
        if self.loss.lacks_threshold and self.has_optimum:
            return self.solve()[0]
        return replace(self, loss=with_unit_threshold(self.loss))

    def coefficients(self, point: Floats) -> Floats:
        """Return the coefficients of the given columns at a point, any intercept first."""
        return self.basis.to_original @ (self.shift + point)


def require_sum_of_rows(loss: Loss) -> None:
    """Refuse an estimator that does not minimise one fixed sum over the rows."""
    if loss.high_breakdown and loss.lacks_threshold:
        raise InputError(
            Message(
                "The {loss} estimator takes its scale from the whole table, so it has no fixed "
                "loss for a sample to keep. Fit it, and pass the loss that the fit reports, such "
                "as {$loss='mm:0.8'}.",
                loss=loss,
            )
        )


def response_sizes(loss: Loss, block: Block) -> Floats:
    """Return ``|y|``, or for a classifier how far any offset puts each row on the wrong side."""
    if not loss.of_margin:
        return np.abs(block.y)
    if block.offset is None:
        return np.zeros(block.n_rows)
    return np.maximum(-block.y * block.offset, 0.0)


def _moments(loss: Loss, block: Block) -> tuple[Floats, float, float]:
    """Return what least squares needs, for a loss of the residual, and the total size."""
    total = float(block.weights @ response_sizes(loss, block))
    if not loss.of_residual:
        return np.empty(0), 0.0, total
    weighted = block.weights * block.y
    return block.rmatvec(weighted), float(weighted @ block.y), total


def _with_zero_response(block: Block) -> Block:
    return block.replace(y=np.zeros(block.n_rows))


def _with_residuals(rows: RowSource, point: Floats) -> RowSource:
    residuals = rows.remember(lambda block: block.y - block.matvec(point))
    return rows.transformed(lambda block: block.replace(y=residuals(block)))


def row_losses(loss: Loss, block: Block, point: Floats) -> Floats:
    """Return each row's loss at a point, without its weight."""
    return loss._on(block).value(block.y, block.linear_predictor(point))
