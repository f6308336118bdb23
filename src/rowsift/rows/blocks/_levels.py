"""Blocks with a categorical column of so many levels that no matrix may be dense in them."""

from __future__ import annotations

from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._bordered import BorderedWhitener, UpdatedGram, dense
from rowsift.rows.blocks._coded import NARROW_BORDER, CodedBlock, as_sparse, kernels
from rowsift.rows.blocks._metric import Metric
from rowsift.rows.blocks._sparse import SparseBlock

MANY_LEVELS = 200  # From here on, eliminating the dummies beats factoring them with the rest.
_TRUSTED_SHARE = 1e-7  # Of a sum of terms of either sign: a smaller result has lost its digits.
_REDONE_AT_ONCE = 1024  # Rows, each of which becomes as long as the border.


class LevelBlock(CodedBlock):
    """A coded block whose Gram matrix is a `BorderedGram`, from which its levels are eliminated."""

    @property
    def _has_sparse_border(self) -> bool:
        if isinstance(self.others, CodedBlock):
            return self.others.n_stored > NARROW_BORDER
        return isinstance(self.others, SparseBlock)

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
        if self._has_sparse_border:
            others = as_sparse(self.others)
            extra = others.stored() @ of_border + of_levels
            return self._with_rows_of_self(self.replace(others=others)._joined(keep, extra))
        extra = self.others.matmul(of_border.toarray()) + of_levels.toarray()
        return self._with_rows_of_self(self._joined(keep, extra))

    def gram(self, weights: Floats) -> Any:
        return self._bordered_gram(weights)

    def row_norms(self, metric: Metric) -> Floats:
        whitener = metric.factor
        if not isinstance(whitener, BorderedWhitener):
            return super().row_norms(metric)
        if self._has_sparse_border:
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
        border, means = as_sparse(self.border), metric.sparse_means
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
