"""How many rows or clusters each coefficient really rests on.

If a coefficient's variance is a sum of terms a, it is as noisy as one from ``(Σ a)² / Σ a²`` equal
terms (Satterthwaite 1946). That is the size of a dummy's category, and a few dozen for a lognormal
column of a thousand rows. The sums come from a sample that has every row of high leverage.
"""

from typing import NamedTuple

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.regression.inference._sandwich._scores import Scorer, Scores
from rowsift.regression.inference._setting import Setting
from rowsift.regression.inference._survey import distinct
from rowsift.rows import Block, DenseBlock
from rowsift.rows.blocks import dense
from rowsift.sampling import Sample

_SAMPLE_SIZE = 6000  # Rows, for each of three purposes; a table this small is taken whole.
_SEED = 0xD1A6
_COLUMNS_AT_ONCE = 256
# Squared normal scores count as a third as many equal terms, so 3 would be exact for them. Less
# makes up for the large residuals that a table with few rows of high leverage tends to lack.
_SCORE_DF = 2.0
_LEAST_EXCESS = 1.5  # Of a variance over a model's: 95% intervals then cover less than 90%.
_SURE = 4.0  # Standard deviations by which that excess must stand out.


class Support(NamedTuple):
    """Figures for each wanted column.

    Attributes
    ----------
    rows, clusters : ndarray
        The effective numbers of observations and of clusters behind the estimate.
    df : ndarray
        The degrees of freedom of a sandwich's estimate of its variance.
    in_window : ndarray
        The share of those observations that lie in the window.
    score_variance : ndarray
        The sandwich's variance, less what the sample's noise could account for.
    """

    rows: Floats
    clusters: Floats
    df: Floats
    in_window: Floats
    score_variance: Floats


class Sampler:
    """Draws rows evenly, by leverage, and by leverage in the curvature. It can be pickled."""

    def __init__(self, setting: Setting, scorer: Scorer) -> None:
        sample, loss = setting.survey.sample, setting.survey.sample_loss
        curvatures = np.abs(scorer.window.curvatures(loss, sample.y, sample.eta, 0.0))
        self.mean_curvature = float(np.average(curvatures, weights=sample.totals)) or 1.0
        self.per_row = _SAMPLE_SIZE / setting.problem.rows.n_rows
        self.per_leverage = _SAMPLE_SIZE / setting.problem.rank

    def __call__(self, scores: Scores, curvatures: Floats) -> Sample:
        rates = 1 + np.abs(curvatures) / self.mean_curvature
        rates *= self.per_leverage * scores.norms * scores.block.weights
        return Sample.of(scores.block, rates + self.per_row, _SEED)


def support(setting: Setting, scorer: Scorer, sample: Sample, system: Cholesky) -> Support:
    """Measure the support of the wanted columns; ``system`` is the bread."""
    found = np.full((len(Support._fields), len(setting.columns)), np.inf)
    figures, wanted = _Figures(setting, scorer, sample, system), np.flatnonzero(~setting.are_levels)
    for first in range(0, len(wanted), _COLUMNS_AT_ONCE):
        some = wanted[first : first + _COLUMNS_AT_ONCE]
        found[:, some] = figures.of(dense(setting.to_columns[some]).T)
    # A level's coefficient rests on the level's own rows.
    basis, levels = setting.problem.basis, setting.are_levels
    sizes = basis.column_norms[setting.columns[levels]] ** 2
    sizes *= setting.n_observations / basis.total_weight
    result = Support(*found)
    result.rows[levels], result.df[levels] = sizes, sizes / (1 + 2 * setting.loss.piecewise_linear)
    result.in_window[levels] = result.score_variance[levels] = 0.0
    return result


def excess(found: Support, variances: Floats) -> Floats:
    """Return by what factor the sandwich's variances surely exceed a model's; else 1."""
    ratios = found.score_variance / np.where(variances > 0, variances, np.inf)
    bar = np.maximum(_LEAST_EXCESS, 1 + _SURE * np.sqrt(2 / np.maximum(found.rows, 1)))
    return np.where(ratios > bar, ratios, 1.0)


class _Figures:
    """The sample's rows, with all that does not depend on the column."""

    def __init__(self, setting: Setting, scorer: Scorer, sample: Sample, system: Cholesky) -> None:
        self.block: Block = sample.block
        self.system, self.is_quantile = system, setting.loss.piecewise_linear
        scores, self.expansion = scorer(self.block), 1 / sample.probabilities
        self.counts = self.expansion * (self.block.weights if setting.frequencies else 1.0)
        self.unit_weights = scores.unit_weights * np.ones(self.block.n_rows)
        if self.is_quantile:
            # A heavy row can only draw the fit onto itself, so its effect grows more slowly than
            # its weight. In simulations, the square root gave intervals their level.
            self.unit_weights = np.sqrt(self.unit_weights * scorer.window.average_weight)
        self.curvatures = np.maximum(scores.curvatures, 0.0)
        self.information, self.squares = scores.information, scores.variances("HC2")[0]
        # A window holds too few rows to tell which ones a coefficient rests on; the design does.
        uses_design = scorer.window.width and setting.loss.convex
        self.design = Cholesky(setting.problem.basis.gram) if uses_design else None
        ways = setting.survey.census.ways
        self.places = [distinct(way.clustering.keys(self.block))[1] for way in ways]

    def of(self, maps: Floats) -> Support:
        """Return the figures of the coefficients ``coef @ maps``."""
        squares, scale = self._squared_effects(self.system, maps)
        design = squares if self.design is None else self._squared_effects(self.design, maps)[0]
        df = self._effective(squares, self.curvatures)
        if not self.is_quantile:
            df = np.minimum(df, _SCORE_DF * self._effective(squares, self.squares))
        clusters = np.full(len(df), np.inf)
        for places in self.places:
            sums = np.zeros((places.max() + 1, len(df)))
            everything = np.arange(len(places))
            DenseBlock(design).scatter(everything, places, self.counts * self.information, sums)
            clusters = np.minimum(clusters, _ratio(sums.sum(axis=0) ** 2, (sums**2).sum(axis=0)))
        terms = self.counts * self.squares
        noise = np.sqrt((_unit(terms) ** 2 * (1 - 1 / self.expansion)) @ squares**2) * terms.max()
        return Support(
            rows=self._effective(design, self.information),
            clusters=clusters,
            df=df,
            in_window=_ratio((self.counts * (self.curvatures > 0)) @ design, self.counts @ design),
            score_variance=(terms @ squares - 2 * noise) * scale**2,
        )

    def _squared_effects(self, system: Cholesky, maps: Floats) -> tuple[Floats, Floats]:
        """Return how far each score moves each coefficient, squared, and in what unit."""
        effects = np.ascontiguousarray(self.block.matmul(system.solve(maps)))
        effects *= self.unit_weights[:, None]
        scale = np.maximum(effects.max(axis=0), -effects.min(axis=0))
        effects /= np.where(scale > 0, scale, 1.0)
        return np.square(effects, out=effects), scale

    def _effective(self, squares: Floats, factors: Floats) -> Floats:
        """Return the effective number of the terms ``squares * factors``, for each column."""
        factors = _unit(factors)
        sums = (self.counts * factors) @ squares
        return _ratio(sums**2, np.einsum("i,ij,ij->j", self.counts * factors**2, squares, squares))


def _unit(values: Floats) -> Floats:
    return values / (values.max() or 1.0)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)
