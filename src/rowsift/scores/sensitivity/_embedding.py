"""The ℓp subspace embedding, and every row's sensitivity estimated against it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.linalg import Basis, Cholesky
from rowsift.rows import Block, DenseBlock, Metric, RowSource, new_seed, tiles
from rowsift.sampling import draw
from rowsift.scores.sensitivity._descent import absolute_power, descend
from rowsift.scores.sensitivity._exact import (
    ESTIMATE,
    LOWER,
    UPPER,
    Scorer,
    norm_bounds,
)
from rowsift.solvers import DualNorms, Frame, dual_norms

_TILE_ENTRIES, _LEAST_TILE = 1 << 17, 64  # A product stays in the cache, yet is worth a call.
_REWEIGHTING_STEPS = 8  # Later ones hardly move the weights.
_LANDMARK_ROUND, _MAX_LANDMARKS = 32, 192  # Rows solved together, and in all.
_LANDMARK_RTOL, _SPOT_RTOL = 0.01, 0.05  # Well below the errors that those rows are to show.
_PROBES_PER_COLUMN = 16  # Every row meets these, so they set the cost.
_LARGER_SAMPLE = 6  # Times as many rows, for the solves, which exploit a sample's errors.
_LEAST_RANK, _MOST_GROWTH = 16, 4  # Sizes are for at least this rank, and grow this much with p.
_MOST_CORRECTION = 1.2  # A larger typical gain comes from too few landmarks to apply to all rows.
_OWN_DIRECTION_SUITS = 3  # Up to this p.
_SPOT_CHECKS = 32  # Uniform rows; a quarter as many more are drawn by Lewis weight.
_LEAST_EIGENVALUE = 0.05  # Of a sample's Lewis matrix, whose expectation is the identity.
_USEFUL_GAIN = 1.02  # A maximiser that raises an estimate by less is not kept.
_SETTLED_GAIN = 1.1  # Landmarks stop once nine in ten raise their estimates by less.
_NEAR = 1.3  # An error that is not worth the time of a descent.


@dataclass(frozen=True)
class Embedding:
    """Weighted rows S of a table A for which ``|S x|_p`` is near ``|A x|_p`` for every x.

    Attributes
    ----------
    sample : Block
    frame : Frame
        The table's coordinates, with a floor and a ceiling that hold for the sample.
    complete : bool
        Whether the sample is the whole table.
    """

    sample: Block
    frame: Frame
    complete: bool

    def dual_norms(self, queries: Floats, rtol: float) -> DualNorms:
        """Solve against the sample."""
        return dual_norms(self.sample, self.frame, queries, rtol)

    def solve(self, rows: RowSource, queries: Floats, rtol: float) -> DualNorms:
        """Solve against the sample, and make one pass to see what the maximisers attain on A.

        The lower bounds and the witnesses then hold for A. The upper bounds are the sample's,
        which are too high on average, since a maximiser exploits the sample's chance errors.
        """
        norms = self.dual_norms(queries, rtol)
        if self.complete or not len(queries):
            return norms
        witnesses = norms.witnesses / column_norms(rows, norms.witnesses.T, self.frame.p)[:, None]
        return DualNorms(np.einsum("ij,ij->i", queries, witnesses), norms.upper, witnesses)


def default_size(rank: int, p: float, per_column: float) -> int:
    """Choose a sample size; above p = 2 fewer rows make up a norm, so more are drawn."""
    growth = np.exp(np.clip((p / 2 - 1) * np.log(rank), 0.0, np.log(_MOST_GROWTH)))
    return int(per_column * max(rank, _LEAST_RANK) * growth)


def embed(basis: Basis, scorer: Scorer, size: int, rng: np.random.Generator) -> Embedding:
    """Sample about ``size`` rows by their Lewis weights, or more if those miss a direction."""
    while size < basis.rows.n_rows:
        rate = size / basis.rank
        sample = draw(basis.rows, partial(scorer.lewis, times=rate), new_seed(rng))
        if embedding := _reweighted(sample, scorer, rate):
            return embedding
        size *= 2
    return Embedding(basis.rows.whole(), scorer.frame, complete=True)


def _reweighted(sample: Block, scorer: Scorer, rate: float) -> Embedding | None:
    """Reweigh a sample towards the table's Lewis matrix; None if it has all but lost a direction.

    The steps are Titterington's for D-optimal designs. They mostly mend the share that each
    category drew, which is the largest error of a sample of dummy columns.
    """
    frame, lengths = scorer.frame, scorer.frame.lengths(sample)
    factor, drawn = frame.metric.factor, scorer.lewis(sample)

    def gram(mass: Floats) -> Floats:
        return factor.T @ sample.gram(mass / lengths**2) @ factor

    if not sample.n_rows or np.linalg.eigvalsh(gram(drawn))[0] < _LEAST_EIGENVALUE:
        return None
    uncertain = drawn * rate < 1 + 1e-9  # A row that was sure to be drawn keeps its weight.
    mass = drawn
    for _ in range(_REWEIGHTING_STEPS):
        shortfall = sample.row_norms(Metric(factor @ Cholesky(gram(mass)).whitener())) / lengths**2
        mass = np.where(uncertain, mass * shortfall, mass)
    values = np.linalg.eigvalsh(gram(mass))
    floor, ceiling = norm_bounds((values[0], values[-1]), mass.sum(), frame.p)
    sample = sample.replace(weights=sample.weights * (mass / drawn))
    return Embedding(sample, replace(frame, floor=floor, ceiling=ceiling), complete=False)


def _tiles(block: Block, width: int) -> Iterator[tuple[slice, Block]]:
    """Cut a block so that a product with ``width`` columns stays in the cache."""
    return tiles(block, max(_TILE_ENTRIES // max(width, 1), _LEAST_TILE))


def column_norms(rows: RowSource, directions: Floats, p: float) -> Floats:
    """Make one pass for ``|A x|_p`` of each column x, which should be of the order of 1."""

    def power_sums(block: Block) -> Floats:
        total = np.zeros(directions.shape[1])
        for _, part in _tiles(block, len(total)):
            images = part.matmul(directions)
            if (part.weights != 1).any():
                images *= part.weights[:, None] ** (1 / p)
            total += absolute_power(images, p).sum(axis=0)
        return total

    sums = rows.reduce(power_sums)
    return np.where(sums > 1e-280, sums, np.inf) ** (1 / p)


def _best_direction(block: Block, directions: Floats) -> Floats:
    best = np.empty(block.n_rows)
    for tile, part in _tiles(block, directions.shape[1]):
        images = part.matmul(directions)
        best[tile] = np.abs(images, out=images).max(axis=1, initial=0.0)
    return best


@dataclass(frozen=True)
class _Probes:
    """A sample in single precision: its rows as unit columns in the frame, and their numbers."""

    units: Floats
    masses: Floats  # Lewis weights.
    members: Integers

    @classmethod
    def of(cls, sample: Block, scorer: Scorer) -> _Probes:
        units = sample.matmul(scorer.frame.metric.factor) / scorer.frame.lengths(sample)[:, None]
        return cls(units.T.astype("f", order="C"), scorer.lewis(sample).astype("f"), sample.index)

    def pieces(self, points: Floats) -> list[Floats]:
        height = max(_TILE_ENTRIES // len(self.masses), _LEAST_TILE)
        return np.split(points, range(height, len(points), height))

    def sums(self, points: Floats, p: float) -> Floats:
        """Return ``|S x|_p^p`` for each point x."""
        parts = self.pieces(points)
        return np.concatenate([absolute_power(x @ self.units, p) @ self.masses for x in parts])

    def descend(self, points: Floats, p: float) -> Floats:
        return np.vstack([descend(x, self.units, self.masses, p) for x in self.pieces(points)])

    def mass_of(self, index: Integers) -> Floats:
        """Return the masses of rows by their numbers, and 0 for those that were not drawn."""
        at = np.searchsorted(self.members, index).clip(max=len(self.members) - 1)
        return np.where(self.members[at] == index, self.masses[at], 0.0)


@dataclass(frozen=True)
class Estimator:
    """Estimates dual norms as functions of the row, at the cost of a few matrix products.

    A row's maximiser is usually near its own direction in the Lewis frame, whose norm is taken on
    a sample. Where it is not, as with dummy columns at p near 1, many rows share few maximisers,
    and those are kept as ``directions``.

    Attributes
    ----------
    scorer : Scorer
    probes : _Probes
        The sample on which norms are taken.
    larger : _Probes
        Another, drawn independently.
    directions : ndarray
        Columns x with ``|A x|_p = 1``.
    correction : float
        The typical ratio of a solved dual norm to its estimate.
    descends : bool
        Whether each row's direction is improved on ``probes``. It then exploits their chance
        errors, so its norm is taken on ``larger``.
    """

    scorer: Scorer
    probes: _Probes
    larger: _Probes
    directions: Floats
    correction: float = 1.0
    descends: bool = False

    def attained(self, block: Block) -> Floats:
        """Return lower bounds on the dual norms, which hold for the table itself."""
        floor = self.scorer.frame.lengths(block) * self.scorer.frame.floor
        return np.where(floor > 0, np.maximum(floor, _best_direction(block, self.directions)), 0.0)

    def own_direction(self, block: Block, in_table: bool) -> Floats:
        """Return the dual norm that each row attains on the sample, from its own direction."""
        frame, lengths = self.scorer.frame, self.scorer.frame.lengths(block)
        scales = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        sums, sample = np.empty(block.n_rows), self.larger if self.descends else self.probes
        for tile, part in _tiles(block, block.n_columns):
            points = (part.matmul(frame.metric.factor) * scales[tile, None]).astype("f")
            if self.descends:
                points = self.probes.descend(points, frame.p)
            sums[tile] = sample.sums(points, frame.p)
        if in_table:  # A row's own term is known, whether or not it was drawn.
            sums = np.maximum(sums - sample.mass_of(block.index), 0.0) + self.scorer.lewis(block)
        return lengths * np.maximum(sums, 1e-300) ** (-1 / frame.p)

    def bracket(self, block: Block, in_table: bool = True, estimate: bool = True) -> Floats:
        """Return the bracket of rows of the table, or of queries."""
        scorer = self.scorer
        upper = scorer.frame.lengths(block) * scorer.frame.ceiling
        middle = lower = np.minimum(self.attained(block), upper)
        if estimate:
            middle = np.maximum(self.own_direction(block, in_table), lower) * self.correction
        bracket = scorer.bracket(*(scorer.powers(x, block.weights) for x in (middle, lower, upper)))
        return scorer.of_rows(block, bracket) if in_table else bracket

    def estimate(self, block: Block) -> Floats:
        return self.bracket(block)[:, ESTIMATE]

    def lower(self, block: Block) -> Floats:
        return self.bracket(block, estimate=False)[:, LOWER]

    def upper(self, block: Block) -> Floats:
        return self.scorer.free(block)[:, UPPER]


def fit_estimator(
    basis: Basis, scorer: Scorer, size: int | None, rng: np.random.Generator
) -> Estimator:
    """Solve landmark rows against an embedding, until their maximisers stop being of use."""
    p, factor = scorer.frame.p, scorer.frame.metric.factor
    size = size or default_size(basis.rank, p, _PROBES_PER_COLUMN)
    probes = embed(basis, scorer, size, rng)
    embedding = probes if probes.complete else embed(basis, scorer, _LARGER_SAMPLE * size, rng)
    sample, larger = (one.sample.take(scorer.lewis(one.sample) > 0) for one in (probes, embedding))
    # The columns themselves are the maximisers for rows in rare categories.
    columns = np.diag(1 / np.linalg.norm(np.linalg.inv(factor), axis=0))
    estimator = Estimator(
        scorer,
        _Probes.of(sample, scorer),
        _Probes.of(larger, scorer),
        columns / column_norms(basis.rows, columns, p),
    )

    order = rng.permutation(sample.n_rows)[:_MAX_LANDMARKS]
    for start in range(0, len(order), _LANDMARK_ROUND):
        landmarks = sample.take(np.sort(order[start : start + _LANDMARK_ROUND]))
        vectors = landmarks.to_dense()
        solved = embedding.solve(basis.rows, vectors, _LANDMARK_RTOL)
        # These rows have not shaped the estimator yet, so they test it fairly.
        queries = DenseBlock(vectors)
        guessed = np.maximum(estimator.attained(queries), estimator.own_direction(queries, False))
        gain = solved.lower / guessed
        useful = gain**p > _USEFUL_GAIN
        estimator = replace(
            estimator,
            directions=np.hstack([estimator.directions, solved.witnesses[useful].T]),
            correction=float(np.clip(np.median(gain), 1.0, _MOST_CORRECTION ** (1 / p))),
        )
        if np.quantile(gain**p, 0.9) < _SETTLED_GAIN:
            break
    return estimator


def spot_checked(
    basis: Basis, estimator: Estimator, queries: Floats | None, rng: np.random.Generator
) -> tuple[Estimator, float]:
    """Solve a few random rows, or queries in the basis, and let the estimator descend if need be.

    Also returns the largest factor by which an estimate was off; 1 where p needs no check.
    """
    scorer, n_rows, rank = estimator.scorer, basis.rows.n_rows, basis.rank
    if scorer.frame.p <= _OWN_DIRECTION_SUITS:
        return estimator, 1.0

    def rate(block: Block) -> Floats:
        return _SPOT_CHECKS * (1 / n_rows + scorer.lewis(block) / (4 * rank))

    if queries is None:
        drawn = basis.rows.take(draw(basis.rows, rate, new_seed(rng)).index)
    else:
        drawn = DenseBlock(queries[rng.permutation(len(queries))[:_SPOT_CHECKS]])
    _, lower, upper = scorer.solve(basis.rows, drawn.to_dense(), _SPOT_RTOL, drawn.weights).T

    def checked(candidate: Estimator) -> tuple[Estimator, float]:
        estimate = candidate.bracket(drawn, in_table=queries is None)[:, ESTIMATE]
        with np.errstate(all="ignore"):
            factors = np.fmax(estimate / lower, upper / estimate)
        return candidate, float(np.fmax.reduce(factors, initial=1.0))

    plain = checked(estimator)
    if plain[1] <= _NEAR:
        return plain
    descending = checked(replace(estimator, descends=True, correction=1.0))
    return descending if descending[1] < plain[1] else plain
