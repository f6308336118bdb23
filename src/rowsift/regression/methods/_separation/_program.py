"""Separation as a linear program, whose constraints are added as they are found to matter."""

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.regression.methods._separation._sides import (
    ON_THE_PLANE,
    Plane,
    absolute,
    rows_a_round,
)
from rowsift.rows import Block, stack
from rowsift.solvers import median_abs

_INTERCEPT_COST = 1e-3  # Beside 1 for a column: an intercept is not worth naming.
_LONGEST_ROW = 1e6  # In typical entries; the solver's tolerance leaves no room for more.
_SHARED_ERROR = 0.01  # Entries that should be zero carry some of the error of the largest one.
_INFLATED = 1e3  # A column whose mean is this many medians has a sentinel in it.


def sparse_direction(problem: Problem, loss: Loss, working: Block) -> Plane | None:
    """Find a separating direction of least ℓ1 norm, starting from the constraints of some rows."""
    from scipy import sparse
    from scipy.optimize import linprog

    limit = rows_a_round(problem)
    sizes = _typical_entries(problem, working.take(np.arange(min(working.n_rows, limit))))

    def shortened(block: Block, longest: float) -> Floats:
        # A row's length has no bearing on its side, so one that would outweigh the others is cut.
        lengths = absolute(block.take(np.arange(block.n_rows))).matvec(1 / sizes)
        return (block.weights > 0) / np.maximum(lengths / longest, 1.0)

    def signed_sum(block: Block) -> Floats:
        return block.rmatvec(loss.recession(block.y) * shortened(block, len(sizes)))

    mean_row = problem.rows.reduce(signed_sum) / sizes
    if not mean_row.any():
        return None
    mean_row /= np.abs(mean_row).max()
    cost = np.ones(problem.rank)
    cost[0] = _INTERCEPT_COST if problem.rows.schema.intercept else 1.0
    working = working.take(np.argsort(-problem.norms(working) * working.weights)[:limit])
    while True:
        scaled = sparse.csr_array(working.stored()) * shortened(working, _LONGEST_ROW)[:, None]
        scaled, recession = sparse.csr_array(scaled / sizes), loss.recession(working.y)
        never_up, never_down = scaled[recession <= 0], scaled[recession >= 0]
        constraints = sparse.vstack([never_up, -never_down])
        result = linprog(
            np.tile(cost, 2),
            A_ub=sparse.hstack([constraints, -constraints]),
            b_ub=np.zeros(constraints.shape[0]),
            A_eq=np.append(mean_row, -mean_row)[None],
            b_eq=[1.0],
            options={"primal_feasibility_tolerance": ON_THE_PLANE / 10},
        )
        if result.status != 0:
            return None
        direction = np.subtract(*result.x.reshape(2, -1)) / sizes
        leeway = ON_THE_PLANE * (np.abs(direction) + _SHARED_ERROR * result.x.max() / sizes)
        plane = Plane(loss, direction, leeway)
        wrong = plane.most_wrong(problem.rows, limit)
        if not wrong.n_rows:
            return plane
        if np.isin(wrong.index, working.index).all():
            return None
        working = stack([working, wrong])


def _typical_entries(problem: Problem, sample: Block) -> Floats:
    """Return the size of each column's nonzero entries, which a sentinel does not inflate."""
    from scipy import sparse

    columns = sparse.csc_array(sample.stored())
    middles = np.array([median_abs(part) for part in np.split(columns.data, columns.indptr[1:-1])])
    means = np.sqrt(problem.basis.gram.diagonal() / problem.basis.total_weight)
    return np.where((middles > 0) & (_INFLATED * middles < means), middles, means)
