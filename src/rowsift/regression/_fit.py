"""The public `fit`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import check_count, check_number, check_rng
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import whiten
from rowsift.losses import Loss, as_loss, with_response_for
from rowsift.regression._problem import Problem, Solution
from rowsift.regression._result import Fit, TrainingData
from rowsift.regression.methods import require_fittable, solve
from rowsift.rows import Block, ProgressLike, open_rows

_CANCELLING = (
    "The columns are so nearly dependent that the coefficients cancel, and rounding them changes "
    "the predictions. Centre the columns before forming powers or products, or drop some."
)


class _Options(TypedDict, total=False):
    alpha: float
    tol: float
    fit_intercept: bool
    sample_weight: ColumnLike
    max_passes: int
    rng: RngLike
    progress: ProgressLike


@overload
def fit(  # type: ignore[overload-overlap]
    X: MatrixLike, y: ColumnLike = None, *, loss: Loss | str, **options: Unpack[_Options]
) -> Fit: ...
@overload
def fit(
    X: MatrixLike, y: ColumnLike = None, *, loss: Sequence[Loss | str], **options: Unpack[_Options]
) -> list[Fit]: ...
def fit(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str | Sequence[Loss | str],
    alpha: float = 0.0,
    tol: float = 1e-9,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    max_passes: int = 100,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> Fit | list[Fit]:
    """Fit a linear model exactly, by working on the few rows that matter.

    The objective is ``sum(sample_weight * loss) + alpha / 2 * |coef|²`` over all rows.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Text and categorical columns are dummy-coded. Aliased columns are ordinary input.
    y : array of shape (n,) or str
        The response, or its column's name; any two labels for a classifier. A `Table` that has a
        target needs none.
    loss : Loss or str, or a list of them
        ``"l2"``, ``"l1"``, ``"lp:1.5"``, ``"quantile:0.9"``, ``"huber"``, ``"huber:2"``,
        ``"tukey:4.7"``, ``"logistic"`` or ``"hinge"``; see `rowsift.losses`. The fits of a list
        share their first passes, and each starts from the one before.
    alpha : float
        The ridge penalty. The intercept is never penalised.
    tol : float
        The relative duality gap to reach.
    fit_intercept : bool
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's loss.
    max_passes : int
        Start no further round after this many passes over the rows.
    rng : int, Generator or None
        Seeds the samples, which affect only the speed and the choice among tied optima. The
        default is a fixed seed, so that a fit is reproducible.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    Fit, or a list of them
        For a convex loss, ``gap`` bounds ``(objective - optimum) / objective`` through a feasible
        dual point. For Tukey, and Huber with p < 1, the optimum is local.

    Raises
    ------
    InputError
        For unusable data or arguments.
    SeparationError
        If the classes are separable, wholly or in part, and ``alpha`` is 0.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` was not reached; ``converged`` is then false.

    Notes
    -----
    The cost is one Gram matrix (n d²), about ten passes of cost n d, and small problems on a few
    times ``sqrt(n d)`` rows. Quantile, ℓ1 and hinge losses are screened, after Portnoy and
    Koenker (1997). Smooth ones use the iterative refinement of Jambulapati, Lee, Liu and Sidford
    (2024, Theorem 1.2), with sample sizes set by experiment and full steps.

    Examples
    --------
    >>> import rowsift as rs
    >>> model = rs.fit([[0], [1], [2], [3], [4]], [1, 3, 5, 700, 9], loss="l1")
    >>> round(model.intercept, 6), model.coef.round(6), model.converged
    (1.0, array([2.]), True)
    """
    several = isinstance(loss, list | tuple)
    given: Any = loss if several else [loss]
    losses = [as_loss(one) for one in given]
    if len({one.classifies for one in losses}) != 1:
        raise InputError("loss must list one or more losses, all for regression or all for labels.")
    for one in losses:
        require_fittable(one)
    alpha, tol = check_number("alpha", alpha, at_least=0), check_number("tol", tol, above=0)
    max_passes = check_count("max_passes", max_passes)
    rng = rng if isinstance(rng, int) and rng >= 0 else check_rng(rng)

    fits: list[Fit] = []
    complaints: list[str] = []
    with open_rows(
        X, y, sample_weight=sample_weight, intercept=fit_intercept, progress=progress
    ) as rows:
        for one in losses[1:]:
            one._check_length(rows.n_rows)
        rows, classes = with_response_for(losses[0], rows)
        problem = Problem(whiten(rows), rng, alpha=alpha, tol=tol)
        data, start, passes_before = TrainingData(X, y, sample_weight), None, 0
        for one in losses:
            problem.max_passes = passes_before + max_passes
            solution = solve(problem, one, start)
            _require_in_range(problem, solution)
            n_passes = rows.counter.n_passes - passes_before
            if not problem.survives_rounding(solution):
                solution = replace(solution, converged=False)
                complaints.append(_CANCELLING)
            elif not solution.converged:
                complaints.append(_shortfall(solution, tol, n_passes, max_passes))
            fits.append(Fit._of(problem, solution, alpha, n_passes, classes, data))
            start, passes_before = solution.coef, rows.counter.n_passes
    for complaint in complaints:
        warnings.warn(complaint, ConvergenceWarning, stacklevel=2)
    return fits if several else fits[0]


def _require_in_range(problem: Problem, solution: Solution) -> None:
    """Refuse a loss that float64 cannot hold. One that underflows would pass for an exact fit."""
    loss, coef = solution.loss, solution.coef
    if not np.isfinite(solution.objective):
        raise InputError(f"The {loss} loss of y overflows; divide y by a constant.")

    def peaks(block: Block) -> Floats:
        return np.abs([loss._argument(block, coef), block.y]).max(
            1, initial=0, where=block.weights > 0
        )

    if solution.objective < 1e-280 * problem.basis.total_weight and loss.growth[0] >= 1:
        residual, response = problem.rows.reduce(peaks, np.maximum)
        if residual > 1e-11 * response + 100 * problem.resolution(coef):
            raise InputError(f"The {loss} loss of y underflows; multiply y by a constant.")


def _shortfall(solution: Solution, tol: float, n_passes: int, max_passes: int) -> str:
    if tol < solution.gap < np.inf:
        state = f"its gap is {solution.gap:.1e}, above tol={tol:g}"
    else:
        state = "it was still moving"
    remedy = "max_passes or tol" if n_passes >= max_passes else "tol"
    return (
        f"The {solution.loss} fit did not converge in {n_passes} passes: {state}. Raise {remedy}."
    )
