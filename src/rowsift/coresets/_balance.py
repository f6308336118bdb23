"""Drawing an exact number of rows, with given probabilities, so that chosen sums barely move.

The undecided rows are paired, and in each pair one row takes probability from the other, until
every probability is 0 or 1: the pivotal method of Deville and Tillé (1998) with symmetric steps.
Which of the two gains is chosen to cancel the error so far, as in the self-balancing walk of
Alweiss, Liu and Sawhney (2021). Negating all of a round's choices gives an equally likely round,
so each row is drawn with exactly its probability, however greedy the choices are.
"""

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import (
    LANES,
    MATRIX,
    OFFSETS,
    OUT_VECTOR,
    VECTOR,
    kernel,
    load,
    load_one,
    multiply_add,
    prefetch,
    splat,
    store,
)

_ROOT_2 = 2**0.5
_SETTLED = 1e-9
_NOISE = 0.25  # Decides between choices that are equally good, in place of rounding errors.


@kernel(MATRIX, MATRIX, OFFSETS, OFFSETS, VECTOR, OUT_VECTOR)
def _choose_signs(
    linear: Floats,
    quadratic: Floats,
    gaining: Integers,
    losing: Integers,
    noise: Floats,
    steps: Floats,
) -> None:
    """Negate each step that would add to the error.

    The error is one vector: the linear features, then the outer products in tiles up to the
    diagonal. A tile below the diagonal counts for its mirror image too.
    """
    width, n_linear = quadratic.shape[1], linear.shape[1]
    n_tiles = -(-width // LANES)
    change = np.zeros(n_linear + LANES * LANES * n_tiles * (n_tiles + 1) // 2)
    error, u, v = np.zeros(len(change)), np.zeros(LANES * n_tiles), np.zeros(LANES * n_tiles)
    zero = splat(0.0)
    for pair in range(len(steps)):
        i, j = np.uint64(gaining[pair]), np.uint64(losing[pair])
        for a in range(n_linear):
            change[a] = linear[i, a] - linear[j, a]
        for a in range(width):
            u[a], v[a] = quadratic[i, a], quadratic[j, a]
        at, ahead = n_linear, min(pair + 1, len(steps) - 1)
        for row in gaining[ahead], losing[ahead]:
            for a in range(0, n_linear, LANES):
                prefetch(linear, row * n_linear + a)
            for a in range(0, width, LANES):
                prefetch(quadratic, row * width + a)
        for first in range(0, width, LANES):
            gain, loss = load(u, first), multiply_add(load(v, first), splat(-1.0), zero)
            for a in range(first, width):
                if a == first + LANES:
                    gain = multiply_add(gain, splat(_ROOT_2), zero)
                    loss = multiply_add(loss, splat(_ROOT_2), zero)
                lost = multiply_add(load_one(v, a), loss, zero)
                store(change, at, multiply_add(load_one(u, a), gain, lost))
                at += LANES
        overlap = noise[pair]
        for k in range(at):
            overlap += error[k] * change[k]
        step = steps[pair] = -steps[pair] if overlap > 0 else steps[pair]
        for k in range(at):
            error[k] += step * change[k]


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
        _choose_signs(linear, quadratic, gaining, losing, noise, steps)
        probabilities[gaining] += steps
        probabilities[losing] -= steps
