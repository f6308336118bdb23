"""The ℓp sensitivities and the μ-complexity of a pool, which stands in for its table."""

import numpy as np
from scipy import sparse

from rowsift._typing import Floats
from rowsift.coresets._ascent import Climbers
from rowsift.coresets._pilot import pilot_fit
from rowsift.coresets._pool import as_source
from rowsift.coresets._problem import Problem, loss_totals
from rowsift.losses import Lp, Relu
from rowsift.rows import Block
from rowsift.sampling import on_grid
from rowsift.scores import mu_bounds, sensitivities


def pool_sensitivities(problem: Problem, pool: Block, p: float, rng: np.random.Generator) -> Floats:
    """Estimate the sensitivities of a pool's weighted rows. It takes a pass."""
    # The estimate is iterative, so only the rows as given, stored one way, make it repeatable.
    rows = problem.rows.take(pool.index)
    matrix = sparse.csr_array((rows.with_response_column() if problem.joined else rows).stored())
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    found = sensitivities(matrix, p, method="embedding", sample_weight=pool.weights, rng=rng)
    return found.estimate


def pool_mu(problem: Problem, pool: Block, p: float) -> float:
    """Estimate the largest ratio of ``Σ |t|^p`` to the part that wrong answers contribute."""
    rows = as_source(pool)
    if p == 1:
        return float(on_grid(np.array([mu_bounds(rows, rtol=0.05)[0]]))[0])
    start = pilot_fit(problem, pool).point @ problem.basis.gram @ problem.free
    if not start.any():
        return 2.0
    axes = problem.free * problem.basis.total_weight**0.5

    def wrong_part(positions: Floats) -> tuple[Floats, Floats]:
        (wrong, wrong_slopes), (full, slopes) = (
            loss_totals(rows, loss, positions @ axes.T) for loss in (Relu(p), Lp(p))
        )
        ratios = wrong / full
        return ratios, (wrong_slopes - ratios[:, None] * slopes) @ axes / full[:, None]

    run = Climbers.start(start[None] / np.linalg.norm(start), -np.ones(1))
    run.survey(wrong_part)
    run.climb(wrong_part, 50)
    return float(on_grid(1 / np.maximum(-run.height, 1e-300))[0])
