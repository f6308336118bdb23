"""Binary logistic regression."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.checks import sample_weights
from rowsift.errors import InputError
from rowsift.losses import Logistic, Loss
from rowsift.sklearn._base import SeparableModel, validated


class LogisticRegression(ClassifierMixin, SeparableModel):
    """Logistic regression for two classes, solved to a certified optimum.

    Unlike scikit-learn's it has no penalty by default; its ``C`` is ``1 / alpha`` here.

    Parameters
    ----------
    on_separation : {"warn", "raise"}
        Classes that a hyperplane separates, wholly or in part, have no unpenalised fit. "warn"
        gives a `SeparationWarning` and fits with a weak penalty, ``alpha_``, so that one small
        fold does not end a search. "raise" gives `rowsift.SeparationError`, as `rowsift.fit` does.
    alpha, lasso, fit_intercept, tol, max_passes, random_state
        As in `QuantileRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_features)
    intercept_ : ndarray of shape (1,)
    alpha_ : float
        The penalty that was used. It differs from ``alpha`` only after a separation.
    result_ : Fit
        The objective and its gap. ``result_.summary(X, y)`` gives standard errors.

    Examples
    --------
    >>> from rowsift.sklearn import LogisticRegression
    >>> model = LogisticRegression().fit([[0], [0], [1], [1], [1], [1]], list("ababbb"))
    >>> model.predict_proba([[1]]).round(4)
    array([[0.25, 0.75]])
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _loss(self) -> Loss:
        return Logistic()

    def fit(self, X: MatrixLike, y: ColumnLike, sample_weight: ColumnLike = None) -> Self:
        """Fit the model exactly, as `rowsift.fit` does, and return the estimator."""
        X, y = validated(self, X, y, {"sample_weight": sample_weight})
        check_classification_targets(y)
        weights = None if sample_weight is None else sample_weights(sample_weight, len(y), "X")
        classes = np.unique(y if weights is None else y[weights > 0])
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported. y has {len(classes):,} classes; wrap "
                "the estimator in OneVsRestClassifier."
            )
        result = self._fitted_even_if_separated(X, y, weights)
        self.classes_, self.result_ = classes, result
        self.coef_, self.intercept_ = result.coef[None], np.array([result.intercept])
        return self

    def decision_function(self, X: MatrixLike) -> Floats:
        """Return the log-odds of ``classes_[1]``."""
        return self._linear(X)

    def predict(self, X: MatrixLike) -> Any:
        """Return the likelier class."""
        is_second = self._linear(X) > 0
        return self.classes_[is_second.astype(np.intp)]

    def predict_proba(self, X: MatrixLike) -> Floats:
        """Return the probability of each class, one column each."""
        return expit(np.outer(self._linear(X), [-1, 1]))

    def predict_log_proba(self, X: MatrixLike) -> Floats:
        """Return the logarithms of `predict_proba`, without underflow."""
        return log_expit(np.outer(self._linear(X), [-1, 1]))
