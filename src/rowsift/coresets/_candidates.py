"""One sample of a table from which its Lewis weights and its pools can be had in memory.

Lewis weights take several passes, but for 1 ≤ p ≤ 2 leverage says where they can be large: a row's
ℓ1 sensitivity is at most the root of its leverage. One pass draws candidates by such bounds. The
weights are solved on those, and a pool is the candidates whose random numbers are small enough.
Where the candidates turn out too thin for some rows, the weights are solved on the table.
"""

from functools import cached_property, partial

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.coresets._pool import POOL_ENTRIES, as_source, draw_pool, every_row, probabilities_of
from rowsift.coresets._problem import Problem, response_sizes
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows import Block, Metric, RowFunction, new_seed, stack
from rowsift.sampling import Sample, draw_from
from rowsift.scores import Lewis, solve_lewis

_LEWIS_TOLERANCE = 0.35  # Closer weights give no better samples.
_MOST_DECADES = 140  # Of the total weight, to the power that Lewis weights raise it to.
# Of a sample, the part that ignores the design. It lets every row be drawn, bounds the largest
# weight, and keeps a rare class or a rare count well represented.
_FLAT_FOR_RESIDUALS, _FLAT_OTHERWISE = 0.05, 0.15
# Multiples of two shares that cover the ℓ1 Lewis weights of tables with tails as heavy as t(3).
_OF_ROOT_LEVERAGE, _OF_UNIFORM = 1.3, 0.7
_LEAST_PER_ROOT = 6.0  # Times √(n d) rows: a group that carries a direction then shows up in them.
_ROUNDED_UP = 1.1  # The most that `probabilities_of` raises a rate.
_SKETCH_WIDTH = 16  # Random directions that give the root of a leverage to within about a sixth.
_WORTH_SKETCHING = 40  # Columns; below that, exact leverage costs little more.
_TOLERATED_SHORTFALL = 2.0  # The factor by which a pool may want a row more than they hold it.
_TOLERATED_DIRECTIONS = 0.5  # The Lewis weight of rows beyond that, times their excess.


def uniform_share(problem: Problem) -> RowFunction:
    """Treat a weight as that many equal rows."""
    total = problem.basis.total_weight
    return lambda block: block.weights / total


def flat_share(problem: Problem) -> tuple[float, RowFunction]:
    """Return the size of the flat part and its shares.

    They are uniform, or half for each class. Where the response is no column of the joined rows,
    as counts and a classifier's offset are not, half follow its size instead.
    """
    loss, total, even = problem.loss, problem.response_total, uniform_share(problem)
    if loss.of_residual:
        return _FLAT_FOR_RESIDUALS, even
    if (class_weights := problem.given.schema.class_weights) is not None:
        even = partial(_share_by_class, *class_weights)
    if not total:
        return _FLAT_OTHERWISE, even
    return _FLAT_OTHERWISE, lambda b: (even(b) + b.weights * response_sizes(loss, b) / total) / 2


def _share_by_class(negative: float, positive: float, block: Block) -> Floats:
    return block.weights / np.where(block.y > 0, 2 * positive, 2 * negative)


def leverage_share(problem: Problem, metric: Metric | None = None) -> RowFunction:
    """Return each row's leverage in the joined columns, over their rank.

    A ``metric`` takes the place of the exact one for the design.
    """
    metric, origin, norm = metric or problem.basis.metric, problem.origin, problem.residual_norm
    dimension = max(problem.dimension, 1)

    def share(block: Block) -> Floats:
        norms = block.row_norms(metric) if len(origin) else np.zeros(block.n_rows)
        if norm:
            norms += ((block.y - block.matvec(origin)) / norm) ** 2
        return np.where(block.weights > 0, norms, 0.0) * block.weights / dimension

    return share


