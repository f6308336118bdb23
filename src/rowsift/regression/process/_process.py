"""The exact fits of many quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import check_choice, check_number
from rowsift.errors import InputError
from rowsift.losses import Quantile
from rowsift.messages import Message
from rowsift.regression._fitting import open_problem
from rowsift.regression._plotting import require_matplotlib
from rowsift.regression._result import Fit
from rowsift.regression._stacked import StackedFits
from rowsift.regression.many import solve_many
from rowsift.regression.process._plot import Curves
from rowsift.regression.process._summary import SHOWN_QUANTILES, ProcessSummary, spaced
from rowsift.rows import Block, ProgressLike, finite_rows
from rowsift.tables import as_document, columns_of
from rowsift.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_QUANTILES = 10_000  # More is surely a column of data, passed by mistake.


def quantile_process(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    quantiles: ArrayLike,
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
) -> QuantileProcess:
    """Fit many regression quantiles exactly, in shared passes.

    Parameters
    ----------
    X, y
        As for `fit`.
    quantiles : array of shape (k,)
        Strictly between 0 and 1. They are sorted, and repeats are dropped.
    formula, offset, drop_missing, alpha, lasso, tol
        As for `fit`.
    fit_intercept, sample_weight, max_passes, rng, progress
        As for `fit`.

    Returns
    -------
    QuantileProcess
        Each of its fits has the guarantee of `fit`.

    Notes
    -----
    Each further quantile costs about a quarter of a fit, since it starts from a curve through its
    neighbours, after Chernozhukov, Fernández-Val and Melly (2022).

    Examples
    --------
    >>> import rowsift as rs
    >>> X, y = [[0]] * 5 + [[1]] * 5, [1, 2, 3, 4, 5, 10, 20, 30, 40, 50]
    >>> process = rs.quantile_process(X, y, quantiles=[0.1, 0.5, 0.9])
    >>> process.coefs.round(6).ravel()
    array([ 9., 27., 45.])
    >>> process.predict([[1]]).round(6)
    array([[10., 30., 50.]])
    """
    levels = _levels(quantiles)
    losses = [Quantile(level) for level in levels]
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
        fits = fitting.finish_all(solve_many(fitting.problem, losses), losses)
    return QuantileProcess(levels, tuple(fits))


def _levels(quantiles: ArrayLike) -> Floats:
    """Return the distinct quantiles in ascending order."""
    given = np.atleast_1d(np.asarray(quantiles, dtype=object))
    if given.ndim != 1 or not len(given):
        raise InputError(Message("{$quantiles} must list one or more numbers between 0 and 1."))
    if len(given) > _MOST_QUANTILES:
        template = "{$quantiles} has {count:,} values; ask for at most {most:,}."
        raise InputError(Message(template, count=len(given), most=_MOST_QUANTILES))
    return np.unique([check_number("quantiles", level, above=0, below=1) for level in given])


@dataclass(frozen=True, eq=False, repr=False)
class QuantileProcess(StackedFits):
    """The exact fits of many quantiles.

    Attributes
    ----------
    quantiles : ndarray of shape (k,)
        In ascending order.
    fits : tuple of Fit
        One for each quantile.
    coefs : ndarray of shape (k, d)
        A row for each quantile, and a column for each of ``feature_names``.
    intercepts : ndarray of shape (k,)
        0 if none was fitted.
    feature_names : tuple of str
    """

    quantiles: Floats
    fits: tuple[Fit, ...]

    @property
    def converged(self) -> bool:
        """Whether every fit met its tolerance."""
        return all(fit.converged for fit in self.fits)

    def __repr__(self) -> str:
        levels = np.array2string(self.quantiles, threshold=9, max_line_width=1000)
        gap = max(fit.gap for fit in self.fits)
        return (
            f"QuantileProcess(quantiles={levels}, rank={self.fits[0].rank}, gap={gap:.1e}, "
            f"converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        title = f"{counted(len(self.fits), 'quantile')} on {counted(self.fits[0].n_rows, 'row')}"
        notes = [] if self.converged else ["Not every fit converged."]
        return as_document(title, columns_of(self._cells(SHOWN_QUANTILES)), notes)

    @property
    def _curves(self) -> Curves:
        estimate = np.array([fit._reported[1] for fit in self.fits])
        return Curves(self.quantiles, self.fits[0]._reported[0], estimate)

    def _cells(self, max_quantiles: int | None = None) -> list[list[str]]:
        curves, shown = self._curves, spaced(len(self.fits), max_quantiles)
        return [["quantile", *(f"{level:g}" for level in self.quantiles[shown])]] + [
            [name, *(f"{value:.6g}" for value in values)]
            for name, values in zip(curves.names, curves.estimate[shown].T, strict=True)
        ]

    def to_dict(self) -> dict[str, list[Any]]:
        """Return a row for each quantile and name, as a data frame's constructor takes them."""
        return self._curves.to_dict()

    def plot(
        self, names: str | Sequence[str] | None = None, *, figure: Figure | None = None
    ) -> Figure:
        """Plot each coefficient against the quantile, with the bands of ``summary()``.

        See `ProcessSummary.plot`, which also serves for clusters and other options.
        """
        require_matplotlib()
        self._curves.chosen(names)
        return self.summary().plot(names, figure=figure)

    def predict(self, X: MatrixLike, *, offset: ColumnLike = None) -> Any:
        """Predict every quantile for new rows, in one pass. The predictions never cross.

        Lines that are not parallel must cross somewhere, so each row's predictions are sorted.
        That can only bring them closer to the true quantiles (Chernozhukov, Fernández-Val and
        Galichon 2010). The ``fits`` predict without sorting.

        Parameters
        ----------
        X, offset
            As for `Fit.predict`.

        Returns
        -------
        ndarray of shape (n, k)
            Lazy for Dask input.
        """
        schema, coefs = self.fits[0]._schema, np.array([fit._all_coef for fit in self.fits]).T

        def predict_block(block: Block) -> Floats:
            with np.errstate(invalid="ignore", over="ignore"):
                linear = block.matmul(coefs)
                if block.offset is not None:
                    linear += block.offset[:, None]
                finite_rows(linear[:, 0], block, schema)
            return np.sort(linear, axis=1)

        return self.fits[0]._predictor.per_row(predict_block, X, offset)

    def summary(
        self,
        X: MatrixLike = None,
        y: ColumnLike = None,
        *,
        sample_weight: ColumnLike = None,
        offset: ColumnLike = None,
        level: float = 0.95,
        weight_kind: str = "auto",
        vcov: str = "auto",
        cluster: ColumnLike = None,
        n_boot: int = 200,
        rng: RngLike = 0,
        progress: ProgressLike = False,
    ) -> ProcessSummary:
        """Compute pointwise and uniform confidence bands, and test whether the slopes are equal.

        Parameters
        ----------
        X, y, sample_weight, offset, level, weight_kind
            As for `Fit.summary`.
        vcov : {"auto", "bootstrap", "robust"}
            The bootstrap refits every quantile under the same ``n_boot`` sets of weights.
            ``"robust"`` takes each quantile's kernel sandwich, and the dependence between
            quantiles from linearised draws. The default is the bootstrap, unless the table is
            large and the sandwich is sound.
        cluster, n_boot, rng, progress
            As for `Fit.summary`.

        Returns
        -------
        ProcessSummary

        Notes
        -----
        The uniform band is the sup-t band of Chernozhukov, Fernández-Val and Melly (2022), widened
        as a t interval is where few rows or clusters determine a coefficient.

        Examples
        --------
        >>> import numpy as np
        >>> import rowsift as rs
        >>> x, noise = np.random.default_rng(0).random((2, 500))
        >>> process = rs.quantile_process(x[:, None], x * noise, quantiles=[0.25, 0.5, 0.75])
        >>> process.summary().p_equal_slopes < 0.01
        True
        """
        from rowsift.regression.inference import Options
        from rowsift.regression.process._bands import summarise

        check_choice("vcov", vcov, ["auto", "bootstrap", "robust"])
        options = Options(vcov, cluster, n_boot, rng, weight_kind, level)
        data = self.fits[0]._training_data(X, y, sample_weight, offset)
        return summarise(self.quantiles, self.fits, data, options, progress)
