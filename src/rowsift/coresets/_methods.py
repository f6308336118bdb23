"""The sampling methods: how much each row is worth to a loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rowsift.coresets._pool import weight_share
from rowsift.coresets._problem import Problem
from rowsift.rows import RowFunction
from rowsift.scores._lewis import Lewis, solve_lewis

_LEWIS_TOLERANCE = 0.35
_UNIFORM_SHARE = 0.05  # Gives every row a chance, and bounds the largest weight.


@dataclass(frozen=True)
class Plan:
    """How to sample ``problem.basis.rows``.

    Attributes
    ----------
    share : RowFunction
        Cheap scores that sum to about 1, by which the pool is drawn from the table.
    score : RowFunction
        The method's own scores, of any scale, for the weighted pool as one block.
    geometry : Lewis
        The coordinates in which the draw is balanced.
    """

    share: RowFunction
    score: RowFunction
    geometry: Lewis


def _mix(*parts: tuple[float, RowFunction]) -> RowFunction:
    return lambda block: np.sum([factor * part(block) for factor, part in parts], axis=0)


def lewis_share(problem: Problem, p: float) -> tuple[RowFunction, Lewis]:
    basis = problem.basis
    lewis, uniform = solve_lewis(basis, p, _LEWIS_TOLERANCE), weight_share(basis.total_weight)
    if basis.rank == 0:
        return uniform, lewis
    share = _mix(((1 - _UNIFORM_SHARE) / basis.rank, lewis.weights), (_UNIFORM_SHARE, uniform))
    return share, lewis


def tail_power(problem: Problem) -> float:
    """Return the p whose Lewis weights suit the loss best at large coefficients."""
    least, greatest = problem.loss.growth
    return greatest if problem.loss.classifies or greatest > 2 else max(least, 0.5)


def _lewis(problem: Problem) -> Plan:
    share, lewis = lewis_share(problem, tail_power(problem))
    return Plan(share, share, lewis)


def _leverage(problem: Problem) -> Plan:
    share, lewis = lewis_share(problem, 2.0)
    return Plan(share, share, lewis)


def _uniform(problem: Problem) -> Plan:
    # Leverage in the pool only serves to find the rows that keep the rank.
    leverage, lewis = lewis_share(problem, 2.0)
    uniform = weight_share(problem.basis.total_weight)
    return Plan(_mix((1.0, uniform), (1.0, leverage)), uniform, lewis)


METHODS: dict[str, Callable[[Problem], Plan]] = {
    "lewis": _lewis,
    "leverage": _leverage,
    "uniform": _uniform,
}


def best_method(problem: Problem) -> str:
    """Name the method that ``"auto"`` stands for."""
    return "lewis"
