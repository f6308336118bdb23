"""The ℓp sensitivity of each row."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike, RngLike
from rowsift.checks import as_array, check_choice, check_count, check_rng, index_notice
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis
from rowsift.messages import Message, PythonOnly
from rowsift.rows import ProgressLike, RowSource, open_rows, require_finite, warn
from rowsift.scores._open import open_matrix
from rowsift.scores.sensitivity._embedding import Estimator, fit_estimator, spot_checked
from rowsift.scores.sensitivity._exact import (
    LOWER,
    UPPER,
    Scorer,
    check_power,
    check_rtol,
    dense_basis,
    exact_cost,
    exact_rows,
    warn_if_open,
)
from rowsift.scores.sensitivity._hashed import Hashed, hash_rows
from rowsift.scores.sensitivity._queries import Queries
from rowsift.scores.sensitivity._results import Sensitivities

_DEFAULT_RTOL = 1e-3
_EXACT_SECONDS = 8.0  # Worth waiting for a narrow bracket.
_FEW = 256  # This many rows are always solved: the cost is then linear in n.
_FEWER_ROWS = PythonOnly(", perhaps for fewer rows with rows=")
_ROUGH = 1.5  # The factor beyond which an estimate that nobody asked for is pointed out.


def sensitivities(
    A: MatrixLike,
    p: float,
    *,
    rows: Any = None,
    queries: MatrixLike = None,
    method: str = "auto",
    rtol: float = _DEFAULT_RTOL,
    alpha: int = 16,
    n_signs: int = 4,
    embedding_size: int | None = None,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> Sensitivities:
    """Compute ℓp sensitivities: the largest share of ``|A x|_p^p`` that each row can hold.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Taken as it is: only a formula adds an intercept. It may be rank deficient.
    p : float
        At least 1. At 2 the sensitivities are the leverage scores.
    rows : sequence of int, boolean mask or slice, optional
        Score only these rows, in this order. They are positions, as in NumPy.
    queries : array, sparse matrix or data frame of shape (k, d), optional
        Score these vectors against ``A`` instead: ``max |a x|^p / |A x|_p^p``. The result may
        exceed 1, and is infinite outside the row space of ``A``.
    method : {"auto", "exact", "embedding", "hashed"}
        ``"exact"`` closes each bracket to ``rtol``, at a cost of about 10 n d² a row.
        ``"embedding"`` scores all rows against a sample, typically to a few percent, in time
        linear in n. ``"hashed"`` gives each group of ``alpha`` rows one value, which overestimates
        most of them. ``"auto"`` is exact for up to 256 rows or a few seconds of work, and
        otherwise uses the embedding.
    rtol : float
        For the exact method: ``upper <= lower * (1 + rtol)``. Rounding allows about 1e-7.
    alpha, n_signs : int
        For the hashed method: the rows in a group, and the signed sums that are solved for each
        group. It makes ``n * n_signs / alpha`` solves.
    embedding_size : int, optional
        For the approximate methods: about how many rows are sampled. By default a multiple of
        the rank.
    formula, drop_missing
        As in `leverage_scores`.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's ``|a x|^p``, above the fraction bar too.
    rng : int or numpy.random.Generator, optional
        The exact method does not use it.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    Sensitivities
        ``estimate``, ``lower``, ``upper``, ``certified`` and the ``method`` that ran. The bounds of
        every method are deterministic and hold for ``A`` itself; only their width differs.

    Warns
    -----
    ConvergenceWarning
        If an exact bracket did not close, or ``"auto"`` chose the embedding although ``rtol`` is
        below its default. Also if it chose the embedding above p = 3, and one of about 40 random
        rows that are solved as a check was estimated wrongly by a factor of 1.5.

    See Also
    --------
    total_sensitivity, max_sensitivity, lewis_weights

    Notes
    -----
    The definition and the approximate methods are from Padmanabhan, Woodruff and Zhang (2023).
    The embedding method departs from their Fact 2.4 in solving only up to 192 landmark rows. Every
    row then takes the best of the landmarks' maximisers and of its own direction in the Lewis
    geometry, which is improved by conjugate gradients, at up to 15 times the cost, if a spot check
    above p = 3 calls for it. The hashed method is their Algorithms 1 and 6, with the 100 sign
    vectors made a parameter and the result kept between the Lewis lower bound and 1. Its groups
    are runs of an affine permutation of the row numbers, not of a uniformly random one.

    Examples
    --------
    >>> import rowsift as rs
    >>> A = [[1, 0], [3, 0], [0, 5], [1, 1]]
    >>> rs.sensitivities(A, p=1, rtol=1e-6).estimate.round(4)
    array([0.2   , 0.6   , 0.8333, 0.2   ])
    >>> rs.sensitivities(A, p=1, queries=[[10, 0]], rtol=1e-6).estimate.round(4)
    array([2.])
    """
    p, rtol, generator = check_power(p), check_rtol(rtol), check_rng(rng)
    method = check_choice("method", method, ("auto", "exact", "embedding", "hashed"))
    alpha, n_signs = check_count("alpha", alpha), check_count("n_signs", n_signs)
    size = None if embedding_size is None else check_count("embedding_size", embedding_size)
    if queries is not None and rows is not None:
        raise InputError("rows and queries were both given; score them in separate calls.")
    if queries is not None and method == "hashed":
        raise InputError("method='hashed' groups the rows of A; for queries use another method.")

    with open_matrix(A, formula, drop_missing, sample_weight, progress) as source:
        if getattr(rows, "dtype", None) == np.bool_ and (
            notice := index_notice("rows", rows, A, "A")
        ):
            warn(notice)
        picked = None if rows is None else _rows_in_use(rows, source)
        vectors = None if queries is None else _query_vectors(queries, source)
        indices = None if picked is None else np.unique(picked[picked >= 0])
        basis, unit = dense_basis(source, p, narrow=vectors is None)
        scorer = Scorer.of(basis, p)
        asked = None if vectors is None else Queries.of(source, basis, vectors)
        chosen = vectors if indices is None else indices
        count = source.n_rows if chosen is None else len(chosen)
        if is_automatic := method == "auto":
            method = _cheapest(basis, p, count, rtol)

        closed_form = basis.rank == 0 or (p == 2 and method != "hashed")
        if closed_form and chosen is None:
            parts = [
                basis.rows.per_row(lambda block, side=side: scorer.free(block)[:, side])  # type: ignore[misc]
                for side in range(3)
            ]
            return _of_all_rows(source, parts, method, p)
        if method == "exact" or closed_form or not count:
            if asked is None:
                brackets = exact_rows(basis, scorer, indices, rtol)
            else:
                brackets = asked.solve(basis.rows, scorer, rtol)
            warn_if_open(brackets[:, LOWER], brackets[:, UPPER], rtol)
        else:
            model: Estimator | Hashed
            if method == "hashed":
                model = hash_rows(basis, scorer, indices, alpha, n_signs, size, generator)
            else:
                model = estimator = _estimator(basis, scorer, asked, size, generator, is_automatic)
            if asked is not None:
                brackets = asked.brackets(scorer, partial(estimator.bracket, in_table=False))
            elif indices is not None:
                brackets = model.bracket(basis.rows.take(indices))
            else:
                parts = [basis.rows.per_row(f) for f in (model.estimate, model.lower, model.upper)]
                return _of_all_rows(source, parts, method, p)

    if picked is not None and indices is not None:
        places = np.where(picked < 0, len(indices), np.searchsorted(indices, picked))
        brackets = np.vstack([brackets, np.full(3, np.nan)])[places]
    elif vectors is None:
        return _of_all_rows(source, list(brackets.T.copy()), method, p)
    estimate, lower, upper = brackets.T.copy() / (1.0 if vectors is None else unit)
    return Sensitivities(estimate, lower, upper, True, method, p)


def _of_all_rows(source: RowSource, parts: list[Any], method: str, p: float) -> Sensitivities:
    estimate, lower, upper = map(source.aligned, parts)
    return Sensitivities(estimate, lower, upper, True, method, p)


def _cheapest(basis: Basis, p: float, count: int, rtol: float) -> str:
    if p == 2 or count <= _FEW or not basis.rank or exact_cost(basis, count) <= _EXACT_SECONDS:
        return "exact"
    if rtol < _DEFAULT_RTOL:
        warnings.warn(
            Message(
                "Solving {count:,} rows would take long, so {$method='auto'} estimated them and "
                "did not meet rtol={rtol:g}. Pass {$method='exact'}{fewer}.",
                count=count,
                rtol=rtol,
                fewer=_FEWER_ROWS,
            ),
            ConvergenceWarning,
            stacklevel=3,
        )
    return "embedding"


def _estimator(
    basis: Basis,
    scorer: Scorer,
    queries: Queries | None,
    size: int | None,
    rng: np.random.Generator,
    is_automatic: bool,
) -> Estimator:
    vectors = None if queries is None else queries.vectors
    estimator, error = spot_checked(basis, fit_estimator(basis, scorer, size, rng), vectors, rng)
    if is_automatic and error > _ROUGH:
        warnings.warn(
            Message(
                "Solving every row would take long, so {$method='auto'} estimated them, and at "
                "p={p:g} a spot check found an estimate off by a factor of {error:.2g}. The bounds "
                "still hold. {larger} {$method='exact'}{fewer}.",
                p=scorer.frame.p,
                error=error,
                larger=PythonOnly("Raise embedding_size, or pass", "Pass"),
                fewer=_FEWER_ROWS,
            ),
            ConvergenceWarning,
            stacklevel=3,
        )
    return estimator


def _rows_in_use(rows: Any, source: RowSource) -> Integers:
    """Return the numbers that the chosen rows have in the source; -1 for one that was dropped."""
    n_given = int(source.positions(np.array([source.n_rows]))[0])
    return source.numbers(_row_numbers(rows, n_given))


def _row_numbers(rows: Any, n_rows: int) -> Integers:
    """Return the numbers of the chosen rows, none of them negative."""
    if isinstance(rows, slice):
        try:
            return np.arange(*rows.indices(n_rows))
        except (TypeError, ValueError):
            raise InputError(f"rows is {rows!r}; use whole numbers and a nonzero step.") from None
    array = np.atleast_1d(as_array("rows", rows))
    if array.ndim != 1:
        raise InputError(
            f"rows has shape {array.shape}; it must list row numbers. Pass vectors as queries=."
        )
    if array.dtype == bool:
        if len(array) != n_rows:
            raise InputError(
                f"rows is a mask of length {len(array):,} but A has {n_rows:,} rows; "
                "their lengths must match."
            )
        return np.flatnonzero(array)
    if len(array) and array.dtype.kind not in "iu":
        raise InputError(
            f"rows holds values of type {array.dtype}; pass whole row numbers or a boolean mask."
        )
    outside = (array >= n_rows) | (array < -n_rows)
    if outside.any():
        raise InputError(
            f"rows holds {array[outside][0]}, but A has {n_rows:,} rows; "
            f"use numbers from 0 to {n_rows - 1:,}."
        )
    return array.astype(np.int64) % n_rows


def _query_vectors(queries: MatrixLike, source: RowSource) -> Floats:
    """Return the queries as a dense matrix in the columns of A; one vector is one query."""
    if isinstance(queries, list | tuple | np.ndarray):
        queries = np.atleast_2d(as_array("queries", queries))
        if queries.shape == (0, source.n_columns):
            return np.zeros(queries.shape)
    elif len(getattr(queries, "shape", ())) == 1:
        raise InputError("queries is 1-D; pass one query as a list, or as a table with one row.")
    named = source.schema.design is not None and not isinstance(queries, np.ndarray)
    with open_rows(queries, like=source.schema if named else None, argument="queries") as vectors:
        if vectors.n_columns != source.n_columns:
            raise InputError(
                f"queries has {vectors.n_columns} columns but A has {source.n_columns}; "
                "pass one query a row, in the columns of A."
            )
        require_finite(vectors)
        return vectors.whole().to_dense()
