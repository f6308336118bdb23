"""Large cross-leverage scores: Algorithms 2 and 3 of Drineas et al. (2012)."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike, RngLike
from rowsift.checks import check_choice, check_count, check_number
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows import Block, Metric, ProgressLike, RowSource
from rowsift.scores._open import open_matrix
from rowsift.scores.leverage._leverage import Method, exact_basis

_TILE = 512  # Rows on each side of a product that stays in the cache.
_SLACK = 1 - 1e-6  # Rounding in a norm must not rule out a pair that meets the threshold.
#: How many pairs there are, and their rows, columns and values in pieces.
_Found: TypeAlias = tuple[int, list[tuple[Integers, Integers, Floats]]]


@dataclass(frozen=True, eq=False)
class CrossLeverage:
    """The large entries above the diagonal of the projection onto a matrix's columns.

    Attributes
    ----------
    rows, cols : ndarray of int
        The row numbers of each pair, with ``rows < cols``, sorted by ``rows`` and then ``cols``.
    values : ndarray
        The cross-leverage of each pair, with its sign.
    threshold : float
        Every pair whose true cross-leverage is this large in magnitude is included.
    eps : float
        0 for exact values. Otherwise a value may be off by ``eps`` times the geometric mean of
        the two rows' leverage. So that no pair is missed, those whose value is short of the
        threshold by no more than that are included too.
    """

    rows: Integers
    cols: Integers
    values: Floats
    threshold: float
    eps: float

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        text = f"pairs={len(self):,}, threshold={self.threshold:g}, eps={self.eps:g}"
        if len(self):
            top = np.abs(self.values).argmax()
            text += f", largest={self.values[top]:.4g} at ({self.rows[top]}, {self.cols[top]})"
        return f"CrossLeverage({text})"


def cross_leverage(
    A: MatrixLike,
    *,
    threshold: float,
    method: str = "auto",
    eps: float | None = None,
    embedding: str = "sparse",
    max_pairs: int = 1_000_000,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> CrossLeverage:
    """Find the pairs of rows that move a fit in the same direction, and so mask each other.

    The cross-leverage of rows i and j is entry (i, j) of the projection onto the columns of ``A``.
    It is at most 1/2 in magnitude, which two equal rows reach when no other row is like them.

    Parameters
    ----------
    A : array, sparse matrix, data frame or Table, shape (n, d)
        Taken as it is: only a formula adds an intercept.
    threshold : float
        Return the pairs whose cross-leverage is at least this in magnitude; above 0.
    method : {'auto', 'exact', 'sketch'}
        'auto' is exact unless ``eps`` is given, and then takes the cheaper of the two.
    eps : float, optional
        The error allowed in a value, as a share of the geometric mean of the two rows' leverage.
    embedding : {'sparse', 'srht'}
        As in `leverage_scores`.
    max_pairs : int
        The search stops with an `InputError` once it has found more pairs than this.
    formula, drop_missing, sample_weight, rng, progress
        As in `leverage_scores`.

    Returns
    -------
    CrossLeverage
        ``rows``, ``cols`` and ``values`` of the pairs.

    Notes
    -----
    These are Algorithms 2 and 3 of Drineas, Magdon-Ismail, Mahoney and Woodruff (2012), whose κ is
    ``rank / threshold**2``. Only pairs whose leverages multiply to ``threshold**2`` or more are
    examined, and there are at most ``(rank / threshold)**2`` of them. One row of such a pair has a
    leverage of ``threshold`` or more, so in place of the paper's sort of all rows, one pass keeps
    those (at most ``rank / threshold``) and another compares every block with them. As in their
    Theorem 3, a sketch misses no pair, and returns some that are a little below the threshold.

    Examples
    --------
    >>> import rowsift as rs
    >>> A = [[1, 0], [1, 0], [0, 2], [1, 0], [0, -2]]
    >>> rs.cross_leverage(A, threshold=0.4)
    CrossLeverage(pairs=1, threshold=0.4, eps=0, largest=-0.5 at (2, 4))
    """
    threshold = check_number("threshold", threshold, above=0)
    max_pairs = check_count("max_pairs", max_pairs)
    check_choice("method", method, ("auto", "exact", "sketch"))
    chosen = Method.of(method, eps, embedding, rng)
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        scored, metric, error = rows, chosen.sketch(rows, float(rows.n_rows) ** 2), chosen.eps
        if metric is None:
            basis = exact_basis(rows)
            scored, metric, error = basis.rows, basis.metric, 0.0
        pieces = _heavy_pairs(scored, metric, threshold, error, max_pairs)
    empty = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    first, second, values = map(np.concatenate, zip(empty, *pieces, strict=True))
    order = np.lexsort((second, first))
    pairs = rows.positions(first[order]), rows.positions(second[order])
    return CrossLeverage(*pairs, values[order], threshold, error)


def _heavy_pairs(
    rows: RowSource, metric: Metric, threshold: float, eps: float, max_pairs: int
) -> list[tuple[Integers, Integers, Floats]]:
    """Find the pairs of rows whose cross-leverage can meet the threshold, given the error."""
    leverage = rows.remember(lambda block: block.row_norms(metric) * block.weights)
    # A value that equals the threshold but for rounding meets it: 1/2 for twins, 1/m in a group.
    least = threshold * (1 - 1e-12)
    # An estimated leverage is at least 1 - eps of the true one, and bounds the error through that.
    floor, allowance = least * _SLACK * (1 - eps), eps / (1 - eps)

    def descending(block: Block) -> tuple[Integers, Floats, Floats]:
        images = block.matmul(metric.factor) * np.sqrt(block.weights)[:, None]
        squares = np.einsum("ij,ij->i", images, images)
        order = np.argsort(-squares)
        return block.index[order], images[order], squares[order]

    def joined(left: _Found, right: _Found) -> _Found:
        if left[0] + right[0] > max_pairs:
            raise InputError(
                Message(
                    "More than {most:,} pairs {have} a cross-leverage of {least:g} or more. "
                    "Raise {$threshold}, or {$max_pairs}.",
                    most=max_pairs,
                    have="may have" if eps else "have",
                    least=threshold,
                )
            )
        return left[0] + right[0], left[1] + right[1]

    heavy = rows.collect(lambda block: block.take(leverage(block) >= floor))
    if not heavy.n_rows:
        return []
    heavy_index, heavy_images, heavy_squares = descending(heavy)
    numbers = heavy.index

    def search(block: Block) -> _Found:
        index, images, squares = descending(
            block.take(leverage(block) * heavy_squares[0] >= floor**2)
        )
        light = ~np.isin(index, numbers)
        found: _Found = 0, []
        for top in range(0, len(index), _TILE):
            partners = np.count_nonzero(heavy_squares * squares[top] >= floor**2)
            for left in range(0, partners, _TILE):
                stop = min(left + _TILE, partners)
                products = images[top : top + _TILE] @ heavy_images[left:stop].T
                bounds = np.abs(products)
                if eps:
                    means = np.sqrt(np.outer(squares[top : top + _TILE], heavy_squares[left:stop]))
                    bounds = np.minimum(bounds + allowance * means, means / (1 - eps))
                i, j = np.nonzero(bounds >= least)
                # Two heavy rows meet twice, and each meets itself.
                once = light[top + i] | (index[top + i] < heavy_index[left + j])
                if once.any():
                    i, j = i[once], j[once]
                    pair = np.sort([index[top + i], heavy_index[left + j]], axis=0)
                    found = joined(found, (len(i), [(pair[0], pair[1], products[i, j])]))
        return found

    return rows.reduce(search, joined)[1]
