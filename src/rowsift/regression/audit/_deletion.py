"""What deleting one row does to a least-squares fit, exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.linalg import Basis, in_row_space, whiten
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.regression.audit._refits import Refit
from rowsift.regression.methods import solve
from rowsift.rows import Block, RowSource
from rowsift.scores import exact_leverage

_MAX_REFITS = 20
_NO_NOISE = 1e-29  # Of the response's sum of squares: what rounding leaves of an exact fit.


class _Without(NamedTuple):
    """A row's figures, from the fit without it."""

    row: int
    residual: float  # In the fit with it, times the root of its weight.
    kept: float  # 1 - leverage.
    total: float  # The sum of squares without it.
    move: Floats  # The inverse of the Gram matrix, times the row.


def exact_figures(full: Refit, columns: Integers) -> Callable[[Block], list[Floats]]:
    """Return what gives a block the fields of `Influence`, with the DFBETAS of some columns."""
    basis, coef, total = full.problem.basis, full.solution.coef, full.solution.objective
    n_used, response_size = basis.rows.reduce(
        lambda block: (np.count_nonzero(block.weights), block.weights @ block.y**2)
    )
    rank, df = basis.rank, n_used - basis.rank
    has_noise = df > 1 and total > _NO_NOISE * response_size
    leverage_of = exact_leverage(basis)
    refits = _refits(basis, full.solution.loss, coef, total) if has_noise else []
    to_errors = full.standardised_functionals(columns, basis.whitener)
    to_dfbetas = basis.whitener @ (basis.whitener.T @ to_errors)

    def figures(block: Block) -> list[Floats]:
        leverage, root = leverage_of(block), np.sqrt(block.weights)
        residual = root * (block.y - block.linear_predictor(coef))
        kept = np.where((leverage < 1) & has_noise, 1 - leverage, np.nan)
        rest = np.maximum(total - residual**2 / kept, 0.0)
        moves = block.matmul(to_dfbetas) if len(columns) else np.empty((block.n_rows, 0))
        for refit in refits:
            if 0 <= (i := refit.row - block.start) < block.n_rows:
                residual[i], kept[i], rest[i] = refit.residual, refit.kept, refit.total
                moves[i] = refit.move @ to_errors
        with np.errstate(divide="ignore", invalid="ignore"):
            standardized = residual / np.sqrt(kept * total / df)
            studentized = residual / np.sqrt(kept * rest / (df - 1))
            odds = leverage / kept
            moves *= (root * studentized / np.sqrt(kept))[:, None]
            cooks_distance, dffits = standardized**2 * odds / rank, studentized * np.sqrt(odds)
        return [leverage, residual, standardized, studentized, cooks_distance, dffits, moves]

    return figures


def _refits(basis: Basis, loss: Loss, coef: Floats, total: float) -> list[_Without]:
    """Refit without each row that holds nearly all of the sum of squares, or of some direction.

    For a sentinel such as 999999999, in y or in X, the closed forms leave only rounding error.
    """
    suspects, refits = _suspects(basis, coef, total), []
    for i in range(min(suspects.n_rows, _MAX_REFITS)):
        row = suspects.take(np.array([i]))
        rest = whiten(_without(basis, row.index), keep_levels=basis.has_levels)
        if rest.rank == basis.rank:
            found, root = solve(Problem(rest, 0), loss), np.sqrt(row.weights[0])
            white = row.rmatvec(np.ones(1)) @ rest.to_original @ rest.whitener
            kept = 1 / (1 + row.weights[0] * (white @ white))
            missed = root * (row.y - row.linear_predictor(rest.to_original @ found.coef))[0]
            move = kept * (rest.to_original @ (rest.whitener @ white))
            refits.append(_Without(int(row.index[0]), kept * missed, kept, found.objective, move))
    return refits


def _suspects(basis: Basis, coef: Floats, total: float) -> Block:
    """Return such rows, but not those of categories of one row, which can be many."""
    leverage_of = exact_leverage(basis)
    counts = np.append(basis.gram.counts, np.inf) if basis.has_levels else None

    def extreme(block: Block) -> Block:
        kept, residuals = 1 - leverage_of(block), block.y - block.linear_predictor(coef)
        chosen = (kept < 1e-6) | (block.weights * residuals**2 > 0.99 * kept * total)
        if counts is not None:
            chosen &= block.weights < counts[block.codes]  # type: ignore[attr-defined]
        return block.take(chosen)

    suspects = basis.rows.collect(extreme)
    if suspects.n_rows <= 1:
        return suspects
    others, vectors = _without(basis, suspects.index), suspects.to_dense()
    is_spanned = in_row_space(others, whiten(others, keep_levels=basis.has_levels), vectors)
    return suspects.take((leverage_of(suspects) < 1) | is_spanned)


def _without(basis: Basis, index: Integers) -> RowSource:
    return basis.rows.transformed(lambda b: b.replace(weights=b.weights * ~np.isin(b.index, index)))
