"""Under-constrained least squares from a sample: Algorithm 6 of Drineas et al. (2012)."""

import math
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Basis, whiten
from rowsift.rows import RowSource, new_seed, open_rows
from rowsift.sampling import draw
from rowsift.scores import Method

_MAX_STEPS = 60
_MAX_RATE = 200  # Rows for each column; beyond this, another pass costs less than more rows.
_OVERSHOOT = 2  # How far the sample's Gram matrix may exceed the true one, with high probability.


def sample_basis(rows: RowSource, eps: float, rng: np.random.Generator) -> Basis:
    """Whiten a sample that is drawn by leverage, which is sketched where that is cheaper."""
    scored, leverage = Method.of("auto", 0.5, "sparse", rng).scorer(rows, None, "frobenius")
    # The first rate keeps every direction. The second makes the expected error eps / 3.
    rate = max(3 * (math.log(rows.n_columns) + 5), min(3 / eps, math.sqrt(_MAX_RATE)) ** 2)
    chosen = draw(scored, lambda block: rate * leverage(block), new_seed(rng))
    if not chosen.n_rows:
        return whiten(rows)
    # The scored rows may be in other coordinates.
    sample = chosen if scored is rows else rows.take(chosen.index)
    with open_rows(sample.stored(), sample_weight=chosen.weights, argument="A") as sampled:
        return whiten(sampled)


def sampled_solution(
    rows: RowSource, sample: Basis, target: Floats, eps: float
) -> tuple[Any, float, float, bool]:
    """Return the solution, its norm, a bound on its relative error, and whether that meets eps.

    The solution is ``weights * (A @ x)``, where x solves the normal equations with the sample's
    Gram matrix in place of the true one. One pass measures the residual, and so the error. If that
    is above ``eps``, gradient steps of Barzilai and Borwein's length reduce it, one pass each.
    """
    factor = sample.to_original @ sample.whitener
    size = float(np.abs(target @ factor).max())
    wanted = target @ factor / size

    def measured(point: Floats) -> tuple[Floats, float]:
        coef = factor @ point
        image = (
            rows.reduce(lambda block: block.rmatvec(block.weights * block.matvec(coef))) @ factor
        )
        return wanted - image, math.sqrt(max(float(point @ image), 0.0))

    enough = eps / (1 + eps)  # The gap is relative to this solution's norm, not to the optimum's.
    point, residual, length = np.zeros(len(wanted)), wanted, 1.0
    for _ in range(_MAX_STEPS):
        step, before = length * residual, residual
        point = point + step
        residual, norm = measured(point)
        gap = math.sqrt(_OVERSHOOT * (residual @ residual)) / norm if norm else math.inf
        curvature = step @ (before - residual)
        if gap <= enough or not curvature > 0:
            break
        length = float(step @ step / curvature)
    coef = factor @ point * size
    solution = rows.per_row(lambda block: block.weights * block.matvec(coef))
    return solution, norm * size, gap, gap <= enough
