"""The lower bound that a set of dual variables puts on the optimum."""

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.regression.duality import make_feasible
from rowsift.solvers import KinkedRows, Minimum


def lower_bound(
    problem: Problem,
    loss: Loss,
    rows: KinkedRows,
    minimum: Minimum,
    *,
    at: Floats,
    objective: float,
    outside: Floats,
    outside_value: float,
) -> float:
    """Make a minimum's duals feasible, and return the value of the dual problem.

    Parameters
    ----------
    problem, loss
    rows : KinkedRows
        Some of the rows, with their residuals at ``at`` as the response. Their weights let them
        stand for the table; their slopes are their own.
    minimum : Minimum
        With the duals of those rows.
    at : ndarray
    objective : float
        Near the optimum; it sets the scale of the infeasibility that may be left.
    outside, outside_value
        The sums of ``dual * row`` and of ``dual * residual`` over all other rows.
    """
    residual, penalty = rows.block.y, problem.penalty
    dual = make_feasible(
        problem,
        loss,
        rows.block,
        outside=outside,
        duals=minimum.duals,
        bounds=(rows.low, rows.high),
        working_weights=minimum.working_weights,
        coef=minimum.coef,
        t=residual,
        objective=objective,
    )
    ridge = penalty.value(at) - penalty.value(dual.coef - at) if penalty else 0.0
    return outside_value + float(dual.duals @ residual) + ridge - dual.allowance
