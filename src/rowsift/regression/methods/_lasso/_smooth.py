"""Lasso fits of a smooth loss, many at a time, by the refinement of `solve_smooth`.

Each round takes every fit's exact gradient in one shared pass. A fit then minimises that gradient
plus the Bregman divergence of a shared sample, by proximal Newton steps. Once its gains shrink
fast, its last Hessian stands in for the sample.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import SmoothLoss
from rowsift.regression._problem import Solution
from rowsift.regression.methods._lasso._certificate import excess_bound
from rowsift.regression.methods._lasso._coordinates import PROHIBITIVE, Coordinates
from rowsift.regression.methods._lasso._surveys import Survey, Target, arguments, survey
from rowsift.rows import Block, new_seed, run_in_order
from rowsift.sampling import Sample
from rowsift.solvers import (
    ElasticNet,
    LassoMinimum,
    LassoModel,
    Point,
    Quadratic,
    median_abs,
    proximal_newton,
    robust_total,
)

_ROWS_PER_COLUMN = 80  # In a sample. A round divides the excess by about this number.
_LEAST_SAMPLE = 2000  # A smaller one costs no less.
_PLAIN_ROWS_PER_COLUMN = 20  # Drawn by plain leverage, so that no direction goes unseen.
_SAMPLING_PAYS = 3  # Times a sample's rows. Newton on all rows needs several Hessians a fit.
_FAST = 0.06  # A gain below this share of the last one shows that the Hessian still serves.
_SLOW = 0.3  # A gain above this share of the last one calls for a larger sample.
_GROWTH = 1.6  # Of the sample, in each slow round.
_RETREAT = 0.25  # The share of a step that is tried when all of it raised the objective.
_MODEL_ACCURACY = 3e-3  # Of a model's own gain: well below what its sample gets wrong.
_PILOT_ACCURACY = 1e-4  # Of the objective: about what a pilot sample can tell.
_DAMPING = 2e-3  # Keeps a sample's model bounded, and is below its error too.
_STEERING_FITS = 4  # Their curvatures, spread along the path, decide the sample.
_MAX_IDLE_ROUNDS = 3  # Of gains at the level of rounding error, before a fit is given up.


@dataclass
class _Fit:
    """The state of one target."""

    target: Target
    point: Point
    move: float  # How far the next step may move a row of unit norm.
    gain: float = np.inf
    quadratic: Quadratic | None = None
    accepted: Survey | None = None
    fast: bool = False
    slow: bool = False
    idle_rounds: int = 0
    solution: Solution | None = None


def solve_smooth_targets(
    coordinates: Coordinates, loss: SmoothLoss, targets: Sequence[Target], start: Point | None
) -> list[tuple[Solution, Point]]:
    """Minimise for each target. Within a fold, each starts from the one before."""
    return _Rounds(coordinates, loss).run(targets, start)


class _Rounds:
    def __init__(self, coordinates: Coordinates, loss: SmoothLoss) -> None:
        self.coordinates, self.problem, self.loss = coordinates, coordinates.problem, loss
        self.size = float(max(_ROWS_PER_COLUMN * self.problem.rank, _LEAST_SAMPLE))
        self._use(self._everything() if self.complete else self.problem.pilot(self.size / 2))

    @property
    def complete(self) -> bool:
        return self.problem.rows.n_rows <= _SAMPLING_PAYS * self.size

    def run(self, targets: Sequence[Target], start: Point | None) -> list[tuple[Solution, Point]]:
        fits = self._pilot_fits(targets, start or self._cold_start())
        while active := [fit for fit in fits if fit.solution is None]:
            self._round(active)
        return [(fit.solution, fit.point) for fit in fits if fit.solution is not None]

    def _everything(self) -> Sample:
        return Sample(self.problem.whole, np.ones(self.problem.whole.n_rows))

    def _use(self, sample: Sample) -> None:
        self.sample, self._parts = sample, dict[int, tuple[Block, slice | Flags]]()

    def _part(self, target: Target) -> tuple[Block, slice | Flags]:
        """Return the sample's weighted rows that a target trains on, and their places in it."""
        if target.fold not in self._parts:
            block = target.training(self.sample.weighted)
            used = block.weights > 0
            self._parts[target.fold] = (
                (block, slice(None)) if used.all() else (block.take(used), used)
            )
        return self._parts[target.fold]

    def _cold_start(self) -> Point:
        """Fit the unpenalised columns to the loss's rough predictions, by least squares."""
        block, coordinates = self.sample.weighted, self.coordinates
        eta = self.loss.start(block.y, block.weights) - block.linear_predictor(
            coordinates.origin.coef
        )
        quadratic = Quadratic(block.gram_on_threads(block.weights), coordinates.space)
        descent = block.rmatvec(block.weights * eta)
        return quadratic.minimise(descent, coordinates.origin, ElasticNet(PROHIBITIVE, 0.0))[0]

    def _pilot_fits(self, targets: Sequence[Target], start: Point) -> list[_Fit]:
        """Follow the path on the pilot sample. The other folds start from the first one's fits."""
        problem, fits = self.problem, list[_Fit]()
        first = [target for target in targets if target.fold == targets[0].fold]
        for target in first:
            block = self._part(target)[0]
            own, t = self.loss._on(block), self.loss._argument(block, start.coef)
            space, zero = self.coordinates.space, np.zeros(problem.rank)
            model = LassoModel(block, own, space, target.penalty, start, t, zero)
            start, spread = self._fit_pilot(model), self._typical(t)
            fits.append(
                _Fit(target, start, spread * np.sqrt(problem.basis.total_weight / self.size))
            )
        for number, target in enumerate(targets[len(first) :]):
            like = fits[number % len(first)]
            fits.append(_Fit(target, like.point, like.move))
        return fits

    def _fit_pilot(self, model: LassoModel) -> Point:
        """Solve again while the objective falls by orders, since the tolerance is a share of it."""
        accuracy = self._model_tol if self.complete else _PILOT_ACCURACY
        scale = self._scale(model)
        while True:
            options = {"smoothing": self._typical(model.t) / 2, "damping": self._damping}
            point = proximal_newton(model, atol=accuracy * scale, **options).point
            t = self.loss._argument(model.block, point.coef)
            model = LassoModel(**{**vars(model), "start": point, "t": t})
            scale, last = self._scale(model), scale
            if not 0 < scale < _FAST * last:
                return point

    @property
    def _model_tol(self) -> float:
        return min(self.problem.tol, 1e-9) / 1000

    @property
    def _damping(self) -> float:
        return 0.0 if self.complete else _DAMPING

    def _typical(self, t: Floats) -> float:
        return median_abs(t) or float(np.abs(t).mean()) if self.loss.of_residual else 1.0

    def _scale(self, model: LassoModel) -> float:
        """Return the size of the objective, which an outlier must not inflate."""
        total = robust_total(model.loss, model.block.weights, model.t)
        return total + model.penalty.value(model.start.penalised)

    def _round(self, fits: list[_Fit]) -> None:
        """Survey the fits in one pass, and let each step or finish."""
        targets, points = [fit.target for fit in fits], [fit.point for fit in fits]
        if not self.complete and any(fit.slow for fit in fits):
            self.size *= _GROWTH
            if self.complete:
                self._use(self._everything())
        if self.complete:
            surveys, _ = survey(self.sample.block, self.loss, targets, points)
        else:
            if not all(fit.fast for fit in fits):
                self._draw = self._sampler([fit for fit in fits if not fit.fast] + fits[-1:])
            surveys, sample = survey(self.problem.rows, self.loss, targets, points, self._draw)
            self._use(sample or self.sample)
        for target in targets:
            self._part(target)
        run_in_order(lambda k: self._advance(fits[k], surveys[k]), len(fits), lambda _: None)

    def _sampler(self, fits: list[_Fit]) -> Callable[[Block], Sample]:
        """Return a function that draws rows by their leverage in some fits' mean curvature."""
        problem, loss, known = self.problem, self.loss, self.sample.weighted
        chosen = [
            fits[k] for k in np.unique(np.linspace(0, len(fits) - 1, _STEERING_FITS, dtype=int))
        ]
        coefs, moves = np.array([fit.point.coef for fit in chosen]), [fit.move for fit in chosen]
        curvatures = partial(_curvatures, loss, coefs, moves, problem.norms)
        each = curvatures(known)
        means = each @ known.weights / known.weights.sum()
        shares = 1 / (len(chosen) * np.where(means > 0, means, np.inf))
        hessian = known.gram_on_threads(known.weights * (shares @ each))
        metric = problem.sketched(Cholesky(hessian + 1e-3 * problem.basis.gram).whitener())
        per_leverage, plain_norms = self.size / problem.rank, problem.norms

        def rates(block: Block) -> Floats:
            curved = per_leverage * (shares @ curvatures(block)) * block.row_norms(metric)
            return block.weights * (curved + _PLAIN_ROWS_PER_COLUMN * plain_norms(block))

        remembered, seed = problem.rows.remember(rates), new_seed(problem.rng)
        return lambda block: Sample.of(block, remembered(block), seed)

    def _advance(self, fit: _Fit, found: Survey) -> None:
        problem, last = self.problem, fit.accepted
        stop = problem.out_of_passes or fit.idle_rounds >= _MAX_IDLE_ROUNDS
        if last and not found.objective <= last.objective * (1 + 100 * EPSILON) + last.rounding:
            fit.point = last.point.toward(fit.point, _RETREAT)
            fit.fast, fit.slow, fit.quadratic = False, True, None
            fit.idle_rounds += self.complete
            if stop:
                self._finish(fit, last, np.inf)
            return
        fit.accepted = found
        if not np.isfinite(found.objective):
            self._retreat_from_overflow(fit, found, stop)
            return
        # The certificate moves only the sample's duals, which inflates the gap.
        enough = problem.tol * found.objective * self.sample.block.n_rows / problem.rows.n_rows
        if fit.quadratic is not None and not stop:
            point, gain = fit.quadratic.minimise(found.descent, fit.point, fit.target.penalty)
            if enough < gain < _FAST * fit.gain:
                self._step(fit, point, gain)
                return
        model, probabilities = self._model(fit.target, found)
        scale = min(found.objective, 10 * self._scale(model))
        smoothing = fit.move * np.sqrt(problem.rank / problem.basis.total_weight)
        minimum = self._minimum(model, scale, smoothing)
        if stop or minimum.gain <= problem.tol * scale + found.rounding:
            excess = excess_bound(self.coordinates, model, probabilities, found, minimum)
            if self._finish(fit, found, excess).converged or stop:
                return
            fit.solution = None
            fit.idle_rounds += self.complete or not minimum.gain < _SLOW * fit.gain
        self._step(fit, minimum.point, minimum.gain)
        keeps_hessian = smoothing <= self.loss._bend and not self.complete
        fit.quadratic = minimum.quadratic if keeps_hessian else None

    def _retreat_from_overflow(self, fit: _Fit, found: Survey, stop: bool) -> None:
        """Shrink a first point at which some row outside the pilot sample overflows."""
        fit.accepted, fit.point = None, self.coordinates.origin.toward(fit.point, _RETREAT)
        fit.idle_rounds += 1
        if stop:
            self._finish(fit, found, np.inf)

    def _model(self, target: Target, found: Survey) -> tuple[LassoModel, Floats]:
        block, used = self._part(target)
        own, t = self.loss._on(block), found.t[used]
        linear_term = np.zeros(self.problem.rank)
        if not self.complete:
            duals = own._oriented(block, block.weights * own._derivative(t))
            linear_term = found.descent - block.rmatvec(duals)
        space = self.coordinates.space
        model = LassoModel(block, own, space, target.penalty, found.point, t, linear_term)
        return model, self.sample.probabilities[used]

    def _minimum(self, model: LassoModel, scale: float, smoothing: float) -> LassoMinimum:
        return proximal_newton(
            model,
            atol=self._model_tol * scale,
            of_progress=0.0 if self.complete else _MODEL_ACCURACY,
            smoothing=smoothing,
            damping=self._damping,
        )

    def _step(self, fit: _Fit, point: Point, gain: float) -> None:
        fit.fast = gain < _FAST * fit.gain and self.loss._bend > 0
        fit.slow = gain > _SLOW * fit.gain
        fit.move = self.problem.length(point.coef - fit.point.coef) / 10
        fit.point, fit.gain = point, gain

    def _finish(self, fit: _Fit, found: Survey, excess: float) -> Solution:
        fit.point = found.point
        fit.solution = self.problem.solution(
            self.loss, found.point.coef, found.objective, excess, found.rounding
        )
        return fit.solution


def _curvatures(
    loss: SmoothLoss,
    coefs: Floats,
    moves: list[float],
    norms: Callable[[Block], Floats],
    block: Block,
) -> Floats:
    """Return each fit's curvature in each row, averaged over the row's expected move."""
    own, lengths = loss._on(block), np.sqrt(norms(block))
    with np.errstate(over="ignore", invalid="ignore"):
        pairs = zip(arguments(block, loss, coefs), moves, strict=True)
        curvatures = np.array([own._secant(t, move * lengths) for t, move in pairs])
    return np.nan_to_num(curvatures, posinf=1e100).clip(0.0, 1e100)
