"""Covariances of the form ``bread⁻¹ meat bread⁻¹``: model-based, robust and clustered.

Bread and meat share a pass, unless the meat depends on the bread: through leverage in the
curvature, or because scores as wide as a large categorical must be narrowed before they are summed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.linalg import Cholesky
from rowsift.regression.inference._sandwich._bread import Bread, factor_bread
from rowsift.regression.inference._sandwich._flattening import widening
from rowsift.regression.inference._sandwich._scores import LEVERAGE_POWERS, Scorer, Scores, gram_of
from rowsift.regression.inference._sandwich._support import Sampler, Support, support
from rowsift.regression.inference._sandwich._window import Window
from rowsift.regression.inference._setting import Setting
from rowsift.regression.inference._survey import Clusters
from rowsift.rows import Block, Metric, as_block
from rowsift.rows.blocks import dense
from rowsift.sampling import Sample


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The covariance of the wanted columns, and what tells whether to trust it.

    Attributes
    ----------
    variances : ndarray of shape (terms, k)
        One row, or for two-way clusters each way's and minus their intersection's.
    matrix : callable
        Returns the whole covariance.
    dispersion : float
        The estimate behind model-based errors; else NaN.
    bread : Bread
    support : Support
    widening : ndarray of shape (k,)
        The factors that ``"robust"`` applies to the errors; see `widening`.
    """

    variances: Floats
    matrix: Callable[[], Floats]
    dispersion: float
    bread: Bread
    support: Support
    widening: Floats


class _Meat(NamedTuple):
    variances: Floats
    matrix: Callable[[], Floats]
    dispersion: float = np.nan


def sandwich(setting: Setting, vcov: str, window: Window) -> Sandwich:
    """Estimate the covariance under "iid", "HC0" to "HC3" or "robust"."""
    problem, metric = setting.problem, setting.problem.basis.metric
    # Model-based and clustered errors use leverage only to steer a sample, so a rough one will do.
    is_rough = (vcov == "iid" or setting.survey.census) and not window.width
    norms = problem.norms if is_rough else problem.rows.remember(lambda b: b.row_norms(metric))
    scorer = Scorer(setting.loss, setting.coef, window, setting.weight_kind, norms)
    if vcov == "iid":
        bread, meat, sample = _model_based(setting, scorer)
    elif setting.survey.census:
        bread, meat, sample = _clustered(setting, scorer, vcov)
    else:
        bread, meat, sample = _independent(setting, scorer, vcov)
    factors = widening(setting, scorer, sample, bread.system, meat.variances.sum(0), meat.matrix)
    return Sandwich(*meat, bread, support(setting, scorer, sample, bread.system), factors)


def _model_based(setting: Setting, scorer: Scorer) -> tuple[Bread, _Meat, Sample]:
    """Take the noise to be alike in all rows, or to be what a likelihood says."""
    loss, survey, sampler = setting.loss, setting.survey, Sampler(setting, scorer)
    # Under a likelihood, a precision scales the score's variance as a count does.
    is_precision = setting.weight_kind == "precision" and bool(loss.dispersion)
    squares_weights = survey.n_weighted and not (setting.frequencies or is_precision)
    is_flat = loss.quadratic or (loss.convex and not loss.dispersion)

    def one(block: Block) -> tuple[Any, Any, Floats, list[Sample]]:
        scores, weights = scorer(block), block.weights
        information, squares = scores.information, scores.gradients**2
        curvatures = information if loss.dispersion else scores.curvatures
        if loss.dispersion:  # Pearson's.
            squares = squares / np.where(information > 0, information, np.inf)
        elif loss.quantile_level:
            squares = np.full(block.n_rows, scores.known_variance())
        sums = np.array([information, curvatures, squares]) @ weights
        gram = 0 if is_flat else block.gram(weights * information)
        squared = block.gram(weights**2 * information) if squares_weights else 0
        return gram, squared, sums, [sampler(scores, curvatures)]

    gram, squared, (information, curvature, square), samples = setting.passes.reduce(one)
    n_observations, weight = setting.n_observations, survey.total_weight
    gram = setting.problem.basis.gram * (information / weight) if is_flat else gram
    if loss.dispersion == "fixed":
        dispersion = 1.0
    elif is_precision:
        dispersion = square / setting.common_df
    else:
        dispersion = square / (weight if loss.dispersion else information)
        dispersion *= 1 if loss.quantile_level else n_observations / setting.common_df
    curvature = max(curvature, 0.0)
    bread = factor_bread(setting, scorer, gram * (curvature / information), curvature / weight)
    meat = _between(setting, bread, (squared if squares_weights else gram) * dispersion)
    return bread, meat._replace(dispersion=dispersion), Sample.joined(samples)


