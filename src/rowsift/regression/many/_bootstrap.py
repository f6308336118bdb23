"""Exact fits under bootstrap weights."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.regression.many._weights import DrawWeights
from rowsift.regression.methods import solve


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
    """Refit a loss, whose optimum is ``coef``, under each draw's `DrawWeights`."""
    seeds = np.random.default_rng(seed).integers(2**63, size=n_draws)
    weights = DrawWeights(seeds, cluster, frequencies)
    found = [solve(_reweighted(problem, weights, draw), loss, coef) for draw in range(n_draws)]
    return Draws(np.array([one.coef for one in found]), np.array([one.converged for one in found]))


def _reweighted(problem: Problem, weights: DrawWeights, draw: int) -> Problem:
    """Return one draw's problem in the same basis, at the cost of a pass."""
    rows = problem.rows.transformed(lambda block: block.replace(weights=weights.of(block, draw)))
    gram, total = rows.reduce(lambda block: (block.gram(block.weights), block.weights.sum()))
    whitener = Cholesky(gram).whitener()
    drawn = copy.copy(problem)
    for cached in ("whole", "norms"):
        vars(drawn).pop(cached, None)
    drawn.rows, drawn.max_passes = rows, rows.counter.n_passes + 100
    drawn.basis = replace(
        problem.basis, rows=rows, gram=gram, whitener=whitener, total_weight=float(total)
    )
    return drawn
