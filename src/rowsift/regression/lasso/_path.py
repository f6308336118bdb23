"""The public `lasso_path`."""

import copy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import EPSILON, ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import as_real_array, check_choice, check_count
from rowsift.errors import InputError
from rowsift.losses import Loss, as_loss
from rowsift.messages import Message
from rowsift.regression._fitting import Fitting, open_problem
from rowsift.regression._problem import Problem, Solution
from rowsift.regression._result import Fit
from rowsift.regression._separated import overlap_of, with_separation
from rowsift.regression.lasso._result import LassoPath
from rowsift.regression.lasso._validation import CrossValidation
from rowsift.regression.methods import (
    PROHIBITIVE,
    Coordinates,
    Lasso,
    Target,
    may_separate,
    require_overlap,
    solve,
    with_own_threshold,
)
from rowsift.rows import ProgressLike
from rowsift.solvers import ElasticNet

_LAST_SHARE = 1e-3  # Of the first penalty, as in scikit-learn.
_MOST_FITS = 100_000  # Penalties times folds. Each fit's result stays in memory.
_EXACT = 1e4  # Rounding errors. A threshold that is no larger shows an exact fit.
_ROWS_FOR_NOISE = 2  # For each column. With fewer, the unpenalised fit's residuals are too small.


def lasso_path(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str,
    n_penalties: int = 50,
    penalties: ArrayLike | None = None,
    cv: int | None = None,
    standardize: bool = False,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    on_separation: str = "raise",
    alpha: float = 0.0,
    tol: float = 1e-9,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    max_passes: int = 100,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> LassoPath:
    """Fit a lasso exactly at many penalties, and optionally choose one by cross-validation.

    Each objective is that of `fit`: ``sum(sample_weight * loss) + lasso * |coef|₁``, plus any
    ridge term. The intercept and absorbed effects are not penalised.

    Parameters
    ----------
    X, y : as in `fit`
    loss : Loss or str
        Any convex loss. ``"huber"`` keeps the threshold of its unpenalised fit along the path. If
        that is exact or has under two rows a column, the fit without penalised columns gives it.
    n_penalties : int
        How many, evenly spaced in their logarithm, from the least that makes every coefficient
        zero down to a thousandth of that.
    penalties : array of positive numbers, optional
        Your own, instead. The results are in their order.
    cv : int, optional
        The number of folds. Each row's fold is a hash of ``rng`` and its number, so it is the same
        for any storage, and the folds' sizes differ a little. A fold's fit has the penalties
        times its share of the weight, and is judged by the loss itself.
    standardize : bool
        Penalise each coefficient times its column's weighted standard deviation, so that units do
        not matter. With absorbed effects that is the deviation within their levels.
    formula, offset, drop_missing, alpha, tol, fit_intercept, sample_weight : as in `fit`
    on_separation, max_passes, rng, progress : as in `fit`
        Only what is not penalised can separate, such as a level of an absorbed effect.

    Returns
    -------
    LassoPath
        Each fit has exact zeros, and a ``gap`` from a feasible dual point.

    Warns
    -----
    ConvergenceWarning
        If some fit did not reach ``tol``.

    Notes
    -----
    For a smooth loss all penalties and folds share about a dozen passes, and each takes proximal
    Newton steps on a sample. For quantile, ℓ1 and hinge losses each makes its own few passes.

    Examples
    --------
    >>> import numpy as np, rowsift as rs
    >>> X = np.random.default_rng(0).standard_normal((200, 5))
    >>> path = rs.lasso_path(X, X[:, 0] - 2 * X[:, 3], loss="l2", n_penalties=4)
    >>> path.n_nonzero.tolist()
    [0, 2, 2, 2]
    """
    loss, n_penalties = as_loss(loss), check_count("n_penalties", n_penalties)
    check_choice("on_separation", on_separation, ["raise", "drop"])
    given = None if penalties is None else _checked(penalties)
    cv = None if cv is None else check_count("cv", cv, at_least=2)
    if (count := (n_penalties if given is None else len(given)) * (1 + (cv or 0))) > _MOST_FITS:
        template = (
            "That would take {count:,} fits, above the limit of {limit:,}. Lower {$n_penalties} "
            "or {$cv}."
        )
        raise InputError(Message(template, count=count, limit=_MOST_FITS))
    with open_problem(
        X,
        y,
        [loss],
        formula=formula,
        offset=offset,
        drop_missing=drop_missing,
        alpha=alpha,
        lasso=PROHIBITIVE,
        tol=tol,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        max_passes=max_passes,
        rng=rng,
        progress=progress,
    ) as fitting:
        if on_separation == "raise":
            return _follow(fitting, loss, given, n_penalties, cv, bool(standardize))
        overlap = overlap_of(fitting, loss)
        rest = replace(fitting, problem=overlap.problem)
        path = _follow(rest, loss, given, n_penalties, cv, bool(standardize))
        return replace(path, fits=tuple(with_separation(f, fitting, overlap) for f in path.fits))


def _checked(penalties: ArrayLike) -> Floats:
    values = np.atleast_1d(as_real_array("penalties", penalties)).astype(np.float64)
    if values.ndim != 1 or not len(values) or not ((values > 0) & (values < np.inf)).all():
        raise InputError(Message("{$penalties} must list one or more finite numbers above 0."))
    return values


def _follow(
    fitting: Fitting,
    loss: Loss,
    penalties: Floats | None,
    n_penalties: int,
    cv: int | None,
    standardize: bool,
) -> LassoPath:
    problem = fitting.problem
    if not (problem.rank and problem.penalised.any()):
        raise InputError(Message("{$X} has no column for the lasso to select; add one."))
    if cv is not None and cv > problem.rows.n_rows:
        raise InputError(Message("{$cv} is {cv:,}, more than the rows; lower it.", cv=cv))
    validation = None if cv is None else CrossValidation(problem, loss, cv)
    if may_separate(problem, loss):
        require_overlap(problem, loss)
    coordinates = Coordinates(problem, standardize)
    loss = _with_threshold(coordinates, loss) if loss.lacks_threshold else loss
    lasso, from_the_top = Lasso(coordinates, loss, fitting.max_passes), penalties is None
    penalties = _grid(lasso, n_penalties) if penalties is None else penalties
    order = np.argsort(-penalties, kind="stable")
    falling = [ElasticNet(float(penalty), problem.penalty.alpha) for penalty in penalties[order]]
    of_folds = [] if validation is None else validation.targets(falling)
    targets = [*map(Target, falling), *of_folds]
    solutions = list(map(lasso.centred, targets, lasso.solve(targets)))
    if from_the_top:
        solutions[0] = lasso.or_empty(solutions[0])
    own, held, back = solutions[: len(order)], solutions[len(order) :], np.argsort(order)
    curve = [] if validation is None else [part[back] for part in validation.losses(held, loss)]
    if missed := sum(not found.converged for found in held):
        template = "{missed:,} of the folds' fits did not converge. Raise {$max_passes} or {$tol}."
        fitting.complaints.append(Message(template, missed=missed))
    fits = _finished(fitting, [own[place] for place in back], penalties)
    return LassoPath(fits, coordinates.spreads() * coordinates.scales, standardize, *curve)


def _with_threshold(coordinates: Coordinates, loss: Loss) -> Loss:
    """Settle on one threshold, since the losses of different ones cannot be compared."""
    problem = coordinates.problem
    plain = Problem(problem.basis, problem.rng, tol=problem.tol, max_passes=problem.max_passes)
    size = problem.rows.reduce(lambda b: float(b.weights @ np.abs(b.y))) / plain.basis.total_weight
    empty = Target(ElasticNet(PROHIBITIVE, 0.0))
    fits = [lambda: solve(plain, loss), lambda: with_own_threshold(coordinates, loss, empty)]
    for fit in fits[problem.rows.n_rows < _ROWS_FOR_NOISE * problem.rank :]:
        found = fit()
        if found.loss.threshold > _EXACT * max(problem.resolution(found.coef), EPSILON * size):
            return found.loss
    template = (
        "Over half of {$y} is fitted exactly, so the Huber loss has no threshold. Give one, as in "
        "{$loss='huber:1'}, or pass {$loss='l1'}."
    )
    raise InputError(Message(template))


def _grid(lasso: Lasso, count: int) -> Floats:
    first = lasso.first_penalty()
    if not first > 0:
        raise InputError(
            Message(
                "No column of {$X} lowers the {loss} loss of {$y}, so every penalty gives the "
                "same fit, with all coefficients zero. Check that {$y} varies; if most of its "
                "values are equal, choose another {$loss}.",
                loss=lasso.loss,
            )
        )
    return np.geomspace(first, _LAST_SHARE * first, count)


def _finished(fitting: Fitting, solutions: list[Solution], penalties: Floats) -> tuple[Fit, ...]:
    """Make the fits, each with the passes that they shared, and one warning for them all."""
    fits, known, n_passes = [], len(fitting.complaints), fitting.rows.counter.n_passes
    for solution, penalty in zip(solutions, penalties.tolist(), strict=True):
        problem = copy.copy(fitting.problem)
        problem.penalty = replace(problem.penalty, lasso=penalty)
        fits.append(replace(fitting.finish(solution, problem), n_passes=n_passes))
    if missed := [fit for fit in fits if not fit.converged]:
        template = (
            "{count:,} of the path's fits did not converge, the first at the penalty "
            "{penalty:.4g}; see their gaps. Raise {$max_passes} or {$tol}."
        )
        fitting.complaints[known:] = [Message(template, count=len(missed), penalty=missed[0].lasso)]
    return tuple(fits)
