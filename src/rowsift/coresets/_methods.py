"""The sampling methods: how much each row is worth to a loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rowsift._typing import Floats
from rowsift.coresets._calibrate import Optimum
from rowsift.coresets._candidates import Candidates, flat_share, leverage_share, uniform_share
from rowsift.coresets._pilot import Pilot, pilot_fit, positive_at_zero
from rowsift.coresets._pool import as_source, least_pool
from rowsift.coresets._problem import Problem
from rowsift.errors import InputError
from rowsift.linalg import Cholesky, whiten
from rowsift.losses import Loss
from rowsift.messages import Argument, Message
from rowsift.rows import Block, Metric, RowFunction
from rowsift.sampling import on_grid
from rowsift.scores import mu_bounds, sensitivities, solve_multiscale, with_unit_threshold

_CALIBRATION_PART = 0.25  # Added to the shares, for the rows without which calibration would fail.
_LEAST_POWER = 0.25  # Lower ones give nearly the same weights, at scales that overflow.
_BOUNDED_POWER = 0.5  # Stands for the flat tail of a loss that is quadratic near zero.
_PILOT_PART = 0.5  # The rest follows Lewis weights, and bounds the damage of a poor pilot.
_INFORMATION_FLOOR = 1e-3  # Of the mean, so that no direction's scores grow without bound.
_UNIFORM_FLOOR = 1e-3  # Added to plain sensitivities, so that a row of zeros can be drawn too.
_MU_RTOL = 0.05  # μ only sets the proportions of a mixture.
_SCALE_ALPHA, _SCALE_STRIDE = 2.0, 2  # Scores within a factor of 2, at every second scale, will do.
# Fits gain from a pilot at quantiles this far from the median, and from this power on.
_PILOT_QUANTILES, _PILOT_POWER = 0.15, 3.0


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
                given, needed = Argument(name), Argument("method", repr(owner))
                template = "{given} is only used by {needed}; choose that, or omit it."
                raise InputError(Message(template, given=given, needed=needed))


@dataclass(frozen=True)
class Plan:
    """How to sample ``problem.rows``.

    Attributes
    ----------
    share : RowFunction
        Cheap scores that sum to about 1, by which the pool is drawn from the table.
    score : callable
        The method's own scores, of any scale, for the weighted pool as one block.
    power : float
        The p of the Lewis weights in whose coordinates the draw is balanced.
    by_lewis : bool
        Whether the shares are Lewis weights and a flat part, and nothing else.
    """

    share: RowFunction
    score: Callable[[Block], Floats]
    power: float
    by_lewis: bool = True


def _mix(*parts: tuple[float, RowFunction]) -> RowFunction:
    return lambda block: np.sum([factor * part(block) for factor, part in parts], axis=0)


def is_deviance(loss: Loss) -> bool:
    """Tell whether the loss is a function of neither the residual nor the margin."""
    return not (loss.of_residual or loss.of_margin)


def tail_power(loss: Loss) -> float:
    """Return the p whose Lewis weights suit the loss best at large coefficients.

    A deviance is only kept near its optimum, where it is quadratic.
    """
    least, greatest = loss.growth
    if is_deviance(loss):
        return 2.0
    if loss.of_margin or greatest > 2 or least == greatest:
        return max(greatest, _LEAST_POWER)
    return max(least, _BOUNDED_POWER)


def _share_at_both_ends(candidates: Candidates) -> RowFunction:
    """Cover a loss of the residual at small coefficients and at large ones."""
    loss = candidates.problem.loss
    least, greatest = loss.growth
    if least == greatest or not loss.of_residual:
        return candidates.lewis_share(tail_power(loss))
    return candidates.lewis_share(*sorted({max(least, _BOUNDED_POWER), greatest}))


def _lewis(candidates: Candidates, options: Options) -> Plan:
    p = tail_power(candidates.problem.loss)
    share = candidates.lewis_share(p)
    return Plan(share, share, p)


def _leverage(candidates: Candidates, options: Options) -> Plan:
    share = candidates.lewis_share(2.0)
    return Plan(share, share, 2.0)


def _uniform(candidates: Candidates, options: Options) -> Plan:
    share = uniform_share(candidates.problem)
    return Plan(share, share, 2.0, by_lewis=False)


def with_rank(problem: Problem, plan: Plan) -> Plan:
    """Widen a plan's pool so that it surely holds rows that keep the rank, and both classes."""
    share = _mix((1.0, plan.share), (1.0, leverage_share(problem)), flat_share(problem))
    return replace(plan, share=share)


