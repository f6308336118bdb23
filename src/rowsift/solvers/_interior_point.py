"""A primal-dual interior-point method for losses of the form ``max(low r, high r)``.

It is Mehrotra's predictor-corrector on the dual, in which each row has a variable between ``low``
and ``high``: the Frisch-Newton method of Portnoy and Koenker (1997). Unlike theirs it starts
from any coefficients, on the central path but with infeasible duals.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.penalties import Penalty
from rowsift.rows import Block, DenseBlock, add, run_in_order, stack
from rowsift.solvers import _interior_point_kernels as kernels
from rowsift.solvers._model import Minimum, Model, median_abs

_MAX_STEPS = 300  # Ten times the usual number.
_FIRST_SPREAD = 0.4  # Of the mean residual; the share that took the fewest steps in trials.
_LINEAR_TERM_REACH = 4  # Times the loss at the start: more than any useful step gains.
_FEASIBLE = 1e-13  # The share of the first infeasibility that rounding alone can leave.
_REFRESH = 1e-4  # After outliers or setbacks, residuals are renewed when the gap shrinks so.
_OUTLYING = 10  # A mean residual of this many median responses shows that there are outliers.
_NEARLY_FEASIBLE = 0.05  # A rough solve may end below this share of the first infeasibility,
_LEVELLING_OFF = 1.3  # once a step raises the gain so far by less than this factor.
_RELAPSE = 100  # A gap that grows by this factor ends the stretching of steps.
_SETBACK = 2  # A gap that grows by this factor, right after it fell, is a setback.
_MOST_SETBACKS = 4  # After so many, steps are cautious:
_CAUTIOUS_CENTRING, _CAUTIOUS_MARGIN = 0.1, 0.05  # their least centring, and their margin.
_SHORT_AFFINE_STEP = 0.1  # Below this product of lengths its second-order term is far off.
_MARGINS = 1e-7, 5e-4  # The least and the greatest share of its way that a step leaves.
_STRETCHED, _MOST_STRETCH = 0.7, 10  # A blocked step goes on to this length, or by this factor,
_STRETCHED_LIMIT = 0.8  # and each row then goes at most this share of its way to the boundary.
_PLAIN_LIMIT = 1 - 1e-8  # Otherwise the limit only keeps rounding from reaching the boundary.
_RAREST_CLASS = 1e-6  # Keeps the barrier's shares positive when one class is missing.
_MEDIAN_ROWS = 100_000  # Enough for a typical size.


class KinkedRows(NamedTuple):
    """Rows with the loss ``max(low r, high r)`` of ``r = y - prediction``, where ``low < high``.

    Slopes that are the same for all rows may be broadcast, and then take no memory.
    """

    block: Block
    low: Floats
    high: Floats


def interior_point(
    model: Model,
    low: Floats,
    high: Floats,
    rtol: float,
    *,
    spread: float | None = None,
    good_enough: Callable[[Floats, float], bool] | None = None,
) -> Minimum:
    """Minimise a model whose rows have these weighted slopes, with ``low < high``.

    Parameters
    ----------
    model, low, high
    rtol : float
        The duality gap to reach, relative to both the objective and a typical row's loss. The
        second keeps an outlier from making the coefficients inaccurate.
    spread : float, optional
        About how far the predictions have to move; by default, a share of the mean residual.
    good_enough : callable, optional
        Gets the residuals and the gap per unit of slope at each step, and may end the solve.
    """
    rows = [KinkedRows(model.block, low, high)]
    solver = _Solver(rows, model.penalty, model.start, spread, model.linear_term)
    solver.run(rtol, good_enough)
    return next(solver.minima())


def interior_point_by_blocks(
    rows: Sequence[KinkedRows], penalty: Penalty, start: Floats, rtol: float
) -> Iterator[Minimum]:
    """Minimise over several blocks, on all threads; yield the minimum with each block's duals."""
    solver = _Solver(rows, penalty, start, None, None)
    solver.run(rtol, None)
    return solver.minima()


