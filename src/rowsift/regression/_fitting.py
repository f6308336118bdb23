"""The two halves of any public fit: from arguments to a problem, and from a solution to a `Fit`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import check_count, check_number, check_rng
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import whiten_and_reduce
from rowsift.losses import Loss, coding_for, inspector
from rowsift.messages import Argument, Message
from rowsift.regression._effects import can_keep_levels
from rowsift.regression._problem import Problem, Solution
from rowsift.regression._result import Fit
from rowsift.regression.methods import centred, require_fittable
from rowsift.rows import Block, Data, ProgressLike, RowSource

_KEPT_SHARE, _KEPT_BYTES = 0.05, 64 << 20  # Such a sample cuts the error 1,000-fold a pass.
_TINY = 1e-280  # A mean loss so near the end of float64 that rows may have underflowed.
_EXACT = 1e-11  # A residual of this share of the largest response is that of an exact fit,
_EXACT_ERRORS = 100  # and so is one of this many rounding errors.
_CANCELLING = (
    "The columns are so nearly dependent that the coefficients cancel, and rounding them changes "
    "the predictions. Centre the columns before forming powers or products, or drop some."
)


@dataclass
class Fitting:
    """An open problem, and what it takes to report its solutions.

    Attributes
    ----------
    problem : Problem
    rows : RowSource
        The given columns, not whitened, with the problem's response.
    classes : tuple or None
    data : Data
    max_passes : int
        What each fit may spend.
    complaints : list of str
        The warnings that are due when the problem is closed.
    """

    problem: Problem
    rows: RowSource
    classes: tuple[Any, ...] | None
    data: Data
    max_passes: int
    complaints: list[str] = field(default_factory=list)
    _passes_before: int = 0

    def finish(self, solution: Solution, problem: Problem | None = None) -> Fit:
        """Check a solution and make its `Fit`, which is charged the passes since the last one.

        ``problem`` is the one that was solved, if that was not this object's own.
        """
        problem = problem or self.problem
        _require_in_range(problem, solution)
        n_passes = self.rows.counter.n_passes - self._passes_before
        if not problem.survives_rounding(solution):
            solution = replace(solution, converged=False)
            self.complaints.append(_CANCELLING)
        elif not solution.converged:
            self.complaints.append(_shortfall(solution, problem.tol, n_passes, self.max_passes))
        self._passes_before = self.rows.counter.n_passes
        self.problem.max_passes = self._passes_before + self.max_passes
        return Fit._of(problem, solution, problem.penalty.alpha, n_passes, self.classes, self.data)

    def finish_all(self, solutions: Sequence[Solution], losses: Sequence[Loss]) -> list[Fit]:
        """Finish fits that shared their passes, and share those out among them."""
        pairs = zip(losses, solutions, strict=True)
        fits = [self.finish(centred(self.problem, loss, found)) for loss, found in pairs]
        shares = np.array_split(np.arange(sum(fit.n_passes for fit in fits)), len(fits))
        return [replace(fit, n_passes=len(share)) for fit, share in zip(fits, shares, strict=True)]


@contextmanager
def open_problem(
    X: MatrixLike,
    y: ColumnLike,
    losses: Sequence[Loss],
    *,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    alpha: float = 0.0,
    lasso: float = 0.0,
    tol: float = 1e-9,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    max_passes: int = 100,
    rng: RngLike = 0,
    progress: ProgressLike = False,
    groups: Mapping[str, ColumnLike] | None = None,
) -> Iterator[Fitting]:
    """Check the arguments of `fit`, open the rows and whiten them; on leaving, give any warnings.

    Call it straight from a public function, so that the warnings point at that one's caller.
    ``groups`` goes to `open_rows`.
    """
    if len({(loss.of_residual, loss.of_margin) for loss in losses}) != 1:
        raise InputError(
            Message(
                "{$loss} must list one or more losses, all for regression or all for labels, or "
                "else all deviances."
            )
        )
    alpha, tol = check_number("alpha", alpha, at_least=0), check_number("tol", tol, above=0)
    lasso = check_number("lasso", lasso, at_least=0)
    max_passes = check_count("max_passes", max_passes)
    rng = rng if isinstance(rng, int) and rng >= 0 else check_rng(rng)
    for loss in losses:
        require_fittable(loss, lasso > 0)
    data = Data(X, y, sample_weight, offset, formula, drop_missing)
    with data.open(intercept=fit_intercept, groups=groups, progress=progress) as rows:
        keep_levels = can_keep_levels(rows.schema, lasso)
        basis, answers = whiten_and_reduce(
            rows, inspector(losses, rows), keep_levels=keep_levels, keep=_rows_to_keep(rows)
        )
        coding = coding_for(losses[0], rows, answers)
        sample = basis.sample and coding.block(basis.sample)
        basis = replace(basis, rows=coding.rows(basis.rows), sample=sample)
        problem = Problem(basis, rng, alpha=alpha, lasso=lasso, tol=tol, max_passes=max_passes)
        fitting = Fitting(problem, coding.rows(rows), coding.labels, data, max_passes)
        yield fitting
    for complaint in fitting.complaints:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=4)


def _rows_to_keep(rows: RowSource) -> int:
    """Size the sample of the first pass, which saves later ones where each must decode a file."""
    affordable = _KEPT_BYTES // (8 * (rows.n_columns + 3))
    pays = not (rows.in_memory or rows.is_remote)
    return min(int(_KEPT_SHARE * rows.n_rows), affordable) if pays else 0


def _require_in_range(problem: Problem, solution: Solution) -> None:
    """Refuse a loss that float64 cannot hold. One that underflows would pass for an exact fit."""
    loss, coef = solution.loss, solution.coef
    if not np.isfinite(solution.objective):
        raise InputError(
            Message("The {loss} loss of {$y} overflows; divide {$y} by a constant.", loss=loss)
        )

    def peaks(block: Block) -> Floats:
        return np.abs([loss._argument(block, coef), block.y]).max(
            1, initial=0, where=block.weights > 0
        )

    if solution.objective < _TINY * problem.basis.total_weight and loss.of_residual and loss.convex:
        residual, response = problem.rows.reduce(peaks, np.maximum)
        if residual > _EXACT * response + _EXACT_ERRORS * problem.resolution(coef):
            raise InputError(
                Message(
                    "The {loss} loss of {$y} underflows; multiply {$y} by a constant.", loss=loss
                )
            )


def _shortfall(solution: Solution, tol: float, n_passes: int, max_passes: int) -> str:
    state: str = "it was still moving"
    if tol < solution.gap < np.inf:
        state = Message(
            "its gap is {gap:.1e}, above {tol}", gap=solution.gap, tol=Argument("tol", f"{tol:g}")
        )
    return Message(
        "The {loss} fit did not converge in {n_passes} passes: {state}. Raise {remedy}.",
        loss=solution.loss,
        n_passes=n_passes,
        state=state,
        remedy=Message("{$max_passes} or {$tol}" if n_passes >= max_passes else "{$tol}"),
    )
