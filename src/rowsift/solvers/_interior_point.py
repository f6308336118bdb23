"""A primal-dual interior-point method for losses of the form ``max(low r, high r)``.

It is Mehrotra's predictor-corrector on the dual, in which each row has a force between ``low``
and ``high``: the Frisch-Newton method of Portnoy and Koenker (1997). Unlike theirs it starts
from any coefficients, on the central path but with the duals out of balance.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.rows import Block, DenseBlock, stack
from rowsift.solvers import _interior_point_kernels as kernels
from rowsift.solvers._model import Minimum, Model, median_abs

_MAX_STEPS = 300


def interior_point(
    model: Model,
    low: Floats,
    high: Floats,
    rtol: float,
    *,
    spread: float | None = None,
    good_enough: Callable[[Floats, float], bool] | None = None,
) -> Minimum:
    """Minimise a model whose rows have these weighted slopes, with ``low < high``.

    Parameters
    ----------
    model, low, high
    rtol : float
        The duality gap to reach, relative to both the objective and a typical row's loss. The
        second keeps one wild response from blurring the coefficients.
    spread : float, optional
        About how far the predictions have to move; by default, a share of the mean residual.
    good_enough : callable, optional
        Gets the residuals and the gap per unit of slope at each step, and may end the solve.
    """
    block, penalty, coef = model.block, model.penalty or None, model.start.copy()
    n_rows, share, lean = block.n_rows, high - low, _lean(low, high)
    residual = block.y - block.matvec(coef)
    total_share = float(share.sum())
    mean_size = float(share @ np.abs(residual)) / total_share
    typical_response = median_abs(block.y[block.y != 0])
    # Least squares, the usual start, lies further from a quantile the more extreme that is.
    spread = spread or 0.4 * mean_size * math.sqrt(max(lean.max(), 1 / lean.min()))
    if penalty:
        spread = max(spread, penalty.value(coef) / total_share)
    if spread == 0 and model.linear_term is None:
        return Minimum(coef, np.zeros(n_rows), share)
    spread = spread or typical_response or 1.0
    pulled = False
    if model.linear_term is not None and model.linear_term.any():
        pulled = True
        reach = 4 * total_share * (mean_size + spread)
        block = _with_pull_row(block, model.linear_term, coef, reach)
        residual, share = np.append(residual, reach), np.append(share, total_share / n_rows)
        low, high = np.append(low, -1.0), np.append(high, 1.0)
        lean = np.append(lean, 1.0)

    state = np.empty((kernels.STATE_ROWS, block.n_rows))
    state[kernels.RESIDUAL] = residual
    state[kernels.SHARE_HIGH] = share / (1 + lean)
    state[kernels.SHARE_LOW] = share - state[kernels.SHARE_HIGH]
    state[kernels.LOW], state[kernels.HIGH] = low, high
    residual, duals = state[kernels.RESIDUAL], state[kernels.DUAL]
    scaling, right_side = state[kernels.SCALING], state[kernels.RIGHT_SIDE]
    kernels.centre(state, 2 * spread)
    rounding = EPSILON * total_share * (typical_response or spread)
    imbalance, wild = 1.0, mean_size > 10 * typical_response
    refresh_below = 1e-4 * total_share * spread if wild else 0.0
    first_objective, gain, descent = 0.0, 0.0, np.zeros(len(coef))
    least_gap, bold = np.inf, True

    for number in range(_MAX_STEPS):
        gap, loss = kernels.linearise(state)
        if 1e5 * rounding < gap < refresh_below:
            # Updated residuals carry the rounding errors of early, larger coefficients.
            residual[:] = block.y - block.matvec(coef)
            refresh_below = 1e-4 * gap
            gap, loss = kernels.linearise(state)
        objective = loss + penalty.value(coef) if penalty else loss
        own = objective - abs(residual[-1]) if pulled else objective
        closed = imbalance <= max(rtol, 1e-13) and gap <= max(rtol * own, 1e-3 * rounding)
        if closed and gap <= max(rtol * total_share * median_abs(residual), rounding):
            break
        if not gap > 1e-9 * rounding:
            break
        first_objective = first_objective if number else objective
        gain, last_gain = first_objective - objective, gain
        # The gap far overstates what is left to gain, so a rough solve watches the gain itself.
        settled = imbalance < 0.05 and 0 < gain < 1.3 * last_gain
        if good_enough and settled and good_enough(residual[:n_rows], gap / total_share):
            break
        gram = block.gram_on_threads(scaling)
        if penalty:
            gram, descent = gram + penalty.matrix, -penalty.gradient(coef)
        factor = Cholesky(gram).lower
        moved = block.solve_normal(factor, right_side, descent)[1]
        left = kernels.correct(state, moved, gap, total_share)
        step, moved = block.solve_normal(factor, right_side, descent)
        # Where the penalty outweighs the loss, as for separable classes, bold steps can undo all
        # progress again and again.
        least_gap = min(least_gap, gap) if loss < objective / 2 else least_gap
        bold = bold and gap < 100 * least_gap
        coef_length, dual_length, clipped = kernels.advance(state, moved, left, bool(penalty), bold)
        coef = daxpy(step, coef, a=coef_length)
        imbalance = imbalance * (1 - dual_length) + clipped / total_share
    room = np.minimum(state[kernels.OVER_LOW], state[kernels.UNDER_HIGH])
    return Minimum(coef, duals[:n_rows].copy(), room[:n_rows] / spread)


def _lean(low: Floats, high: Floats) -> Floats:
    """Return each row's share of the barrier at its low bound, over that at its high bound.

    Leaning halfway toward duals that balance halves the steps at an extreme quantile, and for a
    hinge loss with a rare class.
    """
    if low.all() and high.all():
        return np.sqrt(-low / high)
    up, down = high.sum(), -low.sum()
    used = max(min(up, down), 1e-6 * max(up, down))
    return np.sqrt(np.where(high > 0, used / (2 * up - used), (2 * down - used) / used))


def _with_pull_row(block: Block, pull: Floats, start: Floats, reach: float) -> Block:
    """Append the linear term as a row with the loss ``|r|``.

    The term thus stops paying after a gain of ``reach``, which keeps every model bounded.
    """
    row = DenseBlock(pull[None]).replace(y=np.array([pull @ start + reach]))
    return stack([block.replace(vectors={}), row])
