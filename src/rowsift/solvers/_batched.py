"""Many problems ``max |a·x| / |A x|_p`` on one matrix, each with a certified bracket.

The maximum is the dual norm ``N(a) = min {|y|_q : Aᵀy = a}``. Any x bounds it from below. The
slopes y of the objective at x satisfy ``Aᵀy = t a + e`` with a small e, and the frame bounds
``N(e)``, so that ``N(a) <= (|y|_q + N(e)) / t``. Both bounds hold at every iterate.

The iteration is Newton's method on ``min |A x|_p^p`` with ``a·x = 1``. Below p = 2 the objective
is smoothed less and less, with the primal-dual curvature of Chan, Golub and Mulet (1999). A problem
keeps only a few vectors of length d, and one pass over the rows advances a whole batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats, Integers
from rowsift.rows import Block, Metric, RowSource, run_in_order
from rowsift.solvers._batched_sums import DEPTH, Sums, packed_sums, unpacked

#: Given the lower bounds so far and their positions, returns upper bounds that would be enough.
Goal: TypeAlias = Callable[[Floats, Integers], Floats]

_HELD_ENTRIES = 1 << 19  # A table this small is fetched once, and the threads share the problems.
_BATCH_ENTRIES = 1 << 20  # Of all Hessians in a batch.
_LEAST_HELD_BATCH, _HELD_BATCH = (
    32,
    256,
)  # Problems: to hide Python's overhead, and to fit the cache.
_MAX_PASSES = 400  # Ten times the usual need; a bracket that is still open is returned as it is.
_PATIENCE = 30  # Passes in a row that may fail to narrow a bracket.
_NARROWING = 0.99  # A bracket counts as narrowed when it shrinks to this share.
_FIRST_RADIUS = 0.3  # Of a typical residual.
_FASTEST_SHRINK, _SLOWEST_SHRINK = 0.3, 0.7  # Of the radius in one step, at p = 1.
_MAX_PAUSES = 6  # Steps for which a noisy radius may wait for accurate slopes.
_REGULARISATION = 0.03  # Of the gradient's norm, as a shift of the Hessian.
_LEAST_RADIUS = 1e-13  # The rounding error of a residual.
_NOISY_RADIUS = 2e-6  # Slopes are residuals over the radius; below this, rounding shows in them.
_UNDERFLOW = 1e-280  # A sum this small may have lost terms, and proves nothing.
# The least and the most of a failed step to keep. High powers rise steeply, so they keep less.
_LEAST_BACKTRACK, _MOST_BACKTRACK, _MOST_STEEP_BACKTRACK = 0.05, 0.6, 0.4
# Of the gap allowed: what smoothing is reduced to, and may keep; and what infeasibility may take.
_SMOOTHING_GOAL, _SMOOTHING_SHARE, _INFEASIBILITY_SHARE = 0.4, 0.5, 0.1
_BENIGN_INFLATION = 1e3  # Whitening the rows would not improve such a Hessian noticeably.


@dataclass(frozen=True)
class Frame:
    """Coordinates in which ``|A x|_p`` is near the Euclidean norm, as Lewis weights give.

    Attributes
    ----------
    metric : Metric
        Its factor W maps frame coordinates to x; the length of a row a is ``|a @ W|``.
    p : float
    floor, ceiling : float
        Every ``N(a)`` lies between these multiples of a's length.
    inflation : float
        How much the rounding errors of a Gram matrix grow on the way into the frame.
    """

    metric: Metric
    p: float
    floor: float
    ceiling: float
    inflation: float

    def lengths(self, block: Block) -> Floats:
        """Return each row's length; 0 for a row without weight."""
        if not block.n_columns:
            return np.zeros(block.n_rows)
        return np.sqrt(np.where(block.weights > 0, block.row_norms(self.metric), 0.0))


@dataclass(frozen=True)
class DualNorms:
    """Bounds on N(a), and for each an x that attains the lower one, with ``|A x|_p <= 1``."""

    lower: Floats
    upper: Floats
    witnesses: Floats


