"""The first pass over a fitted table: its counts, its clusters and a sample of its residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression.inference._survey._clusters import Census, Clusterings
from rowsift.rows import Block, RowSource

# Residuals in the sample. A bandwidth needs no more, and a table this small is taken whole.
_SAMPLE_SIZE = 20_000
_SEED = 0x5EED
_LEAST_OBJECTIVE = 1e-290  # Whose reciprocal is still far from overflow.


class Residuals(NamedTuple):
    """Some rows without their columns. ``expansion`` is one over a row's chance to be here."""

    y: Floats
    eta: Floats
    offset: Floats
    weights: Floats
    index: Any
    expansion: Floats

    @property
    def totals(self) -> Floats:
        """The weights that make a sum over these rows estimate the table's."""
        return self.weights * self.expansion


@dataclass(frozen=True, eq=False)
class Survey:
    """What the choice of an estimator depends on. Rows of weight 0 count as absent.

    Attributes
    ----------
    loss : Loss
    sample : Residuals
    census : Census
    total_loss, total_weight, total_square_weight : float
    n_used, n_fractional, n_weighted : int
        The rows that have a weight, one that is not whole, and one that is not 1.
    """

    loss: Loss
    sample: Residuals
    census: Census
    total_loss: float
    total_weight: float
    total_square_weight: float
    n_used: int
    n_fractional: int
    n_weighted: int

    @cached_property
    def sample_loss(self) -> Loss:
        """The loss, with any threshold for each row cut to the sample."""
        loss = self.loss
        if np.ndim(loss.threshold):
            return loss.with_threshold(loss.threshold[self.sample.index])
        return loss

    def leeway(self, noise: float) -> float:
        """Estimate how far the total loss can move when each η has this much rounding error."""
        y, eta, loss = self.sample.y, self.sample.eta, self.sample_loss
        shift = noise + 1e-14 * np.abs(y if loss.of_residual else eta)
        changes = np.abs(loss.value(y, [eta - shift, eta + shift]) - loss.value(y, eta))
        return float(changes.sum(axis=0) @ self.sample.totals)


class Surveyor:
    """A function of blocks, whose results add up to what `finish` takes.

    ``coef`` is for the columns of the rows that it is given, whitened or not, and ``from_original``
    maps coefficients of the user's columns to those.
    """

    def __init__(
        self,
        rows: RowSource,
        loss: Loss,
        coef: Floats,
        objective: float,
        from_original: Callable[[Floats], Floats] = np.asarray,
    ) -> None:
        self.loss, self.coef = loss, coef
        self.clusterings = Clusterings.of(rows.schema, from_original)
        self.per_row = _SAMPLE_SIZE / rows.n_rows
        # Rows of large loss are favoured, so that a rare class or a heavy weight is not missed.
        self.per_loss = _SAMPLE_SIZE / 4 / max(objective, _LEAST_OBJECTIVE)

    def __call__(self, block: Block) -> tuple[Any, ...]:
        weights, used = block.weights, block.weights > 0
        with np.errstate(over="ignore", invalid="ignore"):  # Such data fail the caller's check.
            eta = block.linear_predictor(self.coef)
            losses = np.where(used, weights * self.loss._on(block).value(block.y, eta), 0.0)
            rates = self.per_row + self.per_loss * losses
            sums = np.array([losses.sum(), weights.sum(), weights @ weights])
        at = np.flatnonzero(used & (block.uniforms(_SEED) < rates))
        offset = np.zeros(len(at)) if block.offset is None else block.offset[at]
        expansion = 1 / np.minimum(rates[at], 1.0)
        part = block.y[at], eta[at], offset, weights[at], block.index[at], expansion
        odd = weights[used & (weights != 1)]
        counts = np.array([np.count_nonzero(used), np.count_nonzero(odd % 1), len(odd)])
        return sums, counts, [part], self.clusterings.count(block)

    def finish(self, total: tuple[Any, ...]) -> Survey:
        sums, counts, parts, counted = total
        sample = Residuals(*map(np.concatenate, zip(*parts, strict=True)))
        census = self.clusterings.census(counted)
        return Survey(self.loss, sample, census, *sums.tolist(), *counts.tolist())
