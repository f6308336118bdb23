"""Exact leverage scores and coherence."""

from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.linalg import Basis, whiten
from rowsift.rows import Block, ProgressLike, RowFunction, open_rows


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


def leverage_scores(
    A: MatrixLike, *, sample_weight: ColumnLike = None, progress: ProgressLike = False
) -> Any:
    """Compute each row's leverage: the diagonal of the projection onto the columns of ``A``."""
    with open_rows(A, sample_weight=sample_weight, argument="A", progress=progress) as rows:
        basis = whiten(rows)
        return basis.rows.per_row(exact_leverage(basis))


def coherence(
    A: MatrixLike, *, sample_weight: ColumnLike = None, progress: ProgressLike = False
) -> float:
    """Compute the largest leverage score."""
    with open_rows(A, sample_weight=sample_weight, argument="A", progress=progress) as rows:
        basis = whiten(rows)
        leverage = exact_leverage(basis)
        return basis.rows.reduce(lambda block: float(np.max(leverage(block))), max)
