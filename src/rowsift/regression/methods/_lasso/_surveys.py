"""One pass for the objectives and gradients of many fits, on all rows or without a fold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.losses import Loss
from rowsift.regression._problem import rounding_error
from rowsift.rows import Block, RowSource
from rowsift.sampling import Sample
from rowsift.solvers import ElasticNet, Point

_ENTRIES = 1 << 17  # Rows times fits that are evaluated at once; more would leave the cache.


@dataclass(frozen=True, eq=False)
class Folds:
    """A random split of the rows, by a hash of their numbers.

    ``idle`` may list for each fold the rows, ascending, that it neither fits nor is judged by.
    """

    count: int
    seed: int
    idle: tuple[Integers, ...] = ()

    def of(self, block: Block) -> Integers:
        return (block.uniforms(self.seed) * self.count).astype(np.int64)

    def weights(self, block: Block, fold: int) -> Floats:
        """Return the block's weights, with none on a fold's idle rows."""
        if not (self.idle and len(idle := self.idle[fold])):
            return block.weights
        places = np.minimum(np.searchsorted(idle, block.index), len(idle) - 1)
        return block.weights * (idle[places] != block.index)


class Target(NamedTuple):
    """One fit to be made: its penalty, and the fold that it leaves out, if any."""

    penalty: ElasticNet
    folds: Folds | None = None
    fold: int = -1

    def training(self, block: Block) -> Block:
        """Return the block with no weight on the rows that are left out."""
        if self.folds is None:
            return block
        weights = self.folds.weights(block, self.fold)
        return block.replace(weights=weights * (self.folds.of(block) != self.fold))


class Survey(NamedTuple):
    """What a pass found at one point.

    Attributes
    ----------
    point : Point
    objective, rounding : float
    descent : ndarray
        The negative gradient of the loss.
    t : ndarray
        The sample's arguments of the loss, as the pass saw them.
    """

    point: Point
    objective: float
    rounding: float
    descent: Floats
    t: Floats


def survey(
    rows: RowSource | Block,
    loss: Loss,
    targets: Sequence[Target],
    points: Sequence[Point],
    draw: Callable[[Block], Sample] | None = None,
) -> tuple[list[Survey], Sample | None]:
    """Evaluate each target at its point, and draw a sample, in one pass. A block needs neither."""
    coefs = np.array([point.coef for point in points])

    def of_block(block: Block) -> tuple[Floats, Floats, list[Floats], list[Sample]]:
        if draw is None:
            kept = np.arange(block.n_rows if is_block else 0)
            return *_sweeps(block, loss, targets, coefs, kept), []
        sample = draw(block)
        return *_sweeps(block, loss, targets, coefs, sample.block.index - block.start), [sample]

    is_block = isinstance(rows, Block)
    totals, descents, ts, samples = (
        of_block(rows) if isinstance(rows, Block) else rows.reduce(of_block)
    )
    found = zip(targets, points, totals, descents, np.hstack(ts), strict=True)
    return [
        Survey(point, total + target.penalty.value(point.penalised), rounding_error(size), *rest)
        for target, point, (total, size), *rest in found
    ], Sample.joined(samples) if samples else None


def _sweeps(
    block: Block, loss: Loss, targets: Sequence[Target], coefs: Floats, kept: Integers
) -> tuple[Floats, Floats, list[Floats]]:
    """Return each fit's loss and the size of its duals, its descent, and its t in some rows."""
    if len(targets) == 1 and targets[0].folds is None:
        t, total, size, descent = loss._sweep(block, coefs[0])
        return np.array([[total, size]]), descent[None], [t[None, kept]]
    totals, descents = np.empty((len(coefs), 2)), np.empty(coefs.shape)
    ts, own, sizes = np.empty((len(coefs), len(kept))), loss._on(block), np.abs(block.y)
    for fits, weights in _batches(block, targets):
        with np.errstate(over="ignore", invalid="ignore"):  # Callers look at the total.
            t = arguments(block, loss, coefs[fits])
            ts[fits] = t[:, kept]
            t[:, weights == 0] = 0.0
            values, duals = own._value_and_derivative(t)
            totals[fits, 0], totals[fits, 1] = values @ weights, np.abs(duals) @ (weights * sizes)
            duals *= loss._oriented(block, weights)
            descents[fits] = block.rmatmul(duals.T).T
    return totals, descents, [ts]


def arguments(block: Block, loss: Loss, coefs: Floats) -> Floats:
    """Return a row of t for each row of coefficients."""
    eta = np.ascontiguousarray(block.matmul(coefs.T).T)
    if block.offset is not None:
        eta += block.offset
    return loss._coordinate(block.y, eta, out=eta)


def _batches(block: Block, targets: Sequence[Target]) -> list[tuple[Integers, Floats]]:
    """Group the fits that have the same weights, few at a time."""
    folds = np.array([target.fold for target in targets])
    batches: list[tuple[Integers, Floats]] = []
    for fold in np.unique(folds):
        fits = np.flatnonzero(folds == fold)
        weights, count = targets[fits[0]].training(block).weights, len(fits) * block.n_rows
        parts = np.array_split(fits, min(-(-count // _ENTRIES), len(fits)))
        batches += [(part, weights) for part in parts]
    return batches