class _Part:
    """The variables of one block's rows, and its share of each stage of a step."""

    def __init__(self, block: Block, bounds: Floats, coef: Floats, alone: bool) -> None:
        self.block, self.bounds, self.alone = block, bounds, alone
        self.state = np.empty((kernels.STATE_ROWS, block.n_rows))
        self.residual = self.state[kernels.RESIDUAL]
        self.refresh(coef)

    def refresh(self, coef: Floats) -> None:
        np.subtract(self.block.y, self.block.matvec(coef), out=self.residual)

    def append_row(self, row: Floats, y: float, residual: float, share: float) -> None:
        """Add a row with the loss ``|r|``."""
        extra = DenseBlock(row[None]).replace(y=np.array([y]))
        self.block = stack([self.block.replace(vectors={}), extra])
        self.bounds = np.column_stack([self.bounds, [-1.0, 1.0, share / 2, share / 2]])
        self.state = np.empty((kernels.STATE_ROWS, self.block.n_rows))
        self.state[kernels.RESIDUAL] = np.append(self.residual, residual)
        self.residual = self.state[kernels.RESIDUAL]

    def measure(self) -> tuple[float, float]:
        return kernels.measure(self.state, self.bounds)

    def normal_equations(self) -> tuple[Floats, Floats]:
        right_side = np.empty(self.block.n_rows)
        kernels.linearise(self.state, self.bounds, right_side)
        gram = self.block.gram_on_threads if self.alone else self.block.gram
        return gram(self.state[kernels.AFFINE]), self.block.rmatvec(right_side)

    def predict(self, step: Floats) -> tuple[float, ...]:
        return kernels.predict(self.state, self.block.matvec(step))

    def correct(self, barrier: float, trust: float) -> Floats:
        right_side = np.empty(self.block.n_rows)
        kernels.correct(self.state, self.bounds, barrier, trust, right_side)
        return self.block.rmatvec(right_side)

    def rates(self, step: Floats, barrier: float, trust: float) -> tuple[float, float]:
        moved = self.block.matvec(step)
        self._moved = moved if self.alone else None  # A large table is short of memory, not time.
        return kernels.rates(self.state, self.bounds, moved, barrier, trust)

    def advance(self, step: Floats, *settings: float) -> float:
        moved = self.block.matvec(step) if self._moved is None else self._moved
        return kernels.advance(self.state, self.bounds, moved, *settings)

    def duals(self) -> tuple[Floats, Floats]:
        """Return the duals, and their distances from the nearer bound."""
        over, under = self.state[kernels.OVER_LOW], self.state[kernels.UNDER_HIGH]
        low, high = self.bounds[kernels.LOW], self.bounds[kernels.HIGH]
        return np.where(over < under, low + over, high - under), np.minimum(over, under)


