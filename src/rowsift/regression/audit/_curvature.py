"""The slope and the curvature of each row's loss at a fit, for one-step approximations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._order_statistics import weighted_quantile
from rowsift.regression._problem import Problem, Solution
from rowsift.rows import Block, Metric
from rowsift.sampling import draw

_SAMPLE = 5000  # Rows that place the window, which need not be precise.
_BANDWIDTH_RATE = -1 / 5  # The window holds n to this power of the rows, as for any density.
_TIE = 1e-7  # Of the mean residual: a smaller one is what a solver leaves of zero.
_FLAT = 1e-10  # Of the mean curvature, lent to all rows, since Huber's tails have none.
_UNSEEN = 1e5  # A leverage that shows that only the lent curvature holds a row.


@dataclass(frozen=True)
class Expansion:
    """A loss to second order around some coefficients. It can be pickled.

    Attributes
    ----------
    window : float
        Where a loss has a kink or an infinite curvature, the curvature is averaged over this
        distance, as in Powell's (1991) estimator. Otherwise 0.
    tie : float
        A row with a smaller residual is at the kink.
    multipliers : ndarray or None
        Such a row's dual variable is its product with these, which makes all duals feasible.
    flat : Metric or None
        The metric of a Hessian that is singular, as when all rows of a level lie on Huber's
        tails. The rows that it cannot see take their slope over their residual as a curvature.
    """

    loss: Loss
    coef: Floats
    window: float = 0.0
    tie: float = 0.0
    multipliers: Floats | None = None
    flat: Metric | None = None

    def terms(self, block: Block) -> tuple[Floats, Floats]:
        """Return minus each row's gradient in η and its curvature, both without its weight."""
        own, y, eta = self.loss._on(block), block.y, block.linear_predictor(self.coef)
        if self.loss.quadratic:
            return 2 * (y - eta), np.full(len(y), 2.0)
        if self.loss.piecewise_linear:
            return self._at_a_kink(block, y - eta)
        with np.errstate(over="ignore", invalid="ignore"):  # In rows that the fit left out.
            t = own._coordinate(y, eta, out=eta)
            if self.window:
                slopes, curvatures = own._derivative(t), own._secant(t, self.window)
            else:
                _, slopes, curvatures = own._expansion(t, 0.0)
            if self.flat is not None:
                secants = np.divide(slopes, t, out=np.zeros(len(t)), where=t != 0)
                is_unseen = secants * block.row_norms(self.flat) * block.weights > _UNSEEN
                curvatures = np.where(is_unseen, secants, curvatures)
            duals = own._oriented(block, slopes)
            if np.isfinite(duals.sum() + curvatures.sum()):
                return duals, curvatures
            usable = np.isfinite(duals + curvatures)
        return np.where(usable, duals, 0.0), np.where(usable, curvatures, 0.0)

    def _at_a_kink(self, block: Block, residuals: Floats) -> tuple[Floats, Floats]:
        least, most = self.loss.gradient_range(block.y)
        sizes, low, high = np.abs(residuals), -most, -least
        between = (low + high) / 2
        if self.multipliers is not None:
            between = np.clip(between + block.matvec(self.multipliers), low, high)
        duals = np.where(sizes <= self.tie, between, np.where(residuals > 0, high, low))
        # Tails that fall as the square leave no rare column without curvature.
        closeness = 1 / np.maximum(sizes / self.window, 1.0)
        return duals, (high - low) / (4 * self.window) * closeness * closeness


@dataclass(frozen=True)
class QuadraticModel:
    """A fit's objective to second order.

    Attributes
    ----------
    expansion : Expansion
    hessian : ndarray or BorderedGram
    system : Cholesky
    metric : Metric
        A row's squared norm in it, times its weighted curvature, is its leverage.
    """

    expansion: Expansion
    hessian: Any
    system: Cholesky
    metric: Metric

    @classmethod
    def at(cls, problem: Problem, solution: Solution) -> QuadraticModel:
        """Expand around a solution: in no pass for least squares, and as a rule in one."""
        loss, expansion = solution.loss, Expansion(solution.loss, solution.coef)
        if not loss.smooth or loss._bend == 0:
            expansion = _with_window(problem, expansion)
        if loss.piecewise_linear:
            expansion = _with_multipliers(problem, expansion)
        model, lent = cls._of(problem, expansion)
        # The trace counts the directions that have only the lent curvature.
        may_be_flat = lent and not loss.piecewise_linear
        if may_be_flat and lent * model.system.trace_of_solve(problem.basis.gram) > 0.5:
            return cls._of(problem, replace(expansion, flat=model.metric))[0]
        return model

    @classmethod
    def _of(cls, problem: Problem, expansion: Expansion) -> tuple[QuadraticModel, float]:
        """Return the model, and the curvature that it lends to every row."""
        gram, lent = problem.basis.gram, 0.0

        def sums(block: Block) -> tuple[Any, float]:
            weights = block.weights * expansion.terms(block)[1]
            return block.gram(weights), float(weights.sum())

        if expansion.loss.quadratic:
            hessian = 2 * gram
        else:
            hessian, total = problem.rows.reduce(sums)
            if expansion.loss.dispersion is None:
                lent = _FLAT * (total / problem.basis.total_weight or 1.0)
                hessian = hessian + lent * gram
        hessian = hessian + problem.penalty.matrix if problem.penalty else hessian
        system = Cholesky(hessian)
        return cls(expansion, hessian, system, Metric(system.whitener())), lent


def _with_window(problem: Problem, expansion: Expansion) -> Expansion:
    """Take a quantile of the residuals' sizes, among the rows that the fit does not touch."""
    n_rows, coef = problem.rows.n_rows, expansion.coef
    if n_rows > _SAMPLE:
        rate = _SAMPLE / problem.basis.total_weight
        sample = draw(problem.rows, lambda block: rate * block.weights, seed=0)
    else:
        sample = problem.whole
    sizes = np.abs(sample.y - sample.linear_predictor(coef))
    # The mean without its largest tenth, which a sentinel such as 999999999 would decide.
    typical = float(np.minimum(sizes, np.quantile(sizes, 0.9) or np.inf).mean())
    tie = _TIE * typical + problem.resolution(coef)
    if not (apart := sizes > tie).any():
        return replace(expansion, window=1.0, tie=tie)
    window = weighted_quantile(sizes[apart], sample.weights[apart], n_rows**_BANDWIDTH_RATE)
    return replace(expansion, window=window, tie=tie)


def _with_multipliers(problem: Problem, expansion: Expansion) -> Expansion:
    """Spread over the rows at the kink, as evenly as possible, what makes the duals feasible."""

    def sums(block: Block) -> tuple[Floats, Any]:
        tied = np.abs(block.y - block.linear_predictor(expansion.coef)) <= expansion.tie
        rows = block.take(tied)
        return block.rmatvec(block.weights * expansion.terms(block)[0]), rows.gram(rows.weights)

    descent, gram = problem.rows.reduce(sums)
    if problem.penalty:
        descent = descent - problem.penalty.matrix @ expansion.coef
    padding = _TIE / problem.rows.n_rows * problem.basis.gram
    return replace(expansion, multipliers=-Cholesky(gram + padding).solve(descent))
