"""The public `fit`."""

from collections.abc import Sequence
from typing import Any, TypedDict, Unpack, overload

from rowsift._typing import ColumnLike, MatrixLike, RngLike
from rowsift.checks import check_choice
from rowsift.losses import Loss, as_loss
from rowsift.regression._fitting import open_problem
from rowsift.regression._result import Fit
from rowsift.regression._separated import fit_overlap
from rowsift.regression.many import solve_many
from rowsift.regression.methods import solve
from rowsift.rows import ProgressLike


class _Options(TypedDict, total=False):
    formula: str | None
    offset: ColumnLike
    drop_missing: bool
    on_separation: str
    lasso: float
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
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    on_separation: str = "raise",
    alpha: float = 0.0,
    lasso: float = 0.0,
    tol: float = 1e-9,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    max_passes: int = 100,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> Fit | list[Fit]:
    """Fit a linear model exactly, by working on the few rows that matter.

    The objective is ``sum(sample_weight * loss) + alpha / 2 * |coef|² + lasso * |coef|₁`` over
    all rows. The intercept and absorbed effects are never penalised.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Text and categorical columns are dummy-coded. Aliased columns are ordinary input.
    y : array of shape (n,) or str
        The response, or its column's name; any two labels for a classifier. A `Table` that has a
        target needs none, nor does a formula.
    loss : Loss or str, or a list of them
        ``"l2"``, ``"l1"``, ``"lp:1.5"``, ``"quantile:0.9"``, ``"huber"``, ``"huber:2"``,
        ``"tukey:4.7"``, ``"biweight:4.7"``, ``"mm"``, ``"logistic"``, ``"hinge"``,
        ``"poisson"``, ``"gamma"``, ``"tweedie:1.5"`` or ``"binomial"``; see `rowsift.losses`.
        The fits of a list share their passes.
    formula : str, optional
        The response and the terms, as in ``"log(price) ~ carat + cut | store"``. The levels of
        the terms after ``|`` are absorbed, and go to `Fit.effects`.
    offset : array of shape (n,) or str, optional
        A known part of each row's linear predictor, such as the log of its exposure.
    drop_missing : bool
        Leave out the rows that have a missing value, and count them in ``n_dropped``.
    on_separation : {"raise", "drop"}
        What to do if the coefficients can grow without bound. ``"drop"`` fits the rows that are
        not separated; ``separated`` and ``unidentified`` of the result say what that left out.
    alpha : float
        The ridge penalty.
    lasso : float
        The ℓ1 penalty, for a convex loss. It sets some coefficients to exactly zero.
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
        dual point. For any other loss the optimum is local.

    Raises
    ------
    InputError
        For unusable data or arguments.
    SeparationError
        If columns that have no penalty separate the classes, wholly or in part, or set apart
        counts of 0 or proportions of 0 or 1.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` was not reached; ``converged`` is then false.

    Notes
    -----
    The cost is one Gram matrix (n d²), about ten passes of cost n d, and small problems on a few
    times ``sqrt(n d)`` rows. Quantile, ℓ1 and hinge losses are screened, after Portnoy and
    Koenker (1997). Smooth ones use the iterative refinement of Jambulapati, Lee, Liu and Sidford
    (2024, Theorem 1.2), with sample sizes set by experiment and full steps. Likelihoods first try
    L-BFGS on all rows, preconditioned by a sample's Hessian.

    Examples
    --------
    >>> import rowsift as rs
    >>> model = rs.fit([[0], [1], [2], [3], [4]], [1, 3, 5, 700, 9], loss="l1")
    >>> round(model.intercept, 6), model.coef.round(6), model.converged
    (1.0, array([2.]), True)
    >>> counts = rs.fit([[0], [0], [1], [1]], [1, 3, 5, 7], loss="poisson")
    >>> counts.predict([[0], [1]], kind="mean").round(6)
    array([2., 6.])
    """
    several = isinstance(loss, list | tuple)
    given: Any = loss if several else [loss]
    losses = [as_loss(one) for one in given]
    check_choice("on_separation", on_separation, ["raise", "drop"])
    with open_problem(
        X,
        y,
        losses,
        formula=formula,
        offset=offset,
        drop_missing=drop_missing,
        alpha=alpha,
        lasso=lasso,
        tol=tol,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        max_passes=max_passes,
        rng=rng,
        progress=progress,
    ) as fitting:
        if on_separation == "drop" and not losses[0].of_residual:
            fits = [fit_overlap(fitting, one) for one in losses]
        elif several:
            fits = fitting.finish_all(solve_many(fitting.problem, losses), losses)
        else:
            fits = [fitting.finish(solve(fitting.problem, losses[0]))]
    return fits if several else fits[0]
