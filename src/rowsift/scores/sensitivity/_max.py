"""The largest ℓp sensitivity, and its row."""

from dataclasses import replace
from functools import partial

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike, RngLike
from rowsift.checks import check_choice, check_rng
from rowsift.linalg import Basis
from rowsift.rows import Block, ProgressLike, RowSource
from rowsift.scores._open import open_matrix
from rowsift.scores.sensitivity._embedding import default_size, embed
from rowsift.scores.sensitivity._exact import (
    LOWER,
    UPPER,
    Scorer,
    check_power,
    check_rtol,
    dense_basis,
    distinct_rows,
    held,
    top_rows,
    warn_if_open,
)
from rowsift.scores.sensitivity._infinity_embedding import embed_infinity
from rowsift.scores.sensitivity._moments import sharpened, sharpening_cost
from rowsift.scores.sensitivity._results import MaxSensitivity
from rowsift.solvers import Frame, dual_norms

_FIRST_ROUND, _LARGEST_ROUND = 2, 2048  # Rows. An early best one rules out most of the others.
_EMBEDDED_PER_COLUMN = 128  # Few rows are solved against the sample, so it can be large.
_ROUGH_RTOL = 0.01  # Far below the width of the embedding method's bracket.
_FINEST_LEWIS_TOL = 1e-6  # Closer weights rule out no more rows.


