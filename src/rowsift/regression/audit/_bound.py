"""A proven limit on how far any k rows or groups can move a least-squares coefficient.

Scale each row by the root of its weight, and let q be the rows in an orthonormal basis, h = |q|²
their leverage, r the residuals, and z the coefficient's row of the pseudo-inverse. Removing a set
lowers the coefficient by exactly

    Σ z r + (Σ z q)ᵀ (I - Σ q qᵀ)⁻¹ (Σ r q)  ≤  Σ z r + Σ √h |z| · Σ √h |r| / (1 - Σ h),

and each of the four sums is at most that of its k largest terms. Those are not the same rows, so a
second pass keeps the first two sums together: with the last two at their limits for K rows, the
right side is one sum over the removed rows, for any k up to K.

A rare level has a large h, which spoils this. So eliminate the level's dummy: h loses the row's
share s of the level's weight, and each sum over the removed rows of a product a b gains a term
``Σa Σb / (the weight that remains)``. Both a and b sum to zero over the level, so by the
Cauchy-Schwarz inequality that term is at most ``Σ s`` times their norms over the level. Again that
is a sum over rows. Rubinstein and Hopkins (2024) have tighter bounds, in time n².
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats
from rowsift.regression.audit._conclusion import Conclusion
from rowsift.regression.audit._largest import Largest
from rowsift.regression.audit._levels import Levels, levels_beside
from rowsift.regression.audit._refits import NONE, Refit, Refitter, Units
from rowsift.rows import Block, Metric

_RARE = 10  # Times the rows to be removed: a level with fewer loses a large share of them.
_FURTHER = 1.0, 1.1, 1.25, 1.45  # The K of the second pass, over the first pass's bound.
_SUM_ERROR = 1 + 1e-9  # Covers the rounding of sums of up to a few million terms.
_LONE = 1 - 1e-7  # The leverage of a row that may be alone in some direction.


def lowest_estimates(refitter: Refitter, conclusion: Conclusion, count: int) -> Floats:
    """Bound the coefficient times its direction, after any 0, 1, ..., ``count`` units are removed.

    The bound allows for rounding error. It is minus infinity where it says nothing.
    """
    refit = refitter.full
    lowest = _lowest(refit, refitter.units, conclusion, count)
    if count and lowest[1] == -np.inf and (rest := _without_lone_rows(refitter, conclusion)):
        lowest = _lowest(rest, refitter.units, conclusion, count)
    return lowest


def _without_lone_rows(refitter: Refitter, conclusion: Conclusion) -> Refit | None:
    """Refit without the rows that have a direction each to themselves: they change no other fit."""
    full, metric = refitter.full, refitter.full.problem.basis.metric
    parts = full.problem.rows.reduce(lambda b: [b.index[b.weights * b.row_norms(metric) > _LONE]])
    lone = np.concatenate(parts)
    if not 0 < len(lone) < full.problem.rank or full.problem.penalty:
        return None
    rest = refitter.without(NONE, full, rows=lone)
    if rest is None or rest.problem.rank != full.problem.rank - len(lone):
        return None
    return None if rest.unidentified[conclusion.column] else rest


@dataclass(frozen=True)
class _Rows:
    """Gives z, r and h for a block's rows, and knows their rounding errors."""

    coef: Floats
    direction: Floats
    metric: Metric
    resolution: float  # Of h.
    z_error: float  # These two are for a row of leverage 1.
    r_error: float

    def __call__(self, block: Block) -> tuple[Floats, Floats, Floats]:
        root = np.sqrt(block.weights)
        z, r = (
            root * block.matvec(self.direction),
            root * (block.y - block.linear_predictor(self.coef)),
        )
        return z, r, 2 * block.weights * block.row_norms(self.metric)

    def terms(self, z: Floats, r: Floats, h: Floats, within: Floats) -> list[Floats]:
        """Return each row's part of the four sums. ``within`` is h less any share of a level."""
        length = np.sqrt(h + self.resolution)
        z_error, r_error = self.z_error * length, self.r_error * length
        z_size, r_size = np.abs(z) + z_error, np.abs(r) + r_error
        if within is not h:
            length = np.sqrt(np.maximum(within, 0.0) + self.resolution)
        first = z * r + z_error * r_size + r_error * z_size
        return [first, length * z_size, length * r_size, length * length]


