"""A table and a loss, in coordinates where every row's argument t is linear."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Basis, whiten
from rowsift.losses import Huber, Loss
from rowsift.losses._response import with_response_for
from rowsift.rows import Block, RowSource


@dataclass(frozen=True)
class Problem:
    """The rows Z of ``basis.rows`` span the design and, in regression, the response.

    A point z stands for coefficients: the loss's arguments there are `arguments`. The points that
    real coefficients reach are ``origin + free @ step``.

    Attributes
    ----------
    loss : Loss
    rows : RowSource
        The table as it was given, but with a classifier's labels as -1 and +1.
    labels : tuple or None
        A classifier's two labels.
    basis : Basis
    origin : ndarray
        The least-squares fit. It is zero for a classifier, and where no residual is left.
    free : ndarray
        Directions that change the coefficients, with ``Z @ free`` orthonormal.
    """

    loss: Loss
    rows: RowSource
    labels: tuple[Any, ...] | None
    basis: Basis
    origin: Floats
    free: Floats

    @classmethod
    def of(cls, rows: RowSource, loss: Loss) -> Problem:
        """Check the response and whiten. Without a response, t is minus the prediction."""
        labels = None
        loss._check_length(rows.n_rows)
        if rows.schema.has_response or loss.classifies:
            rows, labels = with_response_for(loss, rows)
        joined = rows.schema.has_response and not loss.classifies
        basis = whiten(
            rows.transformed(Block.with_response_column, rows.n_columns + 1) if joined else rows
        )
        origin, free = np.zeros(basis.rank), basis.whitener
        if joined and basis.spans(np.eye(1, rows.n_columns + 1, rows.n_columns))[0]:
            response = basis.to_original[-1] @ basis.whitener
            turned = basis.whitener @ np.linalg.qr(response[:, None], mode="complete")[0]
            origin, free = turned[:, 0] / (basis.to_original[-1] @ turned[:, 0]), turned[:, 1:]
        return cls(loss, rows, labels, basis, origin, free)

    @property
    def rank(self) -> int:
        """The rank of the design, without the response."""
        return self.free.shape[1]

    @property
    def has_optimum(self) -> bool:
        """Whether some coefficients matter more than others, which a pilot fit could find."""
        return self.rank > 0 and (self.loss.classifies or bool(self.origin.any()))

    @property
    def _joined(self) -> bool:
        return len(self.basis.to_original) > self.rows.n_columns

    def coefficients(self, point: Floats) -> Floats:
        """Return the coefficients at a point, any intercept first."""
        original = self.basis.to_original @ point
        if self.loss.classifies:
            return original
        if not self._joined:
            return -original
        if not self.origin.any():  # The response is aliased, and its coefficient must still be 1.
            shift = np.linalg.lstsq(self.basis.null[-1:], 1 - original[-1:])[0]
            original = original + self.basis.null @ shift
        return -original[:-1]

    def point(self, coefficients: Floats) -> Floats:
        """Invert `coefficients`, for one vector or for each row of a matrix."""
        original = coefficients if self.loss.classifies else -coefficients
        if self._joined:
            original = np.insert(original, original.shape[-1], 1.0, axis=-1)
        square = np.hstack([self.basis.to_original, self.basis.null])
        return np.asarray(np.linalg.solve(square, original.T)[: self.basis.rank].T, np.float64)


def oriented(loss: Loss, block: Block, values: Floats) -> Floats:
    """Multiply values, whose last axis runs over the rows, by the derivative of t in ``Z @ z``."""
    return values * -block.y if loss.classifies else values


def arguments(loss: Loss, block: Block, point: Floats) -> Floats:
    """Return each row's t at a point."""
    return oriented(loss, block, block.matvec(point))


def lacks_threshold(loss: Loss) -> bool:
    """Tell whether this is a Huber loss whose threshold only a fit can set."""
    return isinstance(loss, Huber) and loss.delta is None
