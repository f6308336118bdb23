"""The relative error of a sample's loss, as a function that many runs can maximise at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import INT, OUT_MATRIX, OUT_VECTOR, VECTOR, call_loss, kernel
from rowsift.losses import Loss
from rowsift.rows import Block, RowSource

#: For a deviance, no row's linear predictor moves further than this from the optimum's.
DEVIANCE_REACH = 1.0
_LOG_RADIUS_LIMITS = -40.0, 25.0
_TILE = 1 << 17  # Rows times points, so that their temporaries stay in the cache.
_LEAST_POINTS = 8  # In a product; with fewer, reading the rows would take most of its time.
_LEAST_TOTAL = 1e-250  # A smaller loss may have lost some rows to underflow.


@kernel(INT, VECTOR, VECTOR, VECTOR, OUT_MATRIX, OUT_VECTOR)
def _apply_to_each(
    address: int, parameters: Floats, y: Floats, weights: Floats, eta: Floats, values: Floats
) -> None:
    """Write a compiled loss's total for each row of predictors, and replace those by the duals."""
    t, totals = np.empty(len(y)), np.zeros(2)
    for point in range(len(eta)):
        duals = eta[point]
        for i in range(len(t)):
            t[i] = duals[i]
        totals[0] = 0.0
        call_loss(address, 0, len(t), t, y, weights, parameters, duals, totals)
        values[point] = totals[0]


def _values_and_duals(loss: Loss, block: Block, eta: Floats, slopes: bool) -> tuple[Floats, Floats]:
    """Return the totals, and if ``slopes`` minus their derivatives in ``eta``, which is used up."""
    if (compiled := loss._kernel) is not None:
        values = np.empty(len(eta))
        y, weights = np.ascontiguousarray(block.y), np.ascontiguousarray(block.weights)
        _apply_to_each(compiled.function.address, compiled.parameters, y, weights, eta, values)
        return values, eta
    own = loss._on(block)
    t = own._coordinate(block.y, eta, out=eta)
    if not slopes:
        return own._value(t) @ block.weights, t
    value, slope = own._value_and_derivative(t)
    return value @ block.weights, np.multiply(slope, loss._oriented(block, block.weights), out=t)


def loss_totals(
    rows: RowSource, loss: Loss, points: Floats, slopes: bool = True
) -> tuple[Floats, Floats]:
    """Make one pass for the loss at each point (a row), and for its gradients if ``slopes``."""

    def on_block(block: Block) -> tuple[Floats, Floats]:
        values, gradients = np.empty(len(points)), np.zeros(points.shape)
        width = max(_TILE // block.n_rows, _LEAST_POINTS)
        # BLAS can write the products with a row for each point, which saves transposing them.
        columns = block.transposed()
        for group in (slice(first, first + width) for first in range(0, len(points), width)):
            with np.errstate(all="ignore"):
                if columns is None:
                    eta = np.ascontiguousarray(block.matmul(points[group].T).T)
                else:
                    eta = points[group] @ columns
                if block.offset is not None:
                    eta += block.offset
                values[group], duals = _values_and_duals(loss, block, eta, slopes)
                if slopes and columns is None:
                    gradients[group] = -block.rmatmul(np.ascontiguousarray(duals.T)).T
                elif slopes and columns is not None:
                    gradients[group] = -(duals @ columns.T)
        return values, gradients

    with np.errstate(all="ignore"):
        return rows.reduce(on_block)


def _largest_moves(rows: RowSource, steps: Floats) -> tuple[Floats, Floats]:
    """Make one pass for the most that each step moves any row's prediction, and its gradient."""

    def on_block(block: Block) -> tuple[Floats, Floats]:
        moves = block.matmul(steps.T) * (block.weights > 0)[:, None]
        top = np.abs(moves).argmax(axis=0)
        signed = moves[top, np.arange(len(steps))]
        return np.abs(signed), block.take(top).rmatmul(np.diag(np.sign(signed))).T

    def merge(left: tuple[Floats, Floats], right: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        return np.maximum(left[0], right[0]), np.where(
            (left[0] >= right[0])[:, None], left[1], right[1]
        )

    return rows.reduce(on_block, merge)


@dataclass(frozen=True)
class Chart:
    """Positions ``(log radius, direction)`` for the points ``centre + radius * axes @ direction``.

    A step of length 1 is then a large one at every scale of the coefficients. A run's label says
    which of the centres is its own. Points beyond a finite ``reach`` are pulled back to it.
    """

    centres: Floats
    axes: Any
    reach: float

    def errors(
        self,
        loss: Loss,
        sample: RowSource,
        table: RowSource,
        positions: Floats,
        labels: Integers,
        slopes: bool = True,
    ) -> tuple[Floats, Floats, Floats]:
        """Return the sample's relative errors (0 if undefined), their gradients and the points."""
        radii = np.exp(np.clip(positions[:, :1], *_LOG_RADIUS_LIMITS))
        steps = (self.axes @ (radii * positions[:, 1:]).T).T
        if is_bounded := self.reach < np.inf:
            moves, normals = _largest_moves(table, steps)
            shrink = self.reach / np.maximum(moves, self.reach)[:, None]
            steps, radii, normals = steps * shrink, radii * shrink, normals * (shrink < 1)
        points = self.centres[labels] + steps
        part, part_slopes = loss_totals(sample, loss, points, slopes)
        full, full_slopes = loss_totals(table, loss, points, slopes)
        with np.errstate(all="ignore"):
            ratios = part / full
            gradients = (part_slopes - ratios[:, None] * full_slopes) / full[:, None]
            if is_bounded:
                gradients -= np.sum(gradients * steps, axis=1, keepdims=True) * normals / self.reach
            along = (radii * gradients) @ self.axes
            outward = np.sum(along * positions[:, 1:], axis=1, keepdims=True)
            sound = np.isfinite(ratios + outward[:, 0] ** 2) & (full > _LEAST_TOTAL)
        gradients = np.where(sound[:, None], np.hstack([outward, along]), 0.0)
        return np.where(sound, ratios - 1, 0.0), gradients, points
