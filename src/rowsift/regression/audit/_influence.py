"""The public `influence`, and its one-step figures for losses other than least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.checks import check_choice
from rowsift.losses import Loss
from rowsift.regression._fitting import open_problem
from rowsift.regression._order_statistics import weighted_median
from rowsift.regression.audit._curvature import Expansion
from rowsift.regression.audit._deletion import exact_figures
from rowsift.regression.audit._effects import LONE
from rowsift.regression.audit._largest import Largest
from rowsift.regression.audit._refits import Refit, Refitter, Units, convex_loss
from rowsift.regression.inference import EXACT_ETA, reported_columns
from rowsift.rows import Block, ProgressLike
from rowsift.tables import Column, as_document
from rowsift.words import counted, figure

_PER_MEDIAN, _PER_MEAN = 1.482602218505602, np.sqrt(np.pi / 2)  # Of |normal noise|: its deviation.
_SHOWN_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """How much each row matters to a fit. The arrays are lazy for Dask input.

    Attributes
    ----------
    leverage : ndarray of shape (n,)
        In the curvature of the loss at the fit.
    deviance_residuals : ndarray of shape (n,)
        Times the root of the weight. For a loss of the residual, such as ℓ2, that residual.
    standardized : ndarray of shape (n,)
        The same over its standard error. Without a likelihood, the scale of the noise is the
        normalised median absolute residual.
    studentized : ndarray of shape (n,)
        The residual that the fit without the row leaves it, over its standard error. For a
        generalized linear model, the likelihood residual of Williams (1987).
    cooks_distance : ndarray of shape (n,)
    dffits : ndarray of shape (n,)
        How many standard errors the row moves its own prediction.
    dfbetas : ndarray of shape (n, len(names)), or None
        How many standard errors the row moves each coefficient; NaN for an aliased column.
    undefined : ndarray of bool, shape (n,)
        Marks rows whose figures are NaN: those without which the model cannot be fitted, such as
        a category's only row, those dropped for a missing value, and all rows if no noise is left
        to measure by.
    names : tuple of str
        The coefficients, starting with any ``(Intercept)``, and without absorbed effects.
    exact : bool
        True for least squares without a penalty. Otherwise ``studentized``, ``cooks_distance``,
        ``dffits`` and ``dfbetas`` are one Newton step toward the fit without the row.
    """

    leverage: Any
    standardized: Any
    studentized: Any
    cooks_distance: Any
    dffits: Any
    dfbetas: Any
    undefined: Any
    names: tuple[str, ...]
    deviance_residuals: Any = None
    exact: bool = True

    def __repr__(self) -> str:
        return (
            f"Influence({len(self.leverage):,} rows, {len(self.names)} coefficients, "
            f"{'exact' if self.exact else 'one-step'}: leverage, deviance_residuals, "
            "standardized, studentized, cooks_distance, dffits, dfbetas, undefined)"
        )

    def _repr_html_(self) -> str | None:
        if not isinstance(self.cooks_distance, np.ndarray):
            return None  # Showing lazy arrays must not start a computation.
        n_rows = len(self.cooks_distance)
        top = Largest.of(_SHOWN_ROWS, np.nan_to_num(self.cooks_distance), np.arange(n_rows))
        rows = top.descending()[1]
        columns = [Column("row", rows.tolist())] + [
            Column(name, [figure(value) for value in getattr(self, name)[rows]])
            for name in ("cooks_distance", "leverage", "studentized", "dffits")
        ]
        notes = ["The effects of deleting a row are estimated by one Newton step."] * (
            not self.exact
        )
        if n_undefined := int(self.undefined.sum()):
            notes.append(f"The figures are undefined in {counted(n_undefined, 'row')}.")
        title = f"The {len(rows)} most influential of {counted(n_rows, 'row')}, by position"
        return as_document(title, columns, notes)


def influence(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str = "l2",
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    on_separation: str = "raise",
    alpha: float = 0.0,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    dfbetas: bool = True,
    progress: ProgressLike = False,
) -> Influence:
    """Compute what deleting each row would do to a fit.

    Parameters
    ----------
    X, y : as in `fit`
    loss : Loss or str
        Any convex loss.
    formula, offset, drop_missing, on_separation, alpha, fit_intercept : as in `fit`
    sample_weight : array of shape (n,) or str, optional
        Precisions, as in R's ``lm``: a row is deleted with all its weight. A row of weight 0 has
        figures of 0, as has one that is dropped for separation.
    dfbetas : bool
        Whether to compute DFBETAS, which is as large as a dense copy of ``X``.
    progress : bool or callable

    Returns
    -------
    Influence
        For least squares, the figures of Belsley, Kuh and Welsch (1980) and Cook (1977), exact up
        to rounding. For other losses, the one-step figures of Pregibon (1981), in units of the
        model-based standard errors. A kink's curvature is averaged over a window, so the figures
        of a quantile or hinge loss show a tendency: one row often moves such a fit not at all.

    Notes
    -----
    A fit and about five passes, two of them of cost n d². Least squares is refitted for each of up
    to 20 rows that are too extreme for the closed forms. Rows that are unusual in the same way can
    hide each other from every one of these figures; `audit` and a robust `fit` find such groups.

    Examples
    --------
    >>> import rowsift as rs
    >>> found = rs.influence([[0], [1], [2], [3], [9]], [0.1, 0.9, 2.2, 2.9, 0.0])
    >>> int(found.cooks_distance.argmax())
    4
    >>> counts = rs.influence([[0], [1], [2], [3], [4]], [1, 2, 14, 5, 9], loss="poisson")
    >>> int(counts.deviance_residuals.argmax()), counts.exact
    (2, False)
    """
    loss = convex_loss(loss, "Influence")
    check_choice("on_separation", on_separation, ["raise", "drop"])
    with open_problem(
        X,
        y,
        [loss],
        formula=formula,
        offset=offset,
        drop_missing=drop_missing,
        alpha=alpha,
        fit_intercept=fit_intercept,
        sample_weight=sample_weight,
        progress=progress,
    ) as fitting:
        rows, exact = fitting.rows, loss.quadratic and not alpha
        full = Refitter(fitting, loss, Units(rows.n_rows, False), on_separation == "drop").full
        columns = reported_columns(rows.schema)
        figures = (exact_figures if exact else _one_step)(full, columns if dfbetas else columns[:0])
        table = rows.aligned(full.problem.rows.per_row(lambda b: np.column_stack(figures(b))))
    leverage, residuals, standardized, studentized, cooks, dffits = (table[:, k] for k in range(6))
    names = rows.schema.names
    return Influence(
        leverage=leverage,
        deviance_residuals=residuals,
        standardized=standardized,
        studentized=studentized,
        cooks_distance=cooks,
        dffits=dffits,
        dfbetas=table[:, 6:] if dfbetas else None,
        undefined=np.isnan(standardized),
        names=tuple(names[column] for column in columns),
        exact=exact,
    )


def _one_step(full: Refit, columns: Integers) -> Callable[[Block], list[Floats]]:
    """Return what gives a block the fields of `Influence`, with the DFBETAS of some columns.

    A row x with dual variable u and leverage h moves the coefficients by ``H⁻¹ x u / (1 - h)``,
    and their covariance is taken to be a dispersion times ``H⁻¹``.
    """
    expansion, metric = full.model.expansion, full.model.metric
    whitener, plain_metric = full.model.system.whitener(), full.problem.basis.metric
    loss, rank, dispersion = expansion.loss, full.problem.rank, _dispersion(full)
    scale = np.sqrt(dispersion) if loss.dispersion else _robust_scale(full)
    scale /= np.sqrt(2) if loss.quadratic else 1.0  # Its loss is twice a half deviance.
    to_errors = full.standardised_functionals(columns, whitener)
    to_dfbetas = whitener @ (whitener.T @ to_errors)

    def figures(block: Block) -> list[Floats]:
        (duals, curvatures), weights = expansion.terms(block), block.weights
        norms = np.where(weights > 0, weights * block.row_norms(metric), 0.0)
        leverage, root = norms * curvatures, np.sqrt(weights)
        kept = 1 - leverage
        if (lone := kept < LONE).any():  # Rows on Huber's tails may still stand in for it.
            leverage[lone], kept[lone] = 1.0, 1 - (weights * block.row_norms(plain_metric))[lone]
        kept[(kept < LONE) | np.isnan(dispersion)] = np.nan
        residuals, steps = _residuals(expansion, block), root * duals / kept
        if loss.of_residual:
            left = (residuals + norms * steps) * np.sqrt(kept)
        else:
            left = np.copysign(np.sqrt(residuals**2 + norms * kept * steps**2), residuals)
        steps /= np.sqrt(dispersion)
        moves = block.matmul(to_dfbetas) if len(columns) else np.empty((block.n_rows, 0))
        moves *= (root * steps)[:, None]
        standardized, dffits = residuals / (scale * np.sqrt(kept)), steps * np.sqrt(norms)
        return [leverage, residuals, standardized, left / scale, dffits**2 / rank, dffits, moves]

    return figures


def _residuals(expansion: Expansion, block: Block) -> Floats:
    eta = block.linear_predictor(expansion.coef)
    with np.errstate(over="ignore", invalid="ignore"):  # In rows that the fit left out.
        plain = expansion.loss._on(block).deviance_residual(block.y, eta)
        return np.where(block.weights > 0, np.sqrt(block.weights) * plain, 0.0)


def _dispersion(full: Refit) -> float:
    """Return the variance of a dual variable over its curvature; NaN if there is no noise."""
    problem, expansion = full.problem, full.model.expansion
    loss, coef = expansion.loss, expansion.coef
    if loss.dispersion == "fixed":
        return 1.0
    noise = problem.resolution(coef) + expansion.tie if loss.of_residual else EXACT_ETA

    def sums(block: Block) -> Floats:
        block = block.take(block.weights > 0)
        (duals, curvatures), eta = expansion.terms(block), block.linear_predictor(coef)
        if loss.dispersion:  # Pearson's estimate.
            duals = duals / np.sqrt(loss._on(block).information(block.y, eta))
            curvatures = np.ones(block.n_rows)
        n_inexact = np.count_nonzero(
            np.abs(loss._on(block).deviance_residual(block.y, eta)) > noise
        )
        return np.array([block.weights @ duals**2, curvatures.sum(), block.n_rows, n_inexact])

    squares, curvature, n_rows, n_inexact = problem.rows.reduce(sums)
    if n_rows <= problem.rank or not (n_inexact and squares and curvature):
        return np.nan
    return float(squares / curvature * n_rows / (n_rows - problem.rank))


def _robust_scale(full: Refit) -> float:
    """Estimate the deviation of the noise, from the mean residual if most rows have none."""
    n_rows, expansion = full.problem.n_weighted_rows, full.model.expansion
    mean_weight = full.problem.basis.total_weight / n_rows

    def with_sizes(block: Block) -> Block:
        return block.replace(
            y=np.abs(_residuals(expansion, block)), weights=1.0 * (block.weights > 0)
        )

    sizes = full.problem.rows.transformed(with_sizes)
    mean = sizes.reduce(lambda block: float(block.y.sum())) / n_rows
    median = weighted_median(sizes, lambda block: block.y, n_rows, mean * 3 / 4, mean / 8)
    noise = (expansion.tie + full.problem.resolution(full.solution.coef)) * np.sqrt(mean_weight)
    return _PER_MEDIAN * median if median > noise else _PER_MEAN * mean or np.nan
