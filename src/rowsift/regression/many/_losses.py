"""Exact fits of several losses.

Quantiles are fitted in waves. The first wave starts from a pilot sample, and each later one from
a curve through the fits so far, which is close enough that one band usually holds the optimum.
Chernozhukov, Fernández-Val and Melly (2022) start each quantile from the one before; waves let
the fits share their passes, and have neighbours on both sides.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.many._sharing import run_together, sharing_pays
from rowsift.regression.methods import Screening, screening_pays, solve
from rowsift.sampling import Sample

_REFINEMENT = 4  # Each wave has this many times the quantiles of the last.


def solve_many(problem: Problem, losses: Sequence[Loss]) -> list[Solution]:
    """Minimise each loss. Each may take as many passes as the problem has left."""
    max_passes = problem.max_passes - problem.rows.counter.n_passes
    if len(losses) == 1 or not sharing_pays(problem):
        return _in_turn(problem, losses, max_passes)
    screened = not problem.penalty.lasso and screening_pays(problem)
    levels = {
        number: loss.quantile_level
        for number, loss in enumerate(losses)
        if screened and loss.quantile_level is not None
    }
    others = [number for number in range(len(losses)) if number not in levels]
    pilot = Screening(problem, losses[next(iter(levels))]).pilot() if levels else None
    found: dict[int, Solution] = {}
    for wave in _waves(sorted(levels, key=levels.__getitem__)):
        curve = _curve({levels[number]: found[number].coef for number in found if number in levels})
        fits = [partial(_screened, losses[number], pilot, curve(levels[number])) for number in wave]
        fits += [partial(solve, loss=losses[number]) for number in others]
        found.update(zip(wave + others, run_together(problem, fits, max_passes), strict=True))
        others = []
    return [found[number] for number in range(len(losses))]


def _in_turn(problem: Problem, losses: Sequence[Loss], max_passes: int) -> list[Solution]:
    found: list[Solution] = []
    for loss in losses:
        problem.max_passes = problem.rows.counter.n_passes + max_passes
        found.append(solve(problem, loss, found[-1].coef if found else None))
    return found


def _waves(ordered: list[int]) -> list[list[int]]:
    """Split a list into ever finer grids, the first of which has both ends."""
    stride = 1
    while 2 * _REFINEMENT * stride < len(ordered):
        stride *= _REFINEMENT
    waves, done = [], set[int]()
    while stride:
        wave = [number for number in [*ordered[:-1:stride], *ordered[-1:]] if number not in done]
        waves.append(wave)
        done.update(wave)
        stride //= _REFINEMENT
    return waves


def _curve(coefs: dict[float, Floats]) -> Callable[[float], Floats | None]:
    """Interpolate coefficients between quantiles, on the scale on which normal ones are linear."""
    nodes = {special.ndtri(level): coefs[level] for level in sorted(coefs)}
    if len(nodes) < 2:
        return lambda _: next(iter(nodes.values()), None)
    from scipy.interpolate import PchipInterpolator

    with np.errstate(all="ignore"):  # It divides by the slopes, which may be tiny.
        curve = PchipInterpolator(list(nodes), list(nodes.values()))
    return lambda level: curve(special.ndtri(level))


def _screened(loss: Loss, pilot: Sample | None, near: Floats | None, problem: Problem) -> Solution:
    assert pilot is not None
    screening = Screening(problem, loss)
    start = screening.fit_pilot(pilot) if near is None else near
    return screening.run(screening.screen(start, pilot))
