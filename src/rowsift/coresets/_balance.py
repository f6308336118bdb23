"""Drawing an exact number of rows, with given probabilities, so that chosen sums barely move.

The undecided rows are paired, and in each pair one row takes probability from the other, until
every probability is 0 or 1: the pivotal method of Deville and Tillé (1998) with symmetric steps.
Which of the two gains is chosen to cancel the error so far, as in the self-balancing walk of
Alweiss, Liu and Sawhney (2021). Negating all of a round's choices gives an equally likely round,
so each row is drawn with exactly its probability, however greedy the choices are.
"""

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import MATRIX, OFFSETS, OUT_MATRIX, OUT_VECTOR, VECTOR, kernel

_SETTLED = 1e-9
_NOISE = 0.25  # Decides between choices that are equally good, in place of rounding errors.


@kernel(MATRIX, MATRIX, OFFSETS, OFFSETS, VECTOR, OUT_MATRIX, OUT_VECTOR)
def _choose_signs(
    linear: Floats,
    quadratic: Floats,
    gaining: Integers,
    losing: Integers,
    noise: Floats,
    scratch: Floats,
    steps: Floats,
) -> None:
    """Negate each step that would add to the error.

    ``scratch`` starts as zeros. Its first rows hold the error in the outer products, the next the
    error in the linear features, and the last two are working space.
    """
    width, n_linear = quadratic.shape[1], linear.shape[1]
    for pair in range(len(steps)):
        i, j = gaining[pair], losing[pair]
        overlap = noise[pair]
        for a in range(n_linear):
            overlap += scratch[width, a] * (linear[i, a] - linear[j, a])
        # u uᵀ - v vᵀ is the symmetric part of (u + v)(u - v)ᵀ.
        plus, minus = scratch[width + 1], scratch[width + 2]
        for a in range(width):
            plus[a] = quadratic[i, a] + quadratic[j, a]
            minus[a] = quadratic[i, a] - quadratic[j, a]
        for a in range(width):
            row, product = scratch[a], 0.0
            for b in range(width):
                product += row[b] * minus[b]
            overlap += product * plus[a]
        step = -steps[pair] if overlap > 0 else steps[pair]
        steps[pair] = step
        for a in range(n_linear):
            scratch[width, a] += step * (linear[i, a] - linear[j, a])
        for a in range(width):
            row, left, right = scratch[a], step * plus[a] / 2, step * minus[a] / 2
            for b in range(width):
                row[b] += left * minus[b] + right * plus[b]


def balanced_draw(
    probabilities: Floats,
    strata: Floats,
    linear: Floats,
    quadratic: Floats,
    rng: np.random.Generator,
) -> Flags:
    """Draw as many rows as the probabilities sum to.

    The sums over the drawn rows of ``linear``, and of the outer products of ``quadratic``, stay
    near their expectations. The rows of both should have norms near 1; either may have no
    columns. Rows are paired within the whole numbers ``strata`` while that is possible.
    """
    probabilities = probabilities.copy()
    width = quadratic.shape[1]
    undecided = np.arange(len(probabilities))
    while True:
        undecided = undecided[np.abs(probabilities[undecided] - 0.5) < 0.5 - _SETTLED]
        if len(undecided) < 2:
            return probabilities > 0.5
        # Equal probabilities make the longest steps.
        order = rng.permutation(undecided)
        order = order[np.argsort(probabilities[order] + 2 * strata[order], kind="stable")]
        pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
        steps = np.minimum(probabilities[pairs], 1 - probabilities[pairs]).min(axis=1)
        longest_first = np.argsort(-steps, kind="stable")
        gaining, losing, steps = *pairs[longest_first].T.copy(), steps[longest_first]
        noise = steps * rng.uniform(-_NOISE, _NOISE, len(steps))
        scratch = np.zeros((width + 3, max(width, linear.shape[1])))
        _choose_signs(linear, quadratic, gaining, losing, noise, scratch, steps)
        probabilities[gaining] += steps
        probabilities[losing] -= steps
