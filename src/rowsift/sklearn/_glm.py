"""Generalized linear models, for counts, amounts and proportions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import column_or_1d

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.checks import as_column, as_real_array, finite_vector, sample_weights
from rowsift.errors import InputError
from rowsift.losses import Binomial, Gamma, Loss, Poisson, Tweedie
from rowsift.regression import fit
from rowsift.sklearn._base import SeparableModel, validated


class _GeneralizedLinearModel(RegressorMixin, SeparableModel):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(
        self,
        X: MatrixLike,
        y: ColumnLike,
        sample_weight: ColumnLike = None,
        offset: ColumnLike = None,
    ) -> Self:
        """Fit the model exactly, as `rowsift.fit` does, and return the estimator."""
        vectors = {"sample_weight": sample_weight, "offset": offset}
        X, y = validated(self, X, y, vectors, y_numeric=True)
        self.result_ = self._fitted_even_if_separated(X, y, sample_weight, offset)
        self.coef_, self.intercept_ = self.result_.coef, self.result_.intercept
        return self

    def predict(self, X: MatrixLike, offset: ColumnLike = None) -> Floats:
        """Return the expected response. A model that was fitted with an offset needs one."""
        return self._mean(self._with_offset(self._linear(X), offset))

    def score(
        self,
        X: MatrixLike,
        y: ColumnLike,
        sample_weight: ColumnLike = None,
        offset: ColumnLike = None,
    ) -> float:
        """Return D², the share of a constant model's deviance that the features explain."""
        eta = self._with_offset(self._linear(X), offset)
        y = as_column("y", column_or_1d(as_real_array("y", y)), len(eta), "X")
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        weights, loss = sample_weights(weights, len(y), "X"), self.result_.loss
        null = fit(
            np.empty((len(y), 0)),
            y,
            loss=loss,
            sample_weight=weights,
            offset=offset,
            on_separation="drop",
        )
        return (
            1 - float(weights @ loss.value(y, eta)) / null.objective if null.objective else np.nan
        )

    def _mean(self, eta: Floats) -> Floats:
        return self.result_._predictor.transform("mean")(eta)

    def _with_offset(self, eta: Floats, offset: ColumnLike) -> Floats:
        if offset is not None:
            values = as_column("offset", as_real_array("offset", offset), len(eta), "X")
            return eta + finite_vector("offset", values)
        if self.result_._schema.has_offset:
            raise InputError("The model was fitted with an offset. Pass offset= for these rows.")
        return eta


class PoissonRegressor(_GeneralizedLinearModel):
    """Poisson regression with a log link, solved to a certified optimum.

    Unlike scikit-learn's it has no penalty by default, and ``alpha`` goes with the sum of the
    losses, not their mean. ``fit``, ``predict`` and ``score`` take an ``offset``.

    Parameters
    ----------
    on_separation : {"warn", "raise"}
        As in `LogisticRegression`. A level whose counts are all 0 is separated.
    alpha, lasso, fit_intercept, tol, max_passes, random_state
        As in `QuantileRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    alpha_ : float
        The ridge penalty that was used.
    result_ : Fit
        The objective and its gap. ``result_.summary(X, y)`` gives standard errors.

    Examples
    --------
    >>> from rowsift.sklearn import PoissonRegressor
    >>> PoissonRegressor().fit([[0], [0], [1], [1]], [0, 2, 3, 5]).predict([[1]]).round(4)
    array([4.])
    """

    def _loss(self) -> Loss:
        return Poisson()


class GammaRegressor(_GeneralizedLinearModel):
    """Gamma regression with a log link, for positive amounts. See `PoissonRegressor`.

    Examples
    --------
    >>> from rowsift.sklearn import GammaRegressor
    >>> GammaRegressor().fit([[0], [0], [1], [1]], [1, 2, 3, 5]).predict([[0]]).round(4)
    array([1.5])
    """

    def _loss(self) -> Loss:
        return Gamma()


@dataclass(kw_only=True, repr=False, eq=False)
class TweedieRegressor(_GeneralizedLinearModel):
    """Tweedie regression with a log link, for amounts that are often zero. See `PoissonRegressor`.

    Parameters
    ----------
    power : float
        The variance is proportional to this power of the mean. It is strictly between 1 and 2.

    Examples
    --------
    >>> from rowsift.sklearn import TweedieRegressor
    >>> TweedieRegressor().fit([[0], [0], [1], [1]], [0, 2, 3, 5]).predict([[0]]).round(4)
    array([1.])
    """

    power: float = 1.5

    def _loss(self) -> Loss:
        return Tweedie(self.power)


class BinomialRegressor(_GeneralizedLinearModel):
    """Logistic regression of proportions, whose weights are the trials. See `PoissonRegressor`.

    Examples
    --------
    >>> from rowsift.sklearn import BinomialRegressor
    >>> model = BinomialRegressor().fit([[0], [0], [1]], [0.5, 0.2, 0.9], sample_weight=[2, 10, 10])
    >>> model.predict([[0]]).round(4)
    array([0.25])
    """

    def _loss(self) -> Loss:
        return Binomial()
