"""Exact fits without some rows or groups, and what they say about a conclusion."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.errors import InputError, SeparationError
from rowsift.linalg import whiten
from rowsift.losses import Loss, as_loss
from rowsift.messages import Message
from rowsift.regression._aliasing import void_columns
from rowsift.regression._fitting import Fitting
from rowsift.regression._problem import Problem, Solution, _cached
from rowsift.regression._separated import find_overlap, newly_aliased
from rowsift.regression.audit._curvature import QuadraticModel
from rowsift.regression.methods import solve
from rowsift.rows import Block
from rowsift.rows.blocks import dense

GROUP, FULL_WEIGHT = "by", "full_weight"  # Names in a block's vectors.
NONE = np.empty(0, np.int64)
_SAME = 1e-12  # Objectives that agree this well differ by rounding error.


def convex_loss(loss: Loss | str, purpose: str) -> Loss:
    """Return the loss, unless the fit without a row could land on another local optimum."""
    loss = as_loss(loss)
    if not loss.convex:
        template = (
            "{purpose} needs a convex loss, since a refit of {loss} could land on another local "
            "optimum. Try {$loss='huber'} or {$loss='l1'}."
        )
        raise InputError(Message(template, purpose=purpose, loss=loss))
    return loss


@dataclass(frozen=True)
class Units:
    """What can be removed: rows by their numbers, or groups by their codes."""

    count: int
    are_groups: bool

    def of(self, block: Block) -> Integers:
        return block.vectors[GROUP] if self.are_groups else block.index

    def among(self, units: Integers, block: Block) -> Flags:
        """Mark the rows of some ascending units, in a block of consecutive rows."""
        if self.are_groups:
            marked = np.zeros(self.count, bool)
            marked[units] = True
            return marked[block.vectors[GROUP]]
        marked = np.zeros(block.n_rows, bool)
        marked[block.locate(units)[1]] = True
        return marked

    def totals(self, block: Block, columns: list[Floats]) -> Floats:
        """Sum each of some vectors by group."""
        return np.array([np.bincount(self.of(block), column, self.count) for column in columns])


def full_weights(block: Block) -> Floats:
    """Return the weights that the rows have when none is removed."""
    return block.vectors.get(FULL_WEIGHT, block.weights)


@dataclass(frozen=True, eq=False)
class Refit:
    """The exact fit without some units, whose rows remain in its blocks with no weight.

    Attributes
    ----------
    removed : ndarray
        Ascending.
    others : ndarray
        Any further rows that it leaves out, such as separated ones.
    unidentified : ndarray of bool
        The given columns whose coefficients the removal left undetermined.
    """

    removed: Integers
    others: Integers
    problem: Problem
    solution: Solution
    unidentified: Flags

    @cached_property
    def coefficients(self) -> Floats:
        return self.problem.coefficients(self.solution)

    @_cached
    def model(self) -> QuadraticModel:
        return QuadraticModel.at(self.problem, self.solution)

    def functional(self, column: int) -> Floats:
        """Return the vector that takes coefficients in the basis to that of a given column."""
        unit = np.zeros(len(self.unidentified))
        unit[column] = 1.0
        return unit @ self.problem.to_original

    @cached_property
    def void(self) -> Flags:
        """Which columns have no coefficient to estimate."""
        return void_columns(self.problem)

    def standardised_functionals(self, columns: Integers, whitener: Any) -> Floats:
        """Return those of some columns, each over its norm in a metric; NaN if it has none."""
        functionals = dense(self.problem.to_original[columns]).T
        sizes = np.linalg.norm(whitener.T @ functionals, axis=0)
        is_defined = (sizes > 0) & ~(self.unidentified | self.void)[columns]
        return functionals / np.where(is_defined, sizes, np.nan)


class Refitter:
    """Fits one table again and again.

    Attributes
    ----------
    full : Refit
        The fit of all rows.
    """

    def __init__(self, fitting: Fitting, loss: Loss, units: Units, drops_separated: bool) -> None:
        self.loss, self.units, self._fitting = loss, units, fitting
        self._drops_separated = drops_separated
        self.full = self._solved(fitting.problem, NONE, NONE, None)
        fitting.finish(self.full.solution, self.full.problem)  # For its checks and warnings.

    def without(self, removed: Integers, near: Refit, rows: Integers = NONE) -> Refit | None:
        """Fit without some units and some further rows; return None if the rest is separable."""
        removed = np.sort(removed)
        try:
            return self._solved(self._problem(removed, rows), removed, rows, near)
        except SeparationError:
            return None

    def allows_zero(self, refit: Refit, column: int) -> bool:
        """Tell whether a coefficient may be 0 at another optimum, as under a loss with a kink."""
        problem = refit.problem
        if not self.loss.piecewise_linear or problem.penalty or not problem.penalised[column]:
            return False
        restricted = self._problem(refit.removed, refit.others, column).known_to_overlap()
        found = solve(restricted, self.loss)
        return found.objective * (1 - found.gap) <= refit.solution.objective * (1 + _SAME)

    def _problem(self, removed: Integers, rows: Integers, zeroed: int | None = None) -> Problem:
        fitting = self._fitting
        remaining = fitting.rows.transformed(partial(_masked, self.units, removed, rows))
        if zeroed is not None:
            width = remaining.n_columns
            keep, zeros = np.delete(np.arange(width), zeroed), np.zeros((width, 1))
            remaining = remaining.transformed(lambda block: block.recombined(keep, zeros))
        basis = whiten(remaining, keep_levels=fitting.problem.basis.has_levels)
        problem = fitting.problem.with_basis(basis)
        problem.max_passes = remaining.counter.n_passes + fitting.max_passes
        return problem

    def _solved(
        self, problem: Problem, removed: Integers, rows: Integers, near: Refit | None
    ) -> Refit:
        loss = self.loss
        if self._drops_separated:
            overlap = find_overlap(
                problem, loss, lambda more: self._problem(removed, np.union1d(rows, more))
            )
            problem, rows = overlap.problem, np.union1d(rows, overlap.separated)
        start = None if near is None else problem.basis.from_original(near.coefficients)
        unidentified = newly_aliased(self._fitting.problem.basis, problem.basis)
        if problem.penalty:
            unidentified &= ~problem.penalised
        return Refit(removed, rows, problem, solve(problem, loss, start), unidentified)


def _masked(units: Units, removed: Integers, rows: Integers, block: Block) -> Block:
    weights = block.weights
    if len(rows):
        weights = np.where(replace(units, are_groups=False).among(rows, block), 0.0, weights)
    remaining = np.where(units.among(removed, block), 0.0, weights)
    return block.replace(weights=remaining, vectors={**block.vectors, FULL_WEIGHT: weights})
