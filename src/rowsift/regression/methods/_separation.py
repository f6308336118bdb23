"""Detecting separable classes, for which an unpenalised classifier has no unique optimum."""

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import SeparationError
from rowsift.linalg import Cholesky
from rowsift.losses import Logistic
from rowsift.regression._problem import Problem
from rowsift.rows import Block, as_block, stack
from rowsift.solvers import Model, median_abs, newton

_ON_THE_PLANE = 1e-9  # A margin this small, relative to the size of its terms, counts as zero.


def require_overlap(problem: Problem, sample: Block) -> Floats | None:
    """Raise `SeparationError` if some direction has no row on its wrong side.

    If the classes overlap in a sample they overlap in the table, and the sample's logistic fit
    shows that for nothing; that fit is returned. Otherwise a linear program decides.
    """
    model = Model(sample, problem.penalty, np.zeros(problem.rank))
    coef = newton(model, Logistic(), rtol=1e-5, max_steps=30).coef
    if _shows_overlap(problem, sample, coef):
        return coef
    direction = _separating_direction(problem, sample)
    if direction is not None:
        raise SeparationError(_explanation(problem, direction))
    return None


def _shows_overlap(problem: Problem, sample: Block, coef: Floats) -> bool:
    """Look for positive duals that balance, which by Stiemke's lemma rule out separation."""
    loss = Logistic()
    _, slopes, curvatures = loss._expansion(loss._argument(sample, coef), 0.0)
    system = Cholesky(sample.gram(sample.weights * curvatures))
    mean_slope = sample.weights @ slopes / sample.weights.sum()
    if system.shifted or not np.trace(system.solve(problem.basis.gram)) * mean_slope < 1e8:
        return False
    step = system.solve(sample.rmatvec(sample.weights * slopes * sample.y))
    # A Newton step balances the duals, and takes this share from each.
    return bool(((1 - slopes) * sample.y * sample.matvec(step) < 0.5).all())


def _separating_direction(problem: Problem, working: Block) -> Floats | None:
    """Find a separating direction with few columns, adding the rows that it gets wrong."""
    from scipy import sparse
    from scipy.optimize import linprog

    limit = max(20 * problem.rank, 1000)
    sizes = _typical_entries(problem, working.take(np.arange(min(working.n_rows, limit))))

    def signs(block: Block, longest: float) -> Floats:
        # A row's length has no bearing on its side, so one that would drown the others is cut.
        lengths = as_block(abs(block.take(np.arange(block.n_rows)).stored())).matvec(1 / sizes)
        return block.y * (block.weights > 0) / np.maximum(lengths / longest, 1.0)

    mean_row = problem.rows.reduce(lambda block: block.rmatvec(signs(block, len(sizes)))) / sizes
    if not mean_row.any():
        return None
    mean_row /= np.abs(mean_row).max()
    cost = np.ones(problem.rank)
    cost[0] = 1e-3 if problem.rows.schema.intercept else 1.0
    working = working.take(np.argsort(-problem.norms(working) * working.weights)[:limit])
    while True:
        signed = sparse.csr_array(working.stored()) * signs(working, 1e6)[:, None] / sizes
        result = linprog(
            np.tile(cost, 2),
            A_ub=sparse.hstack([-signed, signed]),
            b_ub=np.zeros(working.n_rows),
            A_eq=np.append(mean_row, -mean_row)[None],
            b_eq=[1.0],
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if result.status != 0:
            return None
        direction = np.subtract(*result.x.reshape(2, -1)) / sizes
        # Entries that should be zero carry the rounding error of the largest one.
        leeway = _ON_THE_PLANE * (np.abs(direction) + 0.01 * result.x.max() / sizes)
        wrong = _most_wrong(problem, direction, leeway, limit)
        if not wrong.n_rows:
            return direction
        if np.isin(wrong.index, working.index).all():
            return None
        working = stack([working, wrong])


def _typical_entries(problem: Problem, sample: Block) -> Floats:
    """Return the size of each column's nonzero entries, which a sentinel does not inflate."""
    from scipy import sparse

    columns = sparse.csc_array(sample.stored())
    middles = np.array([median_abs(part) for part in np.split(columns.data, columns.indptr[1:-1])])
    means = np.sqrt(problem.basis.gram.diagonal() / problem.basis.total_weight)
    return np.where((middles > 0) & (middles < 1e-3 * means), middles, means)


def _most_wrong(problem: Problem, direction: Floats, leeway: Floats, limit: int) -> Block:
    """Make a pass for the rows furthest on the wrong side, given a leeway for each entry."""

    def worst(block: Block) -> Block:
        margins = block.y * block.matvec(direction)
        return block.take(np.argsort(margins)[:limit]) if block.n_rows > limit else block

    def wrong(block: Block) -> Block:
        found = worst(block.take((block.y * block.matvec(direction) < 0) & (block.weights > 0)))
        allowed = as_block(abs(found.stored())).matvec(leeway)
        return found.take(found.y * found.matvec(direction) < -allowed)

    return problem.rows.reduce(wrong, lambda left, right: worst(stack([left, right])))


def _explanation(problem: Problem, direction: Floats) -> str:
    schema = problem.rows.schema
    shares = np.abs(problem.to_original @ direction) * problem.basis.column_norms
    shares[: int(schema.intercept)] = 0.0
    columns = [j for j in np.argsort(-shares).tolist() if shares[j] > 1e-7 * shares.max()]
    listed = ", ".join(schema.describe(j) for j in columns[:5])
    if len(columns) == 1:
        cause = f"Column {listed} separates"
    else:
        cause = f"Together, columns {listed}{' and others' * (len(columns) > 5)} separate"
    return (
        f"{cause} the two classes in some or all rows, so the coefficients can grow without "
        "bound. Set alpha > 0 (--alpha) for a penalised fit, or leave the column out."
    )
