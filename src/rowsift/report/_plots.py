"""The report's plots, for any Matplotlib axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import rowsift as rs
from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import as_real_array, check_count, check_rng, finite_vector
from rowsift.errors import InputError
from rowsift.findings import count_levels, cumulative_shares, run_trials, standardized
from rowsift.losses import Loss
from rowsift.report import _drawing
from rowsift.report._extra import require_extra
from rowsift.rows import Data, ProgressLike, open_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axis(ax: Axes | None) -> Axes:
    require_extra()
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _vector(name: str, values: ArrayLike) -> Floats:
    array = as_real_array(name, values)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} has shape {array.shape}; it must hold one value for each row.")
    return finite_vector(name, array)


def _scores(name: str, values: ArrayLike) -> Floats:
    scores = _vector(name, values)
    if scores.min() < 0 or not scores.any():
        raise InputError(f"{name} must have no negative value, and some positive one.")
    return scores


def plot_concentration(scores: ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the share of all importance that the top rows hold, against their number.

    Parameters
    ----------
    scores : array of shape (n,)
        Leverage scores, Lewis weights, sensitivities, or any others that are not negative.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The curve has at most 200 points, and costs one sort.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from rowsift.report import plot_concentration
    >>> ax = plot_concentration([0.25, 0.5, 0.25], Figure().subplots())
    >>> ax.lines[0].get_ydata()
    array([0.5 , 0.75, 1.  ])
    """
    shares = cumulative_shares(_scores("scores", scores))
    return _drawing.concentration(_axis(ax), shares)


def plot_leverage_residual(
    leverage: ArrayLike,
    residuals: ArrayLike,
    ax: Axes | None = None,
    *,
    labels: ArrayLike | None = None,
    standardize: bool = True,
) -> Axes:
    """Plot each row's residual against its leverage, and mark the rows in which both are large.

    Parameters
    ----------
    leverage : array of shape (n,)
        Rows with leverage 0 are not drawn.
    residuals : array of shape (n,)
        Those of a robust fit show more than those of least squares.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.
    labels : array of shape (n,), optional
        What to write beside the few most extreme rows; by default their positions.
    standardize : bool
        Whether to centre the residuals at their median and divide by their MAD scale. Turn it off
        for studentized or deviance residuals.

    Returns
    -------
    matplotlib.axes.Axes
        Dashed lines mark twice the average leverage and residuals of ±3. Beyond 2,000 rows, those
        that fall on one spot are drawn as one darker point.

    Examples
    --------
    >>> import rowsift as rs
    >>> from matplotlib.figure import Figure
    >>> from rowsift.report import plot_leverage_residual
    >>> found = rs.influence([[0], [1], [2], [3], [9]], [0.1, 0.9, 2.2, 2.9, 0.0])
    >>> ax = Figure().subplots()
    >>> _ = plot_leverage_residual(found.leverage, found.studentized, ax, standardize=False)
    >>> ax.texts[0].get_text()
    '4'
    """
    scores, values = _scores("leverage", leverage), _vector("residuals", residuals)
    names = None if labels is None else np.atleast_1d(labels)
    for name, array in ("residuals", values), ("labels", names):
        if array is not None and len(array) != len(scores):
            raise InputError(
                f"{name} has {len(array):,} values but leverage has {len(scores):,}; "
                "their lengths must match."
            )
    return _drawing.leverage_residual(
        _axis(ax),
        scores,
        standardized(values) if standardize else values,
        lambda rows: rows if names is None else names[rows],
    )


