"""The row-by-row arithmetic of an interior-point step.

The state has one column for each row of the problem, and these rows:

- the residual r, and its parts ``above - below``, both positive;
- the room that the force u has to its bounds: ``u - low`` and ``high - u``;
- the shares of the barrier at the two bounds;
- the scaling D and the vector whose product with ``A.T`` is the next right-hand side;
- the targets for ``above * (high - u)`` and ``below * (u - low)``, divided by that room.
"""

import numpy as np

from rowsift._typing import Floats
from rowsift.jit import FLAG, FLOAT, OUT_MATRIX, VECTOR, inlined, kernel

RESIDUAL, ABOVE, BELOW, OVER_LOW, UNDER_HIGH, LOW, HIGH, SHARE_LOW, SHARE_HIGH = range(9)
SCALING, RIGHT_SIDE, AIM_ABOVE, AIM_BELOW, DUAL, FORCE_STEP = range(9, 15)
STATE_ROWS = 15

_STRETCHED = 0.7


@inlined
def _bits(value: float) -> np.int64:
    """Positive numbers order as their bits do, and only a maximum of integers is vectorised."""
    return np.float64(value).view(np.int64)


@inlined
def _number(bits: np.int64) -> float:
    return np.int64(bits).view(np.float64)


@kernel(OUT_MATRIX, FLOAT)
def centre(state: Floats, barrier: float) -> None:
    """Put every row on the central path of this barrier, given its residual."""
    for i in range(state.shape[1]):
        r, width = state[RESIDUAL, i], state[HIGH, i] - state[LOW, i]
        low, high = barrier * state[SHARE_LOW, i] / width, barrier * state[SHARE_HIGH, i] / width
        # The lesser part x solves near / x + far / (x + |r|) = 1.
        near, size = (low if r > 0 else high), abs(r)
        half = (size - low - high) / 2
        root = (half * half + near * size) ** 0.5
        lesser = near * size / (root + half) if half > 0 else root - half
        state[ABOVE, i], state[BELOW, i] = lesser + max(r, 0.0), lesser + max(-r, 0.0)
        state[UNDER_HIGH, i] = width * high / state[ABOVE, i]
        state[OVER_LOW, i] = width * low / state[BELOW, i]


@kernel(OUT_MATRIX)
def linearise(state: Floats) -> tuple[float, float]:
    """Set up the affine step. Return the complementarity gap and the loss."""
    gap = loss = 0.0
    for i in range(state.shape[1]):
        r, over, under = state[RESIDUAL, i], state[OVER_LOW, i], state[UNDER_HIGH, i]
        above, below, low, high = state[ABOVE, i], state[BELOW, i], state[LOW, i], state[HIGH, i]
        force = low + over if over < under else high - under
        scaling = over * under / (above * over + below * under)
        state[DUAL, i], state[SCALING, i] = force, scaling
        state[RIGHT_SIDE, i] = force + scaling * r
        gap += above * under + below * over
        loss += max(low * r, high * r)
    return gap, loss


