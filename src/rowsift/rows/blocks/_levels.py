"""Blocks that hold one categorical column as codes, so that it may have any number of levels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import Deferred
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._bordered import (
    BorderedGram,
    BorderedWhitener,
    UpdatedGram,
    dense,
    join,
    split,
)
from rowsift.rows.blocks._metric import Metric
from rowsift.rows.blocks._sparse import SparseBlock

if TYPE_CHECKING:
    from scipy import sparse

kernels = Deferred("rowsift.rows.blocks.kernels.levels")
MANY_LEVELS = 200  # From here on, eliminating the dummies beats factoring them with the rest.
_ROWS_FOR_STRIPS = 16  # For each level; with fewer, adding the strips costs more than threads gain.
_GATHER_COST = 200  # Of adding a row to its level, in multiplications of a dense kernel.
_TRUSTED_SHARE = 1e-7  # Of a sum of terms of either sign: a smaller result has lost its digits.
_REDONE_AT_ONCE = 1024  # Rows, each of which becomes as long as the border.


class LevelBlock(Block):
    """The dummies of one categorical column, as codes, among the columns of another block.

    Attributes
    ----------
    others : Block
        The other stored columns. Only its matrix counts.
    codes : ndarray
        Each row's dummy, from 0 to ``n_dummies - 1``, or -1 for a row that has none.
    n_dummies : int
    position : int
        How many of the other stored columns stand before the dummies.
    """

    def __init__(self, others: Block, codes: Integers, n_dummies: int, position: int) -> None:
        super().__init__(others.n_rows, others.n_stored + n_dummies)
        self.others, self.n_dummies, self.position = others, n_dummies, position
        self.codes: Any = np.ascontiguousarray(codes, dtype=np.int32)
        if self.codes.shape != (self.n_rows,) or self.codes.max(initial=-1) >= n_dummies:
            raise IndexError("the codes do not match the rows and the dummies")

    @property
    def levels(self) -> slice:
        """Where the dummies stand among all columns."""
        first = self.position + self.intercept
        return slice(first, first + self.n_dummies)

    @property
    def border(self) -> Any:
        """All columns but the dummies, any intercept included, with the rows' vectors."""
        return self._with_rows_of_self(self.others.replace())

    def with_others(self, others: Block, position: int) -> LevelBlock:
        """Return the same rows and dummies among other columns, and with their intercept."""
        return self.replace(
            others=others.replace(intercept=False),
            position=position,
            intercept=others.intercept,
            n_stored=others.n_stored + self.n_dummies,
        )

    def with_levels_first(self) -> LevelBlock:
        """Put the dummies first, and replace any intercept by the dummy of the rows without one.

        The columns span what they did. But a large intercept nearly cancels against the dummies,
        and this column is orthogonal to them under any weights.
        """
        others = self.others._after(self.codes < 0) if self.intercept else self.others
        return self.with_others(others, 0)

    def recombined(self, keep: Integers, mix: Any) -> Block:
        """Do as any block does; a sparse ``mix`` needs the dummies first, and no intercept."""
        if isinstance(mix, np.ndarray):
            return super().recombined(keep, mix)
        of_border, of_levels = mix[self.n_dummies :], self._dummies() @ mix[: self.n_dummies]
        if isinstance(self.others, SparseBlock):
            extra = self.others.stored() @ of_border + of_levels
        else:
            extra = self.others.matmul(of_border.toarray()) + of_levels.toarray()
        return self._with_rows_of_self(self._joined(keep, extra))

    def expanded(self) -> Block:
        """Return the same rows in a block that stores the dummies as any other column."""
        return self._with_rows_of_self(SparseBlock.from_scipy(self.stored()))

    def matvec(self, x: Floats) -> Floats:
        of_border, effects = split(self._operand(x, self.n_columns), self.levels)
        out = self.border.matvec(of_border)
        kernels.add_effects(self.codes, effects, out)
        return out

    def rmatvec(self, v: Floats) -> Floats:
        levels, of_border, out = self.levels, self.border.rmatvec(v), np.zeros(self.n_columns)
        out[: levels.start], out[levels.stop :] = np.split(of_border, [levels.start])
        kernels.add_by_level(self.codes, self._operand(v, self.n_rows), out[levels])
        return out

    def matmul(self, matrix: Floats) -> Floats:
        of_border, effects = split(matrix, self.levels)
        return self.border.matmul(of_border) + self._dummies() @ effects

    def rmatmul(self, matrix: Floats) -> Floats:
        return join(self.border.rmatmul(matrix), self._dummies().T @ matrix, self.levels)

    def gram(self, weights: Floats) -> Any:
        """Return the Gram matrix as a `BorderedGram`."""
        border, weights = self.border, self._operand(weights, self.n_rows)
        counts = np.zeros(self.n_dummies)
        kernels.add_by_level(self.codes, weights, counts)
        if isinstance(border, SparseBlock):
            cross = self._dummies(weights).T.tocsr() @ _with_stored_intercept(border).stored()
        else:
            cross, lead = np.zeros((self.n_dummies, border.n_columns)), int(self.intercept)
            for rows, strip in border.dense_strips():
                kernels.add_rows_by_level(
                    self.codes[rows], strip.values, weights[rows], lead, cross
                )
        return BorderedGram(border.gram(weights), cross, counts, self.levels)

    @property
    def _gram_cost(self) -> int:
        if self.n_rows < _ROWS_FOR_STRIPS * self.n_dummies:
            return 0
        return self.others._gram_cost + self.n_rows * _GATHER_COST

    def row_norms(self, metric: Metric) -> Floats:
        whitener = metric.factor
        if not isinstance(whitener, BorderedWhitener):
            return self.expanded().row_norms(metric)
        if isinstance(self.others, SparseBlock):
            norms = self._sparse_deviation_norms(metric)
        else:
            norms = self._deviation_norms(metric)
        kernels.add_effects(self.codes, metric.level_norms, norms)
        if whitener.extra is not None:
            norms += (self.matmul(whitener.extra) ** 2).sum(axis=1)
        return norms

    def _deviation_norms(self, metric: Metric) -> Floats:
        """Return the squared norms of the dense border's deviations from the levels' means."""
        border, norms, means = self.border, np.empty(self.n_rows), metric.dense_means
        for rows, strip in border.dense_strips():
            centred = np.empty((strip.n_rows, border.n_columns))
            kernels.deviations(self.codes[rows], strip.values, means, int(self.intercept), centred)
            norms[rows] = type(strip)(centred).row_norms(metric.within)
        return norms

    def _sparse_deviation_norms(self, metric: Metric) -> Floats:
        """Do so for a sparse border, by expanding the square, since deviations are not sparse."""
        border, means = _with_stored_intercept(self.border), metric.sparse_means
        plain = border.row_norms(metric.within)
        norms, members = plain.copy(), self._dummies().tocsc()
        kernels.add_mean_terms(
            members.indices.astype(np.int64),
            members.indptr.astype(np.int64),
            *border.compressed,
            *SparseBlock.from_scipy(means).compressed,
            metric.within.square,
            norms,
        )
        total = norms.copy()
        kernels.add_effects(self.codes, metric.level_norms, total)
        doubtful = np.flatnonzero(total < _TRUSTED_SHARE * plain)
        for first in range(0, len(doubtful), _REDONE_AT_ONCE):
            rows = doubtful[first : first + _REDONE_AT_ONCE]
            centred = border.stored()[rows] - means[self.codes[rows]]
            norms[rows] = (dense(centred @ metric.within.factor) ** 2).sum(axis=1)
        return np.maximum(norms, 0.0)

    def _dummies(self, values: Floats | None = None) -> sparse.csr_array:
        """Return the dummies, each row's times its value."""
        from scipy import sparse

        present = self.codes >= 0
        starts = np.zeros(self.n_rows + 1, np.int32 if self.n_rows < 2**31 else np.int64)
        np.cumsum(present, out=starts[1:])
        data = np.ones(starts[-1]) if values is None else values[present]
        return sparse.csr_array((data, self.codes[present], starts), (self.n_rows, self.n_dummies))

    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        self.expanded().scatter(sources, targets, scales, out)

    def stored(self) -> sparse.csr_array:
        from scipy import sparse

        others = sparse.csr_array(self.others.stored())
        parts = [others[:, : self.position], self._dummies(), others[:, self.position :]]
        return sparse.hstack(parts, format="csr")

    def stored_range(self) -> tuple[Floats, Floats]:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=self.n_dummies)
        least, greatest = self.others.stored_range()
        among_stored = slice(self.position, self.position + self.n_dummies)
        if not self.n_rows:
            return np.full(self.n_stored, np.inf), np.full(self.n_stored, -np.inf)
        return (
            join(least, 1.0 * (counts == self.n_rows), among_stored),
            join(greatest, 1.0 * (counts > 0), among_stored),
        )

    @property
    def owned_bytes(self) -> int:
        return self.others.owned_bytes + self.codes.nbytes * self.codes.flags.owndata

    def _take(self, positions: Integers) -> Block:
        others = self.border._take(positions)
        return LevelBlock(others, self.codes[positions], self.n_dummies, self.levels.start)

    def _sliced(self, rows: slice) -> Block:
        return LevelBlock(
            self.others._sliced(rows), self.codes[rows], self.n_dummies, self.position
        )

    def _joined(self, keep: Integers, extra: Floats) -> Block:
        before, after = keep[keep < self.position], keep[keep >= self.position + self.n_dummies]
        if len(keep) - len(before) - len(after) < self.n_dummies:
            return self.expanded()._joined(keep, extra)
        others = self.others._joined(np.concatenate([before, after - self.n_dummies]), extra)
        return LevelBlock(others, self.codes, self.n_dummies, len(before))

    def _rescaled(self, scale: Floats, shift: Floats) -> Block:
        among_stored = slice(self.position, self.position + self.n_dummies)
        if (scale[among_stored] != 1).any() or shift[among_stored].any():
            return self.expanded()._rescaled(scale, shift)
        others = self.others._rescaled(split(scale, among_stored)[0], split(shift, among_stored)[0])
        return LevelBlock(others, self.codes, self.n_dummies, self.position)


class LevelsAndRow(SparseBlock):
    """A `LevelBlock` above one dense row, which is how a solver takes a linear term.

    The row would fill the Gram matrix, so there it is kept apart.
    """

    def __init__(self, both: SparseBlock, coded: LevelBlock, row: Floats) -> None:
        super().__init__(*both.compressed, both.n_stored)
        self._coded, self._row = coded, row

    def gram(self, weights: Floats) -> Any:
        """Return the Gram matrix as an `UpdatedGram`."""
        return UpdatedGram(self._coded.gram(weights[:-1]), np.sqrt(weights[-1]) * self._row)


def _with_stored_intercept(block: Any) -> SparseBlock:
    return block.take(np.arange(block.n_rows)) if block.intercept else block
