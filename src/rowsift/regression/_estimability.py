"""Telling the new rows for which a fit with aliased columns has no prediction of its own.

A prediction is estimable if no dependence among the fitted columns moves it, and then a random
mixture of the dependences does not either. A separated row is moved, yet has a sure limit; so has
any row that is moved in the same proportion by two such mixtures.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.regression._problem import Problem
from rowsift.regression._recession import moved_rows
from rowsift.rows import Block, RowSource, Schema

_LEAST_MOVE = 1e-6  # Less is rounding error, since a typical row's terms are about 1.
_SAME_ANGLE = 1e-6  # Far above the probes' rounding error, and seldom met by chance.


@dataclass(frozen=True, eq=False)
class Estimability:
    """What it takes to test a row.

    Attributes
    ----------
    probes : ndarray of shape (2, d)
        Coefficients that predict 0 for every fitted row.
    angles : ndarray
        For the separated rows, in ascending order, the proportions of those two predictions.
    """

    probes: Floats
    angles: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, problem: Problem) -> Estimability | None:
        """Return None if every row is estimable."""
        basis = problem.basis
        norms = basis.column_norms[basis.aliased] / np.sqrt(basis.total_weight)
        is_open = np.ones(len(norms), bool)
        if problem.penalty or problem.penalty.lasso:
            # A penalty settles the rest, but a level that had no rows is still not the baseline.
            is_open = ~problem.penalised[basis.aliased]
            is_open |= (norms == 0) & _are_dummies(problem.rows.schema)[basis.aliased]
        if not is_open.any():
            return None
        shares = np.random.default_rng(0).uniform(1, 2, (2, len(norms))) * is_open
        return cls((basis.null @ (shares / np.where(norms > 0, norms, 1.0)).T).T.copy())

    def with_separated(self, rows: RowSource) -> Estimability:
        """Make a pass to learn of the separated rows, which are the ones in use that move."""

        def angles(block: Block) -> Floats:
            moved, found = self._moves(block)
            return np.unique(found[block.weights[moved] > 0])

        found = rows.reduce(angles, np.union1d)
        steps = np.unique(np.rint(2 * found / _SAME_ANGLE), return_index=True)[1]
        return replace(self, angles=found[steps])

    def lacking(self, block: Block) -> Flags:
        """Flag the rows that are moved, and not as a separated row is. Some may have a limit."""
        flags = np.zeros(block.n_rows, bool)
        moved, angles = self._moves(block)
        below, above = (self.angles.searchsorted(angles + k * _SAME_ANGLE) for k in (-1, 1))
        flags[moved[below == above]] = True
        return flags

    def _moves(self, block: Block) -> tuple[np.ndarray, Floats]:
        with np.errstate(all="ignore"):
            moved, first = moved_rows(block, self.probes[0], _LEAST_MOVE)
            second = block.matvec(self.probes[1])[moved] if len(moved) else first
            return moved, np.arctan(second / first)


def _are_dummies(schema: Schema) -> Flags:
    """Flag the columns of categorical terms outside any interaction."""
    flags = np.zeros(schema.n_columns, bool)
    for term, span in schema.design.spans(int(schema.intercept)) if schema.design else ():
        flags[span] = term.is_categorical
    return flags