class _Solver:
    """One solve. A row's share, ``high - low``, is its weight in the barrier and in every mean."""

    def __init__(
        self,
        rows: Sequence[KinkedRows],
        penalty: Penalty,
        start: Floats,
        spread: float | None,
        linear_term: Floats | None,
    ) -> None:
        self.penalty, self.coef = penalty or None, start
        self.heights = [part.block.n_rows for part in rows]
        bounds, skew = _bounds(rows)
        self.parts = [
            _Part(part.block, own, start, len(rows) == 1)
            for part, own in zip(rows, bounds, strict=True)
        ]
        self.total_share, total_size = self._sum(_sizes)
        mean_size = total_size / self.total_share
        responses = self._some(lambda part: part.block.y)
        self.typical_response = median_abs(responses[responses != 0])
        self.has_outliers = mean_size > _OUTLYING * self.typical_response
        # Least squares, the usual start, lies further from a quantile the more extreme that is.
        spread = spread or _FIRST_SPREAD * mean_size * math.sqrt(skew)
        if self.penalty:
            spread = max(spread, self.penalty.value(start) / self.total_share)
        self.fits_exactly = spread == 0 and linear_term is None
        self.spread = spread or self.typical_response or 1.0
        self.has_linear_row = linear_term is not None and bool(linear_term.any())
        if linear_term is not None and self.has_linear_row:
            # As a row, the term stops paying after a gain of `reach`, so every model is bounded.
            reach = _LINEAR_TERM_REACH * self.total_share * (mean_size + self.spread)
            share = self.total_share / self.heights[0]
            self.parts[0].append_row(linear_term, linear_term @ start + reach, reach, share)

    def run(self, rtol: float, good_enough: Callable[[Floats, float], bool] | None) -> None:
        if self.fits_exactly:
            return
        self._sum(lambda part: kernels.centre(part.state, part.bounds, 2 * self.spread) or 0)
        total_share, residual = self.total_share, self.parts[0].residual
        rounding = EPSILON * total_share * (self.typical_response or self.spread)
        refresh_below = _REFRESH * total_share * self.spread if self.has_outliers else 0.0
        infeasibility, first_objective, gain, least_gap, stretch = 1.0, 0.0, 0.0, np.inf, True
        last_gap, n_setbacks, has_fallen = np.inf, 0, False

        for number in range(_MAX_STEPS):
            gap, loss = self._sum(_Part.measure)
            if 10 * rounding / _REFRESH < gap < refresh_below:
                # Updated residuals carry the rounding errors of early, larger coefficients.
                self._sum(lambda part: part.refresh(self.coef) or 0)
                refresh_below = _REFRESH * gap
                gap, loss = self._sum(_Part.measure)
            objective = loss + self.penalty.value(self.coef) if self.penalty else loss
            own = objective - abs(residual[-1]) if self.has_linear_row else objective
            if infeasibility <= max(rtol, _FEASIBLE) and gap <= max(rtol * own, 1e-3 * rounding):
                typical_loss = total_share * median_abs(self._some(lambda part: part.residual))
                if gap <= max(rtol * typical_loss, rounding):
                    break
            if not gap > 1e-9 * rounding:  # Duals that are still infeasible now will stay so.
                break
            first_objective = first_objective if number else objective
            gain, last_gain = first_objective - objective, gain
            # The gap far overstates what is left to gain, so a rough solve watches the gain itself.
            settled = infeasibility < _NEARLY_FEASIBLE and 0 < gain < _LEVELLING_OFF * last_gain
            if (
                good_enough
                and settled
                and good_enough(residual[: self.heights[0]], gap / total_share)
            ):
                break
            # Where the penalty outweighs the loss, as for separable classes, stretched steps can
            # undo all progress again and again.
            least_gap = min(least_gap, gap) if loss < objective / 2 else least_gap
            stretch = stretch and gap < _RELAPSE * least_gap
            # Mehrotra's heuristics can cycle, as they do on classes that barely overlap. One long
            # climb is no cycle: it is how the solver gets away from a row of huge leverage.
            if gap > _SETBACK * last_gap:
                n_setbacks += has_fallen
                refresh_below = max(refresh_below, _REFRESH * gap)
            has_fallen, last_gap = gap < last_gap, gap
            dual_length, clipped = self._step(gap, stretch, n_setbacks >= _MOST_SETBACKS)
            infeasibility = infeasibility * (1 - dual_length) + clipped / total_share

    def minima(self) -> Iterator[Minimum]:
        """Yield each block's part of the result, and free its variables."""
        for height in self.heights:
            part = self.parts.pop(0)
            if self.fits_exactly:
                yield Minimum(self.coef, np.zeros(height), _shares(part))
            else:
                duals, slacks = part.duals()
                yield Minimum(self.coef, duals[:height], slacks[:height] / self.spread)

    def _step(self, gap: float, stretch: bool, cautious: bool) -> tuple[float, float]:
        """Take one step. Return its dual length, and the sum of what was cut from the duals."""
        gram, right_side = self._sum(_Part.normal_equations)
        shrinkage: Floats | float = 0.0
        if self.penalty:
            gram, shrinkage = gram + self.penalty.matrix, self.penalty.gradient(self.coef)
        system = Cholesky(gram)
        affine = self._sum(_Part.predict, system.solve(right_side - shrinkage), merge=_merge_rates)
        dual, primal = 1 / affine[0], 1 / affine[1]
        dual_term, primal_term, cross_term = affine[2:]
        left = max(gap + dual * (dual_term + primal * cross_term) + primal * primal_term, 0.0) / gap
        centring, trust = left**3, min(1.0, dual * primal / _SHORT_AFFINE_STEP)
        # Going ever closer to the boundary makes the last steps converge superlinearly.
        closest = 1 - min(max(left, _MARGINS[0]), _MARGINS[1])
        if cautious:
            centring, trust = min(max(left, _CAUTIOUS_CENTRING), 1.0), dual * primal
            closest, stretch = 1 - _CAUTIOUS_MARGIN, False
        aim = centring * gap / self.total_share, trust

        step = system.solve(self._sum(_Part.correct, *aim) - shrinkage)
        # A few rows often block a step that would suit all the others. It is then stretched, and
        # those rows are held back one by one; the next step restores their feasibility.
        stretched = _STRETCHED if stretch else 0.0
        lengths = []
        for rate in self._sum(_Part.rates, step, *aim, merge=_merge_rates):
            length = closest / max(rate, closest)
            lengths.append(max(length, min(_MOST_STRETCH * length, stretched)))
        if self.penalty:  # The penalty ties the duals to the coefficients.
            lengths = [min(lengths)] * 2
        limits = [_STRETCHED_LIMIT if length <= stretched else _PLAIN_LIMIT for length in lengths]
        self.coef = self.coef + lengths[1] * step
        return lengths[0], self._sum(_Part.advance, step, *aim, *lengths, *limits)

    def _sum(self, stage: Callable[..., Any], *arguments: Any, merge: Any = add) -> Any:
        if len(self.parts) == 1:
            return stage(self.parts[0], *arguments)
        total: list[Any] = []
        run_in_order(
            lambda number: stage(self.parts[number], *arguments),
            len(self.parts),
            lambda result: total.append(merge(total.pop(), result) if total else result),
        )
        return total[0]

    def _some(self, values: Callable[[_Part], Floats]) -> Floats:
        """Return evenly spaced rows' values."""
        if len(self.parts) == 1:
            return values(self.parts[0])
        stride = 1 + sum(self.heights) // _MEDIAN_ROWS
        return np.concatenate([values(part)[::stride] for part in self.parts])


