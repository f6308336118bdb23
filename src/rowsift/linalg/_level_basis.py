"""The basis of rows that hold a categorical column as codes, and a ridge penalty in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.linalg._basis import Basis
from rowsift.messages import Message
from rowsift.rows.blocks import BorderedGram, Transposed

_MAX_SHARED_ENTRIES = 10**8  # Of the dense matrix by which aliased columns share: 800 MB.


@dataclass(frozen=True)
class LevelBasis(Basis):
    """A basis that is never dense in the levels.

    Its columns are the dummies that have weight, and then the border, in which the baseline's
    dummy takes the place of an intercept. ``gram`` is a `BorderedGram`, ``whitener`` a
    `BorderedWhitener`, and ``to_original``, ``null`` and ``terms`` are sparse.

    Attributes
    ----------
    to_basis : csr_array
        The matrix of `from_original`.
    level_by_level : csr_array
        ``to_original``, but for multiples of ``null``, with at most one level in each row.
    """

    to_basis: Any
    level_by_level: Any

    has_levels: ClassVar[bool] = True

    def from_original(self, coef: Floats) -> Floats:
        return self.to_basis @ coef

    def ridge(self, alpha: float, penalised: Any) -> tuple[Any, Any]:
        penalised = np.arange(len(self.column_norms))[penalised] if alpha else np.arange(0)
        null = self.null[:, np.flatnonzero(self._can_share(penalised))]
        if null.shape[1] * max(len(penalised), self.rank) > _MAX_SHARED_ENTRIES:
            raise InputError(
                Message(
                    "{count:,} columns are combinations of others, too many to share a ridge "
                    "penalty with {levels:,} levels. Leave out the columns that are constant "
                    "within levels, absorb them in a {$formula}, or pass {$alpha=0}.",
                    count=null.shape[1],
                    levels=len(self.gram.counts),
                )
            )
        directions = linalg.orth(null[penalised].toarray())
        root = _RidgeRoot(np.sqrt(alpha) * self.level_by_level[penalised], directions, self.gram)
        if not null.shape[1]:
            return self.to_original, root
        shares = np.linalg.pinv(null[penalised].toarray()) @ self.to_original[penalised]
        return _LessLowRank(self.to_original, null, shares), root


class _LessLowRank:
    """The matrix ``sparse - left @ right``, which can be multiplied, and indexed by rows."""

    __array_ufunc__ = None  # NumPy then leaves its operators to this class.

    def __init__(self, sparse: Any, left: Any, right: Floats) -> None:
        self.sparse, self.left, self.right, self.shape = sparse, left, right, sparse.shape

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    def __getitem__(self, rows: Any) -> _LessLowRank:
        return _LessLowRank(self.sparse[rows], self.left[rows], self.right)

    def toarray(self) -> Floats:
        return self.sparse.toarray() - self.left @ self.right

    def __matmul__(self, other: Floats) -> Floats:
        product = self.sparse @ other
        return product - self.left @ (self.right @ other) if len(self.right) else product

    def __rmatmul__(self, other: Floats) -> Floats:
        product = other @ self.sparse
        return product - (other @ self.left) @ self.right if len(self.right) else product


class _RidgeRoot(_LessLowRank):
    """A sparse map with at most one level in each row, less its part along some directions."""

    def __init__(self, sparse: Any, directions: Floats, like: BorderedGram) -> None:
        super().__init__(sparse, directions, directions.T @ sparse)
        self._like = like

    def gram(self) -> BorderedGram:
        """Return ``root.T @ root``."""
        levels = self._like.levels
        of_levels, border = self.sparse[:, levels], self.sparse[:, levels.stop :]
        cross = (of_levels.T @ border).tocsr()
        return BorderedGram(
            corner=(border.T @ border).toarray(),
            cross=cross.toarray() if isinstance(self._like.cross, np.ndarray) else cross,
            counts=of_levels.power(2).sum(axis=0),
            levels=levels,
            downdate=self.right.T if len(self.right) else None,
        )
