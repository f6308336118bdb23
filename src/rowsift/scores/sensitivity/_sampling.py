"""Estimates of the total sensitivity from a sample of rows, with confidence intervals.

A sampled row is solved against an embedding. That gives a value which is too high on average, and
a maximiser whose value on the table is too low. An interval covers both, and the sampling error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.linalg import Basis, Cholesky
from rowsift.rows import Block, Metric, new_seed, stack
from rowsift.sampling import Sample
from rowsift.scores.sensitivity._embedding import default_size, embed
from rowsift.scores.sensitivity._exact import Scorer

_NORMAL_99, _STUDENT_99 = 2.576, 3.499  # Two-sided; Student's for 7 degrees of freedom.
_REPLICATES = 8  # Independent runs of the recursion, whose spread gives its margin.
_BUCKETS = 64  # Halvings of leverage; a smaller one is rounding error.
# Over rtol. They size the first round; later ones follow the measured error.
FIRST_SOLVES, _EMBEDDED_PER_COLUMN = 6, 12
_MOST_FIRST_SOLVES = 4096
_SOLVER_SHARE = 1 / 8  # Of rtol, for each row's own bracket.
_SPARE, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.5, 8.0  # Of the next round's rows, which should do.
_UNSEEN_ROWS = 1.5  # How many draws the margin allows for a group that none has hit.
_LEAST_LEAVES, _LEAST_PER_BUCKET = 8, 24  # So that no run, and no bucket, comes out empty.
_LAST_SHRINK, _MOST_PER_LEAF = 4, 32  # The rows that a level keeps for each leaf of its budget.


@dataclass(frozen=True)
class Interval:
    """A sum's estimates from the low and the high values, and their margin of error."""

    low: float
    high: float
    margin: float

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def bias(self) -> float:
        return abs(self.high - self.low) / 2


class RowSolver:
    """Solves rows against one embedding, each of them only once."""

    def __init__(
        self, basis: Basis, scorer: Scorer, size: int, rtol: float, rng: np.random.Generator
    ) -> None:
        self.basis, self.scorer, self.rtol = basis, scorer, rtol
        self.embedding = embed(basis, scorer, size, rng)
        self.known: dict[int, Floats] = {}

    def values(self, block: Block) -> Floats:
        """Return each row's low and high value, as two columns."""
        index = block.index.tolist()
        fresh = {row: at for at, row in enumerate(index) if row not in self.known}
        new = block.take(np.array(list(fresh.values()), dtype=np.int64))
        if new.n_rows:
            norms = self.embedding.solve(self.basis.rows, new.to_dense(), self.rtol)
            sides = [self.scorer.powers(side, new.weights) for side in (norms.lower, norms.upper)]
            _, least, most = self.scorer.free(new).T
            self.known.update(zip(fresh, np.clip(sides, least, most).T, strict=True))
        return np.array([self.known[row] for row in index]).reshape(-1, 2)


def sample_until_narrow(
    estimator: Callable[[RowSolver, int, int], Interval],
    basis: Basis,
    scorer: Scorer,
    rtol: float,
    rng: np.random.Generator,
) -> tuple[Interval, int]:
    """Enlarge the sample or the embedding until the interval is within ``rtol`` of its middle.

    Also returns the number of solves. The loop ends at the latest when both are the whole table.
    """
    size = default_size(basis.rank, scorer.frame.p, _EMBEDDED_PER_COLUMN / rtol)
    solver, seed = RowSolver(basis, scorer, size, _SOLVER_SHARE * rtol, rng), new_seed(rng)
    count, n_solved = int(min(FIRST_SOLVES / rtol, _MOST_FIRST_SOLVES)), 0
    while True:
        interval = estimator(solver, count, seed)
        allowed = rtol * interval.middle / (1 + rtol)  # So that it is relative to the truth too.
        if interval.bias + interval.margin <= allowed:
            break
        if interval.bias > allowed / 2 and not solver.embedding.complete:
            size, n_solved = 4 * size, n_solved + len(solver.known)
            solver = RowSolver(basis, scorer, size, _SOLVER_SHARE * rtol, rng)
        elif interval.margin > 0:
            shortfall = interval.margin / max(allowed - interval.bias, allowed / 2)
            count = int(count * np.clip(_SPARE * shortfall**1.5, _LEAST_GROWTH, _MOST_GROWTH))
        else:
            break
    return interval, n_solved + len(solver.known)


def lewis_interval(solver: RowSolver, count: int, seed: int) -> Interval:
    """Algorithm 2 of Padmanabhan et al. (2023) with about ``count`` rows, without replacement."""
    scorer, rank = solver.scorer, solver.basis.rank
    rate = count / rank

    def choose(block: Block) -> Block:
        return Sample.of(block, scorer.lewis(block, rate), seed).block

    def unsure_mass(block: Block) -> float:
        weights = scorer.lewis(block)
        return float(weights[weights * rate < 1].sum())

    sample, mass = solver.basis.rows.collect(choose), solver.basis.rows.reduce(unsure_mass)
    values, weights = solver.values(sample), scorer.lewis(sample)
    unsure = weights * rate < 1
    sure, drawn = values[~unsure].sum(axis=0), int(unsure.sum())
    floor, ceiling = scorer.powers(np.array([scorer.frame.floor, scorer.frame.ceiling]))
    if drawn < 2:
        low, high = sure + mass * floor
        return Interval(low, high, mass * (ceiling - floor) if mass else 0.0)

    ratios = values[unsure] / weights[unsure, None]
    low, high = sure + mass * ratios.mean(axis=0)
    ratio = ratios.mean(axis=1)
    variance = (1 - rate * weights[unsure]) @ (ratio - ratio.mean()) ** 2 / (drawn * (drawn - 1))
    # A small group of rows with another ratio may have been missed, as in Bernstein's inequality.
    unseen = max(ceiling - ratio.mean(), ratio.mean() - floor)
    return Interval(
        low, high, mass * (_NORMAL_99 * np.sqrt(variance) + _UNSEEN_ROWS * unseen / drawn)
    )


