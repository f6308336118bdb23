"""Blocks that hold a categorical column as one code a row, beside the columns of another block."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import Deferred
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._bordered import BorderedGram, dense, join, split
from rowsift.rows.blocks._dense import DenseBlock, strip_height
from rowsift.rows.blocks._metric import Metric
from rowsift.rows.blocks._sparse import SparseBlock, allocate, compressed

if TYPE_CHECKING:
    from scipy import sparse

kernels = Deferred("rowsift.rows.blocks.kernels.levels")
NARROW_BORDER = 32  # Columns. Up to here a level's sums take less room dense than with indices,
_SMALL_CROSS = 1 << 20  # and so many entries cost less to clear than indices do to sort.
_ROWS_FOR_STRIPS = 16  # For each level; with fewer, adding the strips costs more than threads gain.
_GATHER_COST = 200  # Of adding a row to its level, in multiplications of a dense kernel.


class CodedBlock(Block):
    """The dummies of one categorical column, as codes, among the columns of another block.

    Attributes
    ----------
    others : Block
        The other stored columns, which may hold more codes. Only its matrix counts.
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
    def _stored_levels(self) -> slice:
        return slice(self.position, self.position + self.n_dummies)

    @property
    def border(self) -> Any:
        """All columns but the dummies, any intercept included, with the rows' vectors."""
        return self._with_rows_of_self(self.others.replace())

    def expanded(self) -> SparseBlock:
        """Return the same rows in a block that stores the dummies as any other column."""
        others = as_sparse(self.others)
        parts = allocate(len(others.data) + int((self.codes >= 0).sum()), self.n_rows)
        kernels.insert(*others.compressed, self.codes, self.position, self.n_dummies, *parts)
        return self._with_rows_of_self(SparseBlock(*parts, self.n_stored))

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
        return self._bordered_gram(weights).toarray()

    def _bordered_gram(self, weights: Floats) -> BorderedGram:
        border, weights = self.border, self._operand(weights, self.n_rows)
        counts, width = np.zeros(self.n_dummies), border.n_columns
        kernels.add_by_level(self.codes, weights, counts)
        # The choice must be the same for all blocks of a table.
        is_large = width > NARROW_BORDER and self.n_dummies * width > _SMALL_CROSS
        if is_large and isinstance(border, SparseBlock | CodedBlock):
            cross = self._dummies(weights).T.tocsr() @ as_sparse(border).stored()
        else:
            cross, lead = np.zeros((self.n_dummies, width)), int(self.intercept)
            cross[:, :lead] = counts[:, None]
            _add_by_level(self.others, self.codes, weights, np.arange(lead, width), cross)
        return BorderedGram(border.gram(weights), cross, counts, self.levels)

    @property
    def gram_cost(self) -> int:
        if self.n_rows < _ROWS_FOR_STRIPS * self.n_dummies:
            return 0
        return self.others.gram_cost + self.n_rows * _GATHER_COST

    def row_norms(self, metric: Metric) -> Floats:
        return self.expanded().row_norms(metric)

    def _dummies(self, values: Floats | None = None) -> sparse.csr_array:
        """Return the dummies, each row's times its value."""
        from scipy import sparse

        present = self.codes >= 0
        starts = np.zeros(self.n_rows + 1, np.int32 if self.n_rows < 2**31 else np.int64)
        np.cumsum(present, out=starts[1:])
        data = np.ones(starts[-1]) if values is None else values[present]
        return sparse.csr_array((data, self.codes[present], starts), (self.n_rows, self.n_dummies))

    def dense_strips(self) -> Iterator[tuple[slice, DenseBlock]]:
        height = strip_height(self.n_stored)
        for first in range(0, self.n_rows, height):
            strip = DenseBlock(dense(self.sliced(first, first + height).stored()))
            yield slice(first, first + height), strip.replace(intercept=self.intercept)

    def scatter(self, sources: Integers, targets: Integers, scales: Floats, out: Floats) -> None:
        self.expanded().scatter(sources, targets, scales, out)

    def stored(self) -> sparse.csr_array:
        return self.expanded().stored()

    def stored_range(self) -> tuple[Floats, Floats]:
        if not self.n_rows:
            return np.full(self.n_stored, np.inf), np.full(self.n_stored, -np.inf)
        counts = np.bincount(self.codes[self.codes >= 0], minlength=self.n_dummies)
        least, greatest = self.others.stored_range()
        return (
            join(least, 1.0 * (counts == self.n_rows), self._stored_levels),
            join(greatest, 1.0 * (counts > 0), self._stored_levels),
        )

    @property
    def owned_bytes(self) -> int:
        return self.others.owned_bytes + self.codes.nbytes * self.codes.flags.owndata

    def _among(self, others: Block, codes: Integers, position: int) -> Self:
        return type(self)(others, codes, self.n_dummies, position)

    def _take(self, positions: Integers) -> Block:
        return self._among(self.border._take(positions), self.codes[positions], self.levels.start)

    def _sliced(self, rows: slice) -> Block:
        return self._among(self.others._sliced(rows), self.codes[rows], self.position)

    def _joined(self, keep: Integers, extra: Floats) -> Block:
        before, after = keep[keep < self.position], keep[keep >= self._stored_levels.stop]
        if len(keep) - len(before) - len(after) < self.n_dummies:
            return self.expanded()._joined(keep, extra)
        others = self.others._joined(np.concatenate([before, after - self.n_dummies]), extra)
        return self._among(others, self.codes, len(before))

    def _after(self, column: Flags) -> Block:
        return self._among(self.others._after(column), self.codes, self.position + 1)

    def _rescaled(self, scale: Floats, shift: Floats) -> Block:
        levels = self._stored_levels
        if (scale[levels] != 1).any() or shift[levels].any():
            return self.expanded()._rescaled(scale, shift)
        others = self.others._rescaled(split(scale, levels)[0], split(shift, levels)[0])
        return self._among(others, self.codes, self.position)


def as_sparse(block: Block) -> Any:
    """Return any block's columns as a `SparseBlock` that stores its intercept."""
    if block.intercept:
        block = block.replace(intercept=False)._after(np.ones(block.n_rows, bool))
    if isinstance(block, CodedBlock):
        return block.expanded()
    return block if isinstance(block, SparseBlock) else compressed(block.stored(), 1.0)


def _add_by_level(
    block: Any, codes: Integers, weights: Floats, places: Integers, out: Floats
) -> None:
    """Add each weighted row of stored columns to these places in its level's row of ``out``."""
    if isinstance(block, CodedBlock):
        of_others, of_dummies = split(places, block._stored_levels)
        kernels.add_pairs(codes, block.codes, weights, of_dummies, out)
        _add_by_level(block.others, codes, weights, of_others, out)
    elif isinstance(block, SparseBlock):
        kernels.add_sparse_rows(codes, *block.compressed, weights, places, out)
    else:
        for rows, strip in block.dense_strips():
            kernels.add_rows(codes[rows], strip.values, weights[rows], places, out)
