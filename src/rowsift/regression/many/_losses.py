"""Exact fits of several losses."""

from collections.abc import Sequence

from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods import solve


def solve_many(problem: Problem, losses: Sequence[Loss]) -> list[Solution]:
    """Minimise each loss. Each may take as many passes as the problem has left."""
    counter, found, start = problem.rows.counter, [], None
    allowance = problem.max_passes - counter.n_passes
    for loss in losses:
        problem.max_passes = counter.n_passes + allowance
        found.append(solve(problem, loss, start))
        start = found[-1].coef
    return found