def dual_norms(
    rows: RowSource | Block,
    frame: Frame,
    queries: Floats,
    rtol: float,
    goal: Goal | None = None,
    screen: bool = False,
) -> DualNorms:
    """Narrow the bracket of each query until its p-th powers agree to ``rtol``.

    A ``goal`` replaces that test, and ``rtol`` then only says how much precision to prepare for.
    A bracket that stops narrowing is returned as it is: the caller checks that it got there.
    ``screen`` begins with a pass that forms no Hessians, for a goal that most starts will meet.
    """
    vectors = queries @ frame.metric.factor
    peaks = np.abs(vectors).max(axis=1, initial=0.0)
    live = np.flatnonzero(peaks)
    units = vectors[live] / peaks[live, None]
    lengths = peaks[live] * np.linalg.norm(units, axis=1)
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    result = DualNorms(np.zeros(len(peaks)), np.zeros(len(peaks)), np.zeros(vectors.shape))
    if not len(live):
        return result
    if isinstance(rows, RowSource) and is_small(rows):
        rows = rows.whole()
    size = max(_BATCH_ENTRIES // units.shape[1] ** 2, 1)
    if isinstance(rows, Block):
        size = min(size, _HELD_BATCH, max(-(-len(live) // 2), _LEAST_HELD_BATCH))
    evaluate = _evaluator(rows, frame, rtol)

    def solve(number: int) -> None:
        part = slice(number * size, (number + 1) * size)
        positions, scale = live[part], lengths[part]

        def enough(lower: Floats) -> Floats:
            if goal is None:
                return lower * (1 + rtol) ** (1 / frame.p)
            return goal(lower * scale, positions) / scale

        problems = _Problems(frame, units[part], evaluate)
        if screen:
            problems.screen()
        problems.run(enough)
        result.lower[positions], result.upper[positions] = (
            problems.lower * scale,
            problems.upper * scale,
        )
        result.witnesses[positions] = problems.witnesses @ frame.metric.factor.T

    count = -(-len(live) // size)
    if isinstance(rows, Block):
        run_in_order(solve, count, lambda _: None)
    else:
        for number in range(count):
            solve(number)
    return result


def is_small(rows: RowSource) -> bool:
    """Tell whether a table is better fetched once than read in every step."""
    return rows.n_rows * rows.n_columns <= _HELD_ENTRIES


def _evaluator(
    rows: RowSource | Block, frame: Frame, rtol: float
) -> Callable[[Floats, Floats], Sums]:
    """Return the function that makes one pass for some points in the frame, and their radii."""
    factor = frame.metric.factor
    # Whitening the rows costs time and sparsity, so it is done only if the Hessians need it.
    whitener = (
        factor if frame.inflation > max(_BENIGN_INFLATION, 0.01 * rtol**2 / EPSILON) else None
    )
    if isinstance(rows, Block):
        known = frame.lengths(rows)
        sums = partial(packed_sums, lengths=lambda _: known, p=frame.p, whitener=whitener)
    else:
        sums = partial(
            packed_sums, lengths=rows.remember(frame.lengths), p=frame.p, whitener=whitener
        )

    def evaluate(points: Floats, radii: Floats) -> Sums:
        function = partial(
            sums, points=points @ factor.T if whitener is None else points, radii=radii
        )
        packed = function(rows) if isinstance(rows, Block) else rows.reduce(function)
        return unpacked(packed, frame.p, radii[0], factor if whitener is None else None)

    return evaluate


def _infeasibility(units: Floats, gradient: Floats) -> Floats:
    """Return ``|e| / t``: the gradient's part across the unit, over its part along it."""
    return np.linalg.norm(gradient / np.vecdot(gradient, units)[:, None] - units, axis=1)


def _chosen(sums: Sums, which: Flags) -> Sums:
    return sums if which.all() else Sums(*(values[which] for values in sums))


class _Problems:
    """The state of some problems, whose queries are unit vectors in the frame."""

    def __init__(self, frame: Frame, units: Floats, evaluate: Callable[..., Sums]) -> None:
        count, width = units.shape
        self.frame, self.units, self.evaluate = frame, units, evaluate
        self.lower, self.upper = np.full(count, frame.floor), np.full(count, frame.ceiling)
        self.witnesses = units * frame.floor
        # The trial point comes first, and then the last accepted ones.
        self.points = np.stack([units] * DEPTH)
        self.radii = np.full((DEPTH, count), _FIRST_RADIUS * (frame.p <= 2) / np.sqrt(width))
        self.acceptance_bound, self.slope = np.full(count, np.inf), np.zeros(count)
        self.pauses = np.full(count, _MAX_PAUSES)

    def screen(self) -> None:
        """Take the bounds that the starting points give."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            sums = self.evaluate(self.points[:1], self.radii[:1])
            self._tighten(np.arange(len(self.units)), sums)

    def run(self, enough: Callable[[Floats], Floats]) -> None:
        """Iterate until each upper bound is at most ``enough(lower)``, or stops moving."""
        narrowest, waited = np.full(len(self.units), np.inf), np.zeros(len(self.units))
        for _ in range(_MAX_PASSES):
            width = self.upper - self.lower
            waited = np.where(width < _NARROWING * narrowest, 0, waited + 1)
            narrowest = np.where(waited == 0, width, narrowest)
            patient = waited < _PATIENCE + self.frame.p
            active = np.flatnonzero((self.upper > enough(self.lower)) & patient)
            if not len(active):
                break
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                self._advance(active, enough)
        np.maximum(self.upper, self.lower, out=self.upper)

    def _advance(self, active: Integers, enough: Callable[[Floats], Floats]) -> None:
        sums = self.evaluate(self.points[:, active], self.radii[:, active])
        self._tighten(active, sums)
        allowed = (enough(self.lower) / self.lower) ** self.frame.p - 1
        usable = np.isfinite(sums.hessian.sum(axis=(1, 2))) & (sums.smoothed > _UNDERFLOW)
        accepted = usable & (sums.smoothed <= self.acceptance_bound[active] * (1 + 1e-12))
        self._backtrack(active[~accepted], _chosen(sums, ~accepted))
        self._step(active[accepted], _chosen(sums, accepted), allowed[active[accepted]])

    def _tighten(self, which: Integers, sums: Sums) -> None:
        p, units, points = self.frame.p, self.units[which], self.points[0, which]
        witnesses = points / sums.primal[:, None] ** (1 / p)
        lower, trusted = np.vecdot(units, witnesses), sums.dual > _UNDERFLOW
        better = trusted & (lower > self.lower[which])
        self.lower[which[better]], self.witnesses[which[better]] = lower[better], witnesses[better]
        along = np.vecdot(sums.gradient, units)
        infeasibility = _infeasibility(units, sums.gradient)
        upper = sums.dual ** (1 - 1 / p) / along + self.frame.ceiling * infeasibility
        better = trusted & (along > 0) & (upper < self.upper[which])
        self.upper[which[better]] = upper[better]

    def _backtrack(self, which: Integers, sums: Sums) -> None:
        """Retreat to where the tangents at both ends of the step meet."""
        origin = self.points[1, which]
        step = self.points[0, which] - origin
        slope = self.frame.p * np.vecdot(sums.gradient, step)
        share = (sums.smoothed - self.acceptance_bound[which] - slope) / (self.slope[which] - slope)
        most = _MOST_BACKTRACK if self.frame.p <= 2 else _MOST_STEEP_BACKTRACK
        share = np.clip(np.nan_to_num(share), _LEAST_BACKTRACK, most)
        self.points[0, which] = origin + share[:, None] * step
        self.slope[which] *= share

    def _step(self, which: Integers, sums: Sums, allowed: Floats) -> None:
        p, size = self.frame.p, sums.smoothed
        step, decrement = _newton_steps(
            self.units[which], sums.gradient / size[:, None], sums.hessian / size[:, None, None]
        )
        radius = smaller = self.radii[0, which]
        if p > 2:
            # Newton's step for the squared norm, which is far longer when p is large.
            stretch = 1 / np.maximum(1 - (p - 2) * decrement, 1 / (p - 1))
            step, decrement = step * stretch[:, None], decrement * stretch
        else:
            # Smooth less once smoothing, and not the iterate, is what holds the bracket open.
            gap = 1 - sums.dual / sums.primal
            shrink = np.clip(
                _SMOOTHING_GOAL * allowed / gap, _FASTEST_SHRINK ** (p**2), _SLOWEST_SHRINK
            )
            ready = (decrement < gap) & (gap > _SMOOTHING_SHARE * allowed)
            # The upper bound needs accurate slopes but no small radius, so settle it in time.
            infeasibility = _infeasibility(self.units[which], sums.gradient)
            noisy = radius < _NOISY_RADIUS
            is_feasible = infeasibility < _INFEASIBILITY_SHARE * allowed * self.lower[which]
            self.pauses[which[noisy & is_feasible]] = 0
            pause = ready & noisy & (self.pauses[which] > 0)
            self.pauses[which] -= pause
            ready &= ~pause
            smaller = np.maximum(np.where(ready, shrink * radius, radius), _LEAST_RADIUS)
        self.points[1:, which] = self.points[:-1, which]
        self.radii[1:, which] = self.radii[:-1, which]
        self.points[0, which] += step
        self.radii[0, which] = smaller
        # The objective is concave in the squared radius, so this bounds its value at the new one.
        self.acceptance_bound[which] = (
            size - p / 2 * (radius**2 - smaller**2) * sums.working_weights
        )
        self.slope[which] = -p * decrement * size


def _newton_steps(units: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
    """Return steps orthogonal to the units, and their Newton decrements."""
    count, width = units.shape
    tangent = gradient - np.vecdot(gradient, units)[:, None] * units
    diagonal = np.arange(width)
    # A shift that vanishes with the gradient bounds the step and keeps convergence quadratic.
    shift = (
        _REGULARISATION * np.linalg.norm(tangent, axis=1)
        + 2e-15 * np.einsum("kii->k", hessian)
        + 1e-30
    )
    system = np.zeros((count, width + 1, width + 1))
    system[:, :width, :width] = hessian
    system[:, diagonal, diagonal] += shift[:, None]
    system[:, width, :width] = system[:, :width, width] = units
    right = np.zeros((count, width + 1, 1))
    right[:, :width, 0] = -tangent
    step = np.linalg.solve(system, right)[:, :width, 0]
    step -= np.vecdot(step, units)[:, None] * units
    return step, np.abs(np.vecdot(step, tangent))
