"""The public `coreset`."""

import warnings

import numpy as np

from rowsift._typing import ColumnLike, MatrixLike, RngLike
from rowsift.checks import check_choice, check_count, check_number, check_rng
from rowsift.coresets._calibrate import Optimum
from rowsift.coresets._candidates import Candidates
from rowsift.coresets._methods import (
    DENSE_METHODS,
    METHODS,
    PLAIN_METHODS,
    Options,
    best_method,
    check_suitable,
)
from rowsift.coresets._pool import pool_size
from rowsift.coresets._problem import Problem
from rowsift.coresets._result import Coreset
from rowsift.coresets._sampler import Sampler, first_size, whole_table
from rowsift.coresets._spanning import spanning_rows
from rowsift.coresets.distortion import Gauge, reference_size
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.losses import Loss, as_loss
from rowsift.messages import Argument, Message, PythonOnly
from rowsift.rows import Block, Data, Excerpt, ProgressLike
from rowsift.scores import check_scales, require_few_levels


def coreset(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str,
    size: int | None = None,
    eps: float | None = None,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    method: str = "auto",
    calibrate: bool = False,
    alpha: float = 0.0,
    mu: float | None = None,
    scales: tuple[float, float] | None = None,
    keep_rank: bool | None = None,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> Coreset:
    """Choose weighted rows whose loss is close to the table's, whatever the coefficients.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
    y : array of shape (n,) or str, optional
        The response or the labels, or a column's name. Without one, the loss is taken of the
        predictions themselves, which makes the coreset a subspace embedding.
    loss : Loss or str
        Any loss of `rowsift.losses`, or its string.
    size : int, optional
        The number of rows, at least the design's rank. With n or more, every row of positive
        weight is returned.
    eps : float, optional
        In place of ``size``: the sample grows until its measured `distortion` is within this.
    formula, offset, drop_missing
        As in `fit`. A formula with no left side stands for no ``y``.
    method : str
        ``"lewis"``, ``"multiscale"``, ``"pilot"``, ``"augmented"``, ``"sensitivity"``,
        ``"leverage"`` or ``"uniform"``. ``"auto"`` is ``"multiscale"`` for losses with a
        threshold, and otherwise ``"lewis"``. But with ``size`` and ``y`` it is ``"pilot"`` for
        the logistic, hinge and Tukey losses, powers of 3 or more, and the quantiles outside 0.35
        to 0.65. For the Poisson, gamma, Tweedie and binomial losses it always is.
    calibrate : bool
        Fit the whole table, and tilt the weights so that the coreset has the same optimum.
    alpha : float
        The ridge penalty of that fit, as in `fit`.
    mu : float, optional
        For ``"augmented"``: the μ-complexity, if it is known.
    scales : (float, float), optional
        For ``"multiscale"``: the least and the greatest total loss to cover. By default, all.
    keep_rank : bool, optional
        Whether rows that span the design, and a row of each class, are always included. By
        default they are, except by ``"uniform"`` and ``"sensitivity"``, which warn of a loss.
    fit_intercept : bool
        Whether the model has an intercept.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's loss.
    rng : int, Generator or None
        A seed gives the same rows for any storage, block size or number of threads.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    Coreset
        Pass its ``X``, ``y`` and ``weights`` to `fit`, or to any tool that takes sample weights;
        and its ``formula`` and ``offset``, if it has them.

    Warns
    -----
    ConvergenceWarning
        If the sample is too small to calibrate. It is then returned as drawn.

    Notes
    -----
    With ``size`` above the rank (by two for a classifier) and no calibration, any weighted sum over
    the coreset is unbiased for the table's. The methods are those of Cohen and Peng (2015),
    Munteanu and Omlor (2024, Theorems 1.5 and 1.6) and Jambulapati, Lee, Liu and Sidford (2024,
    Theorem 1.1). Their theorems ask for independent draws and far more rows than are practical,
    so the accuracy of a coreset is measured, by `distortion`, and not proven. Here an independent
    draw makes a pool of about eight times the size, the costlier scores are computed on that pool,
    and a balanced draw thins it. As a rule this takes 2 to 5 passes of cost n d², and memory for
    the pool. A categorical column with many levels does not count in d, but does in the rank.

    ``"multiscale"`` uses every second scale of the paper's, a factor of 4 apart.

    No small sample keeps a Poisson, gamma, Tweedie or binomial loss at all coefficients. Those are
    kept near the optimum: wherever no row's linear predictor is more than 1 from its fitted value.

    Examples
    --------
    >>> import numpy as np, rowsift as rs
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_t(3, (50_000, 4))
    >>> y = X @ [1, 2, 3, 4] + rng.standard_t(2, 50_000)
    >>> rs.coreset(X, y, loss="l1", size=500, rng=0)
    Coreset(500 of 50,000 rows, loss='l1', method='lewis')
    """
    data = Data(X, y, sample_weight, offset, formula, drop_missing)
    return draw_coreset(
        data,
        loss=loss,
        size=size,
        eps=eps,
        method=method,
        calibrate=calibrate,
        alpha=alpha,
        mu=mu,
        scales=scales,
        keep_rank=keep_rank,
        fit_intercept=fit_intercept,
        rng=rng,
        progress=progress,
    )


def draw_coreset(
    data: Data,
    *,
    loss: Loss | str,
    size: int | None,
    eps: float | None,
    method: str,
    calibrate: bool,
    alpha: float,
    fit_intercept: bool,
    rng: RngLike,
    progress: ProgressLike,
    mu: float | None = None,
    scales: tuple[float, float] | None = None,
    keep_rank: bool | None = None,
    measure: bool = False,
    with_rows: bool = True,
) -> Coreset:
    """Do the work of `coreset`, with two ways to save passes.

    ``measure`` finds the distortion from the passes that the draw has made. Without ``with_rows``,
    the result's ``X``, ``y`` and ``offset`` are None.
    """
    loss, method = as_loss(loss), check_choice("method", method, ["auto", *METHODS])
    if (size is None) == (eps is None):
        raise InputError(
            Message(
                "Pass either {$size}, the number of rows, or {$eps}, the relative error to allow, "
                "but not both."
            )
        )
    size = None if size is None else check_count("size", size)
    eps = None if eps is None else check_number("eps", eps, above=0, below=1)
    alpha = check_number("alpha", alpha, at_least=0)
    if alpha and not calibrate:
        raise InputError(
            Message("{$alpha} only sets the optimum to calibrate to; add {$calibrate=True}.")
        )
    if mu is not None and not np.array_equal(mu, np.inf):
        mu = check_number("mu", mu, at_least=1)
    options = Options(check_rng(rng), mu, check_scales(scales))

    with data.open(intercept=fit_intercept, progress=progress) as rows:
        has_response = rows.schema.has_response
        if method == "auto":
            method = best_method(loss, has_response and eps is None and scales is None)
        options.check_used_by(method)
        check_suitable(method, loss, has_response)
        if method in DENSE_METHODS:
            require_few_levels(rows, f"the {method} method", Argument("method", "'auto'"))
        if calibrate and not has_response:
            raise InputError(Message("{$calibrate} needs a response to fit; pass {$y=}."))
        if calibrate:
            require_few_levels(rows, "calibration", Argument("calibrate", "False"))
        problem = Problem.of(rows, loss, keep_levels=not calibrate and method not in DENSE_METHODS)
        if size is not None:
            problem.require_room(size)
        optimum = None
        if calibrate:
            problem, point, penalty_gradient = problem.solve(alpha)
            # Coefficients that leave no residual are the optimum of every sample as it is.
            if problem.has_optimum or (alpha and problem.rank):
                optimum = Optimum.of(problem, point, penalty_gradient)
        elif eps is not None or scales is not None:
            problem = problem.with_threshold()

        first = size or first_size(problem, eps or 1.0)
        is_searched = (measure or eps is not None) and not loss.quadratic
        candidates = Candidates(
            problem,
            pool_size(problem.dimension, first),
            options.rng,
            reference=is_searched * reference_size(problem.dimension, first),
        )
        if size is not None and size >= rows.n_rows:
            drawn = whole_table(problem)
        else:
            keeping = method not in PLAIN_METHODS if keep_rank is None else bool(keep_rank)
            sampler = Sampler(candidates, method, options, keeping, optimum)
            drawn = sampler.of_size(first) if eps is None else sampler.within(eps)
            if keep_rank is None and not keeping:
                _warn_of_losses(problem, drawn.sample, method)
        sample, found = drawn.sample, drawn.distortion
        calibrated = bool(calibrate) and (optimum is None or drawn.calibrated)
        if calibrate and not calibrated:
            warnings.warn(
                Message(
                    "No positive weights on these {count:,} rows reproduce the table's optimum, so "
                    "the coreset is not calibrated. Raise {$size}.",
                    count=sample.n_rows,
                ),
                ConvergenceWarning,
                stacklevel=3,
            )
        if measure and found is None:
            gauge = Gauge(problem.with_threshold(), candidates, options.rng)
            is_whole = sample.n_rows == rows.n_rows
            found = gauge.of_whole_table() if is_whole else gauge.measure(sample)
        excerpt = rows.excerpt(sample.index) if with_rows else Excerpt(None, None, None)
        return Coreset(
            rows.positions(sample.index),
            sample.weights,
            excerpt.X,
            excerpt.y,
            loss=problem.loss,
            method=method,
            n_rows=rows.n_rows,
            fit_intercept=rows.schema.intercept,
            total_weight=problem.basis.total_weight,
            calibrated=calibrated,
            distortion=found,
            formula=rows.schema.pinned_formula,
            offset=excerpt.offset,
            n_dropped=rows.n_dropped,
        )


def _warn_of_losses(problem: Problem, sample: Block, method: str) -> None:
    rank = len(spanning_rows(sample, problem.basis.whitener, np.ones(sample.n_rows)))
    if rank < problem.rank:
        lost = f"has rank {rank:,} where the table has {problem.rank:,}"
    elif problem.loss.of_margin and np.ptp(sample.y) == 0:
        lost = "holds only one class"
    else:
        return
    remedy = PythonOnly("Pass keep_rank=True, or use", "Use")
    template = "The {method} sample {lost}. {remedy} {$method='auto'}."
    warnings.warn(Message(template, method=method, lost=lost, remedy=remedy), stacklevel=4)