def with_calibration(problem: Problem, plan: Plan, optimum: Optimum) -> Plan:
    """Make sure of the rows that calibration needs."""
    needed, usual = optimum.share(problem), plan.score

    def score(pool: Block) -> Floats:
        scores = usual(pool)
        return scores / scores.sum() + _CALIBRATION_PART * needed(pool)

    # Of the rows on a kink a spanning few are enough, and they are picked from the pool.
    share = _mix((1.0, plan.share), (_CALIBRATION_PART, needed))
    return Plan(share, usual if problem.loss.piecewise_linear else score, plan.power, False)


def _sensitivities(problem: Problem, pool: Block, p: float, rng: np.random.Generator) -> Floats:
    """Estimate the sensitivities of a pool's weighted rows. It takes a pass."""
    # The estimate is iterative, so only the rows as given, stored one way, make it repeatable.
    matrix = sparse.csr_array(problem.joined(problem.given.take(pool.index)).stored()).copy()
    matrix.eliminate_zeros()
    found = sensitivities(matrix, p, method="embedding", sample_weight=pool.weights, rng=rng)
    return found.estimate


def _sensitivity(candidates: Candidates, options: Options) -> Plan:
    problem = candidates.problem
    p, uniform = max(tail_power(problem.loss), 1.0), uniform_share(problem)

    def score(pool: Block) -> Floats:
        scores = _sensitivities(problem, pool, p, options.rng)
        return scores / scores.sum() + _UNIFORM_FLOOR * uniform(pool)

    share = candidates.lewis_share(p)
    return Plan(share, score if problem.dimension else share, p)


def _augmented(candidates: Candidates, options: Options) -> Plan:
    """Sample by μ ℓp + ℓ2 + uniform (Munteanu and Omlor 2024, Theorems 1.5 and 1.6)."""
    problem, loss = candidates.problem, candidates.problem.loss
    p, uniform, (part, flat) = max(tail_power(loss), 1), uniform_share(problem), flat_share(problem)

    def score(pool: Block) -> Floats:
        mu = options.mu or 1.0
        if loss.of_margin and not options.mu:
            mu = float(on_grid(np.array(mu_bounds(as_source(pool), p, rtol=_MU_RTOL)))[0])
        scores = _sensitivities(problem, pool, p, options.rng)
        scores += problem.dimension * leverage_share(problem)(pool) / mu
        scores += (problem.rank if positive_at_zero(loss) else 1 / mu) * uniform(pool)
        return scores / scores.sum() + (not loss.of_residual) * part * flat(pool)

    share = candidates.lewis_share(p, 2.0)
    share = _mix((0.5, share), (0.5, uniform)) if positive_at_zero(loss) else share
    return Plan(share, score if problem.dimension else share, p)


def _multiscale(candidates: Candidates, options: Options) -> Plan:
    """Sample by the largest leverage over the scales (Jambulapati et al. 2024, section 1.4)."""
    problem = candidates.problem
    share, (part, flat) = _share_at_both_ends(candidates), flat_share(problem)

    def score(pool: Block) -> Floats:
        loss, (least, greatest) = with_unit_threshold(problem.loss), options.scales or (None, None)
        if least is None and problem.has_optimum:
            # No coefficients give a loss below the optimum's, so smaller scales do not matter.
            pilot = pilot_fit(problem, pool)
            loss, least = pilot.loss, pilot.total(pool) / (4 * problem.dimension)
        basis = whiten(as_source(problem.joined(pool)), keep_levels=True)
        scheme = solve_multiscale(basis, loss, least or None, greatest, _SCALE_ALPHA, _SCALE_STRIDE)
        scores = basis.rows.per_row(lambda b: np.max([x.scores(b) for x in scheme], axis=0))
        return (1 - part) * scores / scores.sum() + part * flat(pool)

    return Plan(share, score if problem.dimension else share, tail_power(problem.loss))


