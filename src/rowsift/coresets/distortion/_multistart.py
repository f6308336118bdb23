"""Looking for the lowest of a loss's local minima, near which a sample's error is largest.

Descent from the ℓ1 fit misses it when outliers have leverage, or when rows follow several models.
"""

import numpy as np

from rowsift.coresets._pilot import Pilot, descend
from rowsift.coresets._pool import as_source
from rowsift.coresets._problem import Problem, loss_totals
from rowsift.losses import Lp
from rowsift.rows import Block, Metric

_N_SUBSETS, _N_DESCENTS = 200, 3
_MOST_FOR_SUBSETS = 30  # With a higher rank, hardly any subset is free of outliers.


def deepest(
    problem: Problem, sample: Block, metric: Metric, pilot: Pilot, rng: np.random.Generator
) -> Pilot:
    """Descend from other starts too, and return the result with the least loss on the sample.

    They are an ℓ1 fit that discounts the rows that are long in ``metric``, and the best exact fits
    of random subsets (Rousseeuw 1984).
    """
    lengths = sample.row_norms(metric)
    bound = np.median(lengths[lengths > 0])
    discounted = sample.replace(weights=sample.weights * (bound / np.maximum(lengths, bound)) ** 2)
    floor = 1e-6 * pilot.typical
    starts = [descend(problem, discounted, Lp(1), pilot.point, floor).point]
    if problem.rank <= _MOST_FOR_SUBSETS:
        probabilities = sample.weights / sample.weights.sum()
        rows = sample.take(rng.choice(sample.n_rows, _N_SUBSETS * problem.rank, p=probabilities))
        designs = rows.matmul(problem.free).reshape(_N_SUBSETS, problem.rank, -1)
        residuals = rows.matvec(pilot.point).reshape(_N_SUBSETS, -1, 1)
        points = pilot.point - (np.linalg.pinv(designs, 1e-8) @ residuals)[..., 0] @ problem.free.T
        totals = loss_totals(as_source(sample), pilot.loss, points, slopes=False)[0]
        starts.extend(points[np.argsort(totals)[:_N_DESCENTS]])
    found = [descend(problem, sample, pilot.loss, start, floor) for start in starts]
    best = min(found, key=lambda one: float(sample.weights @ one.values(sample)))
    is_lower = sample.weights @ best.values(sample) < 0.99 * sample.weights @ pilot.values(sample)
    return best if is_lower else pilot
