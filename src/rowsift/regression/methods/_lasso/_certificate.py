"""The duality gap of a smooth loss with a lasso penalty.

Dual variables u bound the optimum from below if their correlations ``Xᵀu`` are zero for the
unpenalised columns and at most ``lasso`` in size for the others. The gap is then a sum of
Fenchel-Young terms, one for each row and one for each coefficient. The rows' own slopes are
corrected by a Newton step, which makes that sum of second order in the distance to the optimum.
"""

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.regression.methods._lasso._coordinates import Coordinates
from rowsift.regression.methods._lasso._surveys import Survey
from rowsift.solvers import ElasticNet, LassoMinimum, LassoModel, Quadratic

_MAX_REPAIRS = 4  # Each passes what clipped duals cannot bear on to the other rows.
_SUM_ERROR = 32 * EPSILON  # Of a sum over the rows, relative to the norms of its two factors.


def excess_bound(
    coordinates: Coordinates,
    model: LassoModel,
    probabilities: Floats,
    survey: Survey,
    minimum: LassoMinimum,
) -> float:
    """Bound ``objective - optimum`` at a surveyed point, by the duals of its model's minimum.

    Rows outside the model's sample keep their slopes, and add nothing to the gap.
    """
    block, loss, t = model.block, model.loss, model.t
    weights = block.weights * probabilities
    held = loss._oriented(block, weights * loss._derivative(t))
    low, high = np.sort([loss._oriented(block, weights * end) for end in loss._slope_range], axis=0)
    point, duals, working_weights, quadratic, _ = minimum
    duals, best = held + (duals - held / probabilities), np.inf
    dual_norm = float(np.sqrt((held * held / weights) @ (1 / probabilities)))
    for _ in range(_MAX_REPAIRS):
        bounded = np.clip(duals, low, high)
        descent = survey.descent + block.rmatvec(bounded - held)
        with np.errstate(over="ignore", invalid="ignore"):
            of_rows = float(
                weights @ loss._fenchel_gap(t, loss._oriented(block, bounded) / weights)
            )
        rest = penalty_gap(coordinates, quadratic, model.penalty, survey, descent, dual_norm)
        best, clipped = min(best, of_rows + rest), bounded != duals
        if not clipped.any() or best <= coordinates.problem.tol * survey.objective:
            break
        working_weights = np.where(clipped, 0.0, working_weights)
        if not working_weights.any():
            break
        repair = Quadratic(block.gram(working_weights), model.space)
        end, _ = repair.minimise(descent, point, model.penalty)
        duals, point = bounded - working_weights * block.matvec(end.coef - point.coef), end
    return best


def penalty_gap(
    coordinates: Coordinates,
    quadratic: Quadratic,
    penalty: ElasticNet,
    survey: Survey,
    descent: Floats,
    dual_norm: float,
) -> float:
    """Return the coefficients' part of the gap, for duals with this sum and this norm.

    It includes an allowance for any infeasibility. No loss is negative, so at the optimum the
    lasso term is below the objective; that bounds what a correlation above ``lasso`` can gain. An
    unpenalised direction is presumed to move no further than a quadratic could with that to gain.
    """
    space, x, (lasso, alpha) = quadratic.space, survey.point.penalised, penalty
    norms = np.sqrt(coordinates.problem.basis.gram.diagonal()[space.n_levels :])
    correlations = space.correlations(descent)
    beyond = np.maximum(np.abs(correlations) - lasso, 0.0)
    feasible = np.clip(correlations, -lasso, lasso)
    of_lasso = float((lasso * np.abs(x) - feasible * x).sum())
    infeasible = np.maximum(beyond - _SUM_ERROR * dual_norm * (norms @ np.abs(space.columns)), 0.0)
    gap = alpha / 2 * float(x @ x) + 2 * infeasible.max(initial=0.0) / lasso * survey.objective
    if alpha:
        gap = min(gap, float(np.sum((correlations - feasible - alpha * x) ** 2)) / (2 * alpha))
    return of_lasso + gap + 2 * np.sqrt(max(quadratic.free_gain(descent), 0.0) * survey.objective)
