"""The row-by-row arithmetic of an interior-point step.

Each row of the problem has a column in two matrices. ``state`` holds its residual r, the positive
parts of ``r = above - below``, the slacks ``u - low`` and ``high - u`` of its dual variable u, and
the affine step in u. ``bounds`` holds low, high and the row's shares of the barrier at each.

Whatever follows from those is computed again where it is needed. That is as fast as reading it
from memory, and lets a table of millions of rows be solved whole.
"""

import numpy as np

from rowsift._typing import Floats
from rowsift.jit import FLOAT, MATRIX, OUT_MATRIX, OUT_VECTOR, VECTOR, inlined, kernel

RESIDUAL, ABOVE, BELOW, OVER_LOW, UNDER_HIGH, AFFINE = range(6)
STATE_ROWS = 6
LOW, HIGH, SHARE_LOW, SHARE_HIGH = range(4)


@inlined
def _bits(value: float) -> np.int64:
    """Positive numbers order as their bits do, and only a maximum of integers is vectorised."""
    return np.float64(value).view(np.int64)


@inlined
def _number(bits: np.int64) -> float:
    return np.int64(bits).view(np.float64)


@inlined
def _dual(over: float, under: float, low: float, high: float) -> float:
    """Measure from the nearer bound, which keeps more digits."""
    return low + over if over < under else high - under


@inlined
def _corrected(
    above: float,
    below: float,
    over: float,
    under: float,
    affine: float,
    barrier_low: float,
    barrier_high: float,
    trust: float,
    residual: float,
) -> tuple[float, float, float, float, float]:
    """Return the corrected step of a row, given the residual that a full step would leave.

    That is the step in u, the shares of the two slacks that it uses up, and the steps in
    ``above`` and ``below``.
    """
    per_under, per_over = 1 / under, 1 / over
    aim_above = (barrier_high + trust * above * (affine * per_under - 1) * affine) * per_under
    aim_below = (barrier_low + trust * below * (affine * per_over + 1) * affine) * per_over
    step = (residual - aim_above + aim_below) / (above * per_under + below * per_over)
    up, down = step * per_under, -step * per_over
    return step, up, down, aim_above + above * (up - 1), aim_below + below * (down - 1)


@kernel(OUT_MATRIX, MATRIX, FLOAT)
def centre(state: Floats, bounds: Floats, barrier: float) -> None:
    """Put every row on the central path of this barrier, given its residual."""
    for i in range(state.shape[1]):
        r, width = state[RESIDUAL, i], bounds[HIGH, i] - bounds[LOW, i]
        low, high = barrier * bounds[SHARE_LOW, i] / width, barrier * bounds[SHARE_HIGH, i] / width
        # The lesser part x solves near / x + far / (x + |r|) = 1.
        near, size = (low if r > 0 else high), abs(r)
        half = (size - low - high) / 2
        root = (half * half + near * size) ** 0.5
        lesser = near * size / (root + half) if half > 0 else root - half
        state[ABOVE, i], state[BELOW, i] = lesser + max(r, 0.0), lesser + max(-r, 0.0)
        state[UNDER_HIGH, i] = width * high / state[ABOVE, i]
        state[OVER_LOW, i] = width * low / state[BELOW, i]


@kernel(MATRIX, MATRIX)
def measure(state: Floats, bounds: Floats) -> tuple[float, float]:
    """Return the complementarity gap and the loss."""
    gap = loss = 0.0
    for i in range(state.shape[1]):
        gap += state[ABOVE, i] * state[UNDER_HIGH, i] + state[BELOW, i] * state[OVER_LOW, i]
        loss += max(bounds[LOW, i] * state[RESIDUAL, i], bounds[HIGH, i] * state[RESIDUAL, i])
    return gap, loss


@kernel(OUT_MATRIX, MATRIX, OUT_VECTOR)
def linearise(state: Floats, bounds: Floats, right_side: Floats) -> None:
    """Write the affine step's right-hand side. Its working weights go in place of the step."""
    for i in range(state.shape[1]):
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        weight = over * under / (state[ABOVE, i] * over + state[BELOW, i] * under)
        dual = _dual(over, under, bounds[LOW, i], bounds[HIGH, i])
        state[AFFINE, i], right_side[i] = weight, dual + weight * state[RESIDUAL, i]


