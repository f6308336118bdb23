"""Fits that hold every row in memory, for tables with too few rows a column to be sampled."""

from collections.abc import Iterable, Sequence

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution, rounding_error
from rowsift.regression.methods._kinked._bound import lower_bound
from rowsift.regression.methods._kinked._resolution import resolution_for
from rowsift.regression.methods._kinked._rows import (
    Stacked,
    absolute_rows,
    joined,
    kinked_rows,
    total_loss,
)
from rowsift.regression.methods._kinked._working_set import TallModel
from rowsift.rows import Block, add
from rowsift.solvers import KinkedRows, Minimum, interior_point_by_blocks

_GAP_SHARE, _LOOSEST_GAP = 1 / 30, 3e-12  # The last digits cost a step, and fix the coefficients.
_MOST_COPIED = 1 << 22  # Rows times columns. A larger table stays in its blocks.
_LEAST_WORK = 2e6  # Rows times squared columns, below which an interior-point step is cheap.
_COLUMNS_PER_DIRECTION = 16  # In a wide table, a row whose norm is underrated costs a second solve.
_CERTIFYING_ENTRIES = 1 << 21  # A wide table gives fewer rows than the following, but two a column.
_CERTIFYING_ROWS = 20_000  # Evenly spaced, they stand for the rows whose duals are at a bound,
_AT_BOUND = 1e-6  # which is to say within this share of the largest slack.


def solve_whole(problem: Problem, loss: Loss, start: Floats | None, kept: Block | None) -> Solution:
    """Minimise over all rows at once; see `solve_kinked`."""
    n_rows, rank = problem.rows.n_rows, problem.rank
    if n_rows * rank <= _MOST_COPIED:
        parts = [kinked_rows(loss, problem.whole)]
    else:
        parts = problem.rows.reduce(lambda block: _compact_rows(loss, block))
    start = _least_squares(problem, parts) if start is None else start
    if kept is not None:
        extra = absolute_rows(kept)
        parts = [joined([*parts, extra])] if len(parts) == 1 else [*parts, extra]
    rtol = min(_GAP_SHARE * problem.tol, _LOOSEST_GAP)
    minima = None
    if n_rows * rank**2 > _LEAST_WORK:
        minima = _by_working_set(problem, parts, start, rtol, 0 if kept is None else kept.n_rows)
    minima = minima or interior_point_by_blocks(parts, problem.penalty, start, rtol)
    return _certified(problem, loss, parts, minima)


def _compact_rows(loss: Loss, block: Block) -> list[KinkedRows]:
    """Return the rows that have weight, if any, with equal slopes broadcast."""
    block = block if block.weights.all() else block.take(block.weights > 0)
    if not block.n_rows:
        return []
    block, low, high = kinked_rows(loss, block)
    if np.ptp(low) == np.ptp(high) == 0:
        low, high = (np.broadcast_to(float(end[0]), len(end)) for end in (low, high))
    return [KinkedRows(block, low, high)]


def _least_squares(problem: Problem, parts: Sequence[KinkedRows]) -> Floats:
    gram, penalty = problem.basis.gram, problem.penalty
    right_side = sum(block.rmatvec(block.weights * block.y) for block, _, _ in parts)
    return Cholesky(gram + penalty.matrix if penalty else gram).solve(np.asarray(right_side))


def _by_working_set(
    problem: Problem, parts: Sequence[KinkedRows], start: Floats, rtol: float, n_kept: int
) -> Iterable[Minimum] | None:
    blocks, lows, highs = zip(*parts, strict=True)
    rows = Stacked(blocks)
    if not (resolution := resolution_for(rows, problem.rank)):
        return None
    metric = problem.sketched(problem.basis.whitener, problem.rank // _COLUMNS_PER_DIRECTION)
    norms = np.concatenate(rows.each(lambda block, _: block.row_norms(metric)))
    slopes = np.concatenate(lows), np.concatenate(highs)
    model = TallModel(problem, resolution, rows, *slopes, norms, np.zeros(problem.rank), n_kept)
    near = model.approach(start)
    found = None if near is None else model.finish(near, rtol)
    if found is None:
        return None
    return rows.each(
        lambda _, own: Minimum(found.coef, found.duals[own], found.working_weights[own])
    )


def _certified(
    problem: Problem, loss: Loss, parts: Sequence[KinkedRows], minima: Iterable[Minimum]
) -> Solution:
    """Bound the gap. In a table of many blocks, only some rows' duals are left free to change."""
    n_spaced = min(_CERTIFYING_ROWS, max(_CERTIFYING_ENTRIES // problem.rank, 2 * problem.rank))
    stride = 1 + problem.rows.n_rows // n_spaced
    sums: tuple = 0.0, 0.0, 0.0, np.zeros(problem.rank), [], [], []
    for (block, low, high), minimum in zip(parts, minima, strict=True):
        coef, duals, weights = minimum.coef, minimum.duals, minimum.working_weights
        residual = block.y - block.matvec(coef)
        total = total_loss(low, high, residual)
        size = float(np.where(residual > 0, high, -low) @ np.abs(block.y))
        rows, outside_value = KinkedRows(block.replace(y=residual), low, high), 0.0
        outside = np.zeros(len(coef))
        if len(parts) > 1:
            free = weights > _AT_BOUND * weights.max()
            counts = np.where(free, 1.0, stride)
            free[::stride] = True
            fixed, some = np.where(free, 0.0, duals), rows.block.take(free)
            outside, outside_value = block.rmatvec(fixed), float(fixed @ residual)
            some = some.replace(weights=some.weights * counts[free])
            rows, duals, weights = (
                KinkedRows(some, low[free], high[free]),
                duals[free],
                weights[free],
            )
        sums = add(sums, (total, size, outside_value, outside, [rows], [duals], [weights]))
    total, size, outside_value, outside, *lists = sums
    objective = total + problem.penalty.value(coef)
    lower = lower_bound(
        problem,
        loss,
        joined(lists[0]),
        Minimum(coef, np.concatenate(lists[1]), np.concatenate(lists[2])),
        at=coef,
        objective=objective,
        outside=outside,
        outside_value=outside_value,
    )
    return problem.solution(loss, coef, objective, objective - lower, rounding_error(size))
