"""Bootstrap draws of many quantiles to first order, for tables too large to refit so often.

A draw moves a quantile's coefficients by the inverse of its Hessian times its reweighted score: the
multiplier bootstrap of Chernozhukov, Fernández-Val and Melly (2022). Only the correlations of these
draws are used, so a rough Hessian will do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.errors import InputError
from rowsift.linalg import Cholesky
from rowsift.messages import Message
from rowsift.regression._order_statistics import hall_sheather_share, window_holding
from rowsift.regression._problem import Problem
from rowsift.regression.many import DrawWeights
from rowsift.rows import Block
from rowsift.rows.blocks import dense

_SAMPLE_ROWS = 20_000  # They place the windows.
_TABLE_SHARE = 0.01  # Of each Hessian, so that a level with no row in the window has some.
_MOST_SCORES = 1 << 25  # Draws times quantiles times coefficients, which each block sums.
_HESSIAN_ENTRIES = 1 << 24  # Of all the quantiles that share a pass.
_ON_THE_FIT = 1e-9  # Of the response: rounding must not pick the side of a row that a fit touches.
_STRIP_ROWS = 4096  # Their weights in all draws stay in the cache.


def require_room(n_draws: int, n_quantiles: int, n_shown: int) -> None:
    """Refuse more draws than can be held."""
    if n_draws * n_quantiles * n_shown > _MOST_SCORES:
        template = (
            "Bands for {count:,} coefficients at {k:,} quantiles need too much memory. Ask for "
            "fewer {$quantiles}, lower {$n_boot}, or put a large categorical column after '|' in a "
            "{$formula}."
        )
        raise InputError(Message(template, count=n_shown, k=n_quantiles))


def linearised_draws(
    problem: Problem, quantiles: Floats, coefs: Floats, weights: Sequence[DrawWeights], shown: Any
) -> list[Floats]:
    """Return how far each set of draws moves ``shown @ coef``, by draw, quantile and name."""
    sample, rank, n_shown = problem.pilot(_SAMPLE_ROWS).weighted, problem.rank, shown.shape[0]
    width = min(n_shown, rank) if problem.basis.has_levels else rank
    at_once = max(_HESSIAN_ENTRIES // (rank * width), 1)
    parts: list[Any] = []
    for first in range(0, len(quantiles), at_once):
        some = _Quantiles(problem, *(one[first : first + at_once] for one in (quantiles, coefs)))
        systems = some.hessians(sample)
        if rank > n_shown * len(systems):
            maps = [system.solve(dense(shown).T) for system in systems]
            parts.append([some.projected_scores(own, maps) for own in weights])
        else:
            pairs = (zip(systems, some.scores(own), strict=True) for own in weights)
            parts.append([[shown @ system.solve(one) for system, one in own] for own in pairs])
    return [np.concatenate(own).transpose(2, 0, 1) for own in zip(*parts, strict=True)]


@dataclass(frozen=True)
class _Quantiles:
    """Fits in ascending order. Each method is a pass; scores are by quantile, column and draw."""

    problem: Problem
    levels: Floats
    coefs: Floats

    def hessians(self, sample: Block) -> list[Cholesky]:
        problem, coefs = self.problem, self.coefs
        gram, penalty = problem.basis.gram, problem.penalty
        windows = [self._window(sample, *pair) for pair in zip(self.levels, coefs, strict=True)]

        def hessian(block: Block, coef: Floats, window: float) -> Any:
            near = block.take(np.abs(_residual(block, coef)) <= window)
            return near.gram(near.weights / (2 * window))

        systems, table = [], Cholesky(gram)
        for own in problem.rows.reduce(
            lambda block: tuple(hessian(block, *pair) for pair in zip(coefs, windows, strict=True))
        ):
            own = own + _TABLE_SHARE * table.trace_of_solve(own) / problem.rank * gram
            systems.append(Cholesky(own + penalty.matrix if penalty else own))
        return systems

    def scores(self, weights: DrawWeights) -> Floats:
        """Neighbours differ only in the rows between them, so all cost little more than one."""
        levels, coefs = self.levels, self.coefs

        def sums(block: Block) -> Floats:
            total = _changes(weights, block, np.ones(block.n_rows))
            below, of_below, found = np.zeros(block.n_rows, bool), np.zeros(total.shape), []
            for level, coef in zip(levels, coefs, strict=True):
                changed = np.flatnonzero(_is_below(block, coef) != below)
                below[changed] ^= True
                of_below += _changes(weights, block.take(changed), 2.0 * below[changed] - 1)
                found.append(level * total - of_below)
            return np.array(found)

        return self.problem.rows.reduce(sums)

    def projected_scores(self, weights: DrawWeights, maps: list[Floats]) -> Floats:
        """Map each row first, which is cheaper where most columns are absorbed effects."""
        fits = list(zip(self.levels, self.coefs, maps, strict=True))

        def sums(block: Block) -> Floats:
            rows = np.hstack(
                [
                    block.matmul(own) * (level - _is_below(block, coef))[:, None]
                    for level, coef, own in fits
                ]
            )
            total = np.zeros((rows.shape[1], len(weights))) - (block.weights @ rows)[:, None]
            for first in range(0, block.n_rows, _STRIP_ROWS):
                strip = np.arange(first, min(first + _STRIP_ROWS, block.n_rows))
                total += rows[strip].T @ weights.of(block.take(strip)).T
            return total

        return self.problem.rows.reduce(sums).reshape(len(fits), -1, len(weights))

    def _window(self, sample: Block, level: float, coef: Floats) -> float:
        """Return the residual that holds Hall and Sheather's (1988) share of the rows."""
        n_rows, distances = self.problem.rows.n_rows, np.abs(_residual(sample, coef))
        share = 2 * hall_sheather_share(level, n_rows) + self.problem.rank / n_rows
        return window_holding(distances, sample.weights, share) or float(distances.mean()) or 1.0


def _residual(block: Block, coef: Floats) -> Floats:
    return block.y - block.linear_predictor(coef)


def _is_below(block: Block, coef: Floats) -> Flags:
    return _residual(block, coef) < -_ON_THE_FIT * np.abs(block.y)


def _changes(weights: DrawWeights, block: Block, signs: Floats) -> Floats:
    """Return by how much each draw changes the rows' signed and weighted sum."""
    if not block.n_rows:
        return np.zeros((block.n_columns, len(weights)))
    drawn = [block.rmatmul(weights[draws].times(block, signs)) for draws in weights.chunks(block)]
    return np.hstack(drawn) - block.rmatvec(block.weights * signs)[:, None]
