"""``on_separation="drop"``: the fit of the rows that no direction separates.

The objective of all rows has the same infimum, which it approaches as the coefficients move along
those directions (Correia, Guimarães and Zylkin, 2019).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.linalg import Basis, whiten
from rowsift.losses import Loss
from rowsift.regression._coefficients import split_coef
from rowsift.regression._effects import with_present_baselines
from rowsift.regression._fitting import Fitting
from rowsift.regression._problem import Problem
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


class Overlap(NamedTuple):
    """What is left of a problem without its separated rows.

    Attributes
    ----------
    problem : Problem
    separated : ndarray
        The numbers of those rows, ascending.
    directions : list of ndarray
        What separates them, as coefficients of the given columns.
    start : ndarray or None
        A sample's fit, if the search made one.
    """

    problem: Problem
    separated: Integers
    directions: list[Floats]
    start: Floats | None


def find_overlap(problem: Problem, loss: Loss, without: Callable[[Integers], Problem]) -> Overlap:
    """Leave out separated rows until none remains; ``without`` gives the problem without some."""
    basis, numbers, directions, start = problem.basis, np.empty(0, np.int64), [], None
    while problem.rank and may_separate(problem, loss):
        plane, start = find_separation(problem, loss)
        if plane is None:
            break
        more = separated_rows(problem, plane)
        if len(more) == problem.n_weighted_rows:
            raise separation_error(problem, plane, len(more))
        numbers = np.union1d(numbers, more)
        direction = problem.to_original @ plane.direction
        directions.append(np.where(involved(basis, direction), direction, 0.0))
        problem = without(numbers)
    return Overlap(problem.known_to_overlap(), numbers, directions, start)


def overlap_of(fitting: Fitting, loss: Loss) -> Overlap:
    """Leave the separated rows out of an open problem."""
    full = fitting.problem

    def without(numbers: Integers) -> Problem:
        rows = without_rows(fitting.rows, numbers)
        return full.with_basis(whiten(rows, keep_levels=full.basis.has_levels))

    return find_overlap(full, loss, without)


def fit_overlap(fitting: Fitting, loss: Loss) -> Fit:
    """Fit the rows that are not separated."""
    overlap = overlap_of(fitting, loss)
    fit = fitting.finish(solve(overlap.problem, loss, overlap.start), overlap.problem)
    return with_separation(fit, fitting, overlap)


def with_separation(fit: Fit, fitting: Fitting, overlap: Overlap) -> Fit:
    """Record in a fit which rows went, and what that leaves open."""
    if not overlap.directions:
        return fit
    full, rest = fitting.problem, overlap.problem
    is_penalised = full.penalty or full.penalty.lasso
    aliasing = [] if is_penalised else [_new_aliasing(full.basis, rest.basis)]
    estimability = fit._estimability and fit._estimability.with_separated(fitting.rows)
    probes = list(estimability.probes) if estimability else []
    # Against a baseline that has gone, no level would have a finite effect.
    schema, (coef, *vectors) = with_present_baselines(
        without_rows(fitting.rows, overlap.separated),
        np.array([fit._all_coef, *probes, *overlap.directions, *aliasing]),
    )
    probes, moves = vectors[: len(probes)], vectors[len(probes) :]
    moved = np.array([involved(full.basis, move) for move in moves])
    old_names, names = fitting.rows.schema.names, schema.names
    return replace(
        fit,
        **split_coef(coef, schema),
        aliased=tuple(old_names[column] for column in full.basis.aliased),
        separated=fitting.rows.positions(overlap.separated),
        unidentified=tuple(names[column] for column in np.flatnonzero(moved.any(axis=0))),
        _schema=schema,
        _separated_numbers=overlap.separated,
        _estimability=estimability and replace(estimability, probes=np.array(probes)),
        _recession=np.where(moved, moves, 0.0)[: len(overlap.directions)],
    )


def newly_aliased(full: Basis, rest: Basis) -> Flags:
    """Mark the columns of any combination that is zero on the remaining rows, but not on all."""
    return involved(full, _new_aliasing(full, rest))


def _new_aliasing(full: Basis, rest: Basis) -> Floats:
    """Return a mixture of all such combinations."""
    new = ~np.isin(rest.aliased, full.aliased)
    # Unequal shares, so that no column's terms cancel.
    shares = np.random.default_rng(0).uniform(1, 2, len(new)) * new
    sizes = np.where(new, full.column_norms[rest.aliased], 1.0)
    return rest.null @ (shares / sizes)
