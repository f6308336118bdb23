"""What removing each row or group would do to a conclusion, to one Newton step.

Removing a row moves the coefficient by ``-z u / (1 - h)``: u is its dual variable, h its leverage,
and z its entry in the coefficient's row of the inverse Hessian times Xᵀ. That is the influence of
Broderick, Giordano and Meager (2020), over ``1 - h``, which makes it exact for least squares.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.regression.audit._conclusion import Conclusion, Verdict
from rowsift.regression.audit._curvature import Expansion
from rowsift.regression.audit._refits import full_weights
from rowsift.rows import Block, Metric

LONE = 1e-7  # A row whose leverage is this near 1 has a direction to itself.


class Terms(NamedTuple):
    """For each row: z, u and its curvature, the last two with the weight that it has if kept."""

    z: Floats
    duals: Floats
    curvatures: Floats


@dataclass(frozen=True)
class RowEffects:
    """The effects of single rows around one refit. It can be pickled.

    Attributes
    ----------
    direction : ndarray
        The inverse Hessian times the coefficient's functional.
    variance : float
        The functional times that.
    on_variance : callable or None
        Gives the relative change of the estimated variance, from a block, its terms and 1 - h.
    own_square : float
        What a unit's ``(z u)²`` adds to that change.
    """

    expansion: Expansion
    metric: Metric
    direction: Floats
    variance: float
    per_estimate: float
    per_error: float  # Times the standard error.
    on_variance: Callable[[Block, Terms, Floats], Floats] | None = None
    own_square: float = 0.0

    def terms(self, block: Block) -> Terms:
        weights, (duals, curvatures) = full_weights(block), self.expansion.terms(block)
        return Terms(block.matvec(self.direction), weights * duals, weights * curvatures)

    def parts(self, block: Block, by_group: bool) -> list[Floats]:
        """Return what sums over a unit: its move, its share of the information, its variance."""
        terms = z, duals, curvatures = self.terms(block)
        kept = np.ones(block.n_rows)
        if not by_group:
            kept = remaining_share(curvatures * block.row_norms(self.metric), block.weights == 0)
        on_variance = np.zeros(block.n_rows)
        if self.on_variance is not None:
            on_variance = self.on_variance(block, terms, kept)
        return [z * duals / kept, curvatures * z * z / self.variance, on_variance]

    def through_error(self, moves: Floats, on_variance: Floats) -> Floats:
        """Return what units take off the margin by changing the standard error."""
        ratios = np.maximum(1 + on_variance + self.own_square * moves * moves, 0.0)
        return self.per_error * (1 - np.sqrt(ratios))


def remaining_share(leverage: Floats, removed: Floats | Flags) -> Floats:
    """Return 1 - h, or 1 + h for what is out of the fit. Infinity marks what cannot go."""
    kept = np.where(removed, 1 + leverage, 1 - leverage)
    kept[kept < LONE] = np.inf
    return kept


def row_effects(conclusion: Conclusion, verdict: Verdict) -> RowEffects:
    """Prepare the effects on a conclusion. Those on a standard error take a pass or two."""
    refit, options = verdict.refit, conclusion.options
    functional = refit.functional(conclusion.column)
    direction = refit.model.system.solve(functional)
    given = refit.model.expansion, refit.model.metric, direction, float(functional @ direction)
    plain = RowEffects(*given, verdict.per_estimate, 0.0)
    if options is None:
        return plain
    weights = verdict.per_estimate, verdict.per_error * verdict.std_error
    if verdict.vcov == "iid":
        return RowEffects(*given, *weights, _on_model_variance(plain, verdict))
    frequencies = options.weight_kind == "frequency"
    on_variance, total = _on_sandwich(plain, verdict, list(options.groups), frequencies)
    return RowEffects(*given, *weights, on_variance, bool(options.groups) / total)


def _on_model_variance(
    plain: RowEffects, verdict: Verdict
) -> Callable[[Block, Terms, Floats], Floats]:
    """A row adds information, and with an estimated dispersion it adds its squared residual."""
    problem, estimated = verdict.refit.problem, plain.expansion.loss.dispersion == "estimated"

    def squares(terms: Terms) -> Floats:
        return terms.duals**2 / np.where(terms.curvatures > 0, terms.curvatures, np.inf)

    per_square = per_row = 0.0
    if estimated:
        total = problem.rows.reduce(lambda b: float(squares(plain.terms(b)) @ (b.weights > 0)))
        per_square, per_row = 1 / total, 1 / max(problem.n_weighted_rows - problem.rank, 1)

    def on_variance(block: Block, terms: Terms, kept: Floats) -> Floats:
        information = terms.curvatures * terms.z**2 / plain.variance
        return (information - per_square * squares(terms)) / kept + per_row

    return on_variance


def _on_sandwich(
    plain: RowEffects, verdict: Verdict, clusterings: list[str], frequencies: bool
) -> tuple[Callable[[Block, Terms, Floats], Floats], float]:
    """Differentiate the sum of the clusters' squared ``z u``. Return that sum too."""
    rows, system = verdict.refit.problem.rows, verdict.refit.model.system
    counts = {name: len(rows.schema.groups[name]) for name in clusterings}

    def by_cluster(block: Block) -> tuple[Any, ...]:
        z, duals, _ = plain.terms(block)
        scores = z * duals * (block.weights > 0)
        return tuple(np.bincount(block.vectors[name], scores, counts[name]) for name in counts)

    totals = dict(zip(counts, rows.reduce(by_cluster), strict=True)) if counts else {}

    def scores(block: Block, terms: Terms) -> Floats:
        """Return the score of each row's cluster, or of one copy of the row."""
        if totals:
            return np.sum([total[block.vectors[name]] for name, total in totals.items()], axis=0)
        copies = np.maximum(full_weights(block), 1.0) if frequencies else 1.0
        return terms.z * terms.duals / copies

    def sums(block: Block) -> tuple[float, Floats, Floats]:
        terms = z, duals, curvatures = plain.terms(block)
        own = scores(block, terms) * (block.weights > 0)
        by_dual, by_curvature = block.rmatvec(own * duals), block.rmatvec(own * z * curvatures)
        return float(own @ (z * duals)), by_dual, by_curvature

    total, *gradients = rows.reduce(sums)
    (through_z, through_duals), total = map(system.solve, gradients), total or np.inf

    def on_variance(block: Block, terms: Terms, kept: Floats) -> Floats:
        z, duals, curvatures = terms
        others = curvatures * z * block.matvec(through_z) + duals * block.matvec(through_duals)
        own = (2 if totals else 1) * scores(block, terms) * z * duals
        return (2 * others / kept - own) / total

    return on_variance, total
