"""A table and a loss, in coordinates where every row's argument t is linear."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis, in_row_space, whiten
from rowsift.losses import Huber, Loss, SmoothLoss, with_response_for
from rowsift.regression import _problem as regression
from rowsift.regression import require_fittable, solve
from rowsift.rows import Block, RowSource
from rowsift.scores import Lewis, solve_lewis, with_unit_threshold

_LEWIS_TOLERANCE = 0.35
_FIT_PASSES = 100
_TILE = 1 << 17  # Arguments evaluated at once, so that their temporaries stay in the cache.


def _require_moderate(size: float, loss: Loss) -> None:
    """Refuse a response so large or so small that its powers would leave the range of float64."""
    if size and abs(np.log10(size)) * max(loss.growth[1], 2) > 200:
        raise InputError(
            f"y is of size {size:.0e}, too extreme for sums of the {loss} loss. Multiply it by a "
            "constant that brings it nearer to 1."
        )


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
    _solved: dict[float, Lewis] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, rows: RowSource, loss: Loss) -> Problem:
        """Check the response and whiten. Without a response, t is minus the prediction."""
        labels = None
        loss._check_length(rows.n_rows)
        if rows.schema.has_response or loss.classifies:
            rows, labels = with_response_for(loss, rows)
        joined = rows.schema.has_response and not loss.classifies
        width = rows.n_columns + joined
        table = rows.transformed(Block.with_response_column, width) if joined else rows
        basis = whiten(table)
        if joined:
            _require_moderate(basis.column_norms[-1] / np.sqrt(basis.total_weight), loss)
        origin, free = np.zeros(basis.rank), basis.whitener
        if joined and in_row_space(table, basis, np.eye(1, width, width - 1))[0]:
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

    def require_room(self, size: int) -> None:
        """Refuse a size of sample that could not keep the rank."""
        if size < self.rank:
            raise InputError(
                f"size is {size:,}, below the design's rank of {self.rank:,}, so no sample "
                "could determine the coefficients. Ask for several times the rank."
            )

    def lewis(self, p: float) -> Lewis:
        """Return Lewis weights that are good enough to sample by, solving for each p once."""
        total = self.basis.total_weight
        if p != 2 and abs(np.log10(total)) * max(2 / p, 1) > 140:
            raise InputError(
                f"sample_weight sums to {total:.0e}, too extreme for the scores of the {self.loss} "
                "loss. Multiply it by a constant that brings it nearer to 1."
            )
        if p not in self._solved:
            self._solved[p] = solve_lewis(self.basis, p, _LEWIS_TOLERANCE)
        return self._solved[p]

    def fitted(self, alpha: float = 0.0) -> tuple[Problem, Floats]:
        """Fit the table exactly. Return the problem with any threshold set, and the optimum."""
        require_fittable(self.loss)
        # A fixed seed makes the threshold the same for the coreset and for its measurement.
        fitting = regression.Problem(
            whiten(self.rows) if self.joined else self.basis,
            np.random.default_rng(0),
            alpha=alpha,
            max_passes=self.rows.counter.n_passes + _FIT_PASSES,
        )
        solution = solve(fitting, self.loss)
        if not solution.converged:
            warnings.warn(
                f"The {self.loss} fit behind this coreset did not converge (gap "
                f"{solution.gap:.1e}), so its optimum is approximate. See what rs.fit reports.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return replace(self, loss=solution.loss), fitting.to_original @ solution.coef

    def with_threshold(self) -> Problem:
        """Give ``Huber()`` the threshold that `fit` would. Without a response, that is 1."""
        if not lacks_threshold(self.loss):
            return self
        if self.origin.any() and self.rank:
            return self.fitted()[0]
        return replace(self, loss=with_unit_threshold(self.loss))

    @property
    def joined(self) -> bool:
        """Whether the response is one of the columns behind the basis."""
        return len(self.basis.to_original) > self.rows.n_columns

    def coefficients(self, point: Floats) -> Floats:
        """Return the coefficients at a point, any intercept first."""
        original = self.basis.to_original @ point
        if self.loss.classifies:
            return original
        if not self.joined:
            return -original
        if not self.origin.any():  # The response is aliased, and its coefficient must still be 1.
            shift = np.linalg.lstsq(self.basis.null[-1:], 1 - original[-1:])[0]
            original = original + self.basis.null @ shift
        return -original[:-1]

    def point(self, coefficients: Floats) -> Floats:
        """Invert `coefficients`, for one vector or for each row of a matrix."""
        original = coefficients if self.loss.classifies else -coefficients
        if self.joined:
            original = np.insert(original, original.shape[-1], 1.0, axis=-1)
        square = np.hstack([self.basis.to_original, self.basis.null])
        return np.asarray(np.linalg.solve(square, original.T)[: self.basis.rank].T, np.float64)


def oriented(loss: Loss, block: Block, values: Floats) -> Floats:
    """Multiply values, whose last axis runs over the rows, by the derivative of t in ``Z @ z``."""
    return values * -block.y if loss.classifies else values


def arguments(loss: Loss, block: Block, point: Floats) -> Floats:
    """Return each row's t at a point."""
    return oriented(loss, block, block.matvec(point))


def loss_totals(
    rows: RowSource, loss: Loss, points: Floats, slopes: bool = True
) -> tuple[Floats, Floats]:
    """Make one pass for the loss at each point (a row), and for its gradients if ``slopes``."""

    def on_block(block: Block) -> tuple[Floats, Floats]:
        local, signed = loss._on(block), oriented(loss, block, block.weights)
        values, gradients = np.empty(len(points)), np.zeros(points.shape)
        width = max(_TILE // block.n_rows, 8)
        for group in (slice(first, first + width) for first in range(0, len(points), width)):
            t = oriented(loss, block, block.matmul(points[group].T).T)
            with np.errstate(all="ignore"):
                if not slopes:
                    values[group] = local._value(t) @ block.weights
                    continue
                if isinstance(local, SmoothLoss):
                    value, slope = local._value_and_derivative(t)
                else:
                    value, slope = local._value(t), local._derivative(t)
                values[group] = value @ block.weights
                gradients[group] = block.rmatmul((slope * signed).T).T
        return values, gradients

    with np.errstate(all="ignore"):
        return rows.reduce(on_block)


def lacks_threshold(loss: Loss) -> bool:
    """Tell whether this is a Huber loss whose threshold only a fit can set."""
    return isinstance(loss, Huber) and loss.delta is None