@kernel(OUT_MATRIX, VECTOR, FLOAT, FLOAT)
def correct(state: Floats, moved: Floats, gap: float, total_share: float) -> float:
    """Set up Mehrotra's corrected step, given how the affine one moves the predictions.

    Return the share of the gap that the affine step would leave.
    """
    force_rate = part_rate = _bits(1.0)
    force_term = part_term = cross_term = 0.0
    for i in range(state.shape[1]):
        above, below = state[ABOVE, i], state[BELOW, i]
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        step = state[SCALING, i] * (state[RESIDUAL, i] - moved[i])
        up, down = step / under, -step / over
        force_rate = max(force_rate, _bits(max(up, down)))
        part_rate = max(part_rate, _bits(1 - min(up, down)))
        above_step, below_step = above * (up - 1), below * (down - 1)
        force_term += (below - above) * step
        part_term += above_step * under + below_step * over
        cross_term += (below_step - above_step) * step
        state[AIM_ABOVE, i], state[AIM_BELOW, i] = above_step * step, -below_step * step
    dual_length, part_length = 1 / _number(force_rate), 1 / _number(part_rate)
    reached = gap + dual_length * (force_term + part_length * cross_term) + part_length * part_term
    left = max(reached, 0.0) / gap
    barrier = left**3 * gap / total_share
    # After a short affine step its second-order term is far off, and is toned down.
    trust = min(1.0, 10 * dual_length * part_length)
    for i in range(state.shape[1]):
        aim_above = barrier * state[SHARE_HIGH, i] + trust * state[AIM_ABOVE, i]
        aim_below = barrier * state[SHARE_LOW, i] + trust * state[AIM_BELOW, i]
        aim_above, aim_below = aim_above / state[UNDER_HIGH, i], aim_below / state[OVER_LOW, i]
        state[AIM_ABOVE, i], state[AIM_BELOW, i] = aim_above, aim_below
        state[RIGHT_SIDE, i] -= state[SCALING, i] * (aim_above - aim_below)
    return left


@kernel(OUT_MATRIX, VECTOR, FLOAT, FLAG, FLAG)
def advance(
    state: Floats, moved: Floats, left: float, together: bool, bold: bool
) -> tuple[float, float, float]:
    """Take the corrected step.

    Return its lengths for the coefficients and for the duals, and how much force was held back.
    A few rows often block a step that would suit all the others. A ``bold`` step is therefore
    stretched, and those rows are held back one by one; the next step restores their balance.
    """
    force_rate = part_rate = _bits(0.0)
    for i in range(state.shape[1]):
        aim_above, aim_below = state[AIM_ABOVE, i], state[AIM_BELOW, i]
        above, below = state[ABOVE, i], state[BELOW, i]
        step = state[SCALING, i] * (state[RESIDUAL, i] - moved[i] - aim_above + aim_below)
        up, down = step / state[UNDER_HIGH, i], -step / state[OVER_LOW, i]
        above_step, below_step = aim_above + above * (up - 1), aim_below + below * (down - 1)
        force_rate = max(force_rate, _bits(max(up, down)))
        part_rate = max(part_rate, _bits(max(-above_step / above, -below_step / below)))
        state[AIM_ABOVE, i], state[AIM_BELOW, i] = above_step, below_step
        state[FORCE_STEP, i] = step
    # Going ever closer to the boundary makes the last steps converge superlinearly.
    closest = 1 - min(max(left, 1e-7), 5e-4)
    dual_length = closest / max(_number(force_rate), closest)
    part_length = closest / max(_number(part_rate), closest)
    stretched = _STRETCHED if bold else 0.0
    dual_length = max(dual_length, min(10 * dual_length, stretched))
    part_length = max(part_length, min(10 * part_length, stretched))
    if together:
        dual_length = part_length = min(dual_length, part_length)
    # How much of its way to the boundary any one row may go.
    part_limit = 0.8 if part_length <= stretched else 1 - 1e-8
    force_limit = 0.8 if dual_length <= stretched else 1 - 1e-8
    clipped = 0.0
    for i in range(state.shape[1]):
        state[RESIDUAL, i] -= part_length * moved[i]
        above, below = state[ABOVE, i], state[BELOW, i]
        up, down = part_length * state[AIM_ABOVE, i], part_length * state[AIM_BELOW, i]
        lift = max(0.0, max(-part_limit * above - up, -part_limit * below - down))
        state[ABOVE, i] = above + (up + lift)
        state[BELOW, i] = below + (down + lift)
        over, under = state[OVER_LOW, i], state[UNDER_HIGH, i]
        wanted = dual_length * state[FORCE_STEP, i]
        step = min(max(wanted, -force_limit * over), force_limit * under)
        clipped += abs(step - wanted)
        state[OVER_LOW, i], state[UNDER_HIGH, i] = over + step, under - step
    return part_length, dual_length, clipped
