"""A fit as the solvers see it: in a well-conditioned basis, with what steers their samples."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rowsift._typing import EPSILON, Floats, RngLike
from rowsift.checks import check_rng
from rowsift.linalg import Basis, Cholesky
from rowsift.losses import Loss
from rowsift.penalties import Penalty
from rowsift.rows import Block, Metric, RowFunction, RowSource, new_seed, stack
from rowsift.sampling import Sample

_SKETCH_WIDTH = 16  # Random directions that give a row's norm to within about a third.
_WORTH_SKETCHING = 40  # Columns; below that, exact norms cost little more.
_GRAM_SHARE = 1e-6  # Of the table's Gram matrix, added to a sample's, which may lack a column.
_PLACES = 8  # The rounding error of a sum, in last places of its terms.
_BENIGN = 1e-9  # An error of this share of the predictions harms no use of them.
_CARRIED = 1e-3  # Rounded coefficients may move a margin by this, or the objective by this share.
_MOST_MISSED = 2.0  # A plain sample serves if its Gram matrix is short by less than this factor.
DEFAULT_TOL = 1e-9
SAMPLING_PAYS = 9  # Once the table has this many times the rows of a sample.


T = TypeVar("T")


class _cached(cached_property[T]):
    """Without Python 3.11's lock on the class, on which fits that share a pass would deadlock."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))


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
    penalised : ndarray of bool
        The given columns that penalties apply to: all but an intercept and absorbed effects.
    to_original : ndarray
        Maps coefficients in the basis to those of the given columns, the intercept's first.
    tol : float
        The relative gap to reach.
    overlaps : bool
        Whether separation has been ruled out already.
    can_drop : bool
        Whether the caller takes ``on_separation``, which an error may then offer.
    """

    overlaps = False
    can_drop = True

    def __init__(
        self,
        basis: Basis,
        rng: RngLike,
        *,
        alpha: float = 0.0,
        lasso: float = 0.0,
        tol: float = DEFAULT_TOL,
        max_passes: int = 100,
    ) -> None:
        self.basis, self._rng, self.tol = basis, rng, tol
        self.rows: RowSource = basis.rows
        self.rank = basis.rank
        self.max_passes = max_passes
        self.penalised = self.rows.schema.penalised
        self.to_original, root = basis.ridge(alpha, self.penalised)
        self.penalty = Penalty(root, alpha, lasso)

    def with_basis(self, basis: Basis, rng: RngLike = None) -> Problem:
        """Return the same problem for other rows or weights."""
        alpha, lasso, passes = self.penalty.alpha, self.penalty.lasso, self.max_passes
        rng = self.rng if rng is None else rng
        return Problem(basis, rng, alpha=alpha, lasso=lasso, tol=self.tol, max_passes=passes)

    def with_response(self, response: RowFunction) -> Problem:
        """Return the same problem with another ``y``."""
        other = copy.copy(self)
        other.rows = self.rows.transformed(lambda block: block.replace(y=response(block)))
        kept = self.basis.sample and self.basis.sample.replace(y=response(self.basis.sample))
        other.basis = replace(self.basis, rows=other.rows, sample=kept)
        vars(other).pop("whole", None)
        return other

    def known_to_overlap(self) -> Problem:
        """Return the same problem, for which separation need not be looked for."""
        other = copy.copy(self)
        other.overlaps = True
        return other

    @_cached
    def n_weighted_rows(self) -> int:
        """The number of rows that have weight, from a pass."""
        return self.rows.reduce(lambda block: int(np.count_nonzero(block.weights)))

    @_cached
    def rng(self) -> np.random.Generator:
        """Made on first use: a small fit draws nothing, and would notice the cost."""
        return check_rng(self._rng)

    @property
    def n_kept_rows(self) -> int:
        """The size of the first pass's sample. Where passes are dear, later ones are as large."""
        return 0 if self.basis.sample is None else self.basis.sample.n_rows

    @property
    def out_of_passes(self) -> bool:
        return self.rows.counter.n_passes >= self.max_passes

    def coefficients(self, found: Solution) -> Floats:
        """Return the coefficients of the given columns, the intercept's first."""
        return self.to_original @ found.coef if found.original is None else found.original

    def sampling_pays(self, size: float) -> bool:
        """Tell whether rounds on samples of this size beat solving the whole table at once."""
        return self.rows.n_rows > SAMPLING_PAYS * size

    @_cached
    def whole(self) -> Block:
        """Every row that has weight, as one block; for problems too small to sample."""
        blocks = self.rows.reduce(lambda block: [block])
        block = blocks[0] if len(blocks) == 1 else stack(blocks)
        return block if block.weights.all() else block.take(block.weights > 0)

    @_cached
    def norms(self) -> RowFunction:
        """Roughly each row's leverage per unit of weight: how far a step moves it, squared."""
        metric = self.sketched(self.basis.whitener)
        return self.rows.remember(lambda block: block.row_norms(metric))

    def sketched(self, whitener: Floats, width: int = _SKETCH_WIDTH) -> Metric:
        """Return a whitener's metric, narrowed at random if that saves time; it only steers."""
        if self.rank <= _WORTH_SKETCHING or self.basis.has_levels:
            return Metric(whitener)
        width = max(width, _SKETCH_WIDTH)
        directions = np.linalg.qr(self.rng.standard_normal((self.rank, width)))[0]
        return Metric(whitener @ directions * np.sqrt(self.rank / width))

    def pilot(self, size: float, by_leverage: bool = True) -> Sample:
        """Draw about that many rows in one pass: half by leverage if asked, the rest by weight.

        Two classes share the rest equally, however rare one of them is.
        """
        totals, norms = self.rows.schema.class_weights, self.norms
        per_norm, rest = size / 2 / self.rank, size / 2 if by_leverage else size
        flat = rest / self.basis.total_weight

        def rate(block: Block) -> Floats:
            shares: Floats | float = flat
            if totals is not None:
                shares = np.where(block.y > 0, rest / 2 / totals[1], rest / 2 / totals[0])
            return block.weights * (shares + per_norm * norms(block) if by_leverage else shares)

        seed = new_seed(self.rng)
        return Sample.joined(self.rows.reduce(lambda block: [Sample.of(block, rate(block), seed)]))

    def is_spanned_by(self, sample: Block) -> bool:
        """Tell whether a weighted sample stands for the table: no column rests on missed rows."""
        gram = Cholesky(sample.gram_on_threads(sample.weights))
        return not gram.shifted and gram.trace_of_solve(self.basis.gram) <= _MOST_MISSED * self.rank

    def kept_pilot(self, size: float) -> Sample | None:
        """Return the sample of the first pass, if it has that many rows and spans the table."""
        kept = self.basis.sample
        if kept is None or kept.n_rows < size:
            return None
        sample = Sample(kept, np.full(kept.n_rows, kept.weights.sum() / self.basis.total_weight))
        return sample if self.is_spanned_by(sample.weighted) else None

    def cold_start(self, loss: Loss, block: Block | None = None) -> Floats:
        """Return a place to start, from a block that stands for the table, or else from a pass."""

        def rough(block: Block) -> Floats:
            eta = loss.start(block.y, block.weights) if block.weights.any() else 0 * block.y
            return eta if block.offset is None else eta - block.offset

        if loss.of_margin and not self.rows.schema.has_offset:
            return np.zeros(self.rank)
        if block is not None:
            return self.least_squares(block.replace(y=rough(block)))
        sums = self.rows.reduce(lambda block: block.rmatvec(block.weights * rough(block)))
        return self.basis.whitener @ (sums @ self.basis.whitener)

    def least_squares(self, block: Block) -> Floats:
        """Return a block's least-squares coefficients, as a place to start."""
        whole = block.n_rows == self.rows.n_rows
        gram = self.basis.gram
        gram = gram if whole else block.gram_on_threads(block.weights) + _GRAM_SHARE * gram
        system = Cholesky(gram + self.penalty.matrix if self.penalty else gram)
        return system.solve(block.rmatvec(block.weights * block.y))

    def objective(self, loss: Loss, coef: Floats) -> float:
        """Evaluate the objective, in one pass."""
        return self.rows.reduce(lambda block: loss._total(block, coef)) + self.penalty.value(coef)

    def length(self, step: Floats) -> float:
        """Return how far a step moves a row of unit norm, as a root mean square."""
        return float(np.sqrt(max(float(step @ self.basis.gram @ step), 0.0) / max(self.rank, 1)))

    def last_place(self, coef: Floats) -> float:
        """Return the last place of a typical prediction's terms, in the columns as given."""
        terms = np.abs(self.to_original @ coef) @ self.basis.column_norms
        return EPSILON * float(terms) / np.sqrt(self.basis.total_weight)

    def resolution(self, coef: Floats) -> float:
        """Bound the rounding error of a typical prediction."""
        return _PLACES * self.last_place(coef)

    def survives_rounding(self, found: Solution) -> bool:
        """Tell whether float64 coefficients for the given columns, centred, can carry a fit."""
        terms = float(np.abs(self.basis.terms @ found.coef).sum())
        error = _PLACES * EPSILON * terms / np.sqrt(self.basis.total_weight)
        if error <= self._benign_error(found.coef):
            return True
        if not found.loss.of_residual:
            return error <= _CARRIED
        return self.loss_of_noise(found.loss, error) <= _CARRIED * found.objective

    def prediction_size(self, coef: Floats) -> float:
        """Return the root mean square of the predictions."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.length(coef) * np.sqrt(self.rank / self.basis.total_weight)

    def _benign_error(self, coef: Floats) -> float:
        return _BENIGN * self.prediction_size(coef)

    def loss_of_noise(self, loss: Loss, size: float) -> float:
        """Return the total of a loss of the residual, were every residual of this size."""
        with np.errstate(over="ignore"):
            values = loss._value(np.array([[-size], [size]]))
            return float(values.sum() / values.size * self.basis.total_weight)

    def solution(
        self, loss: Loss, coef: Floats, objective: float, excess: float, rounding: float
    ) -> Solution:
        """Turn a bound on ``objective - optimum`` into a result; see `rounding_error`."""
        # A lower bound that lies above the objective is in error by at least as much.
        objective, excess, rounding = float(objective), abs(float(excess)), float(rounding)
        excess = excess if excess <= objective or objective < 0 else objective  # No loss is < 0.
        if excess > self.tol * abs(objective):  # Rounding is allowed for only where it must be.
            excess = max(excess - rounding, 0.0)
        gap = excess / abs(objective) if excess else 0.0
        if gap > self.tol and objective > 0 and loss.of_residual:
            # An exact fit leaves only rounding error, of which no share can be certified.
            noise = min(self.resolution(coef), self._benign_error(coef))
            gap = 0.0 if objective <= self.loss_of_noise(loss, noise) else gap
        return Solution(coef, objective, gap, gap <= self.tol, loss)


def rounding_error(dual_size: float) -> float:
    """Bound the change in a block's loss when each response moves by its last few bits.

    No gap can be told from zero below this, as when a model fits exactly.
    """
    return 4 * EPSILON * dual_size
