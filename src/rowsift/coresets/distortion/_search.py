"""The search for the coefficients at which a sample's loss is furthest from the table's.

Starts are screened, and the best of them maximise the ratio of the two losses. On a large table
that happens on a reference sample in memory. One pass then measures the reference's own error at
the best points, they move on with it corrected, and a last pass gives their exact errors.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.coresets._candidates import Candidates
from rowsift.coresets._methods import is_deviance, tail_power
from rowsift.coresets._pilot import Pilot, pilot_fit
from rowsift.coresets._pool import POOL_ENTRIES, as_source
from rowsift.coresets._problem import Problem
from rowsift.coresets.distortion._multistart import local_minima
from rowsift.coresets.distortion._objective import DEVIANCE_REACH
from rowsift.coresets.distortion._starts import Starts
from rowsift.errors import SeparationError
from rowsift.rows import Block
from rowsift.solvers import BatchedLBFGS

# Runs and steps: each stage keeps the best of the one before.
_STAGES, _THOROUGH_STAGES = ((80, 5), (16, 16), (8, 60)), ((96, 12), (32, 24), (12, 80))
_THOROUGH_ENTRIES = 1 << 20  # A reference this small is cheap enough for twice the effort.
_RUN_ENTRIES = 1 << 21  # Runs times the rank, which limits them where levels are very many.
_STEPS_BEFORE_PASS, _STEPS_AFTER_PASS = 6, 28  # They replace the last stage on a large table.
_BLOCK_ROWS = 2048  # With a few dozen points, such a block's arrays stay in the cache.
_LEAST_MULTIPLE, _MULTIPLE = 2, 12  # Of the sample's size: the reference errs less than the sample.
_LEAST_PER_COLUMN, _LEAST_REFERENCE = 64, 30_000  # Fewer rows would save no time that shows.


def reference_size(dimension: int, size: int) -> float:
    """Return the expected size of the reference for a sample."""
    affordable = 2 * POOL_ENTRIES / max(dimension, 1)
    expected = np.clip(affordable, _LEAST_MULTIPLE * size, _MULTIPLE * size)
    return float(max(expected, _LEAST_PER_COLUMN * dimension, _LEAST_REFERENCE))


class Search:
    """Measures any number of samples of one table. The loss must have its threshold."""

    def __init__(self, problem: Problem, candidates: Candidates, rng: np.random.Generator) -> None:
        self._problem, self._candidates, self._rng = problem, candidates, rng

    @cached_property
    def _optimum(self) -> Pilot | None:
        """The exact optimum of a deviance, unless it is at infinity."""
        with suppress(SeparationError):
            if is_deviance(self._problem.loss):
                return Pilot(self._problem.solve()[1], self._problem.loss, 1.0)
        return None

    def _minima(self, starts: Starts) -> list[Pilot]:
        problem = self._problem
        if not problem.has_optimum:
            return [Pilot(problem.origin, problem.loss, 0.0)]
        pilot = self._optimum or pilot_fit(problem, starts.reference)
        if problem.loss.convex or not problem.loss.of_residual:
            return [pilot]
        return local_minima(starts.reference, starts.norms, pilot, self._rng)

    def worst(self, sample: Block) -> tuple[float, Floats]:
        """Return the largest relative error found, and the point at which it occurs."""
        problem, loss, candidates = self._problem, self._problem.loss, self._candidates
        p, expected = tail_power(loss), reference_size(problem.dimension, sample.n_rows)
        reference = candidates.around(sample, candidates.lewis_share(p), expected)
        starts = Starts(problem, candidates.lewis(p), sample, reference)
        reach = DEVIANCE_REACH if is_deviance(loss) else np.inf
        chart, positions, labels = starts.around(self._minima(starts), reach, self._rng)
        errors_on = partial(chart.errors, loss, as_source(sample, _BLOCK_ROWS))
        estimate = partial(errors_on, as_source(reference, _BLOCK_ROWS))

        is_small = reference.n_rows * problem.rank <= _THOROUGH_ENTRIES
        most = max(_RUN_ENTRIES // problem.rank, 2)
        stages = [
            (min(count * len(chart.centres), most), steps)
            for count, steps in (_THOROUGH_STAGES if is_small else _STAGES)
        ]
        # Half of the runs start from the largest errors; the rest add variety.
        errors = estimate(positions, labels, slopes=False)[0]
        merit = np.abs(errors)
        merit[self._rng.permutation(len(merit))[: stages[0][0] // 2]] = np.inf
        kept = np.argsort(-merit, kind="stable")[: stages[0][0]]
        runs = BatchedLBFGS.start(
            positions[kept], np.where(errors[kept] < 0, -1.0, 1), labels[kept]
        )

        def objective(positions: Floats, labels: Integers) -> tuple[Floats, Floats]:
            return estimate(positions, labels)[:2]

        is_whole = problem.rows.n_rows <= 2 * expected
        n_finalists = stages[-1][0]
        if not is_whole:  # The reference's own error could put the best run behind the others.
            stages[-1] = stages[-2][0], _STEPS_BEFORE_PASS
        runs.restart(objective)
        for count, steps in stages:
            runs = runs.best(count)
            runs.run(objective, steps)
        if is_whole:
            errors, _, points = estimate(runs.position, runs.label, slopes=False)
        else:
            exact = partial(errors_on, problem.rows)
            errors, points = _finish_on_table(runs, n_finalists, estimate, exact)
        top = int(np.argmax(np.abs(errors)))
        return float(abs(errors[top])), points[top]


def _finish_on_table(
    runs: BatchedLBFGS, n_finalists: int, estimate: Callable[..., Any], exact: Callable[..., Any]
) -> tuple[Floats, Floats]:
    """Make two passes. Return the exact errors, and the points, before and after the last steps."""
    origins, labels = runs.position.copy(), runs.label
    errors, gradients, points = exact(origins, labels)
    rough, rough_gradients, _ = estimate(origins, labels)
    offsets, slopes = errors - rough, gradients - rough_gradients

    def corrected(positions: Floats, numbers: Integers) -> tuple[Floats, Floats]:
        values, gradients, _ = estimate(positions, labels[numbers])
        # The linear term fades with the distance, since it is only known to hold nearby.
        moves = positions - origins[numbers]
        fade = 1 / (1 + np.sum(moves**2, axis=1, keepdims=True))
        linear = fade * np.sum(slopes[numbers] * moves, axis=1, keepdims=True)
        gradients += fade * (slopes[numbers] - 2 * linear * moves)
        return values + offsets[numbers] + linear[:, 0], gradients

    runs.label = np.arange(len(labels))
    runs.restart(corrected)
    runs = runs.best(n_finalists)
    runs.run(corrected, _STEPS_AFTER_PASS)
    later, _, moved = exact(runs.position, labels[runs.label], slopes=False)
    return np.append(errors, later), np.vstack([points, moved])
