"""From a pool to a weighted sample of an exact size.

The pool is several times larger than the sample, which is drawn from it in memory. Both phases
weight a row by the inverse of its probability, so all sums are unbiased.
"""

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.coresets._balance import balanced_draw
from rowsift.coresets._methods import is_deviance
from rowsift.coresets._pilot import Pilot
from rowsift.coresets._problem import Problem
from rowsift.coresets._spanning import spanning_rows
from rowsift.rows import Block
from rowsift.rows.blocks import BorderedWhitener, LevelBlock
from rowsift.sampling import inclusion_probabilities, on_grid
from rowsift.scores import Lewis

_FEATURE_ENTRIES = 1 << 25  # Dense features of a larger pool would outweigh the pool itself.
_WIDEST_QUADRATIC = 200  # Beyond, balancing second moments costs more than the passes.
_MOMENTS_PER_ROW = 8  # With more second moments than this for each row, none can be balanced.


def essential_rows(
    problem: Problem, pool: Block, priority: Floats, preferred: Flags | None = None
) -> Flags:
    """Mark rows of the pool that span the design, if possible ``preferred``, and both classes."""
    if preferred is None and is_deviance(problem.loss):
        # If rows whose loss rises in both directions span the design, the sample has an optimum.
        preferred = problem.loss.recession(pool.y) == 0
    essential = np.zeros(pool.n_rows, bool)
    tiers = [priority] if preferred is None else [priority * preferred, priority]
    essential[spanning_rows(pool, problem.basis.whitener, *tiers)] = True
    for label in (-1, 1) if problem.loss.of_margin else ():
        members = pool.y == label
        if members.any() and not essential[members].any():
            essential[np.argmax(members * priority)] = True
    return essential


def _normalised(factors: Floats, lengths: Floats | float = 1.0) -> Floats:
    """Scale factors so that rows of these lengths, times them, have a mean squared norm of 1."""
    norms = np.abs(factors) * lengths
    if not 0 < (peak := norms.max(initial=0.0)) < np.inf:
        return np.zeros(len(factors))
    return factors / peak / np.sqrt(np.mean((norms / peak) ** 2))


def _features(
    problem: Problem, lewis: Lewis, rows: Block, size: int, pilot: Pilot | None
) -> tuple[Floats, Floats]:
    """Return the linear and quadratic features to balance, for rows that have their final weights.

    The totals and the gradient at the optimum decide how good a fit on the sample is. The first
    and second moments decide most of the distortion. A group is left out where it has too many
    sums for a sample of this size to balance.
    """
    loss, weights, axes = problem.loss, rows.weights, lewis.metric.factor
    classes = [rows.y < 0, rows.y > 0] if loss.of_margin else [1.0]
    totals = np.column_stack([_normalised(weights * members) for members in classes])
    has_levels = isinstance(axes, BorderedWhitener)  # The strata balance those.
    width, nothing = len(axes.within if has_levels else axes), np.empty((rows.n_rows, 0))
    if not 0 < width <= size / 2 or width * rows.n_rows > _FEATURE_ENTRIES:
        return totals, nothing
    if has_levels:
        axes = axes @ np.eye(len(axes), width, width - len(axes))

    whitened = problem.joined(rows).matmul(axes)
    lengths = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
    factors = [weights * rows.y if loss.of_margin else weights]
    if pilot is not None:
        factors.append(weights * pilot.gradients(rows))
    linear = np.empty((rows.n_rows, len(factors) * width + len(classes)))
    linear[:, -len(classes) :] = totals
    for number, factor in enumerate(factors):
        group = linear[:, number * width : (number + 1) * width]
        np.multiply(whitened, _normalised(factor, lengths)[:, None], out=group)
    if width * width > _MOMENTS_PER_ROW * size or width > _WIDEST_QUADRATIC:
        return linear, nothing
    mass = weights * lengths**lewis.p
    if pilot is not None and is_deviance(loss):
        mass *= pilot.information(rows)
    whitened *= (np.sqrt(_normalised(mass)) / np.maximum(lengths, 1e-150))[:, None]
    return linear, whitened


def _strata(problem: Problem, rows: Block) -> Floats:
    """Number the groups whose sizes the draw should keep: classes, zero counts and many levels."""
    sides = rows.y if problem.loss.of_margin else problem.loss.recession(rows.y)
    return 3.0 * rows.codes + sides if isinstance(rows, LevelBlock) else sides


def draw_sample(
    problem: Problem,
    pool: Block,
    scores: Floats,
    size: int,
    certain: Flags,
    rng: np.random.Generator,
    lewis: Lewis | None = None,
    pilot: Pilot | None = None,
) -> Block:
    """Draw ``size`` rows of the pool, among them the ``certain`` ones.

    Given ``lewis``, the draw is balanced in its coordinates, and about any ``pilot``.
    """
    n_left = size - int(certain.sum())
    if n_left <= 0:  # No row is left to stand for the others, so these must.
        sample = pool.take(certain)
        return sample.replace(weights=sample.weights * (pool.weights.sum() / sample.weights.sum()))
    probabilities, scores = np.ones(pool.n_rows), on_grid(np.maximum(scores[~certain], 1e-100))
    probabilities[~certain] = inclusion_probabilities(scores, n_left)
    weighted = pool.replace(weights=pool.weights / probabilities)
    if lewis is None:
        nothing = np.empty((pool.n_rows, 0))
        strata, features = np.zeros(pool.n_rows), (nothing, nothing)
    else:
        undecided = weighted.replace(weights=weighted.weights * (probabilities < 1))
        strata, features = _strata(problem, pool), _features(problem, lewis, undecided, size, pilot)
    sample = weighted.take(balanced_draw(probabilities, strata, *features, rng))
    if lewis is None and np.ptp(sample.weights) == 0:
        # A simple random sample, whose weights need not carry the noise in the pool's size.
        return sample.replace(weights=np.full(size, problem.basis.total_weight / size))
    return sample
