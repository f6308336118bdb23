"""The search for the coefficients at which a sample's loss is furthest from the table's.

Candidates are screened, and the best of them climb the ratio of the two losses. On a large table
that happens on a reference sample in memory, and only the last steps make passes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from rowsift._typing import Floats
from rowsift.coresets._ascent import Climbers, Landscape
from rowsift.coresets._methods import lewis_share, tail_power
from rowsift.coresets._pilot import is_convex, pilot_fit
from rowsift.coresets._pool import as_source, draw_pool, every_row
from rowsift.coresets._problem import Problem, loss_totals
from rowsift.coresets.distortion._multistart import deepest
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.rows import Block, Metric, RowSource, new_seed
from rowsift.scores import bend_range, symmetric_value

_REFERENCE_ENTRIES = 1 << 25
_LOG_RADIUS_LIMITS = -40.0, 25.0
# Runs and steps: each stage keeps the best of the one before.
_STAGES, _THOROUGH_STAGES = ((48, 8), (16, 16), (8, 60)), ((96, 12), (32, 24), (12, 80))
_THOROUGH_ENTRIES = 1 << 20  # A reference this small is cheap enough for twice the effort.
_STEPS_ON_TABLE = 6, 10


@dataclass(frozen=True)
class _Chart:
    """Positions ``(log radius, direction)`` for the points ``centre + radius * axes @ direction``.

    A step of length 1 is then a large one at every scale of the coefficients.
    """

    centre: Floats
    axes: Floats
    to_direction: Floats  # A left inverse of the axes.

    def radii(self, positions: Floats) -> Floats:
        return np.exp(np.clip(positions[:, :1], *_LOG_RADIUS_LIMITS))

    def points(self, positions: Floats) -> Floats:
        return self.centre + self.radii(positions) * positions[:, 1:] @ self.axes.T

    def landscape(
        self, loss: Loss, sample: RowSource, table: RowSource, slopes: bool = True
    ) -> Landscape:
        """Return the relative error of the sample's loss. It counts as 0 where it is undefined."""

        def errors(positions: Floats) -> tuple[Floats, Floats]:
            points = self.points(positions)
            part, part_slopes = loss_totals(sample, loss, points, slopes)
            full, full_slopes = loss_totals(table, loss, points, slopes)
            with np.errstate(all="ignore"):
                ratios = part / full
                gradients = (part_slopes - ratios[:, None] * full_slopes) / full[:, None]
                along = self.radii(positions) * gradients @ self.axes
                outward = np.sum(along * positions[:, 1:], axis=1, keepdims=True)
                sound = np.isfinite(ratios + outward[:, 0] ** 2) & (full > 1e-250)
            return np.where(sound, ratios - 1, 0.0), np.where(
                sound[:, None], np.hstack([outward, along]), 0.0
            )

        return errors


def _typical_length(rows: Block, metric: Metric) -> float:
    lengths = np.sqrt(rows.row_norms(metric))
    return float(np.median(lengths[lengths > 0]))


def _chart(
    problem: Problem, reference: Block, metric: Metric, rng: np.random.Generator
) -> tuple[_Chart, Floats]:
    """Return the chart, centred near the optimum, and the log radii that deserve a start."""
    inverse = np.linalg.inv(metric.factor)
    axes = problem.free @ Cholesky(_gram(inverse @ problem.free)).whitener()
    to_direction = (inverse @ axes).T @ inverse
    centre, typical = problem.origin, 0.0
    if problem.has_optimum:
        pilot = pilot_fit(problem, reference)
        if not is_convex(problem.loss):
            pilot = deepest(problem, reference, metric, pilot, rng)
        centre, typical = pilot.point, pilot.typical
    length = _typical_length(reference, metric)
    # A random direction gives a row an argument of about its length over the root of the rank.
    natural = np.sqrt(problem.basis.rank) / length
    bends = bend_range(problem.loss)
    unit = float(np.linalg.norm(inverse @ centre))
    if problem.loss.classifies:
        unit = max(unit, natural)
    radii = [0.5, 2.0, 1e4] if unit else [1.0]
    unit = unit or natural * (bends[0] if bends else 1.0)
    # Outliers set the unit. Where they add little to the loss, the other rows' residuals matter.
    ordinary = natural * typical / unit
    if 0 < ordinary < 0.2 and not is_convex(problem.loss):
        radii += [ordinary, 4 * ordinary]
    if bends and not problem.loss.classifies:
        least, greatest = natural * bends[0] / unit, natural * bends[1] / unit
        ladder = [1e-4 * least, 0.1 * least, least, greatest, 30 * greatest, 1e4 * greatest]
        radii += [radius for radius in ladder if radius > 4 * min(ordinary, 1)]
    return _Chart(centre, axes * unit, to_direction / unit), np.log(np.unique(radii))


def _gram(matrix: Floats) -> Floats:
    return matrix.T @ matrix


def _extreme_directions(
    loss: Loss, chart: _Chart, sample: Block, reference: Block, metric: Metric, radius: float
) -> Floats:
    """Return the worst directions for the quadratic that resembles the loss at this radius."""
    reach = radius * np.linalg.norm(np.linalg.solve(metric.factor, chart.axes[:, 0]))

    def form(block: Block) -> Floats:
        squares = np.maximum(block.row_norms(metric), 1e-200)
        t = reach * np.sqrt(squares / len(metric.factor))
        with np.errstate(all="ignore"):
            factors = block.weights * symmetric_value(loss._on(block), t) / squares
            return chart.axes.T @ block.gram(factors) @ chart.axes

    part, full = form(sample), form(reference)
    if not (np.isfinite(part + full).all() and full.any()):
        return np.empty((0, len(full)))
    sizes, axes = eigh(full)
    felt = np.abs(sizes) > 1e-14 * np.abs(sizes).max()
    whitener = axes[:, felt] / np.sqrt(np.abs(sizes[felt]))
    vectors = (whitener @ eigh(whitener.T @ part @ whitener)[1]).T
    vectors *= np.sign(vectors.sum(axis=1, keepdims=True))
    return np.vstack([vectors[:3], vectors[-3:]])