def max_sensitivity(
    A: MatrixLike,
    p: float,
    *,
    method: str = "exact",
    rtol: float = 1e-3,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> MaxSensitivity:
    """Find the largest ℓp sensitivity and the row that has it, without solving every row.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Taken as it is: only a formula adds an intercept.
    p : float
        At least 1. At 2 the result is the coherence.
    method : {"exact", "embedding"}
        ``"exact"`` is a branch and bound. It is quick when a few rows stand out, and slow on a
        tall table whose rows are all alike. ``"embedding"`` solves a few times d rows against a
        sample, whatever the table; its bracket is wide.
    rtol : float
        For the exact method: ``upper <= lower * (1 + rtol)``, so ``row`` is the best to that
        tolerance.
    formula, drop_missing
        As in `leverage_scores`.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's ``|a x|^p``.
    rng : int or numpy.random.Generator, optional
        The exact method does not use it.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    MaxSensitivity
        ``estimate``, ``lower``, ``upper``, ``row``, ``certified`` and ``n_solved``.

    Warns
    -----
    ConvergenceWarning
        If the exact bracket did not close.

    Notes
    -----
    The embedding method is Algorithms 3 and 7 of Padmanabhan, Woodruff and Zhang (2023). Its ℓ∞
    embedding is the support of an approximate John ellipsoid, with a measured distortion of at
    most ``sqrt(1.5 d)``. The paper's output, inflated by that distortion, is ``upper`` unless the
    Lewis weights give a smaller bound, which is then certified. ``estimate`` is not inflated.

    Examples
    --------
    >>> import rowsift as rs
    >>> largest = rs.max_sensitivity([[1, 0], [3, 0], [0, 5], [1, 1]], p=1)
    >>> largest.row, round(largest.estimate, 2)
    (2, 0.83)
    """
    p, rtol, generator = check_power(p), check_rtol(rtol), check_rng(rng)
    method = check_choice("method", method, ("exact", "embedding"))
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        basis, _ = dense_basis(rows, p, narrow=True)
        if basis.rank == 0:
            return MaxSensitivity(0.0, 0.0, 0.0, 0, True, method, p, 0)
        # Accurate Lewis weights rule out the rows that tie with the best one.
        scorer = Scorer.of(
            basis, p, max(rtol / 4, _FINEST_LEWIS_TOL) if method == "exact" else 2 * _ROUGH_RTOL
        )
        if method == "embedding":
            result = _by_embedding(basis, scorer, generator)
        else:
            result = _branch_and_bound(basis, scorer, rtol)
            warn_if_open(result.lower, result.upper, rtol)
        return replace(result, row=int(rows.positions(np.array([result.row]))[0]))


def _branch_and_bound(basis: Basis, scorer: Scorer, rtol: float) -> MaxSensitivity:
    """Take rows by falling upper bound, and drop each as soon as it cannot beat the best."""
    rows, p = held(basis.rows), scorer.frame.p
    best, row, highest, n_solved = np.zeros(3), 0, 0.0, 0
    size, last, sharpen_after = _FIRST_ROUND, (np.inf, -1), sharpening_cost(scorer.frame)
    while True:
        if n_solved > sharpen_after:
            scorer, sharpen_after = (
                replace(scorer, frame=sharpened(basis.rows, scorer.frame)),
                np.inf,
            )
        untried = partial(_lengths_after, frame=scorer.frame, last=last)
        lengths, index = top_rows(basis.rows, untried, size)
        bounds = np.minimum(scorer.powers(lengths * scorer.frame.ceiling) * (1 + scorer.slack), 1.0)
        contending = bounds > best[LOWER] * (1 + rtol)
        if contending.any():
            block = basis.rows.take(np.sort(index[contending]))
            brackets = _narrow(rows, scorer, block, best[LOWER], rtol)
            n_solved += block.n_rows
            highest = max(highest, brackets[:, UPPER].max())
            winner = brackets[:, LOWER].argmax()
            if brackets[winner, LOWER] > best[LOWER]:
                best, row = brackets[winner], int(block.index[winner])
        if not contending.all():
            upper = float(max(highest, bounds[~contending][0]))
            estimate, lower, _ = best.tolist()
            return MaxSensitivity(estimate, lower, upper, row, True, "exact", p, n_solved)
        size, last = min(4 * size, _LARGEST_ROUND), (lengths[-1], index[-1])


def _lengths_after(block: Block, frame: Frame, last: tuple[float, int]) -> Floats:
    """Return the weighted lengths of the rows that rank after ``last``, and 0 for the others."""
    lengths = frame.lengths(block) * block.weights ** (1 / frame.p)
    later = (lengths < last[0]) | ((lengths == last[0]) & (block.index > last[1]))
    return np.where(later, lengths, 0.0)


def _narrow(
    rows: RowSource | Block, scorer: Scorer, block: Block, to_beat: float, rtol: float
) -> Floats:
    """Narrow the rows' brackets until each is closed or lies below the best."""
    p, rtol = scorer.frame.p, scorer.inner(rtol)
    queries, origin = distinct_rows(block.to_dense() * block.weights[:, None] ** (1 / p))

    def goal(lower: Floats, _: Integers) -> Floats:
        return np.full(len(lower), max(to_beat ** (1 / p), lower.max()) * (1 + rtol) ** (1 / p))

    norms = dual_norms(rows, scorer.frame, queries, rtol, goal, screen=to_beat > 0)
    lower, upper = scorer.powers(norms.lower[origin]), scorer.powers(norms.upper[origin])
    return scorer.of_rows(block, scorer.bracket(lower, lower, upper))


def _by_embedding(basis: Basis, scorer: Scorer, rng: np.random.Generator) -> MaxSensitivity:
    frame, p = scorer.frame, scorer.frame.p
    embedding = embed(basis, scorer, default_size(basis.rank, p, _EMBEDDED_PER_COLUMN), rng)
    (bound,), index = top_rows(basis.rows, lambda block: scorer.free(block)[:, UPPER], 1)
    start = basis.rows.take(np.union1d(embedding.sample.index, index))
    spanner = embed_infinity(basis.rows, frame.metric.factor, p, start)
    block = basis.rows.take(np.union1d(spanner.subset.index, index))

    norms = embedding.solve(basis.rows, block.to_dense(), _ROUGH_RTOL)
    _, least, most = scorer.free(block).T
    attained = np.maximum(scorer.powers(norms.lower, block.weights), least)
    brackets = scorer.of_rows(block, scorer.bracket(attained, attained, most))
    winner = int(brackets[:, LOWER].argmax())
    estimate, lower, _ = brackets[winner].tolist()
    inflated = scorer.powers(spanner.distortion * norms.upper, block.weights).max()
    inflated = max(inflated * (1 + scorer.slack), estimate)
    return MaxSensitivity(
        estimate=estimate,
        lower=lower,
        upper=float(min(bound, inflated)),
        row=int(block.index[winner]),
        certified=bool(embedding.complete or bound <= inflated),
        method="embedding",
        p=p,
        n_solved=block.n_rows,
    )
