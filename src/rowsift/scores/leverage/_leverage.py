"""Leverage scores and coherence: the public functions, and their choice of a method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import check_choice, check_count, check_number, check_rng
from rowsift.errors import InputError
from rowsift.linalg import Basis, whiten
from rowsift.messages import Message
from rowsift.rows import Block, Metric, ProgressLike, RowFunction, RowSource
from rowsift.rows.blocks import MANY_LEVELS
from rowsift.scores._open import open_matrix

# The other methods are imported where they are used: they load solvers and compile kernels that
# the exact scores of a tall table should not wait for.

METHODS = "auto", "exact", "sketch", "bilinear"
_DEFAULT_EPS = 0.5


def exact_leverage(basis: Basis) -> RowFunction:
    """Return the function that gives the leverage of blocks of ``basis.rows``."""
    metric, nearly_one = basis.metric, 1 - min(basis.resolution, 1e-8)

    def leverage(block: Block) -> Floats:
        scores = block.row_norms(metric)
        scores *= block.weights
        if not scores.max(initial=0.0) < nearly_one:
            scores[scores >= nearly_one] = 1.0
            scores[block.weights == 0] = 0.0
        return scores

    return leverage


def exact_basis(rows: RowSource, keep_levels: bool = False) -> Basis:
    """Whiten rows of any shape. Only the basis's rows and metric refer to the given matrix."""
    if rows.n_columns > rows.n_rows:
        from rowsift.linalg import narrowed

        rows = narrowed(rows)
    return whiten(rows, keep_levels=keep_levels)


def estimated_leverage(metric: Metric) -> RowFunction:
    """Return the function that gives weighted squared norms, cut off at 1 as any score is."""

    def leverage(block: Block) -> Floats:
        scores = block.row_norms(metric)
        scores[block.weights == 0] = 0.0
        return np.minimum(scores * block.weights, 1.0)

    return leverage


def _has_many_levels(rows: RowSource) -> bool:
    """Tell whether a sketch would be dense in levels that cost the exact method nothing."""
    design = rows.schema.design
    return bool(design and design.widest and design.widest.width >= MANY_LEVELS)


@dataclass(frozen=True)
class Method:
    """The checked arguments that say how to compute leverage."""

    name: str
    eps: float
    embedding: str
    rng: np.random.Generator

    @classmethod
    def of(cls, name: str, eps: float | None, embedding: str, rng: RngLike) -> "Method":
        check_choice("method", name, METHODS)
        check_choice("embedding", embedding, ("sparse", "srht"))
        if eps is None:
            name, eps = "exact" if name == "auto" else name, _DEFAULT_EPS
        elif name == "bilinear":
            raise InputError(
                Message("{$method} 'bilinear' cannot promise an {$eps}. Use {$method='sketch'}.")
            )
        return cls(name, check_number("eps", eps, above=0, below=1), embedding, check_rng(rng))

    def sketch(self, rows: RowSource, n_estimates: float) -> Metric | None:
        """Return the metric of Algorithm 1, or None where the exact method is to be used."""
        if self.name == "exact" or rows.n_rows <= 2 * rows.n_columns or _has_many_levels(rows):
            return None
        from rowsift.scores.leverage._sketch_plan import Plan
        from rowsift.scores.leverage._sketched import sketched_metric

        plan = Plan.of(rows.n_rows, rows.n_columns, self.eps, self.embedding, n_estimates)
        if plan.size >= rows.n_rows or (self.name == "auto" and not plan.pays(rows)):
            return None
        return sketched_metric(rows, plan, self.rng)

    def scorer(self, rows: RowSource, rank: int | None, norm: str) -> tuple[RowSource, RowFunction]:
        """Return rows, and the function that gives the scores of their blocks."""
        check_choice("norm", norm, ("frobenius", "spectral"))
        if rank is not None:
            return self._low_rank(rows, check_count("rank", rank), norm)
        if self.name == "bilinear" and not _has_many_levels(rows):
            from rowsift.scores.leverage._sketched import bilinear_leverage

            if (leverage := bilinear_leverage(rows, self.embedding, self.rng)) is not None:
                return rows, leverage
        elif (metric := self.sketch(rows, rows.n_rows)) is not None:
            return rows, estimated_leverage(metric)
        basis = exact_basis(rows, keep_levels=True)
        return basis.rows, exact_leverage(basis)

    def _low_rank(self, rows: RowSource, rank: int, norm: str) -> tuple[RowSource, RowFunction]:
        from rowsift.scores.leverage._low_rank import (
            iteration_pays,
            iteration_plan,
            low_rank_metric,
        )

        shape = rows.n_rows, rows.n_columns
        if self.name == "bilinear":
            raise InputError(
                Message("{$method='bilinear'} takes no {$rank}. Use 'sketch' or 'exact'.")
            )
        if rank > min(shape):
            raise InputError(
                Message(
                    "{$rank} is {rank:,} but {$A} has {shape[0]:,} rows and {shape[1]:,} columns; "
                    "it must be at most {most:,}.",
                    rank=rank,
                    shape=shape,
                    most=min(shape),
                )
            )
        if rank == min(shape):
            return self.scorer(rows, None, norm)
        directions, steps = iteration_plan(shape, rank, self.eps, norm)
        wanted = self.name == "sketch" or (
            self.name == "auto" and iteration_pays(shape, directions, steps)
        )
        iterate = wanted and directions < min(shape)
        rows, metric = low_rank_metric(rows, rank, directions if iterate else None, steps, self.rng)
        return rows, estimated_leverage(metric)