def _structured_directions(
    problem: Problem, chart: _Chart, sample: Block, reference: Block, metric: Metric, p: float
) -> Floats:
    """Return directions that only a few rows feel: single columns, and those of lone rows."""
    zero = problem.point(np.zeros(problem.rows.n_columns))
    columns = problem.point(np.eye(problem.rows.n_columns)) - zero
    if len(columns) > 40:
        part, full = (_gram_of(block, metric, p) for block in (sample, reference))
        sizes = [np.sum(columns @ gram * columns, axis=1) + 1e-300 for gram in (part, full)]
        columns = columns[np.argsort(-np.abs(sizes[0] / sizes[1] - 1))[:40]]
    directions = [columns @ chart.to_direction.T, (chart.to_direction @ chart.centre)[None]]
    missed = reference.take(~np.isin(reference.index, sample.index))
    for rows, weights in ((sample, sample.weights), (missed, 1.0)):
        heaviest = np.argsort(-weights * rows.row_norms(metric) ** (p / 2))[:8]
        directions.append(rows.take(heaviest).matmul(chart.axes))
    return np.vstack(directions)


def _gram_of(block: Block, metric: Metric, p: float) -> Floats:
    return block.gram(block.weights * np.maximum(block.row_norms(metric), 1e-100) ** (p / 2 - 1))


class Search:
    """Measures any number of samples of one table. The loss must have its threshold."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        p = tail_power(problem.loss)
        self._share, self._lewis = lewis_share(problem, p), problem.lewis(p)

    def _reference_size(self, sample: Block) -> float:
        """Return the expected size of the reference; infinity if it is the whole table."""
        basis = self._problem.basis
        expected = np.clip(_REFERENCE_ENTRIES / basis.rank, 2 * sample.n_rows, 12 * sample.n_rows)
        expected = max(expected, 64 * basis.rank, 30_000)
        return np.inf if basis.rows.n_rows <= 2 * expected else float(expected)

    def _reference(self, sample: Block) -> Block:
        """Draw a larger sample, in which each row of ``sample`` stands for itself alone."""
        rows, share, inside = self._problem.basis.rows, self._share, sample.index
        if (expected := self._reference_size(sample)) == np.inf:
            return every_row(rows)

        def with_sample(block: Block) -> Floats:
            shares = share(block)
            shares[block.locate(inside)[1]] = 1.0
            return shares

        return draw_pool(rows, with_sample, expected, 0, new_seed(self._rng))

    def _starts(self, chart: _Chart, log_radii: Floats, sample: Block, reference: Block) -> Floats:
        problem, metric = self._problem, self._lewis.metric
        common = _structured_directions(problem, chart, sample, reference, metric, self._lewis.p)
        positions = []
        for log_radius in log_radii:
            radius = float(np.exp(log_radius))
            extreme = _extreme_directions(problem.loss, chart, sample, reference, metric, radius)
            random = self._rng.standard_normal((6, problem.rank))
            directions = np.vstack([extreme, random, common])
            directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
            lengths = np.linalg.norm(directions, axis=1, keepdims=True)
            directions = directions / np.maximum(lengths, 1e-300)
            directions = np.vstack([directions, -directions])
            # Off the kinks, where rounding errors would decide the gradient.
            directions += 1e-7 * self._rng.standard_normal(directions.shape)
            positions.append(np.column_stack([np.full(len(directions), log_radius), directions]))
        return np.vstack(positions)

    def worst(self, sample: Block) -> tuple[float, Floats]:
        """Return the largest relative error found, and the point at which it occurs."""
        problem, loss, table = self._problem, self._problem.loss, self._problem.basis.rows
        reference = self._reference(sample)
        chart, log_radii = _chart(problem, reference, self._lewis.metric, self._rng)
        part, stand_in = as_source(sample, 4096), as_source(reference, 4096)
        starts = self._starts(chart, log_radii, sample, reference)
        errors = chart.landscape(loss, part, stand_in, slopes=False)(starts)[0]
        runs = Climbers.start(starts, np.where(errors < 0, -1.0, 1.0))
        # Half of the runs start from the highest candidates; the rest add variety.
        is_small = reference.n_rows * problem.rank <= _THOROUGH_ENTRIES
        stages = _THOROUGH_STAGES if is_small else _STAGES
        n_runs = stages[0][0]
        runs.height = np.abs(errors)
        varied = self._rng.permutation(len(starts))[: n_runs // 2]
        runs.height[varied] = np.inf
        runs = runs.best(n_runs)

        landscape = chart.landscape(loss, part, stand_in)
        runs.survey(landscape)
        is_whole = self._reference_size(sample) == np.inf
        for count, steps in stages[: None if is_whole else -1]:
            runs = runs.best(count)
            runs.climb(landscape, steps)
        if not is_whole:
            landscape = chart.landscape(loss, part, table)
            runs.survey(landscape)
            for count, steps in zip((8, 4), _STEPS_ON_TABLE, strict=True):
                runs = runs.best(count)
                runs.climb(landscape, steps, patience=4)
        top = int(np.argmax(np.abs(runs.height)))
        return float(abs(runs.height[top])), chart.points(runs.position[[top]])[0]
