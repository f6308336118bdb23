"""Scoring a quantile regression by its own loss."""

from typing import Any

from sklearn.metrics import mean_pinball_loss
from sklearn.pipeline import Pipeline

from rowsift._typing import ColumnLike, MatrixLike
from rowsift.errors import InputError

# Where searches, meta-estimators and target transformers keep the estimator that they fitted.
_INNER = "best_estimator_", "estimator_", "regressor_"


def pinball_scorer(
    estimator: Any, X: MatrixLike, y: ColumnLike, sample_weight: ColumnLike = None
) -> float:
    """Return minus the mean pinball loss at the estimator's own quantile; pass it as ``scoring``.

    Searches score a regressor by R² unless told otherwise. That rewards predicting the mean, so it
    picks the wrong model for a quantile.

    Parameters
    ----------
    estimator : regressor
        A fitted one with a ``quantile``, or a pipeline or meta-estimator that ends in one.
    X, y, sample_weight
        The rows to score on, which cost one prediction.

    Returns
    -------
    float
        Higher is better. Scores at different quantiles are not comparable.

    Examples
    --------
    >>> from rowsift.sklearn import QuantileRegressor, pinball_scorer
    >>> model = QuantileRegressor(quantile=0.9).fit([[0], [1]], [0, 1])
    >>> round(pinball_scorer(model, [[0], [1]], [1, 2]), 6)
    -0.9
    """
    inner = estimator
    while getattr(inner, "quantile", None) is None:
        wrapped = [getattr(inner, name) for name in _INNER if hasattr(inner, name)]
        if not (wrapped or isinstance(inner, Pipeline)):
            raise InputError(
                f"{type(inner).__name__} has no quantile to score at. Use scikit-learn's "
                "make_scorer(mean_pinball_loss, alpha=..., greater_is_better=False)."
            )
        inner = wrapped[0] if wrapped else inner[-1]
    predictions = estimator.predict(X)
    return -float(
        mean_pinball_loss(y, predictions, alpha=inner.quantile, sample_weight=sample_weight)
    )
