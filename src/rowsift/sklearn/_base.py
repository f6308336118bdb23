"""What the estimators share."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.losses import Loss
from rowsift.regression import Fit, fit
from rowsift.rows import Named


def as_rng(random_state: Any) -> RngLike:
    """Accept a legacy ``RandomState`` too, and advance it as scikit-learn does."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return random_state


@dataclass(kw_only=True, repr=False, eq=False)
class LinearModel(BaseEstimator, ABC):
    """A model that `rowsift.fit` fits. Its fields, and a subclass's, are its parameters."""

    alpha: float = 0.0
    fit_intercept: bool = True
    tol: float = 1e-9
    max_passes: int = 100
    random_state: Any = 0

    if TYPE_CHECKING:
        coef_: Floats = field(init=False)
        intercept_: Any = field(init=False)

    @abstractmethod
    def _loss(self) -> Loss: ...

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fitted(self, X: MatrixLike, y: ColumnLike, weights: ColumnLike, alpha: float) -> Fit:
        names = getattr(self, "feature_names_in_", None)
        result = fit(
            X if names is None else Named(X, names),
            y,
            loss=self._loss(),
            alpha=alpha,
            tol=self.tol,
            fit_intercept=self.fit_intercept,
            sample_weight=weights,
            max_passes=self.max_passes,
            rng=as_rng(self.random_state),
        )
        return copy.copy(result)  # A copy does not keep the training data alive.

    def _linear(self, X: MatrixLike) -> Floats:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.ravel() + self.intercept_
