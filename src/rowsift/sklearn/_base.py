"""What the estimators share."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted, validate_data

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import check_choice, index_notice, refuse_masked
from rowsift.errors import DataWarning, SeparationError
from rowsift.losses import Loss
from rowsift.regression import Fit, fit
from rowsift.rows import Named
from rowsift.words import joined

_WEAK = 1e-6  # Of the least column's sum of squares, so about the relative shrinkage it causes.


class SeparationWarning(UserWarning):
    """The rows were separable, so a weak penalty stood in for none."""


def check_vectors(X: MatrixLike, vectors: Mapping[str, ColumnLike]) -> None:
    """Look for what scikit-learn's validation would lose in silence: masks and indexes."""
    for name, values in {"X": X, **vectors}.items():
        refuse_masked(name, values)
        if notice := index_notice(name, values, X, "X"):
            warnings.warn(notice, DataWarning, stacklevel=4)


def validated(
    estimator: Any, X: MatrixLike, y: ColumnLike, vectors: Mapping[str, ColumnLike], **options: Any
) -> tuple[Any, Any]:
    """Return the training data as scikit-learn validates them, after rowsift's own checks."""
    check_vectors(X, {"y": y, **vectors})
    types = X.dtypes.items() if hasattr(X, "iloc") and X.ndim == 2 else ()
    arrays = validate_data(estimator, X, y, accept_sparse="csr", **options)
    if categorical := [repr(name) for name, kind in types if kind.name == "category"]:
        warnings.warn(
            f"The categories in {joined(categorical)} are used as numbers. Encode them first, "
            "or call rowsift.fit, which gives each level a coefficient.",
            DataWarning,
            stacklevel=3,
        )
    return arrays


def as_rng(random_state: Any) -> RngLike:
    """Accept a legacy ``RandomState`` too, and advance it as scikit-learn does."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return random_state


@dataclass(kw_only=True, repr=False, eq=False)
class LinearModel(BaseEstimator, ABC):
    """A model that `rowsift.fit` fits. Its fields, and a subclass's, are its parameters."""

    alpha: float = 0.0
    lasso: float = 0.0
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

    def _fitted(
        self,
        X: MatrixLike,
        y: ColumnLike,
        weights: ColumnLike,
        offset: ColumnLike = None,
        alpha: float | None = None,
    ) -> Fit:
        names = getattr(self, "feature_names_in_", None)
        result = fit(
            X if names is None else Named(X, names),
            y,
            loss=self._loss(),
            offset=offset,
            alpha=self.alpha if alpha is None else alpha,
            lasso=self.lasso,
            tol=self.tol,
            fit_intercept=self.fit_intercept,
            sample_weight=weights,
            max_passes=self.max_passes,
            rng=as_rng(self.random_state),
        )
        return copy.copy(result)  # A copy does not keep the training data alive.

    def _linear(self, X: MatrixLike) -> Floats:
        check_is_fitted(self, "coef_")
        refuse_masked("X", X)
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.ravel() + self.intercept_


@dataclass(kw_only=True, repr=False, eq=False)
class SeparableModel(LinearModel):
    """A model that has no optimum for some data, unless it has a penalty."""

    on_separation: str = "warn"

    def _fitted_even_if_separated(
        self, X: Any, y: Any, weights: ColumnLike, offset: ColumnLike = None
    ) -> Fit:
        check_choice("on_separation", self.on_separation, ["warn", "raise"])
        try:
            result = self._fitted(X, y, weights, offset)
        except SeparationError as error:
            if self.on_separation == "raise":
                raise
            result = self._fitted(X, y, weights, offset, _weak_penalty(X, weights))
            warnings.warn(
                f"{error} The fit used alpha={result.alpha:.3g}, so the size of those "
                "coefficients reflects that penalty and not the data.",
                SeparationWarning,
                stacklevel=3,
            )
        self.alpha_ = result.alpha
        return result


def _weak_penalty(X: Any, weights: ColumnLike) -> float:
    """Return a ridge too weak to move any coefficient that the data determine, in any units."""
    scaler = StandardScaler(with_mean=False).fit(X, sample_weight=weights)
    return float(_WEAK * np.max(scaler.n_samples_seen_) * scaler.scale_.min() ** 2)
