"""What all sensitivity methods share: the free bounds, and exact solves of rows and queries.

A bracket is an array with a line for each row and the columns ESTIMATE, LOWER and UPPER.
"""

import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import EPSILON, Floats, Integers
from rowsift.checks import check_number
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis, narrowed
from rowsift.messages import Argument, Message
from rowsift.rows import Block, Metric, RowFunction, RowSource
from rowsift.scores._lewis import solve_lewis, whiten_reweighted
from rowsift.scores._open import require_few_levels
from rowsift.scores.leverage import exact_leverage
from rowsift.solvers import Frame, dual_norms, is_small

ESTIMATE, LOWER, UPPER = range(3)
_FETCHED_ENTRIES = 1 << 20  # Of the rows that are fetched to be solved together.
_MOST_FETCHED = 4096  # Rows, so that progress is reported often.
_LEAST_SLACK = 1e-9  # Covers the rounding of a well-conditioned table many times over.
_SECONDS_PER_PRODUCT, _PRODUCTS_PER_ROW = 3e-10, 200  # Of a whole solve, beside the Hessians.


def check_power(p: Any) -> float:
    """Return the exponent of a sensitivity as a float."""
    if isinstance(p, numbers.Real) and p == np.inf:
        raise InputError(
            Message("{$p} is inf; it must be finite. For infinity, use a large value such as 20.")
        )
    return check_number("p", p, at_least=1)


def check_rtol(rtol: Any) -> float:
    """Return a relative tolerance as a float."""
    return check_number("rtol", rtol, above=0, below=1)


def dense_basis(rows: RowSource, p: float, narrow: bool = False) -> tuple[Basis, float]:
    """Return `whiten_reweighted` of the rows or of their `narrowed` form, with levels expanded."""
    if p != 2:
        require_few_levels(rows, "ℓp sensitivities", "leverage scores or Lewis weights")
    return whiten_reweighted(narrowed(rows) if narrow else rows)


def norm_bounds(spectrum: tuple[float, float], mass: float, p: float) -> tuple[float, float]:
    """Return a frame's floor and ceiling, from the Lewis weights' sum and their Gram's spectrum.

    Scale the rows to unit length and weigh them by their Lewis weights. For a unit x, the sum of
    squared residuals is then within the spectrum, and no residual exceeds 1. Hölder's inequality
    turns each of these facts into a bound on ``|A x|_p``.
    """
    least, greatest = spectrum
    spread = mass ** (1 / 2 - 1 / p)
    if p <= 2:
        return spread / greatest**0.5, least ** (-1 / p)
    return greatest ** (-1 / p), spread / least**0.5


@dataclass(frozen=True)
class Scorer:
    """Turns dual norms into brackets of sensitivities. It holds no rows, so passes may use it.

    Attributes
    ----------
    frame : Frame
    leverage : callable
        A row's sensitivity is 1, for any p, exactly when its leverage is.
    slack : float
        The relative allowance for rounding, by which every bracket is widened.
    """

    frame: Frame
    leverage: RowFunction
    slack: float

    @classmethod
    def of(cls, basis: Basis, p: float, tol: float = 0.1) -> "Scorer":
        """Find the Lewis weights to ``tol``; the bounds hold however rough they are."""
        lewis, rank = solve_lewis(basis.rows, basis.gram, p, tol), max(basis.rank, 1)
        metric = Metric(lewis.metric.factor * lewis.mass ** (1 / p))
        factor = metric.factor
        inflation = float((np.linalg.inv(factor) ** 2).sum(axis=0) @ (factor**2).sum(axis=1)) / rank
        # The spectrum comes from a Gram matrix, whose rows were whitened if it was too inexact.
        doubt = 1 + min(8 * EPSILON * inflation * rank, tol)
        spectrum = lewis.spectrum[0] / doubt, lewis.spectrum[1] * doubt
        frame = Frame(metric, p, *norm_bounds(spectrum, rank, p), inflation)
        # Leverage goes through a Gram matrix; the solver's residuals lose half as many digits.
        noise = basis.resolution
        if p != 2:
            from_gram = basis.gram.diagonal() @ (basis.whitener**2).sum(axis=1)
            noise += 8 * EPSILON * (np.sqrt(inflation) - from_gram)
        return cls(frame, exact_leverage(basis), _LEAST_SLACK + float(p * noise))

    def lewis(self, block: Block, times: float = 1.0) -> Floats:
        """Return a multiple of the Lewis weights, which sum to the rank."""
        return times * self.powers(self.frame.lengths(block), block.weights)

    def powers(self, norms: Floats, weights: Any = 1.0) -> Floats:
        """Return the sensitivities that belong to these dual norms."""
        with np.errstate(over="ignore"):
            return (norms * weights ** (1 / self.frame.p)) ** self.frame.p

    def bracket(self, estimate: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return the bracket of some queries from their sensitivities."""
        lower, upper = lower * (1 - min(self.slack, 1.0)), upper * (1 + self.slack)
        return np.column_stack([np.clip(estimate, lower, upper), lower, upper])

    def of_rows(self, block: Block, bracket: Floats) -> Floats:
        """Use what is known of the table's own rows: none is above 1, and some are exactly 1."""
        np.minimum(bracket, 1.0, out=bracket)
        high = np.flatnonzero(bracket[:, UPPER] == 1)
        if len(high):
            # Only the estimate: a leverage that rounds to 1 proves less below p = 2.
            bracket[high[self.leverage(block.take(high)) == 1], ESTIMATE] = 1.0
        return bracket

    def free(self, block: Block) -> Floats:
        """Return the bracket that the Lewis weights give, with its geometric middle."""
        lengths, frame = self.frame.lengths(block), self.frame
        factors = np.sqrt(frame.floor * frame.ceiling), frame.floor, frame.ceiling
        bounds = (self.powers(lengths * factor, block.weights) for factor in factors)
        return self.of_rows(block, self.bracket(*bounds))

    def solve(
        self, rows: RowSource | Block, queries: Floats, rtol: float, weights: Any = 1.0
    ) -> Floats:
        """Return the brackets of vectors in the basis, solving repeated ones once."""
        distinct, origin = distinct_rows(queries)
        norms = dual_norms(rows, self.frame, distinct, self.inner(rtol))
        lower, upper = (self.powers(side[origin], weights) for side in (norms.lower, norms.upper))
        return self.bracket(lower, lower, upper)

    def solve_rows(self, rows: RowSource | Block, block: Block, rtol: float) -> Floats:
        """Return the brackets of some of the table's own rows."""
        queries = np.where(block.weights[:, None] > 0, block.to_dense(), 0.0)
        return self.of_rows(block, self.solve(rows, queries, rtol, block.weights))

    def inner(self, rtol: float) -> float:
        """Return the tolerance for the solver that leaves room for the slack."""
        return max(rtol - 2.5 * self.slack, rtol / 4)


def distinct_rows(matrix: Floats) -> tuple[Floats, Integers]:
    """Return the distinct rows, and the position of each row among them."""
    if not matrix.size:
        return matrix, np.arange(len(matrix))
    keys = np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}").ravel()
    _, first, origin = np.unique(keys, return_index=True, return_inverse=True)
    return matrix[first], origin


