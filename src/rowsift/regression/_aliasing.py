"""Which aliased columns have no coefficient to estimate."""

import numpy as np
from scipy import linalg

from rowsift._typing import Flags
from rowsift.regression._problem import Problem
from rowsift.rows.blocks import dense

_ALONE = 1e-12  # The share of a dependence, squared, that rounding may put on other columns.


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
