"""Telling whether vectors are combinations of a table's rows."""

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.linalg._basis import Basis
from rowsift.rows import Block, RowSource
from rowsift.rows.blocks import dense

_NOISE = 4e-13  # What computing a value from others may leave in it, relative to them.


def in_row_space(rows: RowSource, basis: Basis, vectors: Floats) -> Flags:
    """Tell which ``vectors`` lie in the span of the rows that the basis was made from.

    It takes a pass if some columns are aliased.
    """
    lengths = np.hypot.reduce(vectors @ basis.to_original @ basis.whitener, axis=1, initial=0.0)
    # A combination of rows misses a dependence by at most its length times what they miss.
    inherited = np.outer(lengths, _misses(rows, basis))
    allowed = inherited + _NOISE * np.abs(vectors) @ abs(basis.null)
    return np.asarray(np.all(np.abs(vectors @ basis.null) <= allowed, axis=1))


def _misses(rows: RowSource, basis: Basis) -> Floats:
    """Bound the weighted norm of each column of ``A @ basis.null``."""
    sizes = basis.column_norms @ abs(basis.null)
    used = np.flatnonzero(sizes)
    if not len(used):
        return sizes
    null = dense(basis.null[:, used]) / sizes[used]

    def squares(block: Block) -> tuple[Floats, float]:
        present = block.take(block.weights > 0)
        return present.weights @ present.matmul(null) ** 2, float(present.weights.sum())

    total, weight = rows.reduce(squares)
    sizes[used] *= _NOISE + 2 * np.sqrt(total / weight * basis.total_weight)
    return sizes
