"""Between a problem's basis, in which passes are made, and the coefficients that are penalised."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from rowsift._typing import Floats
from rowsift.regression._problem import Problem, Solution
from rowsift.rows.blocks import dense
from rowsift.solvers import LassoSpace, Point, Quadratic

#: A penalty under which every penalised coefficient is zero. It is finite so that 0 times it is 0.
PROHIBITIVE = 1e300
_LOST = 1e-12  # Of an aliased column's norm: no more is left beside the unpenalised ones.


class Coordinates:
    """A problem's penalised coefficients, each times its column's spread if they are standardised.

    Any levels that the basis keeps as codes must be absorbed effects.
    """

    def __init__(self, problem: Problem, standardize: bool = False) -> None:
        basis, width = problem.basis, problem.rows.schema.n_columns
        self.problem, self.penalised = problem, np.flatnonzero(problem.penalised)
        self.scales = np.ones(len(self.penalised))
        self.n_levels = len(basis.gram.counts) if basis.has_levels else 0
        identity = sparse.eye_array(width, format="csr") if basis.has_levels else np.eye(width)
        self.to_basis = basis.from_original(identity)
        self.space = self._space()
        if standardize:
            spreads = self.spreads()
            self.scales = np.where(spreads > 0, spreads, 1.0)
            self.space = replace(self.space, columns=self.space.columns / self.scales)

    def _space(self) -> LassoSpace:
        basis, border = self.problem.basis, self.to_basis[self.n_levels :]
        norms = np.sqrt(basis.gram.diagonal()[self.n_levels :])
        others = np.delete(np.arange(border.shape[1]), np.append(self.penalised, basis.aliased))
        others = others[abs(border[:, others]).sum(axis=0) > 0]
        free = _orthonormal(dense(border[:, others]))
        columns = dense(border[:, self.penalised])
        # A huge mean lies along the intercept. It would cost the Hessian its digits.
        columns = columns - free @ (free.T @ columns)
        lost = norms @ np.abs(columns) <= _LOST * basis.column_norms[self.penalised]
        columns[:, lost & np.isin(self.penalised, basis.aliased)] = 0.0
        return LassoSpace(columns, free, self.n_levels)

    def spreads(self) -> Floats:
        """Return each scaled column's root mean square, after regression on the unpenalised."""
        basis = self.problem.basis
        return np.sqrt(Quadratic(basis.gram, self.space).curvatures() / basis.total_weight)

    @property
    def origin(self) -> Point:
        return Point(np.zeros(self.problem.rank), np.zeros(len(self.penalised)))

    def completed(self, solution: Solution, penalised: Floats) -> Solution:
        """Give a solution the coefficients of all the given columns, with exact zeros."""
        known = np.zeros(self.to_basis.shape[1])
        known[self.penalised] = penalised / self.scales
        original = self.problem.basis.to_original @ (solution.coef - self.to_basis @ known)
        original[self.penalised] = known[self.penalised]
        return replace(solution, original=original)


def _orthonormal(directions: Floats) -> Floats:
    """Return a basis of the columns' span; as a rule, some of the coordinate axes."""
    used = np.flatnonzero(directions.any(axis=1))
    if len(used) == directions.shape[1]:
        within = np.eye(len(used))
    else:
        within = linalg.orth(directions[used] / np.linalg.norm(directions, axis=0))
    spanning = np.zeros((len(directions), within.shape[1]))
    spanning[used] = within
    return spanning
