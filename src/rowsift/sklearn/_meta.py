"""Meta-estimators that fit any estimator on a coreset."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.checks import check_choice, check_count, check_rng, sample_weights
from rowsift.coresets import METHODS, coreset
from rowsift.errors import InputError
from rowsift.losses import Loss, as_loss
from rowsift.rows import is_lazy, open_rows
from rowsift.sampling import inclusion_probabilities
from rowsift.sklearn._base import LinearModel, as_rng, check_vectors


def _estimator_has(name: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), name)


def _require_weights_taken(estimator: Any) -> None:
    """Accept ``**params`` too, by which a search hands weights on to its own estimator."""
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        raise InputError(
            "A Pipeline takes no sample_weight. Wrap only its last step, so that the rows are "
            "chosen from the transformed features."
        )
    parameters = inspect.signature(estimator.fit).parameters.values()
    if not any(one.name == "sample_weight" or one.kind is one.VAR_KEYWORD for one in parameters):
        raise InputError(
            f"{type(estimator).__name__} takes no sample_weight, and a coreset is biased without "
            "its weights. Choose an estimator that does."
        )


class _OnCoreset(MetaEstimatorMixin, BaseEstimator, ABC):
    _default_loss: str

    def __init__(
        self,
        estimator: Any,
        *,
        size: int = 10_000,
        loss: Loss | str = "auto",
        method: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.size = size
        self.loss = loss
        self.method = method
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = get_tags(self.estimator).input_tags.sparse
        return tags

    def fit(self, X: MatrixLike, y: ColumnLike, sample_weight: ColumnLike = None) -> Self:
        """Draw a coreset, fit a clone of the estimator on it, and return this estimator."""
        size, loss = check_count("size", self.size), self._loss()
        check_choice("method", self.method, ["auto", *METHODS])
        _require_weights_taken(self.estimator)
        if is_lazy(X):
            raise InputError(
                f"X is a lazy {type(X).__name__}, but an estimator needs it in memory. Call "
                "rowsift.coreset on it, and fit the estimator on the result."
            )
        check_vectors(X, {"y": y, "sample_weight": sample_weight})
        if hasattr(type(X), "columns"):  # A frame goes on as it is, with its text and categories.
            y = validate_data(self, y=y)
            validate_data(self, X, skip_check_array=True)
            check_consistent_length(X, y)
        else:
            X, y = validate_data(self, X, y, accept_sparse="csr")
        y = self._target(y)
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = sample_weights(sample_weight, len(y), "X")
        if np.count_nonzero(weights) <= size:
            indices: Integers = np.flatnonzero(weights)
            weights = weights[indices]
        else:
            indices, weights = self._draw(X, y, weights, loss, check_rng(as_rng(self.random_state)))
        rows = _safe_indexing(X, indices)
        self.estimator_ = clone(self.estimator).fit(rows, y[indices], sample_weight=weights)
        self.indices_, self.weights_ = indices, weights
        return self

    def predict(self, X: MatrixLike) -> Any:
        """Predict with the fitted estimator."""
        return self._delegated("predict", X)

    def _loss(self) -> Loss:
        if not isinstance(self.loss, str) or self.loss != "auto":
            loss = as_loss(self.loss)
        elif isinstance(self.estimator, LinearModel):
            loss = self.estimator._loss()
        else:
            loss = as_loss(self._default_loss)
        if loss.of_margin != isinstance(self, ClassifierMixin):
            raise InputError(
                f"The {loss} loss does not suit {type(self).__name__}. Use one such as "
                f"{self._default_loss!r}, and an estimator of the same kind."
            )
        return loss

    @abstractmethod
    def _target(self, y: Any) -> Any: ...

    def _draw(
        self, X: Any, y: Any, weights: Floats, loss: Loss, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        found = coreset(
            X, y, loss=loss, size=self.size, method=self.method, sample_weight=weights, rng=rng
        )
        return found.indices, found.weights

    def _delegated(self, name: str, X: MatrixLike) -> Any:
        check_is_fitted(self, "estimator_")
        check_vectors(X, {})
        is_frame = hasattr(type(X), "columns")
        X = validate_data(self, X, accept_sparse="csr", skip_check_array=is_frame, reset=False)
        return getattr(self.estimator_, name)(X)


class CoresetRegressor(RegressorMixin, _OnCoreset):
    """Fit any regressor that takes ``sample_weight`` on a coreset of the training rows.

    The rows are chosen for a linear model. For another kind they are an unbiased weighted sample
    that keeps the rare rows, with no further guarantee.

    Parameters
    ----------
    estimator : regressor
    size : int
        The number of rows. A table with no more is used whole.
    loss : Loss or str
        What the rows are chosen for. ``"auto"`` is the estimator's own loss if it is one of
        rowsift's, and otherwise ``"l2"``.
    method : str
        As in `rowsift.coreset`.
    random_state : int, RandomState, Generator or None

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone.
    indices_, weights_ : ndarray
        The rows that it was fitted on. The weights sum to about those of the whole table.

    Examples
    --------
    >>> from sklearn.datasets import make_regression
    >>> from sklearn.linear_model import Lasso
    >>> from rowsift.sklearn import CoresetRegressor
    >>> X, y = make_regression(20_000, 5, noise=1, random_state=0)
    >>> CoresetRegressor(Lasso(0.01), size=300, random_state=0).fit(X, y).score(X, y) > 0.999
    True
    """

    _default_loss = "l2"

    def _target(self, y: Any) -> Any:
        return y.astype(np.float64) if y.dtype.kind == "O" else y


class CoresetClassifier(ClassifierMixin, _OnCoreset):
    """Fit any classifier that takes ``sample_weight`` on a coreset of the training rows.

    Two classes are sampled by `rowsift.coreset`. More are sampled one by one, by their ℓ1 Lewis
    weights, with half of ``size`` shared equally and half in proportion to the classes' weights.

    Parameters
    ----------
    estimator : classifier
    size : int
        The number of rows. A table with no more is used whole. Of more than two classes, each
        keeps at least as many rows as the design has columns, even if that exceeds ``size``.
    loss : Loss or str
        What the rows of two classes are chosen for. ``"auto"`` is ``"logistic"``.
    method : str
        As in `rowsift.coreset`.
    random_state : int, RandomState, Generator or None

    Attributes
    ----------
    estimator_, indices_, weights_
        As in `CoresetRegressor`.
    classes_ : ndarray

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from sklearn.svm import SVC
    >>> from rowsift.sklearn import CoresetClassifier
    >>> X, y = make_blobs(20_000, centers=[[0, 0], [0, 9], [9, 0]], random_state=0)
    >>> CoresetClassifier(SVC(), size=300, random_state=0).fit(X, y).score(X, y) > 0.99
    True
    """

    _default_loss = "logistic"

    def __sklearn_tags__(self) -> Any:
        tags, own = super().__sklearn_tags__(), get_tags(self.estimator).classifier_tags
        tags.classifier_tags.multi_class = own is None or own.multi_class
        return tags

    @property
    def classes_(self) -> Any:
        return self.estimator_.classes_

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: MatrixLike) -> Floats:
        """Return the fitted estimator's probabilities."""
        return self._delegated("predict_proba", X)

    @available_if(_estimator_has("predict_log_proba"))
    def predict_log_proba(self, X: MatrixLike) -> Floats:
        """Return the fitted estimator's log-probabilities."""
        return self._delegated("predict_log_proba", X)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: MatrixLike) -> Floats:
        """Return the fitted estimator's decision function."""
        return self._delegated("decision_function", X)

    def _target(self, y: Any) -> Any:
        check_classification_targets(y)
        return y

    def _draw(
        self, X: Any, y: Any, weights: Floats, loss: Loss, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        present = np.flatnonzero(weights)
        classes, codes, counts = np.unique(y[present], return_inverse=True, return_counts=True)
        if len(classes) <= 2:
            return super()._draw(X, y, weights, loss, rng)
        with open_rows(X, intercept=True) as rows:
            least = rows.n_columns
        totals = np.bincount(codes, weights[present])
        shares = (totals / totals.sum() + 1 / len(classes)) / counts
        # What a small class cannot use goes to the others.
        expected = np.bincount(codes, inclusion_probabilities(shares[codes], int(self.size)))
        sizes = np.diff(np.cumsum(expected).round(), prepend=0).astype(int)
        method = "lewis" if self.method == "pilot" else self.method
        kept = np.zeros(len(y))
        for code, size in enumerate(np.maximum(sizes, least)):
            members = present[codes == code]
            own = _safe_indexing(X, members)
            found = coreset(
                own, loss="l1", size=size, method=method, sample_weight=weights[members], rng=rng
            )
            kept[members[found.indices]] = found.weights
        return np.flatnonzero(kept), kept[kept > 0]
