"""Deletion diagnostics of a least-squares fit, in closed form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.linalg import Basis, whiten
from rowsift.losses import Lp
from rowsift.losses._response import with_response_for
from rowsift.regression._problem import Problem
from rowsift.regression._solve import solve
from rowsift.rows import Block, ProgressLike, open_rows
from rowsift.scores._leverage import exact_leverage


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
        Marks rows whose figures are NaN: those of leverage 1, without which the model cannot be
        fitted, and all rows if no noise is left to measure by.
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
    """Compute what deleting each row would do to the least-squares fit, without refitting.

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
    Six passes, two of them of cost n d². Rows that are unusual in the same way can hide each
    other from every one of these figures; the residuals of a robust `fit` show such groups.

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
        wild_row, total_without_it = (
            _without_dominant_row(basis, coef, total) if has_noise else (-1, 0)
        )
        spread = basis.to_original @ basis.whitener
        sizes = np.linalg.norm(spread, axis=1)
        to_dfbetas = basis.whitener @ spread.T / np.where(sizes > 0, sizes, np.nan)

        def figures(block: Block) -> Floats:
            leverage, root = leverage_of(block), np.sqrt(block.weights)
            residual = root * (block.y - block.matvec(coef))
            kept = np.where((leverage < 1) & has_noise, 1 - leverage, np.nan)
            with np.errstate(divide="ignore", invalid="ignore"):
                standardized = residual / np.sqrt(kept * total / df)
                rest = np.maximum(total - residual**2 / kept, 0.0)
                rest[block.index == wild_row] = total_without_it
                noise_without = np.sqrt(rest / (df - 1))
                studentized = residual / np.sqrt(kept) / noise_without
                odds = leverage / kept
                columns = [leverage, standardized, studentized, standardized**2 * odds / rank]
                columns.append(studentized * np.sqrt(odds))
                if dfbetas:
                    push = root * studentized / np.sqrt(kept)
                    columns.append(block.matmul(to_dfbetas) * push[:, None])
            return np.column_stack(columns)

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


def _without_dominant_row(basis: Basis, coef: Floats, total: float) -> tuple[int, float]:
    """Refit without a row that holds much of the sum of squares; return it and the new sum.

    Subtracting a sentinel such as 999999999 from that sum would leave only rounding error.
    """

    def largest(block: Block) -> tuple[float, int]:
        squares = block.weights * (block.y - block.matvec(coef)) ** 2
        return float(squares.max()), block.start + int(squares.argmax())

    square, row = basis.rows.reduce(largest, max)
    if not square > 0.1 * total:
        return -1, np.nan
    rest = basis.rows.transformed(lambda b: b.replace(weights=b.weights * (b.index != row)))
    return row, solve(Problem(whiten(rest), 0), Lp(2)).objective
