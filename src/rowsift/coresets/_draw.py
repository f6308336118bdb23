"""From a plan to a weighted sample of an exact size.

One pass draws a pool, several times larger than the sample. The sample is drawn from the pool in
memory. Both phases weight a row by the inverse of its probability, so all sums are unbiased.
"""

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.coresets._balance import balanced_draw
from rowsift.coresets._methods import Plan
from rowsift.coresets._pilot import Pilot, pilot_fit
from rowsift.coresets._pool import draw_pool, least_pool
from rowsift.coresets._problem import Problem, oriented
from rowsift.coresets._spanning import spanning_rows
from rowsift.rows import Block, new_seed
from rowsift.sampling import inclusion_probabilities, on_grid

_POOL_ENTRIES = 1 << 24  # The oversampling falls from 8 to 2 to keep the pool within this.
_FEATURE_ENTRIES = 1 << 25
_WIDEST_QUADRATIC = 200


def pool_for(problem: Problem, plan: Plan, size: int, rng: np.random.Generator) -> Block:
    """Draw the pool for a sample of this size."""
    rank = max(problem.basis.rank, 1)
    expected = max(np.clip(_POOL_ENTRIES / rank, 2 * size, 8 * size), least_pool(rank))
    return draw_pool(problem.basis.rows, plan.share, expected, 1.5 * size + 200, new_seed(rng))


def essential_rows(
    problem: Problem, pool: Block, priority: Floats, preferred: Flags | None = None
) -> Flags:
    """Mark rows of the pool that span the design, if possible ``preferred``, and both classes."""
    essential = np.zeros(pool.n_rows, bool)
    tiers = [priority] if preferred is None else [priority * preferred, priority]
    essential[spanning_rows(pool, problem.free, *tiers)] = True
    for label in (-1, 1) if problem.loss.classifies else ():
        members = pool.y == label
        if members.any() and not essential[members].any():
            essential[np.argmax(members * priority)] = True
    return essential


def _normalise(features: Floats) -> None:
    """Scale features in place so that the rows' mean squared norm is 1, or else to zero."""
    peak = max(features.max(initial=0.0), -features.min(initial=0.0))
    if not 0 < peak < np.inf:
        features[:] = 0.0
        return
    features /= peak
    features *= np.sqrt(len(features) / np.einsum("ij,ij->", features, features))


def _features(
    problem: Problem, plan: Plan, rows: Block, size: int, pilot: Pilot | None
) -> tuple[Floats, Floats]:
    """Return the linear and quadratic features to balance, for rows that have their final weights.

    The totals and the gradient at the optimum decide how good a fit on the sample is. The first
    and second moments decide most of the distortion. A group is left out where it has too many
    sums for a sample of this size to balance.
    """
    loss, weights, rank = problem.loss, rows.weights[:, None], problem.basis.rank
    classes = rows.y[:, None] == (-1, 1) if loss.classifies else np.ones((rows.n_rows, 1))
    totals, nothing = weights * classes, np.empty((rows.n_rows, 0))
    for column in totals.T:
        _normalise(column[:, None])
    if not 0 < rank <= size / 2 or rank * rows.n_rows > _FEATURE_ENTRIES:
        return totals, nothing

    whitened = rows.matmul(plan.geometry.metric.factor)
    signed = oriented(loss, rows, rows.weights)
    factors = [signed] if pilot is None else [signed, signed * pilot.slopes(rows)]
    linear = np.empty((rows.n_rows, len(factors) * rank + totals.shape[1]))
    linear[:, len(factors) * rank :] = totals
    for number, factor in enumerate(factors):
        group = linear[:, number * rank : (number + 1) * rank]
        _normalise(np.multiply(whitened, factor[:, None], out=group))
    if rank * rank > 8 * size or rank > _WIDEST_QUADRATIC:
        return linear, nothing
    lengths = np.einsum("ij,ij->i", whitened, whitened)[:, None]
    mass = weights * lengths ** (plan.geometry.p / 2)
    _normalise(mass)
    whitened *= np.sqrt(mass / np.maximum(lengths, 1e-300))
    return linear, whitened


def draw_sample(
    problem: Problem,
    plan: Plan,
    pool: Block,
    size: int,
    certain: Flags,
    rng: np.random.Generator,
    *,
    balance: bool = True,
    pilot: Pilot | None = None,
) -> Block:
    """Draw ``size`` rows of the pool, among them the ``certain`` ones."""
    n_left = size - int(certain.sum())
    if n_left <= 0:  # No row is left to stand for the others, so these must.
        sample = pool.take(certain)
        return sample.replace(weights=sample.weights * (pool.weights.sum() / sample.weights.sum()))
    scores = plan.score(pool)[~certain]
    probabilities = np.ones(pool.n_rows)
    probabilities[~certain] = inclusion_probabilities(on_grid(np.maximum(scores, 1e-100)), n_left)
    weighted = pool.replace(weights=pool.weights / probabilities)
    chosen, open_ = probabilities == 1, probabilities < 1
    candidates = weighted.take(open_)
    linear = quadratic = np.empty((candidates.n_rows, 0))
    strata = np.zeros(candidates.n_rows)
    if balance:
        if pilot is None and problem.has_optimum and size >= 2 * problem.basis.rank:
            pilot = pilot_fit(problem, pool)
        linear, quadratic = _features(problem, plan, candidates, size, pilot)
        strata = candidates.y if problem.loss.classifies else strata
    chosen[open_] = balanced_draw(probabilities[open_], strata, linear, quadratic, rng)
    sample = weighted.take(chosen)
    if not balance and np.ptp(sample.weights) == 0:
        # A simple random sample, whose weights need not carry the noise in the pool's size.
        return sample.replace(weights=np.full(size, problem.basis.total_weight / size))
    return sample
