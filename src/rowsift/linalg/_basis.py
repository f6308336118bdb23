"""What whitening returns: the same rows in coordinates that are safe to compute with."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.rows import Block, Metric, RowSource


def weighted_gram(rows: RowSource) -> Any:
    """Make a pass for the Gram matrix under the sample weights; the caller looks for overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return rows.reduce(lambda block: block.gram(block.weights))


@dataclass(frozen=True)
class Basis:
    """The same rows in coordinates where the columns are independent and well conditioned.

    The matrices are arrays, except in a `LevelBasis`.

    Attributes
    ----------
    rows : RowSource
        The rows ``Z = A @ to_original``, with as many columns as the rank. An intercept stays
        the first column.
    gram : ndarray
        ``Z.T @ diag(weights) @ Z``.
    whitener : ndarray
        The upper triangular ``W`` for which ``W.T @ gram @ W`` is the identity.
    to_original : ndarray
        Maps coefficients of ``Z`` to coefficients of ``A``, which are 0 for aliased columns.
    null : ndarray
        One column for each aliased column of ``A``; ``A @ null`` is zero to rounding.
    aliased : ndarray
        The columns of ``A`` that are combinations of the others, as a rule of earlier ones.
    column_norms : ndarray
        The weighted norms of the columns of ``A``.
    terms : ndarray
        Maps coefficients of ``Z`` to the norms of the terms of a prediction, were the columns of
        ``A`` with huge means centred. It shows how much coefficients cancel.
    total_weight : float
        The sum of the sample weights.
    resolution : float
        About the largest absolute error that rounding leaves in a leverage score.
    sample : Block or None
        A uniform sample of the rows of ``Z`` that have weight, if the first pass kept one.
    """

    rows: RowSource
    gram: Any
    whitener: Any
    to_original: Any
    null: Any
    aliased: Integers
    column_norms: Floats
    terms: Any
    total_weight: float
    resolution: float
    sample: Block | None = field(default=None, kw_only=True)

    has_levels: ClassVar[bool] = False

    @property
    def rank(self) -> int:
        return len(self.gram)

    @cached_property
    def metric(self) -> Metric:
        """The metric in which a row's squared norm, times its weight, is its leverage."""
        return Metric(self.whitener)

    def from_original(self, coef: Floats) -> Floats:
        """Return the coefficients of ``Z`` that predict as these coefficients of ``A`` do."""
        # Both maps together are triangular up to the order of the columns.
        solved = np.linalg.solve(np.hstack([self.to_original, self.null]), coef)
        return solved[: self.rank].astype(np.float64)

    def ridge(self, alpha: float, penalised: Any) -> tuple[Any, Any]:
        """Express ``alpha / 2 * |b[penalised]|²`` in the basis, for the coefficients b of ``A``.

        Return the map to b under which aliased columns share their coefficients at the least
        penalty, and the root R of the penalty ``|R @ coef|² / 2``, which has no rows if it is zero.
        """
        if not alpha:
            return self.to_original, np.empty((0, self.rank))
        null = self.null[:, self._can_share(penalised)]
        shares = np.linalg.lstsq(null[penalised], self.to_original[penalised])[0]
        to_original = self.to_original - null @ shares
        return to_original, np.sqrt(alpha) * to_original[penalised]

    def _can_share(self, penalised: Any) -> Flags:
        """Tell which aliased columns can lower the penalty.

        Unpenalised columns come first, so one that is aliased depends on no penalised column.
        """
        useful = np.zeros(len(self.column_norms), bool)
        useful[penalised] = self.column_norms[penalised] > 0
        return useful[self.aliased]
