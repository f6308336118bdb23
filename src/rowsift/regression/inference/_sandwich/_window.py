"""The window over which a sharp bend's curvature is averaged: Powell's (1991) kernel estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._order_statistics import hall_sheather_share, window_holding
from rowsift.regression.inference._setting import Setting

# Hall and Sheather's share of the rows lies on each side of zero. The window holds this multiple
# of it at the median, and more in the tails, where few rows make it noisy. Set by simulation.
_MULTIPLE, _TAIL_MULTIPLE = 1.6, 2.0
# A density means little once this share of the window is ties, or its rows have this few values.
_TIED_SHARE, _DISTINCT_SHARE = 0.3, 0.25
_FEW_VALUES = 20  # Of a response that is a score or a small count.


@dataclass(frozen=True)
class Window:
    """The residuals that count as near a loss's bend.

    Attributes
    ----------
    width : float
        The half-width for a row of average leverage; 0 where the loss's own curvature serves.
    noise : float
        The size below which a residual is zero.
    average_leverage : float
    n_rows : float
        How many observations it holds.
    touched_weight : float
        What a row counts for if a piecewise linear fit passes through it. Such a row is in every
        window and, with high leverage, would make the density look far higher than it is.
    average_weight : float
        That of one observation. A heavier row is touched for its weight, and loses no more of it.
    is_empty : bool
        Whether it holds nothing but ties, so that the residuals have no density. The width is then
        arbitrary.
    is_lumpy : bool
        Whether ties or repeated values make up much of it.
    """

    width: float = 0.0
    noise: float = 0.0
    average_leverage: float = 1.0
    n_rows: float = np.inf
    touched_weight: float = 1.0
    average_weight: float = 1.0
    is_empty: bool = False
    is_lumpy: bool = False

    @classmethod
    def of(cls, setting: Setting) -> Window:
        """Choose the width after Hall and Sheather (1988), from the survey's residuals."""
        loss, sample, noise = setting.loss, setting.survey.sample, setting.noise
        if loss.dispersion or (loss.power or 0) >= 2:
            return cls(noise=noise)
        counts = sample.totals if setting.frequencies else sample.expansion
        sizes = np.abs(sample.y - sample.eta)
        touched = setting.problem.rank / setting.n_observations
        held = min(_share(loss.quantile_level or 0.5, setting.n_observations) + touched, 1.0)
        width = window_holding(sizes, counts, held)
        bend = 0.0 if loss.threshold is None else float(np.min(loss.threshold))
        if bend > max(width, noise) and (loss.convex or loss.smooth):
            return cls(noise=noise)
        return cls(
            width=width if max(width, bend) > noise else setting.typical + noise,
            noise=noise,
            average_leverage=touched,
            n_rows=held * setting.n_observations,
            # Between small groups, the rows that the fit touches are all there is to compare with.
            touched_weight=(1 + touched / held) / 2 if loss.piecewise_linear else 1.0,
            average_weight=setting.survey.total_weight / setting.n_observations,
            is_empty=max(width, bend) <= noise,
            is_lumpy=_is_lumpy(setting, sizes, width),
        )

    def reach(self, leverage: Floats | float) -> Floats:
        """Return each row's half-width. High leverage means few peers, as in a smaller table."""
        return self.width * np.cbrt(np.maximum(leverage / self.average_leverage, 1.0))

    def curvatures(
        self,
        loss: Loss,
        y: Floats,
        eta: Floats,
        leverage: Floats | float,
        weights: Floats | float = 0.0,
    ) -> Floats:
        """Return each row's curvature, averaged over its window."""
        if not self.width:
            return loss.curvature(y, eta)
        curvatures = loss.curvature(y, eta, self.reach(leverage))
        if self.touched_weight < 1:
            touched = np.abs(y - eta) <= self.noise
            heaviness = np.broadcast_to(weights, len(y))[touched] / self.average_weight
            curvatures[touched] *= 1 - (1 - self.touched_weight) / np.maximum(heaviness, 1.0)
        return curvatures

    def gradients(self, loss: Loss, y: Floats, eta: Floats) -> Floats:
        """Return each row's gradient; at a kink, whatever the rounding, the mean of both sides'."""
        gradients = loss.gradient(y, eta)
        if loss.piecewise_linear:
            touched = np.flatnonzero(np.abs(y - eta) <= self.noise)
            gradients[touched] = np.mean(loss.gradient_range(y[touched]), axis=0)
        return gradients


def has_few_values(setting: Setting) -> bool:
    """Tell whether a response is so coarse that its quantiles are steps."""
    sample = setting.survey.sample
    n_values = len(np.unique(sample.y))
    return setting.loss.of_residual and n_values <= min(_FEW_VALUES, len(sample.y) / 3)


def _share(level: float, n_observations: float) -> float:
    """Return the share of the rows in the window, besides those that the fit touches."""
    share = hall_sheather_share(level, n_observations)
    return float((_MULTIPLE + _TAIL_MULTIPLE * abs(level - 0.5)) * min(share, level, 1 - level))


def _is_lumpy(setting: Setting, sizes: Floats, width: float) -> bool:
    """Look at rows and not at their weights: a heavy row that the fit touches is no tie."""
    sample, rank, noise = setting.survey.sample, setting.problem.rank, setting.noise
    inside, zero = sizes <= max(width, noise), sizes <= noise
    n_inside, n_zero = sample.expansion[inside].sum(), sample.expansion[zero].sum()
    others = np.sort(sizes[inside & ~zero])
    n_values = np.count_nonzero(np.diff(others) > noise) + 1
    is_tied = n_zero - 2 * rank > _TIED_SHARE * n_inside
    return bool(is_tied or n_values < _DISTINCT_SHARE * len(others))
