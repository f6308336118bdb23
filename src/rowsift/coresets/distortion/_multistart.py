"""Looking for the local minima of a loss, near each of which a sample's error can be largest.

Descent from the ℓ1 fit finds one at most, and misses the lowest when outliers have leverage, or
when rows follow several models.
"""

import numpy as np

from rowsift._typing import Floats
from rowsift.coresets._pilot import Pilot, descend
from rowsift.coresets._pool import as_source
from rowsift.coresets.distortion._objective import loss_totals
from rowsift.losses import Lp
from rowsift.rows import Block

_N_SUBSETS, _N_DESCENTS = 200, 2
_MOST_FOR_SUBSETS = 30  # With a higher rank, hardly any subset is free of outliers.
_MAX_ROUNDS = 6
_FITTED = 4.0  # Typical residuals, within which a minimum accounts for a row.
_LEAST_SHARE = 0.05  # Of the weight: fewer rows than this make no minimum worth a search.


def local_minima(
    sample: Block, norms: Floats, pilot: Pilot, rng: np.random.Generator
) -> list[Pilot]:
    """Return distinct minima on the sample, the lowest first.

    Each round starts from an ℓ1 fit that discounts rows with large ``norms``, and from the best
    exact fits of random subsets (Rousseeuw 1984), among the rows that no minimum fits so far.
    """
    bound = np.median(norms[norms > 0])
    discounts = (bound / np.maximum(norms, bound)) ** 2
    found, left, floor = [pilot], np.ones(sample.n_rows, bool), 1e-6 * pilot.typical
    for _ in range(_MAX_ROUNDS):
        rows = sample.take(left)
        discounted = rows.replace(weights=rows.weights * discounts[left])
        starts = [descend(discounted, Lp(1), pilot.point, floor).point]
        if rows.n_columns <= _MOST_FOR_SUBSETS:
            starts.extend(_subset_fits(rows, pilot, rng))
        ends = [descend(rows, pilot.loss, start, floor) for start in starts]
        best = min(ends, key=lambda end: end.total(rows))
        predictions, width = sample.matvec(best.point), _FITTED * best.typical
        if all(
            np.median(np.abs(predictions - sample.matvec(x.point))) > best.typical for x in found
        ):
            found.append(best)
        left &= np.abs(sample.y - predictions) > width
        if sample.weights @ left < _LEAST_SHARE * sample.weights.sum():
            break
    return sorted(found, key=lambda minimum: minimum.total(sample))


def _subset_fits(rows: Block, pilot: Pilot, rng: np.random.Generator) -> Floats:
    rank, probabilities = rows.n_columns, rows.weights / rows.weights.sum()
    drawn = rows.take(rng.choice(rows.n_rows, _N_SUBSETS * rank, p=probabilities))
    sizes = np.maximum(np.abs(drawn.to_dense()).max(axis=0), 1e-300)
    designs = (drawn.to_dense() / sizes).reshape(_N_SUBSETS, rank, rank)
    residuals = (drawn.y - drawn.matvec(pilot.point)).reshape(_N_SUBSETS, rank, 1)
    points = pilot.point + (np.linalg.pinv(designs, 1e-8) @ residuals)[..., 0] / sizes
    totals = loss_totals(as_source(rows), pilot.loss, points, slopes=False)[0]
    return points[np.argsort(totals)[:_N_DESCENTS]]
