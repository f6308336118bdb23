"""The M-scale of residuals, and descending to the S-estimate, the fit for which it is least.

The scale s solves ``Σ w ρ(r / (c s)) = target``, where ρ is the biweight with a top of 1 and the
target is about half the total weight (Rousseeuw and Yohai 1984).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky, plus_diagonal
from rowsift.rows import Block

TUNING = 1.54764  # The c for which the scale of normal noise is its deviation.
_FIRST_REACH = 0.5  # The most by which a step changes the scale's logarithm, until it has adapted.
_DAMPINGS = 1.0, 0.9, 0.6, 0.0  # From Newton's step to a reweighted one, which cannot fail.
_PADDING = 1e-10  # Of the diagonal, for a category whose rows are all rejected.


def slack(residuals: Floats, scale: Floats | float) -> Floats:
    """Return ``1 - u²`` within the threshold and 0 beyond. Its square weighs; ρ is 1 - its cube."""
    with np.errstate(over="ignore"):
        values = residuals / (TUNING * scale)
        np.square(values, out=values)
    np.subtract(1.0, values, out=values)
    return np.maximum(values, 0.0, out=values)


def _total_rho(block: Block, room: Floats) -> float:
    return float(block.weights @ (1 - room * room * room))


class Estimate(NamedTuple):
    """Coefficients and the scale of their residuals."""

    coef: Floats
    scale: float
    converged: bool = False


class _Expansion(NamedTuple):
    """Σ w ρ at a point, and its derivatives: in the coefficients, in units of ``6 / (c s)²``."""

    total: float
    total_before: float  # At the same scale, for the coefficients of the step before.
    n_thrown: int  # The rows with a say which that step moved by more than a scale.
    slope: float  # Minus the derivative in the scale's logarithm.
    descent: Floats
    reweighted: Any
    excess: Any  # Of the reweighted Gram matrix over the Hessian.


@dataclass(frozen=True)
class ScaleEquation:
    """The scale of a table or of a sample, as a function of the coefficients.

    Attributes
    ----------
    reduce : callable
        Makes a pass over the rows.
    target : float
    floor : callable
        Gives the scale at which the residuals of some coefficients are rounding error.
    """

    reduce: Callable[[Callable[[Block], Any]], Any]
    target: float
    floor: Callable[[Floats], float]

    def improves_on(self, scale: float, coefs: list[Floats]) -> list[Floats]:
        """Return the coefficients whose scale is less than this one, after one pass."""

        def sums(block: Block) -> Floats:
            rooms = (slack(block.y - block.matvec(coef), scale) for coef in coefs)
            return np.array([_total_rho(block, room) for room in rooms])

        totals = self.reduce(sums)
        return [coef for coef, total in zip(coefs, totals, strict=True) if total < self.target]

    def descend(self, start: Estimate, rtol: float, max_passes: int) -> Estimate:
        """Take damped Newton steps in the coefficients and the scale together, one a pass."""
        coef, scale = start.coef, max(start.scale, self.floor(start.coef))
        before, safe, reach, last_change, damping = coef, coef, _FIRST_REACH, 0.0, 0
        for _ in range(max_passes):
            here = _Expansion(*self.reduce(partial(_expand, coef, before, scale)))
            # A step may gain on the whole, and yet throw a small category out of reach.
            if coef is not safe and (here.n_thrown or here.total > here.total_before):
                coef, damping = safe, min(damping + 2, len(_DAMPINGS) - 1)
                continue
            step, safe_step = _steps(here, damping)
            gain = 3 * float((step / (TUNING * scale)) @ (here.descent / (TUNING * scale)))
            slope = max(here.slope, 1e-12 * self.target)
            change = (here.total - gain - self.target) / slope
            if change * last_change < 0 or abs(last_change) == reach:
                reach = reach / 2 if change * last_change < 0 else min(2 * reach, 4.0)
            last_change = float(np.clip(change, -reach, reach))
            before, safe = coef, coef + safe_step
            coef = safe if step is safe_step else coef + step
            damping = max(damping - 1, 0)
            floor = self.floor(coef)
            if scale <= 2 * floor and change <= 0:
                return Estimate(safe, floor, True)
            scale = max(scale * float(np.exp(last_change)), floor)
            if max(gain / slope, change**2) <= rtol:  # Each is about the error that is left.
                return Estimate(safe, scale, True)
        return Estimate(safe, scale)


def _expand(coef: Floats, before: Floats, scale: float, block: Block) -> tuple[Any, ...]:
    residuals, weights = block.y - block.matvec(coef), block.weights
    earlier = block.y - block.matvec(before)
    room, earlier_room = slack(residuals, scale), slack(earlier, scale)
    reweights = weights * room * room
    excess = 4 * weights * room * (1 - room)
    return (
        _total_rho(block, room),
        _total_rho(block, earlier_room),
        np.count_nonzero((np.abs(residuals - earlier) > scale) & (weights * earlier_room > 0)),
        1.5 * float(excess @ room),
        block.rmatvec(reweights * residuals),
        block.gram(reweights),
        block.gram(excess),
    )


def _steps(here: _Expansion, damping: int) -> tuple[Floats, Floats]:
    """Return the boldest step whose matrix is positive definite, and the reweighted one."""
    diagonal = here.reweighted.diagonal()
    matrix = plus_diagonal(here.reweighted, np.where(diagonal > 0, _PADDING * diagonal, 1.0))
    safe_step = Cholesky(matrix).solve(here.descent)
    for share in _DAMPINGS[damping:-1]:
        if system := _definite(matrix - here.excess * share):
            return system.solve(here.descent), safe_step
    return safe_step, safe_step


def _definite(matrix: Any) -> Cholesky | None:
    with suppress(np.linalg.LinAlgError):
        if not (system := Cholesky(matrix)).shifted:
            return system
    return None
