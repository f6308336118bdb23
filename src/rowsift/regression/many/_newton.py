"""Bootstrap draws of a smooth loss, by Newton steps that share their passes.

Each pass gives every unfinished draw its objective and its gradient, by matrix products. A draw
starts with the table's own Hessian, which is nearly its own, and gets a new one only when its
steps converge slowly. It ends when the Newton decrement is far below the tolerance.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.regression.many._weights import DrawWeights
from rowsift.rows import Block

_LEAST_POWER = 1.5  # Nearer to 1, the curvature at a small residual makes the decrement too small.
_MAX_PASSES = 25
_HESSIAN_ENTRIES = 1 << 23  # Of all the draws that run at once.
_CHEAP_HESSIAN = 1e6  # Rows times squared columns, up to which every step gets a new one.
_SLOW = 0.02  # A decrement that shrinks by less than this calls for a new Hessian.
_SHORTER = 0.25  # For a step that raised the objective.
_OF_TOLERANCE = 0.01  # The last decrement, which only estimates the gap, beside the tolerance,
_OF_FIRST = 1e-8  # and beside the first one, since an outlier can inflate the objective.


def newton_suits(loss: Loss) -> bool:
    """Tell whether plain Newton steps converge from near the optimum."""
    return not loss.piecewise_linear and (loss.power or 2) >= _LEAST_POWER


def newton_draws(
    problem: Problem, loss: Loss, coef: Floats, weights: DrawWeights
) -> tuple[Floats, Flags]:
    """Return each draw's coefficients, and whether they converged."""

    def hessian(block: Block) -> Any:
        curvatures = loss._on(block).curvature(block.y, block.linear_predictor(coef))
        return _gram(block, block.weights * curvatures)

    with np.errstate(all="ignore"):  # A draw that overflows backs away, or is left unfinished.
        cheap = problem.rows.n_rows * problem.rank**2 <= _CHEAP_HESSIAN
        shared = None if cheap else _factor(problem, problem.rows.reduce(hessian))
        draws = [_Draw(problem, coef, shared, cheap) for _ in range(len(weights))]
        # The Hessian of many levels is mostly diagonal.
        width = problem.rank - problem.basis.has_levels * (problem.rank - np.sqrt(problem.rank))
        at_once = max(int(_HESSIAN_ENTRIES / (problem.rank * width)), 1)
        for first in range(0, len(draws), at_once):
            _run(problem, loss, draws[first : first + at_once], weights[first : first + at_once])
    return np.array([draw.coef for draw in draws]), np.array([draw.converged for draw in draws])


def _run(problem: Problem, loss: Loss, draws: list[_Draw], weights: DrawWeights) -> None:
    for _ in range(_MAX_PASSES):
        coefs = np.array([draw.coef for draw in draws])
        wanted = [draw.system is None for draw in draws]
        totals, gradients, hessians = _expand(problem, loss, coefs, weights, wanted)
        going = [draw.advance(totals[k], gradients[k], hessians[k]) for k, draw in enumerate(draws)]
        for draw, goes_on in zip(draws, going, strict=True):
            draw.system = draw.system if goes_on else None
        draws = [draw for draw, goes_on in zip(draws, going, strict=True) if goes_on]
        weights = weights[np.array(going)]
        if not draws:
            break


def _expand(
    problem: Problem, loss: Loss, coefs: Floats, weights: DrawWeights, wanted: list[bool]
) -> tuple[Floats, Floats, tuple[Any, ...]]:
    """Make a pass for each draw's loss, its negative gradient and, if wanted, its Hessian."""

    def expand_block(block: Block) -> tuple[Floats, Floats, tuple[Any, ...]]:
        own, hessians = loss._on(block), []
        totals, gradients = np.empty(len(coefs)), np.empty(coefs.shape)
        for draws in weights.chunks(block):
            drawn = weights[draws].of(block)
            eta = np.ascontiguousarray(block.matmul(coefs[draws].T).T)
            if block.offset is not None:
                eta += block.offset
            t = own._coordinate(block.y, eta, out=eta)
            with np.errstate(all="ignore"):
                if any(wanted[draws]):
                    values, slopes, curvatures = own._expansion(t, 0.0)
                else:
                    values, slopes = own._value_and_derivative(t)
                totals[draws] = np.einsum("ij,ij->i", drawn, values)
                gradients[draws] = block.rmatmul(own._oriented(block, drawn * slopes).T).T
                hessians += [
                    _gram(block, drawn[k] * curvatures[k]) if due else 0.0
                    for k, due in enumerate(wanted[draws])
                ]
        return totals, gradients, tuple(hessians)

    return problem.rows.reduce(expand_block)


def _gram(block: Block, weights: Floats) -> Any:
    if not weights.min() < 0:
        return block.gram(weights)
    return block.gram(np.maximum(weights, 0.0)) - block.gram(np.maximum(-weights, 0.0))


def _factor(problem: Problem, hessian: Any) -> Cholesky | None:
    """Factor a Hessian with the penalty's, unless that is not positive definite."""
    if not np.isfinite(hessian.diagonal()).all():
        return None
    try:
        system = Cholesky(hessian + problem.penalty.matrix if problem.penalty else hessian)
    except np.linalg.LinAlgError:
        return None
    return None if system.shifted else system


class _Draw:
    """One draw's iteration. Without a ``system`` it gets a Hessian from the next pass."""

    def __init__(
        self, problem: Problem, coef: Floats, system: Cholesky | None, always_fresh: bool
    ) -> None:
        self.coef, self.system, self.converged = coef, system, False
        self._problem, self._always_fresh = problem, always_fresh
        self._accepted, self._objective = coef, np.inf
        self._first_decrement, self._decrement = 0.0, np.inf

    def advance(self, total: float, negative_gradient: Floats, hessian: Any) -> bool:
        """Take what a pass found at ``coef``, step, and tell whether another pass is needed."""
        problem, penalty, fresh = self._problem, self._problem.penalty, self.system is None
        if penalty:
            total += penalty.value(self.coef)
            negative_gradient = negative_gradient - penalty.gradient(self.coef)
        if not total <= self._objective * (1 + 100 * EPSILON):
            self.coef, self.system = self._accepted + _SHORTER * (self.coef - self._accepted), None
            return True
        if (system := self.system or _factor(problem, hessian)) is None:
            return False
        step = system.solve(negative_gradient)
        decrement = float(step @ negative_gradient) / 2
        self._first_decrement = self._first_decrement or decrement
        fast = decrement < _SLOW * self._decrement
        enough = min(_OF_TOLERANCE * problem.tol * total, _OF_FIRST * self._first_decrement)
        self.converged = bool(decrement <= enough) and (fresh or fast)
        self._accepted, self._objective, self._decrement = self.coef, total, decrement
        self.coef, self.system = (
            self.coef + step,
            system if fast and not self._always_fresh else None,
        )
        return not self.converged
