"""Robust linear regressors."""

from dataclasses import dataclass
from typing import Self

from sklearn.base import RegressorMixin

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.checks import check_number
from rowsift.losses import Huber, Loss, Lp, Quantile
from rowsift.sklearn._base import LinearModel, validated


class _Regressor(RegressorMixin, LinearModel):
    def fit(self, X: MatrixLike, y: ColumnLike, sample_weight: ColumnLike = None) -> Self:
        """Fit the model exactly, as `rowsift.fit` does, and return the estimator."""
        X, y = validated(self, X, y, {"sample_weight": sample_weight}, y_numeric=True)
        self.result_ = self._fitted(X, y, sample_weight)
        self.coef_, self.intercept_ = self.result_.coef, self.result_.intercept
        return self

    def predict(self, X: MatrixLike) -> Floats:
        """Return ``X @ coef_ + intercept_``."""
        return self._linear(X)


@dataclass(kw_only=True, repr=False, eq=False)
class QuantileRegressor(_Regressor):
    """Linear regression for a conditional quantile, solved to a certified optimum.

    Unlike scikit-learn's it has no penalty by default, and ``alpha`` is a ridge, not a lasso.
    Its ``score`` is R², which picks the wrong model in a search: pass ``scoring=pinball_scorer``.

    Parameters
    ----------
    quantile : float
        Strictly between 0 and 1.
    alpha : float
        The ridge penalty: ``alpha / 2 * |coef|²`` is added to the weighted sum of the losses.
    lasso : float
        The lasso penalty: this multiple of the coefficients' absolute values is added too.
    fit_intercept : bool
    tol : float
        The relative duality gap to reach.
    max_passes : int
        Start no further round after this many passes over the rows.
    random_state : int, RandomState, Generator or None
        Affects only the speed and the choice among tied optima.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    result_ : Fit
        The objective and its gap. ``result_.summary(X, y)`` gives standard errors.

    Examples
    --------
    >>> from rowsift.sklearn import QuantileRegressor
    >>> QuantileRegressor().fit([[0], [1], [2], [3], [4]], [1, 3, 5, 700, 9]).coef_.round(6)
    array([2.])
    """

    quantile: float = 0.5

    def _loss(self) -> Loss:
        return Quantile(self.quantile)


@dataclass(kw_only=True, repr=False, eq=False)
class HuberRegressor(_Regressor):
    """Linear regression with Huber's loss, solved to a certified optimum.

    Unlike scikit-learn's it has no penalty by default, and takes its scale from the median
    absolute residual, as R's ``rlm`` and statsmodels do.

    Parameters
    ----------
    delta : float, optional
        The residual, in the units of y, at which the loss turns from quadratic to linear. By
        default it is 1.345 times the scale of the fit's own residuals.
    alpha, lasso, fit_intercept, tol, max_passes, random_state
        As in `QuantileRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    result_ : Fit
        The objective and its gap. ``result_.summary(X, y)`` gives standard errors.
    delta_ : float
        The threshold that was used.

    Examples
    --------
    >>> from rowsift.sklearn import HuberRegressor
    >>> model = HuberRegressor(delta=1).fit([[0], [1], [2], [3], [4]], [1, 3, 700, 7, 9])
    >>> model.coef_.round(3), model.delta_
    (array([2.]), 1.0)
    """

    delta: float | None = None

    @property
    def delta_(self) -> float:
        return self.result_.loss.threshold

    def _loss(self) -> Loss:
        return Huber(None if self.delta is None else check_number("delta", self.delta, above=0))


@dataclass(kw_only=True, repr=False, eq=False)
class LpRegressor(_Regressor):
    """Linear regression with the loss ``|residual|^p``, solved to a certified optimum.

    Parameters
    ----------
    p : float
        At least 1: least absolute deviations at 1, and least squares at 2.
    alpha, lasso, fit_intercept, tol, max_passes, random_state
        As in `QuantileRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    result_ : Fit
        The objective and its gap. ``result_.summary(X, y)`` gives standard errors.

    Examples
    --------
    >>> from rowsift.sklearn import LpRegressor
    >>> LpRegressor(p=3).fit([[0], [1], [2]], [1, 3, 5]).predict([[10]]).round(6)
    array([21.])
    """

    p: float = 1.5

    def _loss(self) -> Loss:
        return Lp(check_number("p", self.p, at_least=1))
