"""Dependences among the columns: which have no coefficient, and which add up to a constant."""

import numpy as np
from scipy import linalg

from rowsift._typing import Flags
from rowsift.regression._problem import Problem
from rowsift.rows.blocks import dense

_ALONE = 1e-12  # The share of a dependence, squared, that rounding may put on other columns.
_UNEXPLAINED = 1e-12  # Of the squares of a column of ones that the others span.
_NEGLIGIBLE = 1e-6  # Of the largest term of that combination.


def void_columns(problem: Problem) -> Flags:
    """Flag the given columns whose coefficient is 0 whatever the response is.

    Without a penalty, those are the aliased ones. Under one, dependent columns share their
    coefficients, unless the unpenalised columns can do a column's work at no cost.
    """
    basis, penalised = problem.basis, np.flatnonzero(problem.penalised)
    void = np.zeros(len(basis.column_norms), bool)
    void[basis.aliased] = True
    if not (problem.penalty or problem.penalty.lasso):
        return void
    may_share = problem.penalised & (basis.column_norms > 0)
    if len(dependences := np.flatnonzero(may_share[basis.aliased])):
        terms = dense(basis.null[:, dependences][penalised]) * basis.column_norms[penalised, None]
        span = linalg.orth(terms / np.linalg.norm(terms, axis=0))
        is_alone = np.square(span).sum(axis=1) > 1 - _ALONE
        void[penalised] = is_alone | ~may_share[penalised]
    return void


def constant_columns(problem: Problem) -> Flags:
    """Flag the intercept or else, after a pass, any given columns that do its work together."""
    basis = problem.basis
    if problem.rows.schema.intercept or not problem.rank:
        return np.arange(len(basis.column_norms)) < problem.rows.schema.intercept
    sums = problem.rows.reduce(lambda block: block.rmatvec(block.weights))
    coef = basis.whitener @ (sums @ basis.whitener)
    terms = np.abs(basis.to_original @ coef) * basis.column_norms
    is_spanned = sums @ coef >= (1 - _UNEXPLAINED - basis.resolution) * basis.total_weight
    return is_spanned & (terms > _NEGLIGIBLE * terms.max())
