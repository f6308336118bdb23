"""Lasso fits of a piecewise linear loss: each penalised column is one more row, with loss |r|."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from rowsift._typing import Floats
from rowsift.linalg import Basis, Cholesky
from rowsift.losses import Loss
from rowsift.penalties import Penalty
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._kinked import solve_kinked
from rowsift.regression.methods._lasso._coordinates import Coordinates
from rowsift.regression.methods._lasso._surveys import Target, survey
from rowsift.rows import Block, as_block
from rowsift.rows.blocks import LevelBlock, dense
from rowsift.solvers import Point, median_abs

# An interior point ends near its zeros, not on them. Coefficients that move a prediction by less
# than these shares of the mean loss are tried as zeros, for as long as the gap allows.
_NEAR_ZERO = (1e-6, 1e-8, 1e-10, 1e-12, 0.0)
_PILOT_ROWS = 500  # Enough for a typical residual.
_TOL_SHARE = 0.5  # Of the tolerance, for the solve. The rest is for rounding to zero.


class KinkedLasso:
    """A problem with room for the coefficients of aliased columns, which the lasso may prefer.

    Its coefficients are those of the basis, followed by one for each such column.
    """

    def __init__(self, coordinates: Coordinates, loss: Loss) -> None:
        self.coordinates, self.loss = coordinates, loss
        basis, penalised = coordinates.problem.basis, coordinates.penalised
        self._spreads = coordinates.spreads()
        self._live = self._spreads > 0
        aliased = np.flatnonzero(self._live & np.isin(penalised, basis.aliased))
        moves = dense(coordinates.to_basis[:, penalised[aliased]]) / coordinates.scales[aliased]
        null = -(basis.to_original @ moves)
        null[penalised[aliased], np.arange(len(aliased))] = 1 / coordinates.scales[aliased]
        self._basis = _widened(basis, null, self._spreads[aliased])
        # From the coefficients that are not levels to the penalised ones.
        to_penalised = dense(self._basis.to_original[penalised][:, coordinates.n_levels :])
        self._to_penalised = to_penalised * (coordinates.scales * self._live)[:, None]
        self._start: Floats | None = None

    def solve(self, target: Target) -> tuple[Solution, Point]:
        """Minimise for a target, starting from the last one."""
        whole, (lasso, alpha) = self.coordinates.problem, target.penalty
        basis = self._basis
        if target.folds is not None:  # The whole table's Gram matrix still serves to steer.
            basis = replace(basis, rows=basis.rows.transformed(target.training), sample=None)
        problem = Problem(basis, whole.rng, tol=_TOL_SHARE * whole.tol, max_passes=whole.max_passes)
        if not self._basis.rank > whole.rank:
            problem.norms = whole.norms
        if alpha:
            problem.penalty = _ridge(self._to_penalised * np.sqrt(alpha), basis)
        # No dual exceeds a row's weight, so a higher penalty than this changes nothing.
        spreads = self._spreads[self._live]
        penalties = np.minimum(lasso, 2 * basis.total_weight * spreads)
        # The size goes into the row: as a weight it would sway an interior point's barrier.
        weights = np.minimum(penalties / spreads, basis.total_weight / basis.rows.n_rows)
        border = self._to_penalised[self._live] * (penalties / weights)[:, None]
        kept = _rows(border, self.coordinates.n_levels)
        kept = kept.replace(y=np.zeros(kept.n_rows), weights=weights)
        found = solve_kinked(problem, self.loss, self._start, kept=kept if kept.n_rows else None)
        self._start = found.coef
        return self._with_zeros(found, target)

    def _with_zeros(self, found: Solution, target: Target) -> tuple[Solution, Point]:
        """Return the sparsest rounding of a solution that the solution's lower bound certifies."""
        problem, space = self.coordinates.problem, self.coordinates.space
        x = self._to_penalised @ found.coef[space.n_levels :]
        sizes = np.abs(x) * self._spreads * problem.basis.total_weight
        floor = problem.resolution(found.coef[: problem.rank]) * problem.basis.total_weight
        scale = found.objective
        matters = sizes > _NEAR_ZERO[0] * sizes.max(initial=0.0) + floor
        if (matters & (sizes < _NEAR_ZERO[0] * scale)).any():
            # One outlier may be all of the objective, and would excuse any rounding.
            rows = problem.pilot(_PILOT_ROWS).weighted
            residuals = np.abs(rows.y - rows.linear_predictor(found.coef[: problem.rank]))
            if typical := median_abs(residuals[residuals > floor / problem.basis.total_weight]):
                scale = min(scale, typical * problem.basis.total_weight)
        kept = np.unique([sizes > share * scale + floor for share in _NEAR_ZERO], axis=0)
        points = []
        for nonzero in kept:
            coef = found.coef[: problem.rank].copy()
            coef[space.n_levels :] -= space.columns @ np.where(nonzero, 0.0, x)
            points.append(Point(coef, np.where(nonzero, x, 0.0)))
        surveys, _ = survey(problem.rows, self.loss, [target] * len(points), points)
        lower = found.objective * (1 - min(found.gap, 1.0))
        for point, objective, rounding, *_ in surveys:
            excess = max(objective - lower, found.gap * objective)
            solution = problem.solution(self.loss, point.coef, objective, excess, rounding)
            if solution.gap <= max(problem.tol, 2 * found.gap):
                break
        return solution, point


def _widened(basis: Basis, null: Floats, spreads: Floats) -> Basis:
    """Add columns of zeros, whose coefficients move the given ones along ``null``.

    The Gram matrix takes them for orthogonal columns of these spreads, so that it has an inverse.
    """
    count = len(spreads)
    if not count:
        return basis
    everything, zeros = np.arange(basis.rank), np.zeros((basis.rank, count))
    gram, squares = basis.gram, np.diag(basis.total_weight * spreads**2)
    if basis.has_levels:
        cross = np.pad(dense(gram.cross), [(0, 0), (0, count)])
        gram = replace(gram, corner=linalg.block_diag(gram.corner, squares), cross=cross)
        to_original = sparse.hstack([basis.to_original, sparse.csr_array(null)], format="csr")
    else:
        gram, to_original = linalg.block_diag(gram, squares), np.hstack([basis.to_original, null])
    return replace(
        basis,
        rows=basis.rows.transformed(lambda block: block.recombined(everything, zeros), len(gram)),
        gram=gram,
        whitener=Cholesky(gram).whitener(),
        to_original=to_original,
        sample=None,
    )


def _rows(border: Floats, n_levels: int) -> Block:
    """Return rows that are zero in the levels."""
    block = as_block(border)
    return LevelBlock(block, np.full(len(border), -1), n_levels, 0) if n_levels else block


def _ridge(root: Floats, basis: Basis) -> Penalty:
    """Return the penalty ``|root @ border|² / 2``."""
    if not basis.has_levels:
        return Penalty(root)
    rows = _rows(root, len(basis.gram.counts))
    penalty = Penalty(np.pad(root, [(0, 0), (len(basis.gram.counts), 0)]))
    vars(penalty)["matrix"] = rows.gram(rows.weights)
    return penalty
