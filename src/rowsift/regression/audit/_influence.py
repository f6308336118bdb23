"""Deletion diagnostics of a least-squares fit, in closed form."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.linalg import Basis, in_row_space, whiten
from rowsift.losses import Lp, with_response_for
from rowsift.regression._problem import Problem
from rowsift.regression.methods import solve
from rowsift.rows import Block, ProgressLike, RowSource, open_rows
from rowsift.scores import exact_leverage

_MAX_REFITS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """How much each row matters to a least-squares fit. The arrays are lazy for Dask input.

    Attributes
    ----------
    leverage : ndarray of shape (n,)
    standardized : ndarray of shape (n,)
        The residual over its standard error.
    studentized : ndarray of shape (n,)
        The same, with the noise estimated without the row itself.
    cooks_distance : ndarray of shape (n,)
    dffits : ndarray of shape (n,)
        How many standard errors the row moves its own prediction.
    dfbetas : ndarray of shape (n, len(names)), or None
        How many standard errors the row moves each coefficient; NaN for an aliased column.
    undefined : ndarray of bool, shape (n,)
        Marks rows whose figures are NaN: those without which the model cannot be fitted, such as
        a category's only row, and all rows if no noise is left to measure by.
    names : tuple of str
        The coefficients, starting with any ``(Intercept)``.
    """

    leverage: Any
    standardized: Any
    studentized: Any
    cooks_distance: Any
    dffits: Any
    dfbetas: Any
    undefined: Any
    names: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"Influence({len(self.leverage):,} rows, {len(self.names)} coefficients: leverage, "
            "standardized, studentized, cooks_distance, dffits, dfbetas, undefined)"
        )


def influence(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    dfbetas: bool = True,
    progress: ProgressLike = False,
) -> Influence:
    """Compute what deleting each row would do to the least-squares fit.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
    y : array of shape (n,) or str
    fit_intercept : bool
    sample_weight : array of shape (n,) or str, optional
        Precisions, as in R's ``lm``: a row is deleted with all its weight. A row of weight 0 has
        figures of 0.
    dfbetas : bool
        Whether to compute DFBETAS, which is as large as a dense copy of ``X``.
    progress : bool or callable

    Returns
    -------
    Influence
        The figures of Belsley, Kuh and Welsch (1980) and Cook (1977), exact up to rounding.

    Notes
    -----
    Six passes, three of them of cost n d², and a refit for each of up to 20 rows that are too
    extreme for the closed forms. Rows that are unusual in the same way can hide each other from
    every one of these figures; the residuals of a robust `fit` show such groups.

    Examples
    --------
    >>> import rowsift as rs
    >>> found = rs.influence([[0], [1], [2], [3], [9]], [0.1, 0.9, 2.2, 2.9, 0.0])
    >>> int(found.cooks_distance.argmax())
    4
    """
    loss = Lp(2)
    with open_rows(
        X, y, sample_weight=sample_weight, intercept=fit_intercept, progress=progress
    ) as rows:
        basis = whiten(with_response_for(loss, rows)[0])
        found = solve(Problem(basis, 0), loss)
        n_used, response_size = basis.rows.reduce(
            lambda block: (np.count_nonzero(block.weights), block.weights @ block.y**2)
        )
        coef, total, rank, df = found.coef, found.objective, basis.rank, n_used - basis.rank
        has_noise = df > 1 and total > 1e-29 * response_size
        leverage_of = exact_leverage(basis)
        refits = _refits(basis, coef, total) if has_noise else []
        spread = basis.to_original @ basis.whitener
        sizes = np.linalg.norm(spread, axis=1)
        to_errors = basis.to_original.T / np.where(sizes > 0, sizes, np.nan)
        to_dfbetas = basis.whitener @ (basis.whitener.T @ to_errors)

        def figures(block: Block) -> Floats:
            leverage, root = leverage_of(block), np.sqrt(block.weights)
            residual = root * (block.y - block.matvec(coef))
            kept = np.where((leverage < 1) & has_noise, 1 - leverage, np.nan)
            rest = np.maximum(total - residual**2 / kept, 0.0)
            moves = block.matmul(to_dfbetas) if dfbetas else np.empty((block.n_rows, 0))
            for refit in refits:
                if 0 <= (i := refit.row - block.start) < block.n_rows:
                    residual[i], kept[i], rest[i] = refit.residual, refit.kept, refit.total
                    moves[i] = refit.move @ to_errors if dfbetas else 0
            with np.errstate(divide="ignore", invalid="ignore"):
                standardized = residual / np.sqrt(kept * total / df)
                studentized = residual / np.sqrt(kept * rest / (df - 1))
                odds = leverage / kept
                moves *= (root * studentized / np.sqrt(kept))[:, None]
                cooks_distance, dffits = standardized**2 * odds / rank, studentized * np.sqrt(odds)
            return np.column_stack(
                [leverage, standardized, studentized, cooks_distance, dffits, moves]
            )

        table = basis.rows.per_row(figures)
    leverage, standardized, studentized, cooks_distance, dffits = (table[:, k] for k in range(5))
    return Influence(
        leverage=leverage,
        standardized=standardized,
        studentized=studentized,
        cooks_distance=cooks_distance,
        dffits=dffits,
        dfbetas=table[:, 5:] if dfbetas else None,
        undefined=np.isnan(standardized),
        names=rows.schema.names,
    )


class _Refit(NamedTuple):
    """A row's figures, from the fit without it."""

    row: int
    residual: float  # In the fit with it, times the root of its weight.
    kept: float  # 1 - leverage.
    total: float  # The sum of squares without it.
    move: Floats  # The inverse of the Gram matrix, times the row.


def _refits(basis: Basis, coef: Floats, total: float) -> list[_Refit]:
    """Refit without each row that holds nearly all of the sum of squares, or of some direction.

    For a sentinel such as 999999999, in y or in X, the closed forms leave only rounding error.
    """
    leverage_of = exact_leverage(basis)

    def extreme(block: Block) -> Block:
        kept, squares = 1 - leverage_of(block), block.weights * (block.y - block.matvec(coef)) ** 2
        return block.take((kept < 1e-6) | (squares > 0.99 * kept * total))

    suspects = basis.rows.collect(extreme)
    if suspects.n_rows > 1:  # Categories of one row can be many, and cannot be deleted.
        others, vectors = _without(basis, suspects.index), suspects.matmul(np.eye(basis.rank))
        lone = leverage_of(suspects) == 1
        suspects = suspects.take(~lone | in_row_space(others, whiten(others), vectors))
    refits = []
    for i in range(min(suspects.n_rows, _MAX_REFITS)):
        row = suspects.take(np.array([i]))
        rest = whiten(_without(basis, row.index))
        if rest.rank == basis.rank:
            found, root = solve(Problem(rest, 0), Lp(2)), np.sqrt(row.weights[0])
            factor = rest.to_original @ rest.whitener
            white = row.matmul(factor)[0]
            kept = 1 / (1 + row.weights[0] * (white @ white))
            missed = root * (row.y - row.matvec(rest.to_original @ found.coef))[0]
            move = kept * (factor @ white)
            refits.append(_Refit(int(row.index[0]), kept * missed, kept, found.objective, move))
    return refits


def _without(basis: Basis, index: Integers) -> RowSource:
    return basis.rows.transformed(lambda b: b.replace(weights=b.weights * ~np.isin(b.index, index)))