def held(rows: RowSource) -> RowSource | Block:
    """Fetch a small table once, for a caller that solves against it many times."""
    return rows.whole() if is_small(rows) else rows


def exact_rows(basis: Basis, scorer: Scorer, indices: Integers | None, rtol: float) -> Floats:
    """Solve the rows with these ascending numbers, or all rows, a bounded number at a time."""
    rows, counter = held(basis.rows), basis.rows.counter
    count = basis.rows.n_rows if indices is None else len(indices)
    size = min(max(_FETCHED_ENTRIES // max(basis.rank, 1), 1), _MOST_FETCHED)
    brackets = np.empty((count, 3))
    counter.start_pass()
    for start in range(0, count, size):
        stop = min(start + size, count)
        wanted = np.arange(start, stop) if indices is None else indices[start:stop]
        brackets[start:stop] = scorer.solve_rows(rows, rows.take(wanted), rtol)
        if isinstance(rows, Block):  # No pass is being made, so report the rows solved.
            counter.advance(stop - start, count)
    return brackets


def top_rows(rows: RowSource, score: RowFunction, count: int) -> tuple[Floats, Integers]:
    """Make one pass for the highest scores, in falling order, and their row numbers.

    Ties go to the earlier row, so a longer list always begins with a shorter one.
    """

    def best(scores: Floats, index: Integers) -> tuple[Floats, Integers]:
        if len(scores) > count:
            keep = scores >= np.partition(scores, -count)[-count]
            scores, index = scores[keep], index[keep]
        order = np.lexsort((index, -scores))[:count]
        return scores[order], index[order]

    return rows.reduce(
        lambda block: best(score(block), block.index),
        lambda left, right: best(np.append(left[0], right[0]), np.append(left[1], right[1])),
    )


def exact_cost(basis: Basis, count: int) -> float:
    """Estimate the processor seconds that solving this many rows takes, to choose a method."""
    return _SECONDS_PER_PRODUCT * count * basis.rows.n_rows * (basis.rank**2 + _PRODUCTS_PER_ROW)


def warn_if_open(lower: Any, upper: Any, rtol: float, stacklevel: int = 3) -> None:
    """Warn about brackets that are wider than was asked."""
    lower, upper = np.atleast_1d(lower, upper)
    wide = upper > lower * (1 + rtol) + 1e-300
    if wide.any():
        with np.errstate(divide="ignore", over="ignore"):
            widest = np.max(upper[wide] / lower[wide]) - 1
        warnings.warn(
            Message(
                "{n_wide:,} of {count:,} brackets did not close to {rtol}; the widest is "
                "{widest:.1e}. They are still valid bounds. Raise {$rtol}.",
                n_wide=wide.sum(),
                count=len(wide),
                rtol=Argument("rtol", f"{rtol:g}"),
                widest=widest,
            ),
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
