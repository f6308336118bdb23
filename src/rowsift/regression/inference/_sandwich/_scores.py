"""What each row adds to a sandwich: its curvature to the bread, and its score to the meat."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.losses import Loss
from rowsift.regression.inference._sandwich._window import Window
from rowsift.rows import Block, RowFunction

_LONE = 1 - 1e-6  # A row of higher leverage is fitted exactly, whatever its response.
# The power of 1 - leverage by which a squared score is divided, since the fit has shrunk it.
LEVERAGE_POWERS = {"HC2": 1, "robust": 1, "HC3": 2}


@dataclass(frozen=True, eq=False)
class Scorer:
    """Evaluates a fit on blocks. It can be pickled.

    Attributes
    ----------
    loss : Loss
    coef : ndarray
    window : Window
    weight_kind : str
    norms : callable
        Gives each row's leverage in the design, per unit of weight.
    """

    loss: Loss
    coef: Floats
    window: Window
    weight_kind: str
    norms: RowFunction

    def __call__(self, block: Block) -> Scores:
        return Scores(self, block)


class Scores:
    """A fit on one block. Each array has a value for every row, and is made when first used."""

    def __init__(self, scorer: Scorer, block: Block) -> None:
        self.scorer, self.block = scorer, block
        self.loss = scorer.loss._on(block)
        self.eta = block.linear_predictor(scorer.coef)
        if not block.weights.all():  # An absent row may lie where the loss overflows.
            self.eta[block.weights == 0] = 0.0
        #: The weight of one observation, of which a row may hold several.
        self.unit_weights: Any = 1.0 if scorer.weight_kind == "frequency" else block.weights

    @cached_property
    def norms(self) -> Floats:
        return self.scorer.norms(self.block)

    @cached_property
    def leverage(self) -> Floats:
        """That of one observation, in the design."""
        return np.minimum(self.norms * self.unit_weights, 1.0)

    @cached_property
    def gradients(self) -> Floats:
        return self.scorer.window.gradients(self.loss, self.block.y, self.eta)

    @cached_property
    def curvatures(self) -> Floats:
        window = self.scorer.window
        leverage = self.leverage if window.width else 0.0
        return window.curvatures(self.loss, self.block.y, self.eta, leverage, self.unit_weights)

    @cached_property
    def information(self) -> Floats:
        """What the curvature and the score's variance are proportional to, if rows are alike."""
        if self.loss.dispersion:
            return self.loss.information(self.block.y, self.eta)
        if self.loss.convex:
            return np.ones(self.block.n_rows)
        # The working weights, since a row that the loss rejects tells nothing, wherever it lies.
        residuals = self.block.y - self.eta
        residuals[residuals == 0] = 1e-150
        return self.loss.derivative(residuals) / residuals

    def known_variance(self) -> float:
        """Return the variance of a quantile's score, which does not depend on the noise."""
        low, high = self.loss.gradient_range(0.0)
        return float(-low * high)

    def variances(self, vcov: str, leverage: Floats | None = None) -> tuple[Floats, Flags]:
        """Estimate each score's variance, and tell which rows leave no residual to do that by."""
        n_rows = self.block.n_rows
        if vcov == "robust" and self.loss.quantile_level:
            variances = np.full(n_rows, self.known_variance())
            if self.scorer.weight_kind == "sampling":  # A row's weight may depend on its side.
                is_off = np.abs(self.block.y - self.eta) > self.scorer.window.noise
                variances[is_off] = self.gradients[is_off] ** 2
            return variances, np.zeros(n_rows, bool)
        if vcov not in LEVERAGE_POWERS:
            return self.gradients**2, np.zeros(n_rows, bool)
        leverage = self.leverage if leverage is None else leverage
        lone = leverage > _LONE
        shrinkage = np.where(lone, np.inf, 1 - leverage) ** LEVERAGE_POWERS[vcov]
        return self.gradients**2 / shrinkage, lone


def gram_of(block: Block, weights: Floats) -> Any:
    """Return a block's Gram matrix, from only the rows that have weight if those are few."""
    if np.count_nonzero(weights) > block.n_rows / 4:
        return block.gram(weights)
    used = np.flatnonzero(weights)
    used = used if len(used) else np.zeros(1, np.int64)
    return block.take(used).gram(weights[used])