class Candidates:
    """Rows that hold pools of up to the ``expected`` size, and any ``certain`` rows.

    They are drawn on first use. The same pass draws an independent set for a ``reference`` of that
    size: one that shared a pool's rows would share its errors, and hide them from the search.
    """

    def __init__(
        self,
        problem: Problem,
        expected: float,
        rng: np.random.Generator,
        certain: Integers | None = None,
        reference: float = 0.0,
    ) -> None:
        self.problem, self._rng, self._seed = problem, rng, new_seed(rng)
        self._other_seed = new_seed(np.random.default_rng(self._seed))
        self._certain = np.empty(0, np.int64) if certain is None else certain
        dimension = max(problem.dimension, 1)
        least = _LEAST_PER_ROOT * np.sqrt(problem.rows.n_rows * dimension)
        self._expected = max(expected, min(least, POOL_ENTRIES / dimension))
        self._are_all_rows = problem.rows.n_rows <= 2 * self._expected
        self._suffice, self._reference = True, reference
        self._solved: dict[float, Lewis] = {}

    def _sketch(self) -> Metric | None:
        """Return a cheaper metric, for a loss that needs only the root of the leverage."""
        basis = self.problem.basis
        if basis.rank <= _WORTH_SKETCHING or basis.has_levels or self.problem.loss.growth[1] > 1:
            return None
        gaussian = np.random.default_rng(self._seed).standard_normal((basis.rank, _SKETCH_WIDTH))
        return Metric(
            basis.whitener @ np.linalg.qr(gaussian)[0] * (basis.rank / _SKETCH_WIDTH) ** 0.5
        )

    @property
    def _sample(self) -> Sample:
        return self._samples[0]

    @cached_property
    def _samples(self) -> list[Sample]:
        leverage, uniform = (
            leverage_share(self.problem, self._sketch()),
            uniform_share(self.problem),
        )
        (part, flat), seed, certain = flat_share(self.problem), self._seed, self._certain
        sets, are_all_rows = [(self._expected, seed)], self._are_all_rows
        if self._reference and not are_all_rows:
            sets.append((self._reference, self._other_seed))

        def chosen(block: Block, rates: Floats, seed: int) -> Sample:
            rates[block.locate(certain)[1]] = 1.0
            # Only rows that may be drawn are worth the cost of rounding their rates.
            near = block.uniforms(seed) < _ROUNDED_UP * rates
            rates[near] = probabilities_of(rates[near])
            return Sample.of(block, rates, seed)

        def drawn(block: Block) -> tuple[list[Sample], ...]:
            if are_all_rows:
                return ([Sample.of(block, np.ones(block.n_rows), seed)],)
            by_leverage, by_weight = leverage(block), uniform(block)
            by_root = _OF_ROOT_LEVERAGE * np.sqrt(by_leverage * by_weight)
            shares = np.maximum(np.maximum(by_leverage, by_root), _OF_UNIFORM * by_weight)
            shares = (1 - part) * shares + part * flat(block)
            return tuple([chosen(block, size * shares, own)] for size, own in sets)

        return [Sample.joined(pieces) for pieces in self.problem.rows.reduce(drawn)]

    def take(self, indices: Integers) -> Block:
        """Fetch rows by their ascending numbers, without a pass if they are candidates."""
        block = self._sample.block
        found = np.isin(block.index, indices)
        return block.take(found) if found.sum() == len(indices) else self.problem.rows.take(indices)

    def lewis(self, p: float) -> Lewis:
        """Return Lewis weights of the joined rows that are good enough to sample by."""
        if p not in self._solved:
            self._solved[p] = self._solve(p)
        return self._solved[p]

    def _solve(self, p: float) -> Lewis:
        problem, total = self.problem, self.problem.basis.total_weight
        if p != 2 and abs(np.log10(total)) * max(2 / p, 1) > _MOST_DECADES:
            raise InputError(
                Message(
                    "{$sample_weight} sums to {total:.0e}, too extreme for the scores of the "
                    "{loss} loss. Multiply it by a constant that brings it nearer to 1.",
                    total=total,
                    loss=problem.loss,
                )
            )
        rows, gram = as_source(self._joined), self._gram
        if self._are_all_rows or 1 <= p <= 2:
            lewis = solve_lewis(rows, gram, p, _LEWIS_TOLERANCE)
            if self._are_all_rows or self._shortfall(lewis) <= _TOLERATED_DIRECTIONS:
                return lewis
        self._suffice, rows = False, problem.rows
        if problem.residual_norm:
            rows = rows.transformed(Block.with_response_column, problem.dimension)
        return solve_lewis(rows, gram, p, _LEWIS_TOLERANCE)

    @cached_property
    def _joined(self) -> Block:
        return self.problem.joined(self._sample.weighted)

    @cached_property
    def _gram(self) -> Floats:
        return self._joined.gram_on_threads(self._joined.weights)

    def _shortfall(self, lewis: Lewis) -> float:
        """Tell how far a pool would want more of some rows than the candidates hold."""
        weights, held = lewis.weights(self._joined), self._sample.probabilities
        wanted = np.minimum(self._expected * weights * held / max(self.problem.dimension, 1), 1.0)
        return float(weights @ np.maximum(wanted / held - _TOLERATED_SHORTFALL, 0.0))

    def lewis_share(self, *powers: float) -> RowFunction:
        """Return the mean of the Lewis weights at these powers, with a flat part."""
        (part, flat), dimension = flat_share(self.problem), self.problem.dimension
        if dimension == 0:
            return flat
        solved, is_joined = [self.lewis(p) for p in powers], bool(self.problem.residual_norm)

        def share(block: Block) -> Floats:
            joined = block.with_response_column() if is_joined else block
            mean = sum(lewis.weights(joined) for lewis in solved) / len(solved)
            return (1 - part) * mean / dimension + part * flat(block)

        return share

    def pool(self, share: RowFunction, expected: float, at_least: float, by_lewis: bool) -> Block:
        """Return what `draw_pool` would, without a pass if the shares are from `lewis_share`."""
        is_held = self._are_all_rows or (by_lewis and self._suffice and expected <= self._expected)
        if is_held and (pool := self._thinned(share, expected)).n_rows >= at_least:
            return pool
        return draw_pool(self.problem.rows, share, expected, at_least, new_seed(self._rng))

    def around(self, sample: Block, share: RowFunction, expected: float) -> Block:
        """Return a pool by `lewis_share` in which a sample's rows stand for themselves alone."""
        rows, inside = self.problem.rows, sample.index
        if rows.n_rows <= 2 * expected:
            return self._sample.block if self._are_all_rows else every_row(rows)
        if self._suffice and not self._are_all_rows:
            if expected <= self._expected and np.isin(inside, self._certain).all():
                return self._thinned(share, expected)
            if expected <= self._reference:
                others = self._thinned(share, expected, for_reference=True)
                return stack([self.take(inside), others.take(~np.isin(others.index, inside))])

        def with_sample(block: Block) -> Floats:
            shares = share(block)
            shares[block.locate(inside)[1]] = 1.0
            return shares

        return draw_pool(rows, with_sample, expected, 0, new_seed(self._rng))

    def _thinned(self, share: RowFunction, expected: float, for_reference: bool = False) -> Block:
        held, seed = self._samples[for_reference], self._other_seed if for_reference else self._seed
        rates = probabilities_of(expected * share(held.block))
        rates[np.isin(held.block.index, self._certain)] = 1.0
        return draw_from(held.block, np.minimum(rates, held.probabilities), seed)