def _independent(setting: Setting, scorer: Scorer, vcov: str) -> tuple[Bread, _Meat, Sample]:
    """Estimate each row's variance from its own score (White 1980; MacKinnon and White 1985)."""
    loss, survey = setting.loss, setting.survey
    if vcov == "robust" and loss.quantile_level and (setting.frequencies or not survey.n_weighted):
        bread, _, sample = _bread_with(setting, scorer, lambda scores: 0)
        meat = setting.problem.basis.gram * scorer(sample.block).known_variance()
        return bread, _between(setting, bread, meat), sample

    def sums(metric: Metric | None, scores: Scores) -> tuple[Any, Any, Floats]:
        block, leverage = scores.block, None
        if metric is not None:
            leverage = block.row_norms(metric) * scores.unit_weights * scores.curvatures
            leverage = np.clip(leverage, 0.0, 1.0)
        variances, lone = scores.variances(vcov, leverage)
        weights, information = block.weights * scores.unit_weights, scores.information
        pooled = np.array([scores.gradients**2, information]) @ block.weights
        return block.gram(weights * variances), gram_of(block, weights * lone * information), pooled

    # Where the curvature is far from even, leverage in the design says little about a residual.
    is_uneven = (loss.dispersion and not loss.quadratic) or not loss.convex
    if vcov in LEVERAGE_POWERS and (is_uneven or (loss.quadratic and setting.problem.penalty)):
        bread, _, sample = _bread_with(setting, scorer, lambda scores: 0)
        metric = Metric(bread.system.whitener())
        totals = setting.passes.reduce(lambda block: sums(metric, scorer(block)))
    else:
        bread, totals, sample = _bread_with(setting, scorer, partial(sums, None))
    meat, of_lone_rows, (square, information) = totals
    meat = meat + of_lone_rows * (square / (information or 1.0))
    if vcov == "HC1":
        meat = meat * (setting.n_observations / setting.common_df)
    return bread, _between(setting, bread, meat), sample


def _clustered(setting: Setting, scorer: Scorer, vcov: str) -> tuple[Bread, _Meat, Sample]:
    """Sum the scores by cluster (Liang and Zeger 1986; Parente and Santos Silva 2016)."""
    terms, wanted = setting.survey.census.terms, np.flatnonzero(~setting.are_levels)

    def sums(narrow: Floats | None, round_: int, scores: Scores) -> tuple[Any, ...]:
        block, weighted = scores.block, scores.block.weights * scores.gradients
        rows = block if narrow is None else as_block(block.matmul(narrow))
        return tuple(term.sum_scores(block, rows, weighted, round_) for term in terms)

    is_wide = setting.problem.basis.has_levels
    bread, first, sample = _bread_with(
        setting, scorer, (lambda scores: 0) if is_wide else partial(sums, None, 0)
    )
    solved = bread.system.solve(dense(setting.to_columns[wanted]).T)
    narrow, width = (solved, len(wanted)) if is_wide else (None, len(solved))
    meats = np.zeros((len(terms), width, width))
    for round_ in range(max(term.n_rounds(width) for term in terms)):
        one = partial(sums, narrow, round_)
        totals = first
        if round_ or is_wide:
            totals = setting.passes.reduce(lambda block, one=one: one(scorer(block)))  # type: ignore[misc]
        for meat, (complete, tally) in zip(meats, totals, strict=True):
            spread = tally.totals()[1]
            meat += complete + spread.T @ spread
    parts = meats if is_wide else solved.T @ meats @ solved
    parts *= np.array([_factor(setting, vcov, term) for term in terms])[:, None, None]
    variances = np.full((len(terms), len(setting.columns)), np.nan)
    variances[:, wanted] = np.diagonal(parts, axis1=1, axis2=2)
    matrix = partial(_embedded, parts.sum(axis=0), ~setting.are_levels)
    return bread, _Meat(variances, matrix), sample


def _factor(setting: Setting, vcov: str, clusters: Clusters) -> float:
    """Return a term's sign times the small-sample factor of Stata and of R's sandwich."""
    factor = clusters.clustering.sign * clusters.count / (clusters.count - 1)
    if vcov == "HC1" or (vcov == "robust" and setting.loss.of_residual):
        factor *= (setting.n_observations - 1) / (setting.n_observations - setting.n_parameters)
    return factor


def _bread_with(
    setting: Setting, scorer: Scorer, also: Callable[[Scores], Any]
) -> tuple[Bread, Any, Sample]:
    """Make the pass that sums the curvature and draws the sample, and sum something else too."""
    sampler, is_quadratic = Sampler(setting, scorer), setting.loss.quadratic
    is_convex = setting.loss.convex

    def one(block: Block) -> tuple[Any, Any, Floats, list[Sample], Any]:
        scores = scorer(block)
        curvatures = block.weights * scores.curvatures
        positive = np.maximum(curvatures, 0.0)
        upward = 0 if is_quadratic else gram_of(block, positive)
        downward = 0 if is_convex else gram_of(block, positive - curvatures)
        sums = np.array([positive.sum(), curvatures.sum()])
        return upward, downward, sums, [sampler(scores, scores.curvatures)], also(scores)

    matrix, downward, (positive, net), samples, result = setting.passes.reduce(one)
    mean = max(net, 0.0) / setting.survey.total_weight
    if is_quadratic:
        matrix = setting.problem.basis.gram * mean
    elif not is_convex and _is_definite(matrix - downward):
        matrix = matrix - downward
    elif not is_convex:  # A few rows outweigh their peers, so spread the downward part evenly.
        matrix = matrix * (max(net, 0.0) / (positive or 1.0))
    return factor_bread(setting, scorer, matrix, mean), result, Sample.joined(samples)


def _is_definite(matrix: Any) -> bool:
    try:
        return not Cholesky(matrix).shifted
    except np.linalg.LinAlgError:
        return False


def _between(setting: Setting, bread: Bread, meat: Any) -> _Meat:
    """Return the variances now; the whole matrix, which may be large, waits until it is wanted."""
    variances = bread.system.sandwich_diagonal(meat, setting.to_columns)
    return _Meat(variances[None], partial(_whole, bread.system, meat, setting.to_columns))


def _whole(system: Cholesky, meat: Any, to_columns: Any) -> Floats:
    solved = system.solve(dense(to_columns).T)
    return solved.T @ (meat @ solved)


def _embedded(part: Floats, where: Flags) -> Floats:
    matrix = np.full((len(where), len(where)), np.nan)
    matrix[np.ix_(where, where)] = part
    return matrix