def leverage_scores(
    A: MatrixLike,
    *,
    method: str = "auto",
    eps: float | None = None,
    rank: int | None = None,
    norm: str = "frobenius",
    embedding: str = "sparse",
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> Any:
    """Compute each row's leverage: the diagonal of the projection onto the columns of ``A``.

    Scores lie between 0 and 1 and sum to the rank. A row with score 1 is alone in some direction.

    Parameters
    ----------
    A : array, sparse matrix, data frame or Table, shape (n, d)
        Taken as it is: only a formula adds an intercept. It may have any rank and shape.
    method : {'auto', 'exact', 'sketch', 'bilinear'}
        'auto' is exact unless ``eps`` is given, and then takes the cheaper of 'exact' and
        'sketch'. 'bilinear' only ranks the largest scores; see the notes.
    eps : float, optional
        The relative error allowed in every score, between 0 and 1; 0.5 for 'sketch' if omitted.
        With ``rank``, it is the relative excess error allowed in the approximation of ``A``.
    rank : int, optional
        Score the best approximation of ``A`` of this rank. These scores depend on the units of
        the columns, and are not unique if the next singular value ties with the last one kept.
    norm : {'frobenius', 'spectral'}
        The norm in which a sketched approximation of that rank is nearly the best.
    embedding : {'sparse', 'srht'}
        How rows are sketched when no rank is given: by sparse signs, in time proportional to the
        nonzeros, or by the subsampled randomized Hadamard transform, which needs more rows.
    formula : str, optional
        The columns to score, with no left side, as in ``"~ log(size) + city"``. It has an
        intercept unless it says ``0 +``.
    drop_missing : bool
        Leave out the rows that lack a value. The others keep their positions, and these score NaN.
    sample_weight : array or column name, optional
        Each row is multiplied by the square root of its weight.
    rng : int or numpy.random.Generator, optional
        The source of a sketch's randomness.
    progress : bool or callable
        Draw a bar, or call ``progress(pass_number, rows_done, n_rows)``.

    Returns
    -------
    ndarray, shape (n,)
        The scores; a lazy Dask array for Dask input.

    See Also
    --------
    coherence, cross_leverage, LeverageSketch

    Notes
    -----
    'exact' takes two passes and O(n d min(n, d)) time, and a few more passes if columns are nearly
    dependent. A categorical column with many levels does not count in d, and makes every method
    without ``rank`` exact.

    'sketch' is Algorithm 1 of Drineas, Magdon-Ismail, Mahoney and Woodruff (2012), in two passes
    and O((n d log n + d² log n) / eps² + d³) time. It departs from the paper in removing the bias
    of the inverted sketch, in allowing any rank, and in its sizes: they are set so that all n
    scores are within ``eps`` in 999 of 1,000 Gaussian sketches, which is tested for these
    embeddings but not proven. Where a sketch would be as large as ``A``, or would round a column
    away, the scores are exact. On a narrow table the algorithm's second projection is skipped,
    since it would need more than half as many directions as there are columns.

    'bilinear' is the estimator of their section 6.1, due to Magdon-Ismail (2010), scaled to sum to
    the rank. It is good only to a factor of order log² n: scores below log² n / 4 times the
    average come out equal, and the others shrink to make room.

    With ``rank=k``, 'sketch' is their Algorithm 5 for the Frobenius norm and Algorithm 4 for the
    spectral norm. The scores are those of a matrix of rank k whose error is, with high
    probability, at most ``1 + eps`` times the least. They approach the exact ones as the gap
    after the k-th singular value widens. Unlike the paper's they sum to k, both algorithms end by
    truncating to rank k, and Algorithm 5 trades most of its oversampling for two power steps.

    Examples
    --------
    >>> import rowsift as rs
    >>> rs.leverage_scores([[1, 0], [1, 0], [0, 3]]).round(3)
    array([0.5, 0.5, 1. ])
    >>> rs.leverage_scores([[1, 0], [1, 0], [0, 3]], rank=1).round(3)
    array([0., 0., 1.])
    """
    chosen = Method.of(method, eps, embedding, rng)
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        scored, leverage = chosen.scorer(rows, rank, norm)
        return rows.aligned(scored.per_row(leverage))


def coherence(
    A: MatrixLike,
    *,
    method: str = "auto",
    eps: float | None = None,
    rank: int | None = None,
    norm: str = "frobenius",
    embedding: str = "sparse",
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> float:
    """Compute the largest leverage score, without storing the others.

    It is rank / n when all rows matter equally, and 1 when some row cannot be left out.

    Parameters
    ----------
    A, method, eps, rank, norm, embedding, formula, drop_missing, sample_weight, rng, progress
        As in `leverage_scores`, whose cost and guarantee this function shares.

    Returns
    -------
    float

    Examples
    --------
    >>> import rowsift as rs
    >>> round(rs.coherence([[1.0], [1.0], [1.0], [3.0]]), 3)
    0.75
    """
    chosen = Method.of(method, eps, embedding, rng)
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        scored, leverage = chosen.scorer(rows, rank, norm)
        return scored.reduce(lambda block: float(np.max(leverage(block))), max)
