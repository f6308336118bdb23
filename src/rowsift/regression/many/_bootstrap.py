"""Exact fits under bootstrap weights."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.many._band import band_draws
from rowsift.regression.many._newton import newton_draws, newton_suits
from rowsift.regression.many._sharing import run_together, with_rows
from rowsift.regression.many._simplex import simplex_draws, simplex_suits
from rowsift.regression.many._weights import DrawWeights
from rowsift.regression.methods import descend_from, screening_pays, solve
from rowsift.rows import ThreadedSource

_MAX_PASSES = 100  # For each draw, as for a fit by default.
_MOST_LOADED = 1 << 22  # Rows times columns of a file that is read only once.


@dataclass(frozen=True)
class Draws:
    """A row of coefficients for each draw, in the problem's basis, and whether it converged."""

    coefs: Floats
    converged: Flags


def bootstrap(
    problem: Problem,
    loss: Loss,
    coef: Floats,
    *,
    n_draws: int,
    seed: int,
    cluster: tuple[str, ...] = (),
    frequencies: bool = False,
) -> Draws:
    """Refit a loss, whose optimum is ``coef``, under each draw's `DrawWeights`.

    A threshold stays as it is, and a loss that is not convex descends from ``coef``. The draws
    that a method for many fits does not finish go to the loss's own method.
    """
    weights = DrawWeights.seeded(seed, n_draws, cluster, frequencies)
    problem = _loaded(problem).known_to_overlap()
    coefs, converged = np.tile(coef, (n_draws, 1)), np.full(n_draws, problem.rank == 0)
    if problem.rank and not problem.penalty.lasso:
        if newton_suits(loss):
            coefs, converged = newton_draws(problem, loss, coef, weights)
        elif simplex_suits(problem, loss):
            coefs, converged = simplex_draws(problem, loss, coef, weights)
        elif loss.piecewise_linear and screening_pays(problem):
            return Draws(*band_draws(problem, loss, coef, weights, _MAX_PASSES))
    left = np.flatnonzero(~converged).tolist()
    fits = [partial(_refit, loss, coef, weights, draw) for draw in left]
    for draw, found in zip(left, run_together(problem, fits, _MAX_PASSES), strict=True):
        coefs[draw], converged[draw] = found.coef, found.converged
    return Draws(coefs, converged)


def _loaded(problem: Problem) -> Problem:
    """Read a small table into memory."""
    rows = problem.rows
    if rows.in_memory or rows.n_rows * problem.rank > _MOST_LOADED:
        return problem
    blocks = rows.reduce(lambda block: [block])
    loaded = ThreadedSource([[block].copy for block in blocks], rows.n_rows, rows.schema)
    loaded.n_columns, loaded.in_memory = rows.n_columns, True
    return with_rows(problem, loaded)


def _refit(loss: Loss, coef: Floats, weights: DrawWeights, draw: int, problem: Problem) -> Solution:
    rows = problem.rows.transformed(partial(weights.reweigh, draw))
    gram, total = rows.reduce(lambda block: (block.gram(block.weights), float(block.weights.sum())))
    whitener = Cholesky(gram).whitener()
    drawn = with_rows(problem, rows, gram=gram, whitener=whitener, total_weight=total, sample=None)
    return solve(drawn, loss, coef) if loss.convex else descend_from(drawn, loss, coef)
