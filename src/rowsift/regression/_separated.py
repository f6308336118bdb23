"""``on_separation="drop"``: the fit of the rows that no direction separates.

The objective of all rows has the same infimum, which it approaches as the coefficients move along
those directions (Correia, Guimarães and Zylkin, 2019).
"""

from dataclasses import replace

import numpy as np

from rowsift._typing import Flags
from rowsift.linalg import Basis, whiten
from rowsift.losses import Loss
from rowsift.regression._fitting import Fitting
from rowsift.regression._recession import without_rows
from rowsift.regression._result import Fit
from rowsift.regression.methods import (
    find_separation,
    involved,
    may_separate,
    separated_rows,
    separation_error,
    solve,
)


def fit_overlap(fitting: Fitting, loss: Loss) -> Fit:
    """Leave out the separated rows, fit the others, and record what that leaves open."""
    full = problem = fitting.problem
    numbers, directions, start = np.empty(0, np.int64), [], None
    while problem.rank and may_separate(problem, loss):
        plane, start = find_separation(problem, loss)
        if plane is None:
            break
        more = separated_rows(problem, plane)
        if len(more) == problem.n_weighted_rows:
            raise separation_error(problem, plane, len(more))
        numbers = np.union1d(numbers, more)
        direction = problem.to_original @ plane.direction
        directions.append(np.where(involved(full.basis, direction), direction, 0.0))
        rows = without_rows(fitting.rows, numbers)
        problem = full.with_basis(whiten(rows, keep_levels=full.basis.has_levels))
    fit = fitting.finish(solve(problem.known_to_overlap(), loss, start), problem)
    if not directions:
        return fit
    names, recession = fitting.rows.schema.names, np.array(directions)
    unidentified = recession.any(axis=0)
    if not (full.penalty or full.penalty.lasso):
        unidentified |= newly_aliased(full.basis, problem.basis)
    return replace(
        fit,
        aliased=tuple(names[column] for column in full.basis.aliased),
        separated=fitting.rows.positions(numbers),
        unidentified=tuple(names[column] for column in np.flatnonzero(unidentified)),
        _recession=recession,
    )


def newly_aliased(full: Basis, rest: Basis) -> Flags:
    """Mark the columns of any combination that is zero on the remaining rows, but not on all."""
    new = ~np.isin(rest.aliased, full.aliased)
    # Unequal shares, so that no column's terms cancel.
    shares = np.random.default_rng(0).uniform(1, 2, len(new)) * new
    sizes = np.where(new, full.column_norms[rest.aliased], 1.0)
    return involved(full, rest.null @ (shares / sizes))