def _pilot(candidates: Candidates, options: Options) -> Plan:
    """Favour the rows whose gradients at a pilot fit are largest."""
    problem, plan = candidates.problem, _lewis(candidates, options)
    if not problem.has_optimum:
        return plan
    worst_case, is_joined = _share_at_both_ends(candidates), bool(problem.residual_norm)
    pool = candidates.pool(worst_case, 2 * least_pool(problem.dimension), 0, by_lewis=True)
    pilot, metric = pilot_fit(problem, pool), candidates.lewis(plan.power).metric
    if is_deviance(problem.loss):
        metric, by_information = _information_share(problem, pool, pilot)
        worst_case = _mix((0.5, worst_case), (0.5, by_information))

    def by_gradient(block: Block) -> Floats:
        norms = (block.with_response_column() if is_joined else block).row_norms(metric)
        return block.weights * np.abs(pilot.gradients(block)) * np.sqrt(norms)

    total = float(by_gradient(pool).sum())
    if not 0 < total < np.inf:
        return plan
    share = _mix((1 - _PILOT_PART, worst_case), (_PILOT_PART / total, by_gradient))
    return Plan(share, share, plan.power, by_lewis=False)


def _information_share(problem: Problem, pool: Block, pilot: Pilot) -> tuple[Metric, RowFunction]:
    """Return the metric of the Fisher information at the pilot, and shares by leverage in it."""
    information, rank = pilot.information(pool), problem.rank
    floor = _INFORMATION_FLOOR * np.average(information, weights=pool.weights) + 1e-200
    metric = Metric(Cholesky(pool.gram(pool.weights * (information + floor))).whitener())
    return metric, lambda b: b.weights * pilot.information(b) * b.row_norms(metric) / rank


METHODS: dict[str, Callable[[Candidates, Options], Plan]] = {
    "lewis": _lewis,
    "sensitivity": _sensitivity,
    "augmented": _augmented,
    "multiscale": _multiscale,
    "pilot": _pilot,
    "leverage": _leverage,
    "uniform": _uniform,
}
#: These draw as their definitions say, even where that loses the rank.
PLAIN_METHODS = "uniform", "sensitivity"
#: These need a dense matrix with a row and a column for every level of a category.
DENSE_METHODS = "sensitivity", "augmented"


def best_method(loss: Loss, for_fitting: bool) -> str:
    """Name a method that bounds the worst case, or a pilot where its fits are much better."""
    if is_deviance(loss) or (for_fitting and _gains_from_pilot(loss)):
        return "pilot"
    return "lewis" if loss.of_margin or loss.growth[0] == loss.growth[1] else "multiscale"


def _gains_from_pilot(loss: Loss) -> bool:
    if loss.quantile_level is not None:
        return abs(loss.quantile_level - 0.5) > _PILOT_QUANTILES
    if loss.power is not None:
        return loss.power >= _PILOT_POWER
    is_bounded = loss.symmetric and loss.growth[0] == 0
    return positive_at_zero(loss) or (is_bounded and not np.ndim(loss.threshold))


def check_suitable(method: str, loss: Loss, has_response: bool) -> None:
    """Refuse a method that is not defined for the loss."""
    if method == "multiscale" and not loss.of_residual:
        raise InputError(
            Message(
                "{$method='multiscale'} is for regression losses of the residual, not {loss}. "
                "Use {$method='pilot'}.",
                loss=loss,
            )
        )
    if method == "pilot" and not has_response and loss.of_residual:
        raise InputError(
            Message("{$method='pilot'} needs a response to fit; pass {$y=}, or {$method='lewis'}.")
        )