def recursive_interval(solver: RowSolver, count: int, seed: int) -> Interval:
    """Algorithms 4 and 5 of Padmanabhan et al. (2023), for p = 1, with about ``count`` leaves.

    The spread of independent runs gives the margin. The top level works in passes.
    """
    rows, rng = solver.basis.rows, np.random.default_rng([seed, count])
    tree = _Recursion(solver, rng)
    # The ℓ1 weights fold into the rows, so leverage takes their squares.
    metric = tree.metric(rows.reduce(partial(_folded_gram, unit=tree.unit)))
    sizes, masses = rows.reduce(partial(_bucket_totals, metric=metric, unit=tree.unit))
    budgets = _shares(max(count // _REPLICATES, _LEAST_LEAVES), sizes, masses)
    rates = np.maximum(_next_sizes(sizes, budgets), _LEAST_PER_BUCKET) / np.maximum(sizes, 1)

    runs = []
    for _ in range(_REPLICATES):
        choose = partial(_choose, metric=metric, unit=tree.unit, rates=rates, seed=new_seed(rng))
        sample = rows.collect(choose)
        buckets = _bucket(_leverage(sample, metric, tree.unit))
        leaves = []
        for bucket in np.unique(buckets):
            part = sample.take(buckets == bucket)
            leaves += tree.leaves(part, budgets[bucket], sizes[bucket] / part.n_rows)
        runs.append(leaves)

    solver.values(stack([block for leaves in runs for block, _ in leaves]))  # All in one batch.
    totals = np.array(
        [sum(scale * solver.values(block).sum(axis=0) for block, scale in run) for run in runs]
    )
    low, high = totals.mean(axis=0)
    if (budgets >= sizes).all():
        return Interval(low, high, 0.0)
    error = totals.mean(axis=1).std(ddof=1) / np.sqrt(_REPLICATES)
    return Interval(low, high, _STUDENT_99 * error)


class _Recursion:
    """Algorithm 5 on rows in memory."""

    def __init__(self, solver: RowSolver, rng: np.random.Generator) -> None:
        self.frame, self.rng = solver.scorer.frame.metric.factor, rng
        self.unit = float(solver.embedding.sample.weights.max())
        self.embedding_gram = _folded_gram(solver.embedding.sample, self.unit)

    def metric(self, gram: Floats) -> Metric:
        """Return the metric of leverage in some rows stacked on the embedding."""
        stacked = self.frame.T @ (gram + self.embedding_gram) @ self.frame
        return Metric(self.frame @ Cholesky(stacked).whitener())

    def leaves(self, block: Block, budget: int, scale: float) -> list[tuple[Block, float]]:
        """Return rows and multipliers whose sum estimates ``scale`` times the block's total."""
        if block.n_rows <= budget:
            return [(block, scale)]
        leverage = _leverage(block, self.metric(_folded_gram(block, self.unit)), self.unit)
        buckets, (sizes, masses) = _bucket(leverage), _tally(leverage)
        budgets = _shares(budget, sizes, masses)
        kept, leaves = _next_sizes(sizes, budgets), []
        for bucket in np.flatnonzero(sizes):
            chosen = self.rng.choice(np.flatnonzero(buckets == bucket), kept[bucket], replace=False)
            grown = scale * sizes[bucket] / kept[bucket]
            leaves += self.leaves(block.take(chosen), budgets[bucket], grown)
        return leaves


def _folded_gram(block: Block, unit: float) -> Floats:
    return block.gram((block.weights / unit) ** 2)


def _leverage(block: Block, metric: Metric, unit: float) -> Floats:
    return np.where(block.weights > 0, block.row_norms(metric), 0.0) * (block.weights / unit) ** 2


def _bucket(leverage: Floats) -> Integers:
    """Group leverage scores by halvings; the last bucket takes all that are smaller."""
    return np.clip(-np.frexp(leverage)[1], 0, _BUCKETS - 1)


def _tally(leverage: Floats) -> tuple[Integers, Floats]:
    """Return each bucket's rows, and its sum of root leverage, which ℓ1 sensitivity follows."""
    leverage = leverage[leverage > 0]
    buckets = _bucket(leverage)
    masses = np.bincount(buckets, np.sqrt(leverage), minlength=_BUCKETS)
    return np.bincount(buckets, minlength=_BUCKETS), np.asarray(masses, dtype=np.float64)


def _bucket_totals(block: Block, metric: Metric, unit: float) -> tuple[Integers, Floats]:
    return _tally(_leverage(block, metric, unit))


def _choose(block: Block, metric: Metric, unit: float, rates: Floats, seed: int) -> Block:
    leverage = _leverage(block, metric, unit)
    return Sample.of(block, (leverage > 0) * rates[_bucket(leverage)], seed).block


def _shares(budget: int, sizes: Integers, masses: Floats) -> Integers:
    """Share a number of leaves among the buckets; each that has rows gets at least one."""
    # A lone bucket's share is the whole budget, which rounding must not raise by one.
    shares = np.ceil(budget * masses / masses.sum() * (1 - 1e-9))
    return np.minimum(shares, sizes).astype(np.int64)


def _next_sizes(sizes: Integers, budgets: Integers) -> Integers:
    """Shrink each bucket towards its budget by a square root, which makes the depth log log n."""
    middle = np.minimum(np.sqrt(sizes * budgets), _MOST_PER_LEAF * budgets).astype(np.int64)
    return np.where(sizes <= _LAST_SHRINK * budgets, budgets, middle)
