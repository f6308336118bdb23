"""Leverage in one pass over a stream of updates: section 6.3 of Drineas et al. (2012)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike, RngLike
from rowsift.checks import as_real_array, check_count, check_number, check_rng
from rowsift.errors import InputError
from rowsift.rows import (
    Block,
    ProgressLike,
    RowSource,
    open_rows,
    require_finite,
    tiles,
)
from rowsift.scores.leverage._turnstile_hashes import Hashes
from rowsift.scores.leverage._turnstile_recovery import (
    CHUNK,
    HeavyRows,
    pieces,
    recover,
    squared_norms,
)

_LARGEST = 1e140  # Squares of changes are summed, and must not overflow.
_RESIDUE = 1e-12  # What deletions leave behind, at most, as a share of all that was ever added.


@dataclass(frozen=True, eq=False)
class SketchedRows:
    """Rows that a `LeverageSketch` has picked out.

    Attributes
    ----------
    indices : ndarray of int
        The row numbers: heavy rows by falling score, a sample in the order of its draws.
    scores : ndarray
        Their estimated leverage.
    weights : ndarray
        The inverse of each row's inclusion probability or, with replacement, of its expected
        number of draws; 1 for heavy rows.
    """

    indices: Integers
    scores: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        with np.printoptions(precision=3, threshold=8, linewidth=200):
            return f"SketchedRows({len(self):,} rows, indices={self.indices}, scores={self.scores})"


class LeverageSketch:
    """A small summary of a changing matrix, from which its leverage can be estimated.

    The matrix starts as zeros. Add blocks of rows and changes to single entries in any order, and
    delete by adding the negative. The summary is linear, so only the final matrix matters, and
    sketches that were filled apart can be merged. It can be pickled, and queried at any time.

    Parameters
    ----------
    n_rows, n_columns : int
        The shape of the matrix. ``n_rows`` may be an upper bound, since empty rows do not count.
    buckets : int, optional
        The size of each hash table: by default 4,096, or 16 for each column if that is more.
        Memory and the largest sample grow in proportion, and `resolution` shrinks.
    rng : int or numpy.random.Generator, optional
        The source of the hash functions. Give the same integer to sketches that will be merged.

    Notes
    -----
    The sketch holds O(buckets log n) rows of d numbers, about 86,000 for a million rows. An entry
    costs O(log n) to add. Finding rows hashes every row number a few times, so it takes time, but
    no memory, in proportion to ``n_rows``.

    This follows section 6.3 of Drineas, Magdon-Ismail, Mahoney and Woodruff (2012): keep linear
    sketches of the rows, and multiply them at the end by the matrix that orthogonalises one of
    them. The sketches differ from the paper's, which would outgrow the matrix. Heavy rows come
    from CountSketches, samples from CountSketches of rows with exponential scales, and the entropy
    from nested subsamples. Their accuracy is tested, not proven.

    A direction that holds under 1e-12 of the magnitude ever added to its columns cannot be told
    from the rounding that deletions leave, and counts as empty; `rank` shows this. For the same
    reason, deleting rows that dwarf the others raises `resolution`.

    Examples
    --------
    >>> import numpy as np, rowsift as rs
    >>> sketch = rs.LeverageSketch(100_000, 4, rng=0)
    >>> sketch.add_rows(np.random.default_rng(0).standard_normal((100_000, 4)))
    >>> sketch.update([7, 99], [0, 2], [900.0, 900.0])
    >>> sketch.update(99, 2, -900.0)
    >>> heavy = sketch.heavy_rows(0.1)
    >>> heavy.indices, heavy.scores.round(1)
    (array([7]), array([0.9]))
    """

    def __init__(
        self, n_rows: int, n_columns: int, *, buckets: int | None = None, rng: RngLike = None
    ) -> None:
        self._shape = check_count("n_rows", n_rows), check_count("n_columns", n_columns)
        n_rows, width = self._shape
        buckets = max(4096, 16 * width) if buckets is None else buckets
        buckets = check_count("buckets", buckets, at_least=max(256, 4 * width))
        self._hashes = Hashes(n_rows, buckets, check_rng(rng))
        self._table = np.zeros((self._hashes.size, width))
        # The sum of the squares of all changes to each column: as given, and scaled by the clocks.
        self._churn = np.zeros((2, width))
        self._solved: HeavyRows | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return self._shape

    @property
    def nbytes(self) -> int:
        """The memory that the sketch holds, which no update changes."""
        return self._table.nbytes + self._churn.nbytes

    def __repr__(self) -> str:
        buckets = self._hashes.plain.buckets
        return f"LeverageSketch(shape={self.shape}, buckets={buckets}, nbytes={self.nbytes:,})"

    def add_rows(
        self,
        A: MatrixLike,
        *,
        start: int = 0,
        sample_weight: ColumnLike = None,
        progress: ProgressLike = False,
    ) -> None:
        """Add a block to the rows from ``start`` on. Bad input leaves the sketch unchanged.

        Parameters
        ----------
        A : array, sparse matrix, data frame or Table, shape (m, n_columns)
            The values to add.
        start : int
            The number of the block's first row in the whole matrix.
        sample_weight, progress
            As in `leverage_scores`.
        """
        start, hashes = check_count("start", start, at_least=0), self._hashes

        def add_to(block: Block, out: Floats) -> None:
            for _, part in tiles(block, CHUNK):
                targets, values = hashes.entries(start + part.index)
                values *= np.sqrt(part.weights)[:, None]
                sources = np.repeat(np.arange(part.n_rows), values.shape[1])
                part.scatter(sources, targets.ravel(), values.ravel(), out)

        def add_with_squares(block: Block, out: Floats) -> None:
            add_to(block, out)
            out[-2:] += _churn_of(block, hashes, start)

        with open_rows(A, sample_weight=sample_weight, argument="A", progress=progress) as rows:
            if rows.n_columns != self.shape[1] or start + rows.n_rows > self.shape[0]:
                raise InputError(
                    f"A has shape ({rows.n_rows}, {rows.n_columns}), which from row {start} does "
                    f"not fit the sketch's {self.shape}. Check start, or make a larger sketch."
                )
            if rows.n_rows <= hashes.size:  # Cheaper to hold than a second table.
                block = rows.whole()
                self._churn += _checked(_churn_of(block, hashes, start), rows)
                add_to(block, self._table)
            else:
                change = rows.accumulate(add_with_squares, (hashes.size + 2, rows.n_columns))
                self._churn += _checked(change[-2:], rows)
                self._table += change[:-2]
        self._solved = None

    def update(self, rows: ArrayLike, cols: ArrayLike, changes: ArrayLike) -> None:
        """Add ``changes`` to the entries at ``(rows, cols)``. Bad input changes nothing.

        The arguments are numbers, or arrays that broadcast together; arrays are much faster. An
        entry may appear any number of times.
        """
        given = (
            _positions("rows", rows, self.shape[0]),
            _positions("cols", cols, self.shape[1]),
            as_real_array("changes", changes).astype(np.float64, copy=False),
        )
        try:
            index, columns, values = (array.reshape(-1) for array in np.broadcast_arrays(*given))
        except ValueError:
            shapes = ", ".join(str(array.shape) for array in given)
            raise InputError(
                f"rows, cols and changes have shapes {shapes}; make them match."
            ) from None
        if len(values) and not -_LARGEST < values.min() <= values.max() < _LARGEST:
            place = int(np.argmin(np.abs(values) < _LARGEST))
            raise InputError(
                f"changes has {values[place]} at position {place}; drop it, since every change "
                f"must be a number below {_LARGEST:g} in magnitude."
            )
        for first in range(0, len(values), CHUNK):
            part = slice(first, first + CHUNK)
            self._add_entries(index[part], columns[part], values[part])
        self._solved = None

    def _add_entries(self, index: Integers, columns: Integers, values: Floats) -> None:
        targets, scales = self._hashes.entries(index)
        targets *= self.shape[1]
        targets += columns[:, None]
        scales *= values[:, None]
        np.add.at(self._table.reshape(-1), targets.ravel(), scales.ravel())
        np.add.at(self._churn[0], columns, values**2)
        np.add.at(self._churn[1], columns, values**2 / self._hashes.clocks(index))

    def merge(self, other: LeverageSketch) -> Self:
        """Add the matrix of another sketch to this one's, and return this sketch."""
        if not isinstance(other, LeverageSketch):
            raise InputError(f"other is a {type(other).__name__}; pass a LeverageSketch.")
        if (other.shape, other._hashes.identity) != (self.shape, self._hashes.identity):
            raise InputError(
                "These sketches cannot be merged. Create both with the same n_rows, n_columns and "
                "buckets, and the same integer as rng."
            )
        self._table += other._table
        self._churn += other._churn
        self._solved = None
        return self

    @property
    def rank(self) -> int:
        """The rank of the matrix, to which its leverage scores add up."""
        return self._orthogonaliser().shape[1]

    @property
    def resolution(self) -> float:
        """The least leverage at which a row is found; about 10 times ``rank / buckets``."""
        return self._solve().resolution

    def heavy_rows(self, threshold: float | None = None) -> SketchedRows:
        """Return the rows whose estimated leverage is ``threshold`` or more, largest first.

        The default is `resolution`, and a lower threshold is refused. A score ``s`` has a
        standard error of about ``sqrt(s / buckets)``.
        """
        solved = self._solve()
        least = 0.0 if threshold is None else check_number("threshold", threshold, above=0)
        if 0 < least < solved.resolution:
            raise InputError(
                f"threshold is {least:g}, but this sketch resolves scores only down to "
                f"{solved.resolution:.3g}. Raise it, or sketch the matrix with more buckets."
            )
        large = solved.scores >= least
        return SketchedRows(solved.indices[large], solved.scores[large], np.ones(large.sum()))

    def entropy(self) -> float:
        """Estimate the entropy, in bits, of the leverage scores divided by their sum.

        It is ``log2(n)`` if n rows matter equally, and ``log2(rank)`` if a few carry the matrix.
        The standard error is about ``4 / sqrt(buckets)``, and twice that for a single column. An
        empty matrix gives 0.
        """
        factor = self._orthogonaliser()
        if not (rank := factor.shape[1]):
            return 0.0
        plain, _, levels = self._hashes.split(self._table)
        bits = self._hashes.levels.entropy(plain, levels, factor / math.sqrt(rank))
        return min(max(bits, math.log2(rank)), math.log2(self.shape[0]))

    def sample(self, size: int, *, replace: bool = False) -> SketchedRows:
        """Draw rows one by one, each in proportion to its leverage.

        The randomness is the sketch's own, so the same matrix gives the same sample. A size
        beyond what the sketch resolves is refused.

        Parameters
        ----------
        size : int
            The number of draws. Without replacement, all nonzero rows are returned if there are
            fewer.
        replace : bool
            Whether the draws are independent, so that a row can appear several times.

        Returns
        -------
        SketchedRows
            A sum over them with their ``weights`` estimates the sum over all nonzero rows.
        """
        size, factor, hashes = check_count("size", size), self._solve().factor, self._hashes
        if not (rank := factor.shape[1]):
            return self.heavy_rows()
        scaled = hashes.split(self._table)[1]
        found = recover(hashes.scaled, scaled, self._churn[1], factor, self.shape[0])
        # Leverage over clock; the last is that of the next row, at the most.
        keys = np.append(squared_norms(found.vectors), found.resolution) - found.noise
        scores = np.minimum(keys[:-1] * hashes.clocks(found.indices), 1.0)
        if replace:
            times = np.append(1 / keys[:-1], np.inf if found.is_complete else 1 / keys[-1])
            drawn = hashes.arrivals(times, scores, size)
            weights = rank / (size * scores[drawn])
        else:
            drawn = np.arange(min(size, len(scores)))
            weights = -1 / np.expm1(-scores[drawn] / keys[len(drawn)])
        if len(drawn) < size and not found.is_complete:
            raise InputError(
                f"size is {size:,}, but this sketch can draw only {len(drawn):,} rows. "
                "Ask for fewer, or sketch the matrix with more buckets."
            )
        return SketchedRows(found.indices[drawn], scores[drawn], weights)

    def _orthogonaliser(self) -> Floats:
        """Return the matrix that maps the plain sketch to an orthonormal basis of its columns."""
        plain = self._hashes.split(self._table)[0]
        sizes = np.max([np.sqrt(self._churn[0]), plain.max(axis=0), -plain.min(axis=0)], axis=0)
        scale = 1 / np.where(sizes > 1e-290, sizes, np.inf)
        upper = plain[:0]
        for part in pieces(plain):
            upper = np.asarray(np.linalg.qr(np.vstack([upper, plain[part] * scale]), mode="r"))
        _, values, right = np.linalg.svd(upper)
        real = values > _RESIDUE
        return scale[:, None] * right[real].T / values[real]

    def _solve(self) -> HeavyRows:
        if self._solved is None:
            plain = self._hashes.split(self._table)[0]
            self._solved = HeavyRows.of(
                self._hashes.plain, plain, self._churn[0], self._orthogonaliser(), self.shape[0]
            )
        return self._solved


def _churn_of(block: Block, hashes: Hashes, start: int) -> Floats:
    total = np.zeros((2, block.n_columns))
    with np.errstate(over="ignore", invalid="ignore"):
        for _, part in tiles(block, CHUNK):
            values = part.stored() * np.sqrt(part.weights)[:, None]
            scales = np.array([np.ones(part.n_rows), 1 / hashes.clocks(start + part.index)])
            total += scales @ (values * values)
    return total


def _checked(squares: Floats, rows: RowSource) -> Floats:
    """Return the columns' sums of squares, unless they show values that cannot be sketched."""
    if not squares[0].max() < _LARGEST**2:
        require_finite(rows)
        raise InputError(f"A has values near {_LARGEST:g} or above. Rescale its columns.")
    return squares


def _positions(name: str, values: ArrayLike, limit: int) -> Any:
    array = as_real_array(name, values)
    if array.size and not (array.dtype.kind in "iu" and array.min() >= 0 and array.max() < limit):
        wrong = (array < 0) | (array >= limit)
        culprit = array[wrong][0] if wrong.any() else f"values of type {array.dtype}"
        raise InputError(f"{name} has {culprit}; it must hold integers from 0 to {limit - 1:,}.")
    return array.astype(np.int64, copy=False)
