"""A fit as the solvers see it: in a well-conditioned basis, with what steers their samples."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import EPSILON, Floats, RngLike
from rowsift.checks import check_rng
from rowsift.linalg import Basis, Cholesky
from rowsift.losses import Loss
from rowsift.penalties import Penalty
from rowsift.rows import Block, Metric, RowFunction, RowSource, new_seed, stack
from rowsift.sampling import Sample

_SKETCH_WIDTH = 16
SAMPLING_PAYS = 9  # Once the table has this many times the rows of a sample.


@dataclass(frozen=True)
class Solution:
    """Coefficients in a problem's basis, with the evidence for them.

    Attributes
    ----------
    coef : ndarray
    objective : float
    gap : float
        Bounds ``(objective - optimum) / objective``; infinite for a loss that is not convex.
    converged : bool
    loss : Loss
        The loss that was minimised, with any estimated threshold filled in.
    duals : callable or None
        Gives a block's part of the dual point behind a smooth loss's gap.
    original : ndarray or None
        The coefficients of the given columns, from a method that works on those, as the lasso's
        do. They then stand in for ``to_original @ coef``, which would lose exact zeros.
    """

    coef: Floats
    objective: float
    gap: float
    converged: bool
    loss: Loss
    duals: RowFunction | None = None
    original: Floats | None = None


class Problem:
    """All that a fit needs but its loss, so that several losses can share the work.

    Attributes
    ----------
    basis : Basis
        Its rows have ``y`` as the loss takes it (see `with_response_for`).
    penalty : Penalty
        The ridge term, in the basis.
    to_original : ndarray
        Maps coefficients in the basis to those of the given columns, the intercept's first.
    tol : float
        The relative gap to reach.
    """

    def __init__(
        self,
        basis: Basis,
        rng: RngLike,
        *,
        alpha: float = 0.0,
        lasso: float = 0.0,
        tol: float = 1e-9,
        max_passes: int = 100,
    ) -> None:
        self.basis, self._rng, self.tol = basis, rng, tol
        self.rows: RowSource = basis.rows
        self.rank = basis.rank
        self.max_passes = max_passes
        self.to_original, root = basis.to_original, np.empty((0, self.rank))
        if alpha:
            penalised = slice(int(self.rows.schema.intercept), None)
            # Aliased columns share their coefficients in the way that costs the least penalty.
            shares = np.linalg.lstsq(basis.null[penalised], self.to_original[penalised])[0]
            self.to_original = self.to_original - basis.null @ shares
            root = np.sqrt(alpha) * self.to_original[penalised]
        self.penalty = Penalty(root, alpha, lasso)

    @cached_property
    def rng(self) -> np.random.Generator:
        """Made on first use: a small fit draws nothing, and would notice the cost."""
        return check_rng(self._rng)

    @property
    def out_of_passes(self) -> bool:
        return self.rows.counter.n_passes >= self.max_passes

    def coefficients(self, found: Solution) -> Floats:
        """Return the coefficients of the given columns, the intercept's first."""
        return self.to_original @ found.coef if found.original is None else found.original

    def sampling_pays(self, size: float) -> bool:
        """Tell whether rounds on samples of this size beat solving the whole table at once."""
        return self.rows.n_rows > SAMPLING_PAYS * size

    @cached_property
    def whole(self) -> Block:
        """Every row that has weight, as one block; for problems too small to sample."""
        blocks = self.rows.reduce(lambda block: [block])
        block = blocks[0] if len(blocks) == 1 else stack(blocks)
        return block if block.weights.all() else block.take(block.weights > 0)

    @cached_property
    def norms(self) -> RowFunction:
        """Roughly each row's leverage per unit of weight: how far a step moves it, squared."""
        metric = self.sketched(self.basis.whitener)
        return self.rows.remember(lambda block: block.row_norms(metric))

    def sketched(self, whitener: Floats) -> Metric:
        """Return a whitener's metric, narrowed at random if that saves time; it only steers."""
        if self.rank <= 2.5 * _SKETCH_WIDTH:
            return Metric(whitener)
        directions = np.linalg.qr(self.rng.standard_normal((self.rank, _SKETCH_WIDTH)))[0]
        return Metric(whitener @ directions * np.sqrt(self.rank / _SKETCH_WIDTH))

    def pilot(self, size: float) -> Sample:
        """Draw about that many rows, half by leverage and half by weight, in one pass.

        Two classes share the second half equally, however rare one of them is.
        """
        totals = self.rows.schema.class_weights
        norms, per_norm = self.norms, size / 2 / self.rank
        flat = size / 2 / self.basis.total_weight

        def rate(block: Block) -> Floats:
            if totals is None:
                return block.weights * (per_norm * norms(block) + flat)
            by_class = size / 4 / np.where(block.y > 0, totals[1], totals[0])
            return block.weights * (per_norm * norms(block) + by_class)

        seed = new_seed(self.rng)
        return Sample.joined(self.rows.reduce(lambda block: [Sample.of(block, rate(block), seed)]))

    def least_squares(self, block: Block) -> Floats:
        """Return a block's least-squares coefficients, as a place to start."""
        whole = block.n_rows == self.rows.n_rows
        gram = self.basis.gram if whole else block.gram(block.weights) + 1e-6 * self.basis.gram
        system = Cholesky(gram + self.penalty.matrix if self.penalty else gram)
        return system.solve(block.rmatvec(block.weights * block.y))

    def objective(self, loss: Loss, coef: Floats) -> float:
        """Evaluate the objective, in one pass."""
        return self.rows.reduce(lambda block: loss._total(block, coef)) + self.penalty.value(coef)

    def length(self, step: Floats) -> float:
        """Return how far a step moves a row of unit norm, as a root mean square."""
        return float(np.sqrt(max(float(step @ self.basis.gram @ step), 0.0) / max(self.rank, 1)))

    def resolution(self, coef: Floats) -> float:
        """Return the rounding error of a typical prediction, in the columns as they were given."""
        terms = np.abs(self.to_original @ coef) @ self.basis.column_norms
        return 8 * EPSILON * float(terms) / np.sqrt(self.basis.total_weight)

    def survives_rounding(self, found: Solution) -> bool:
        """Tell whether float64 coefficients for the given columns, centred, can carry a fit."""
        terms = float(np.abs(self.basis.terms @ found.coef).sum())
        error = 8 * EPSILON * terms / np.sqrt(self.basis.total_weight)
        if error <= self._benign_error(found.coef):
            return True
        if found.loss.classifies:
            return error <= 1e-3
        return bool(self._loss_of_noise(found.loss, error) <= 1e-3 * found.objective)

    def _benign_error(self, coef: Floats) -> float:
        return 1e-9 * self.length(coef) * np.sqrt(self.rank / self.basis.total_weight)

    def _loss_of_noise(self, loss: Loss, size: float) -> float:
        return loss._value(np.array([[-size], [size]])).mean() * self.basis.total_weight

    def solution(
        self, loss: Loss, coef: Floats, objective: float, excess: float, rounding: float
    ) -> Solution:
        """Turn a bound on ``objective - optimum`` into a result; see `rounding_error`."""
        # A lower bound that lies above the objective is in error by at least as much.
        objective, excess, rounding = float(objective), abs(float(excess)), float(rounding)
        excess = excess if excess <= objective or objective < 0 else objective  # No loss is < 0.
        gap = (excess - rounding) / abs(objective) if excess > rounding else 0.0
        if gap > self.tol and objective > 0 and not loss.classifies:
            # An exact fit leaves only rounding error, of which no share can be certified.
            noise = min(self.resolution(coef), self._benign_error(coef))
            gap = 0.0 if objective <= self._loss_of_noise(loss, noise) else gap
        return Solution(coef, objective, gap, gap <= self.tol, loss)


def rounding_error(dual_size: float) -> float:
    """Bound the change in a block's loss when each response moves by its last few bits.

    No gap can be told from zero below this, as when a model fits exactly.
    """
    return 4 * EPSILON * dual_size