@kernel(OUT_MATRIX, VECTOR)
def predict(state: Floats, moved: Floats) -> tuple[float, float, float, float, float]:
    """Store the affine step, given how it moves the predictions.

    Return the reciprocals of its longest dual and primal lengths, and the coefficients of those
    lengths and of their product in the gap.
    """
    dual_rate = primal_rate = _bits(1.0)
    dual_term = primal_term = cross_term = 0.0
    for i in range(state.shape[1]):
        above, below = state[ABOVE, i], state[BELOW, i]
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        step = state[AFFINE, i] * (state[RESIDUAL, i] - moved[i])
        up, down = step / under, -step / over
        dual_rate = max(dual_rate, _bits(max(up, down)))
        primal_rate = max(primal_rate, _bits(1 - min(up, down)))
        above_step, below_step = above * (up - 1), below * (down - 1)
        dual_term += (below - above) * step
        primal_term += above_step * under + below_step * over
        cross_term += (below_step - above_step) * step
        state[AFFINE, i] = step
    return _number(dual_rate), _number(primal_rate), dual_term, primal_term, cross_term


@kernel(MATRIX, MATRIX, FLOAT, FLOAT, OUT_VECTOR)
def correct(
    state: Floats, bounds: Floats, barrier: float, trust: float, right_side: Floats
) -> None:
    """Write the right-hand side of Mehrotra's corrected step."""
    for i in range(state.shape[1]):
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        above, below, r = state[ABOVE, i], state[BELOW, i], state[RESIDUAL, i]
        low, high = barrier * bounds[SHARE_LOW, i], barrier * bounds[SHARE_HIGH, i]
        step = _corrected(above, below, over, under, state[AFFINE, i], low, high, trust, r)[0]
        right_side[i] = _dual(over, under, bounds[LOW, i], bounds[HIGH, i]) + step


@kernel(MATRIX, MATRIX, VECTOR, FLOAT, FLOAT)
def rates(
    state: Floats, bounds: Floats, moved: Floats, barrier: float, trust: float
) -> tuple[float, float]:
    """Return the reciprocals of the corrected step's longest dual and primal lengths."""
    dual_rate = primal_rate = _bits(0.0)
    for i in range(state.shape[1]):
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        above, below, r = state[ABOVE, i], state[BELOW, i], state[RESIDUAL, i] - moved[i]
        low, high = barrier * bounds[SHARE_LOW, i], barrier * bounds[SHARE_HIGH, i]
        _, up, down, above_step, below_step = _corrected(
            above, below, over, under, state[AFFINE, i], low, high, trust, r
        )
        dual_rate = max(dual_rate, _bits(max(up, down)))
        primal_rate = max(primal_rate, _bits(max(-above_step / above, -below_step / below)))
    return _number(dual_rate), _number(primal_rate)


@kernel(OUT_MATRIX, MATRIX, VECTOR, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT, FLOAT)
def advance(
    state: Floats,
    bounds: Floats,
    moved: Floats,
    barrier: float,
    trust: float,
    dual_length: float,
    primal_length: float,
    dual_limit: float,
    primal_limit: float,
) -> float:
    """Take the corrected step, but let no row go beyond these shares of its way to the boundary.

    Return the sum of what that cut from the dual steps.
    """
    clipped = 0.0
    for i in range(state.shape[1]):
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        above, below, r = state[ABOVE, i], state[BELOW, i], state[RESIDUAL, i]
        low, high = barrier * bounds[SHARE_LOW, i], barrier * bounds[SHARE_HIGH, i]
        step, _, _, above_step, below_step = _corrected(
            above, below, over, under, state[AFFINE, i], low, high, trust, r - moved[i]
        )
        state[RESIDUAL, i] = r - primal_length * moved[i]
        up, down = primal_length * above_step, primal_length * below_step
        lift = max(0.0, max(-primal_limit * above - up, -primal_limit * below - down))
        state[ABOVE, i], state[BELOW, i] = above + (up + lift), below + (down + lift)
        wanted = dual_length * step
        step = min(max(wanted, -dual_limit * over), dual_limit * under)
        clipped += abs(step - wanted)
        state[OVER_LOW, i], state[UNDER_HIGH, i] = over + step, under - step
    return clipped