def _lowest(refit: Refit, units: Units, conclusion: Conclusion, count: int) -> Floats:
    problem, coef, basis = refit.problem, refit.solution.coef, refit.problem.basis
    estimate = conclusion.direction * refit.coefficients[conclusion.column] - conclusion.noise(
        refit
    )
    if not count:
        return np.array([estimate])
    functional = conclusion.direction * refit.functional(conclusion.column)
    direction = 2 * refit.model.system.solve(functional)
    # A term of a prediction is at most the root of the leverage times its column's norm.
    z_error, r_error = (
        8 * EPSILON * float(np.abs(vector) @ np.sqrt(basis.gram.diagonal()))
        for vector in (direction, coef)
    )
    z_error += basis.resolution * np.sqrt(abs(functional @ direction))
    r_error += basis.resolution * np.sqrt(refit.solution.objective)
    rows = _Rows(coef, direction, refit.model.metric, basis.resolution, z_error, r_error)
    levels = None
    if not problem.penalty:  # A penalised level's residuals do not sum to zero.
        is_intercept = conclusion.column == 0 and problem.rows.schema.intercept
        levels = levels_beside(basis, refit.functional(conclusion.column), is_intercept)
    variants = [None, *([] if levels is None else _eliminations(refit, rows, levels, units, count))]

    def all_terms(block: Block) -> list[Floats]:
        z, r, h = rows(block)
        return [term for one in variants for term in _terms(one, rows, block, z, r, h)]

    sums = _largest_sums(refit, units, all_terms, count).reshape(-1, 4, count)
    first, of_z, of_r, leverage = sums.swapaxes(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.where(leverage < _LONE, of_r / (1 - leverage), np.inf)
        reaches = np.where(leverage < _LONE, first + of_z * factors, np.inf)
    reach = reaches.min(axis=0)
    if (proven := int(np.count_nonzero(reach < estimate))) < count:
        best = int(reaches[:, proven].argmin())
        sizes = np.unique(np.minimum(np.multiply(proven + 1, _FURTHER).astype(int), count))
        sizes = sizes[factors[best, sizes - 1] < np.inf]

        def joint_terms(block: Block) -> list[Floats]:
            own, of_z, _, _ = _terms(variants[best], rows, block, *rows(block))
            return [own + factor * of_z for factor in factors[best, sizes - 1]]

        joint: Any = _largest_sums(refit, units, joint_terms, sizes[-1]) if len(sizes) else []
        for size, found in zip(sizes, joint, strict=True):
            reach[:size] = np.minimum(reach[:size], found[:size])
    return estimate - np.append(0.0, reach)


def _terms(
    elimination: _Elimination | None, rows: _Rows, block: Block, z: Floats, r: Floats, h: Floats
) -> list[Floats]:
    return elimination.terms(rows, block, z, r, h) if elimination else rows.terms(z, r, h, h)


def _largest_sums(
    refit: Refit, units: Units, terms: Callable[[Block], list[Floats]], count: int
) -> Floats:
    """Bound the sum of each of some vectors over any 1, 2, ..., ``count`` units, in one pass."""
    if units.are_groups:
        totals = refit.problem.rows.reduce(lambda block: units.totals(block, terms(block)))
        found = tuple(Largest.of(count, total) for total in totals)
    else:
        found = refit.problem.rows.reduce(lambda b: tuple(Largest.of(count, v) for v in terms(b)))
    return _SUM_ERROR * np.array([one.sums() for one in found])


@dataclass(frozen=True)
class _Elimination:
    """Some levels whose dummies are eliminated.

    Attributes
    ----------
    per_weight : ndarray
        One over each such level's weight, and 0 for the others.
    products : ndarray
        For each of the four sums and each level, the product of the two norms.
    """

    levels: Levels
    per_weight: Floats
    products: Floats

    def terms(self, rows: _Rows, block: Block, z: Floats, r: Floats, h: Floats) -> list[Floats]:
        codes = self.levels.of(block)
        shares = block.weights * self.per_weight[codes]
        own = rows.terms(z, r, h, h - shares)
        return [term + shares * of[codes] for term, of in zip(own, self.products, strict=True)]


def _eliminations(
    refit: Refit, rows: _Rows, levels: Levels, units: Units, count: int
) -> list[_Elimination]:
    """Return the choices to try: the rare levels, and all. Each gives a valid bound."""
    problem, n_levels = refit.problem, len(levels.centred)

    def sums(block: Block) -> Floats:
        (z, r, h), codes = rows(block), levels.of(block)
        parts = block.weights > 0, block.weights, z * z, r * r, h + rows.resolution
        return np.array([np.bincount(codes, part, n_levels) for part in parts])

    sizes, weights, of_z, of_r, of_h = problem.rows.reduce(sums)
    z_norm = np.sqrt(of_z) + rows.z_error * np.sqrt(of_h)
    r_norm = np.sqrt(of_r) + rows.r_error * np.sqrt(of_h)
    q_norm = np.sqrt(np.maximum(of_h - 1, 0.0))
    products = np.array([z_norm * r_norm, q_norm * z_norm, q_norm * r_norm, q_norm**2])
    if units.are_groups:  # A level that goes whole or not at all leaves no such term.
        products[:, _lie_in_one_group(refit, levels, units)] = 0.0
    every = levels.centred & (weights > 0)
    rare = every & (sizes < _RARE * count * problem.rows.n_rows / units.count)
    choices = [every, rare] if (rare != every).any() and rare.any() else [every]
    inverses = 1 / np.where(weights > 0, weights, 1.0)
    return [_Elimination(levels, inverses * chosen, products) for chosen in choices]


def _lie_in_one_group(refit: Refit, levels: Levels, units: Units) -> Flags:
    def extremes(block: Block) -> Floats:
        used, found = block.weights > 0, np.full((2, len(levels.centred)), -np.inf)
        codes, groups = levels.of(block)[used], units.of(block)[used].astype(np.float64)
        np.maximum.at(found[0], codes, groups)
        np.maximum.at(found[1], codes, -groups)
        return found

    return np.asarray(refit.problem.rows.reduce(extremes, np.maximum).sum(axis=0) == 0)
