"""Where the search for a sample's largest error starts: around which points, and how far out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigh

from rowsift._typing import Floats, Integers
from rowsift.coresets._pilot import Pilot
from rowsift.coresets._problem import Problem
from rowsift.coresets.distortion._objective import DEVIANCE_REACH, Chart
from rowsift.linalg import Cholesky
from rowsift.rows import Block, Metric
from rowsift.scores import Lewis, bend_range, symmetric_value

_N_EIGENVECTORS, _N_RANDOM, _N_ROWS, _N_COLUMNS = 3, 6, 8, 40  # Directions of each kind.
_DIRECTION_ENTRIES = 1 << 21  # With very many levels, fewer directions keep each kind within this.
_RADII = 0.5, 2.0, 1e4  # In units of the residuals: near the optimum, beyond it, and at infinity.
_MOSTLY_OUTLIERS = 0.2  # Ordinary residuals below this many units get radii of their own.


@dataclass(frozen=True)
class Starts:
    """The geometry of a sample, and of a larger ``reference`` that stands in for the table."""

    problem: Problem
    lewis: Lewis
    sample: Block
    reference: Block

    def _lewis_factors(self, block: Block) -> Floats:
        norms = self.problem.joined(block).row_norms(self.lewis.metric)
        return block.weights * np.maximum(norms, 1e-100) ** (self.lewis.p / 2 - 1) * (norms > 0)

    @cached_property
    def _factors(self) -> Floats:
        return self._lewis_factors(self.reference)

    @cached_property
    def _gram(self) -> Any:
        return self.reference.gram_on_threads(self._factors)

    @cached_property
    def _metric(self) -> Metric:
        return Metric(Cholesky(self._gram).whitener())

    @cached_property
    def norms(self) -> Floats:
        """The squared norms of the reference's rows, where the Lewis matrix is the identity."""
        return self.reference.row_norms(self._metric)

    def around(
        self, minima: list[Pilot], reach: float, rng: np.random.Generator
    ) -> tuple[Chart, Floats, Integers]:
        """Return the chart with these centres, the positions to start from, and their labels."""
        loss, centre = self.problem.loss, minima[0].point
        # A random direction moves a row's prediction by about its norm over the root of the rank.
        natural = np.sqrt(self.problem.rank / np.median(self.norms[self.norms > 0]))
        sizes = self.reference.matvec(centre) - loss.of_residual * self.reference.y
        unit, bends = float(np.hypot.reduce(np.sqrt(self._factors) * sizes)), bend_range(loss)
        radii: list[float] = list(_RADII) if unit or loss.of_margin else [1.0]
        if reach < np.inf:
            unit, radii = natural * DEVIANCE_REACH, [0.1, 0.5]
        elif loss.of_margin or not unit:
            unit = max(unit, natural * (bends[0] if bends else 1.0))
        if bends and loss.of_residual:
            least, greatest = natural * bends[0] / unit, natural * bends[1] / unit
            ladder = [1e-4 * least, 0.1 * least, least, greatest, 30 * greatest, 1e4 * greatest]
            smallest = 4 * min(natural * minima[0].typical / unit, 1)
            radii += [radius for radius in ladder if radius > smallest]

        common, positions, labels = self._structured(centre), [], []
        for label, minimum in enumerate(minima):
            own, ordinary = [] if label else radii, natural * minimum.typical / unit
            # Outliers set the unit. Where they add little to the loss, the other rows matter.
            if not loss.convex and (label or 0 < ordinary < _MOSTLY_OUTLIERS):
                own = [*own, ordinary, 4 * ordinary]
            for radius in sorted(set(own)):
                random = rng.standard_normal((_N_RANDOM, self.problem.rank))
                directions = _both_ways(np.vstack([self._extreme(radius * unit), random, common]))
                # Off the kinks, where rounding errors would decide the gradient.
                directions += 1e-7 * rng.standard_normal(directions.shape)
                positions.append(np.insert(directions, 0, np.log(radius), axis=1))
                labels += [label] * len(directions)
        centres = np.array([minimum.point for minimum in minima])
        chart = Chart(centres, self._metric.factor * unit, reach)
        return chart, np.vstack(positions), np.array(labels)

    def _extreme(self, length: float) -> Floats:
        """Return the worst directions for the quadratic that resembles the loss this far out."""
        loss, axes, rank = self.problem.loss, self._metric.factor, self.problem.rank
        if self.problem.basis.has_levels:
            return np.empty((0, rank))

        def form(block: Block, norms: Floats) -> Floats:
            factors, norms = block.weights, np.maximum(norms, 1e-200)
            with np.errstate(all="ignore"):
                if loss.of_residual or loss.of_margin:
                    t = length * np.sqrt(norms / rank)
                    factors = factors * symmetric_value(loss._on(block), t) / norms
                return axes.T @ block.gram_on_threads(factors) @ axes

        part = form(self.sample, self.sample.row_norms(self._metric))
        full = form(self.reference, self.norms)
        if not (np.isfinite(part + full).all() and full.any()):
            return np.empty((0, rank))
        sizes, vectors = eigh(full)
        felt = np.abs(sizes) > 1e-14 * np.abs(sizes).max()
        whitener = vectors[:, felt] / np.sqrt(np.abs(sizes[felt]))
        vectors = (whitener @ eigh(whitener.T @ part @ whitener)[1]).T
        vectors *= np.sign(vectors.sum(axis=1, keepdims=True))
        return np.vstack([vectors[:_N_EIGENVECTORS], vectors[-_N_EIGENVECTORS:]])

    def _structured(self, centre: Floats) -> Floats:
        """Return directions that only a few rows feel: single columns, and those of lone rows."""
        sample, axes, rank = self.sample, self._metric.factor, self.problem.rank
        most = max(_DIRECTION_ENTRIES // rank, 2)
        part = sample.gram(self._lewis_factors(sample)).diagonal()
        misses = np.abs(part / (self._gram.diagonal() + 1e-300) - 1)
        columns = np.sort(np.argsort(-misses)[: min(_N_COLUMNS, most)])
        steps = np.vstack([np.arange(rank) == columns[:, None], centre])
        directions = [steps @ self._gram @ axes]
        missed = ~np.isin(self.reference.index, sample.index)
        for rows, weights, norms in (
            (sample, sample.weights, sample.row_norms(self._metric)),
            (self.reference, missed, self.norms),
        ):
            heaviest = np.argsort(-(weights * norms ** (self.lewis.p / 2)))[: min(_N_ROWS, most)]
            directions.append(rows.take(heaviest).rmatmul(np.eye(len(heaviest))).T @ axes)
        return np.vstack(directions)


def _both_ways(directions: Floats) -> Floats:
    """Return the directions at unit length, and their negatives."""
    directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True), 1e-300)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    return np.vstack([directions, -directions])
