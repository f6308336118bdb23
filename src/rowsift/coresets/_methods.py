"""The sampling methods: how much each row is worth to a loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.coresets._calibrate import Optimum
from rowsift.coresets._pilot import pilot_fit
from rowsift.coresets._pool import as_source, draw_pool, least_pool
from rowsift.coresets._problem import Problem
from rowsift.coresets._sensitivity import pool_mu, pool_sensitivities
from rowsift.errors import InputError
from rowsift.linalg import whiten
from rowsift.losses import Hinge, Logistic, Loss, Lp, Quantile, Tukey
from rowsift.rows import Block, RowFunction, new_seed
from rowsift.scores import Lewis, solve_multiscale, with_unit_threshold

# Of the mass, the part that ignores the rows' values. It gives every row a chance, bounds the
# largest weight, and keeps a rare class well represented.
_FLAT_IN_REGRESSION, _FLAT_IN_CLASSIFICATION = 0.05, 0.15
_CALIBRATION_PART = 0.25
_LEAST_POWER = 0.25  # Lower ones give nearly the same weights, at scales that overflow.
_PILOT_PART = 0.5  # The rest follows Lewis weights, and bounds the damage of a poor pilot.


@dataclass(frozen=True)
class Options:
    """What a method may need beside the problem."""

    rng: np.random.Generator
    mu: float | None = None
    scales: tuple[float, float] | None = None

    def check_used_by(self, method: str) -> None:
        """Refuse an option that the method would ignore."""
        for name, owner in ("mu", "augmented"), ("scales", "multiscale"):
            if getattr(self, name) is not None and method != owner:
                raise InputError(
                    f"{name} is only used by method={owner!r}; choose that, or omit it."
                )


@dataclass(frozen=True)
class Plan:
    """How to sample ``problem.basis.rows``.

    Attributes
    ----------
    share : RowFunction
        Cheap scores that sum to about 1, by which the pool is drawn from the table.
    score : callable
        The method's own scores, of any scale, for the weighted pool as one block.
    geometry : Lewis
        The coordinates in which the draw is balanced.
    """

    share: RowFunction
    score: Callable[[Block], Floats]
    geometry: Lewis


def _mix(*parts: tuple[float, RowFunction]) -> RowFunction:
    return lambda block: np.sum([factor * part(block) for factor, part in parts], axis=0)


def _uniform_share(problem: Problem) -> RowFunction:
    """Treat a weight as that many equal rows."""
    total = problem.basis.total_weight
    return lambda block: block.weights / total


def _flat_share(problem: Problem) -> tuple[float, RowFunction]:
    """Return the size of the flat part and its shares: uniform, or half to each class."""
    if (class_weights := problem.rows.schema.class_weights) is None:
        return _FLAT_IN_REGRESSION, _uniform_share(problem)
    totals = 2 * np.array(class_weights)
    return _FLAT_IN_CLASSIFICATION, lambda b: b.weights / np.where(b.y > 0, totals[1], totals[0])


def lewis_share(problem: Problem, *powers: float) -> RowFunction:
    """Return the mean of the Lewis weights at these powers, with a flat part."""
    part, flat = _flat_share(problem)
    if problem.basis.rank == 0:
        return flat
    each = (1 - part) / problem.basis.rank / len(powers)
    return _mix((part, flat), *((each, problem.lewis(p).weights) for p in powers))


def tail_power(loss: Loss) -> float:
    """Return the p whose Lewis weights suit the loss best at large coefficients."""
    least, greatest = loss.growth
    if loss.classifies or greatest > 2 or least == greatest:
        return max(greatest, _LEAST_POWER)
    return max(least, 0.5)


def _share_at_both_ends(problem: Problem) -> RowFunction:
    """Cover a regression loss at small coefficients and at large ones."""
    least, greatest = problem.loss.growth
    powers = {tail_power(problem.loss)} if least == greatest else {max(least, 0.5), greatest}
    return lewis_share(problem, *sorted(powers))


def _lewis(problem: Problem, options: Options) -> Plan:
    p = tail_power(problem.loss)
    share = lewis_share(problem, p)
    return Plan(share, share, problem.lewis(p))


def _leverage(problem: Problem, options: Options) -> Plan:
    share = lewis_share(problem, 2.0)
    return Plan(share, share, problem.lewis(2.0))


def _uniform(problem: Problem, options: Options) -> Plan:
    share = _uniform_share(problem)
    return Plan(share, share, problem.lewis(2.0))


def with_rank(problem: Problem, plan: Plan) -> Plan:
    """Widen the pool of a plan so that it surely holds rows that keep the rank."""
    share = _mix((1.0, plan.share), (1.0, lewis_share(problem, 2.0)))
    return Plan(share, plan.score, plan.geometry)


def with_calibration(problem: Problem, plan: Plan, optimum: Optimum) -> Plan:
    """Make sure of the rows that calibration needs."""
    needed, usual = optimum.share(problem), plan.score

    def score(pool: Block) -> Floats:
        scores = usual(pool)
        return scores / scores.sum() + _CALIBRATION_PART * needed(pool)

    # Of the rows on a kink a spanning few are enough, and they are picked from the pool.
    share = _mix((1.0, plan.share), (_CALIBRATION_PART, needed))
    return Plan(share, usual if optimum.kink else score, plan.geometry)


def _sensitivity(problem: Problem, options: Options) -> Plan:
    p, uniform = max(tail_power(problem.loss), 1.0), _uniform_share(problem)

    def score(pool: Block) -> Floats:
        scores = pool_sensitivities(problem, pool, p, options.rng)
        return scores / scores.sum() + 1e-3 * uniform(pool)  # A row of zeros needs a chance too.

    share = lewis_share(problem, p)
    return Plan(share, score if problem.basis.rank else share, problem.lewis(p))


def _augmented(problem: Problem, options: Options) -> Plan:
    """Sample by μ ℓp + ℓ2 + uniform (Munteanu and Omlor 2024, Theorems 1.5 and 1.6)."""
    loss, uniform, (part, flat) = problem.loss, _uniform_share(problem), _flat_share(problem)
    p, positive_at_zero = max(tail_power(loss), 1.0), isinstance(loss, Logistic | Hinge)

    def score(pool: Block) -> Floats:
        mu = options.mu or (pool_mu(problem, pool, p) if loss.classifies else 1.0)
        scores = pool_sensitivities(problem, pool, p, options.rng)
        scores += problem.lewis(2.0).weights(pool) / mu
        scores += (problem.rank if positive_at_zero else 1 / mu) * uniform(pool)
        return scores / scores.sum() + loss.classifies * part * flat(pool)

    share = lewis_share(problem, p, 2.0)
    share = _mix((0.5, share), (0.5, uniform)) if positive_at_zero else share
    return Plan(share, score if problem.basis.rank else share, problem.lewis(p))


def _multiscale(problem: Problem, options: Options) -> Plan:
    """Sample by the largest leverage over the scales (Jambulapati et al. 2024, section 1.4)."""
    share, (part, flat) = _share_at_both_ends(problem), _flat_share(problem)

    def score(pool: Block) -> Floats:
        loss, (least, greatest) = with_unit_threshold(problem.loss), options.scales or (None, None)
        if least is None and problem.has_optimum:
            # No coefficients give a loss below the optimum's, so smaller scales do not matter.
            pilot = pilot_fit(problem, pool)
            loss = pilot.loss
            least = float(pool.weights @ pilot.values(pool)) / (4 * problem.basis.rank)
        basis = whiten(as_source(pool))
        levels = solve_multiscale(basis, loss, least or None, greatest, alpha=2.0, stride=2)
        scores = basis.rows.per_row(lambda b: np.max([x.scores(b) for x in levels], axis=0))
        return (1 - part) * scores / scores.sum() + part * flat(pool)

    geometry = problem.lewis(tail_power(problem.loss))
    return Plan(share, score if problem.basis.rank else share, geometry)


def _pilot(problem: Problem, options: Options) -> Plan:
    """Favour the rows that pull hardest on a pilot fit."""
    plan = _lewis(problem, options)
    if not problem.has_optimum:
        return plan
    worst_case = plan.share if problem.loss.classifies else _share_at_both_ends(problem)
    metric = plan.geometry.metric
    expected = 2 * least_pool(problem.basis.rank)
    pool = draw_pool(problem.basis.rows, worst_case, expected, 0, new_seed(options.rng))
    pilot = pilot_fit(problem, pool)

    def by_gradient(block: Block) -> Floats:
        return block.weights * np.abs(pilot.slopes(block)) * np.sqrt(block.row_norms(metric))

    total = float(by_gradient(pool).sum())
    if not 0 < total < np.inf:
        return plan
    share = _mix((1 - _PILOT_PART, worst_case), (_PILOT_PART / total, by_gradient))
    return Plan(share, share, plan.geometry)


METHODS: dict[str, Callable[[Problem, Options], Plan]] = {
    "lewis": _lewis,
    "sensitivity": _sensitivity,
    "augmented": _augmented,
    "multiscale": _multiscale,
    "pilot": _pilot,
    "leverage": _leverage,
    "uniform": _uniform,
}
#: These draw as their definitions say, even where that loses the rank.
PLAIN_METHODS = ("uniform", "sensitivity")


def best_method(loss: Loss, for_fitting: bool) -> str:
    """Name a method that bounds the worst case, or a pilot where its fits are much better."""
    if for_fitting and _gains_from_pilot(loss):
        return "pilot"
    return "lewis" if loss.classifies or loss.growth[0] == loss.growth[1] else "multiscale"


def _gains_from_pilot(loss: Loss) -> bool:
    match loss:
        case Quantile():
            return abs(loss.q - 0.5) > 0.15
        case Lp():
            return loss.p >= 3
        case Tukey():
            return not np.ndim(loss.c)
    return isinstance(loss, Logistic | Hinge)


def check_suitable(method: str, loss: Loss, has_response: bool) -> None:
    """Refuse a method that is not defined for the loss."""
    if method == "multiscale" and loss.classifies:
        raise InputError(f"method 'multiscale' is for regression, not {loss}. Use 'pilot'.")
    if method == "pilot" and not has_response:
        raise InputError("method 'pilot' needs a response to fit; pass y, or use 'lewis'.")
