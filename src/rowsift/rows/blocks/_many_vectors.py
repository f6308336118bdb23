"""Products of a few rows with many vectors at once, for solvers that run many problems."""

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import COLUMNS, MATRIX, OFFSETS, OUT_MATRIX, VECTOR, kernel
from rowsift.rows.blocks._block import Block
from rowsift.rows.blocks._sparse import SparseBlock

_ENTRIES = 1 << 15  # Rows times vectors, so that a batch's arrays stay in the second-level cache.
_WIDEST_FOR_PAIRS = 40  # Columns; beyond, the products of all pairs would leave that cache.
_COLUMNS_PER_VECTOR = 4  # A vector has about this many arrays as long as a column.
_TALLER, _LEAST_TALL = 4, 1024  # For batches whose every call costs more.
_FEWEST_FOR_PAIRS = 4  # Gram matrices; with fewer, a sparse row's pairs are not worth sharing.


@kernel(VECTOR, COLUMNS, OFFSETS, MATRIX, OUT_MATRIX)
def _sparse_pairs(
    data: Floats, columns: Integers, starts: Integers, weights: Floats, out: Floats
) -> None:
    """Add each column of weights' Gram matrix, as a packed lower triangle, to a column of out."""
    for i in range(len(weights)):
        for left in range(starts[i], starts[i + 1]):
            column = np.int64(columns[left])
            for right in range(starts[i], left + 1):
                pair = np.uint64(column * (column + 1) // 2 + columns[right])
                product = data[left] * data[right]
                for k in range(weights.shape[1]):
                    out[pair, k] += product * weights[i, k]


def batch_height(block: Block, n_vectors: int) -> int:
    """Return how many of a block's rows should meet that many vectors at a time."""
    height = _ENTRIES // (n_vectors + block.n_columns // _COLUMNS_PER_VECTOR)
    if isinstance(block, SparseBlock) or block.n_columns > _WIDEST_FOR_PAIRS:
        return max(_TALLER * height, _LEAST_TALL)
    return height


class ManyVectors:
    """A block that stores its intercept. Arguments and results have a row for each vector."""

    def __init__(self, block: Block, n_grams: int) -> None:
        self._block, self._values = block, block.stored()
        # With the products of all pairs of columns, many Gram matrices are one matrix product.
        self._pairs = None
        width = block.n_columns
        if isinstance(self._values, np.ndarray) and width <= min(n_grams / 2, _WIDEST_FOR_PAIRS):
            left, right = np.tril_indices(width)
            columns = self._values.T.copy()
            self._pairs = (columns[left] * columns[right]).T

    def matvecs(self, vectors: Floats) -> Floats:
        if isinstance(self._values, np.ndarray):
            return vectors @ self._values.T
        return (self._values @ vectors.T).T.copy()

    def rmatvecs(self, vectors: Floats) -> Floats:
        return vectors @ self._values

    def grams(self, weights: Floats) -> Floats:
        """Return the weighted Gram matrices, each as a packed lower triangle."""
        block, width = self._block, self._block.n_columns
        if self._pairs is not None:
            return weights @ self._pairs
        if isinstance(block, SparseBlock) and len(weights) >= _FEWEST_FOR_PAIRS:
            packed = np.zeros((width * (width + 1) // 2, len(weights)))
            _sparse_pairs(block.data, block.columns, block.starts, weights.T.copy(), packed)
            return packed.T
        lower = np.tri(width, dtype=bool)
        return np.array([block.gram(row)[lower] for row in np.maximum(weights, 0.0)])