def plot_rare_categories(
    X: MatrixLike,
    ax: Axes | None = None,
    *,
    top: int = _drawing.MOST_LEVELS,
    sample_weight: ColumnLike = None,
) -> Axes:
    """Plot the number of rows in the rarest categories, which takes one pass.

    Parameters
    ----------
    X : data frame or Table
        With at least one text or categorical column.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.
    top : int
        How many categories to show, of all columns together.
    sample_weight : array of shape (n,) or str, optional
        Rows of weight 0 are not counted.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import polars as pl
    >>> from matplotlib.figure import Figure
    >>> from rowsift.report import plot_rare_categories
    >>> frame = pl.DataFrame({"city": ["Oslo", "Rome", "Oslo"]})
    >>> ax = plot_rare_categories(frame, Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['city = Rome', 'city = Oslo']
    """
    top = check_count("top", top)
    with open_rows(X, sample_weight=sample_weight, intercept=True) as rows:
        levels = count_levels(rows)
    if not levels:
        raise InputError("X has no categories. Pass a data frame or a Table with a text column.")
    return _drawing.level_counts(_axis(ax), levels[:top])


def plot_coreset_error(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str | None = None,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    ax: Axes | None = None,
    sizes: Sequence[int] | None = None,
    draws: int | None = None,
    alpha: float = 0.0,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> Axes:
    """Plot the error of coresets and of uniform samples against their size.

    Parameters
    ----------
    X, y, formula, offset, drop_missing, alpha, sample_weight, progress
        As in `rowsift.fit`. The model has an intercept, unless a formula removes it.
    loss : Loss or str, optional
        With a loss, the error is the relative excess, over all rows, of the objective of the
        sample's fit. Without one it is the ℓ2 distortion of the design.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.
    sizes : sequence of int, optional
        By default five sizes, from five times the rank to at most a third of the rows.
    draws : int, optional
        The samples of each kind and size; by default from 9 for a small table to 1 for a huge one.
    rng : int, Generator or None

    Returns
    -------
    matplotlib.axes.Axes
        Lines show the median draw, and bands run from the best to the worst. The cost is one full
        fit, and one coreset for each size and draw.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from rowsift.report import plot_coreset_error
    >>> X = np.random.default_rng(0).standard_t(2, (5000, 3))
    >>> ax = plot_coreset_error(X, ax=Figure().subplots(), sizes=[50, 500], draws=3, rng=0)
    >>> uniform, coreset = ax.lines
    >>> bool((coreset.get_ydata() < uniform.get_ydata()).all())
    True
    """
    require_extra()
    if loss is None and y is not None:
        raise InputError("y needs a loss to be fitted with, such as loss='l1'.")
    data = Data(X, y, sample_weight, offset, formula, drop_missing)
    trials = run_trials(
        data,
        None if loss is None else rs.fit(**vars(data), loss=loss, alpha=alpha, progress=progress),
        sizes=None if sizes is None else [check_count("sizes", size) for size in sizes],
        draws=None if draws is None else check_count("draws", draws),
        rng=check_rng(rng),
        progress=progress,
    )
    if not len(trials.sizes):
        raise InputError("X has too few rows for each column to need a sample. Pass some sizes.")
    return _drawing.errors(_axis(ax), trials)


def plot_fragility(audit: rs.Audit, ax: Axes | None = None) -> Axes:
    """Plot a coefficient against the number of rows that are removed from an audit's set.

    Parameters
    ----------
    audit : Audit
        One that found a set. Its ``trace=`` sets the number of points between the two ends.
    ax : matplotlib.axes.Axes, optional
        By default, that of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Each point is an exact refit. Where there is a proven bound, the most that any rows can do
        lies between the points and the dashed line.

    Examples
    --------
    >>> import rowsift as rs
    >>> from matplotlib.figure import Figure
    >>> from rowsift.report import plot_fragility
    >>> found = rs.audit([[0], [1], [2], [3], [20]], [5, 4, 3, 2, 30], loss="l2", coefficient="x0")
    >>> plot_fragility(found, Figure().subplots()).get_xlabel()
    'rows removed'
    """
    if not isinstance(audit, rs.Audit):
        raise InputError(f"audit is a {type(audit).__name__}; pass one result of rs.audit.")
    if not len(audit.trace):
        raise InputError(f"This audit has no set to plot. {audit.finding()}")
    return _drawing.fragility(_axis(ax), audit)