def _shares(part: _Part) -> Floats:
    return part.bounds[kernels.HIGH] - part.bounds[kernels.LOW]


def _sizes(part: _Part) -> tuple[float, float]:
    shares = _shares(part)
    return float(shares.sum()), float(shares @ np.abs(part.residual))


def _merge_rates(left: tuple[float, ...], right: tuple[float, ...]) -> tuple[float, ...]:
    """Take the greater of each of the two rates, and add any terms after them."""
    return *map(max, left[:2], right[:2]), *map(add, left[2:], right[2:])


def _bounds(rows: Sequence[KinkedRows]) -> tuple[list[Floats], float]:
    """Return each block's matrix of bounds, and the greatest ratio of a row's two shares.

    The barrier leans halfway toward feasible duals. That halves the steps at an extreme quantile,
    and for a hinge loss with a rare class.
    """
    leans: tuple[float, float] | None = None
    if not all(low.all() and high.all() for _, low, high in rows):
        up, down = sum(part.high.sum() for part in rows), -sum(part.low.sum() for part in rows)
        used = max(min(up, down), _RAREST_CLASS * max(up, down))
        leans = used / max(2 * up - used, used), max(2 * down - used, used) / used
    matrices, skew = [], 1.0
    alike: dict[tuple[float, ...], Floats] = {}
    for number, (_, low, high) in enumerate(rows):
        broadcast = low.strides == high.strides == (0,)
        key = (len(low), low[0], high[0]) if broadcast else (number,)
        if key not in alike:
            lean = np.sqrt(-low / high if leans is None else np.where(high > 0, *leans))
            share_high = (high - low) / (1 + lean)
            alike[key] = np.array([low, high, high - low - share_high, share_high])
            skew = max(skew, lean.max(), 1 / lean.min())
        matrices.append(alike[key])
    return matrices, skew
