"""A fit, back in its basis, with all that its estimators of covariance share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.losses import Loss, Response
from rowsift.regression._aliasing import void_columns
from rowsift.regression._problem import Problem
from rowsift.regression.inference._errors import Errors
from rowsift.regression.inference._options import Options
from rowsift.regression.inference._survey import Survey
from rowsift.rows import Block
from rowsift.solvers import median_abs
from rowsift.words import joined

T = TypeVar("T")
_SOLVER_NOISE = 1e-9  # Of a typical residual: what a solver leaves of one that should be 0.
_MOST_DENSE = 500  # Columns, for each of which every sampled row or cluster gets a number.
_MOST_NAMES = 8  # In a note.


class Passes(Protocol):
    """The part of a row source that estimators use."""

    def reduce(self, function: Callable[[Block], T]) -> T: ...


@dataclass(frozen=True, eq=False)
class Setting:
    """The input of every estimator.

    Attributes
    ----------
    problem : Problem
    coef : ndarray
        The fit, in the problem's basis.
    survey : Survey
    options : Options
    columns : ndarray
        The given columns whose errors are wanted.
    passes : Passes
        Over the problem's rows.
    """

    problem: Problem
    coef: Floats
    survey: Survey
    options: Options
    columns: Integers
    passes: Passes

    @property
    def loss(self) -> Loss:
        return self.survey.loss

    @cached_property
    def weight_kind(self) -> str:
        """What the sample weights mean. The trials of a proportion are its precision."""
        if self.options.weight_kind != "auto":
            return self.options.weight_kind
        are_trials = self.loss.response is Response.PROPORTION
        return "precision" if self.survey.n_fractional or are_trials else "frequency"

    @property
    def frequencies(self) -> bool:
        """Whether a weight counts repeated rows, each of which is an observation."""
        return self.weight_kind == "frequency"

    @property
    def n_observations(self) -> float:
        return self.survey.total_weight if self.frequencies else self.survey.n_used

    @cached_property
    def n_parameters(self) -> int:
        """The rank, less the effects that are nested in clusters and so cost nothing."""
        nested = self.survey.census.nested
        return self.problem.rank - len(np.setdiff1d(nested, self.problem.basis.aliased))

    @property
    def common_df(self) -> float:
        """The degrees of freedom that the data leave for estimating a variance."""
        census = self.survey.census
        return census.fewest - 1 if census else self.n_observations - self.problem.rank

    @cached_property
    def typical(self) -> float:
        """The size of an ordinary residual, which neither ties nor outliers decide."""
        y, eta = self.survey.sample.y, self.survey.sample.eta
        if not (self.loss.of_residual or self.loss.piecewise_linear):
            return 1.0
        return min(float(np.abs(y - eta).mean()), median_abs(y[y != 0]))

    @cached_property
    def noise(self) -> float:
        """The size below which a residual is zero."""
        return 10 * self.problem.resolution(self.coef) + _SOLVER_NOISE * self.typical

    @cached_property
    def to_columns(self) -> Any:
        """Maps coefficients in the basis to those of the wanted columns; it may be sparse."""
        return self.problem.to_original[self.columns]

    @cached_property
    def aliased(self) -> Flags:
        """Which wanted columns have no coefficient of their own. A ridge gives most of them one."""
        return void_columns(self.problem)[self.columns]

    @cached_property
    def are_levels(self) -> Flags:
        """Which wanted columns are dummies of a categorical too large to be treated densely."""
        basis = self.problem.basis
        if not basis.has_levels or len(self.columns) <= _MOST_DENSE:
            return np.zeros(len(self.columns), bool)
        return np.diff(self.to_columns[:, basis.gram.levels].tocsr().indptr) > 0

    @cached_property
    def are_of_interest(self) -> Flags:
        """Which may raise a doubt. Beside absorbed effects, the intercept is one of those."""
        schema = self.problem.rows.schema
        is_effect = (self.columns == 0) & schema.intercept & bool(len(schema.effect_columns))
        return ~(self.aliased | is_effect)

    def named(self, which: Flags) -> str:
        """List some of the wanted columns, for a note."""
        names = self.problem.rows.schema.names
        return joined([names[column] for column in self.columns[which]], _MOST_NAMES)

    def constant_errors(self, value: float, vcov: str, note: str) -> Errors:
        """Return errors that are all 0 or all undefined."""
        kind, level = self.weight_kind, self.options.level
        size = len(self.columns)
        return Errors.constant(value, size, note, vcov=vcov, weight_kind=kind, level=level)
