"""Estimators for scikit-learn: exact linear models, and any estimator fitted on a coreset."""

from importlib.util import find_spec as _find_spec

if _find_spec("sklearn") is None:
    raise ImportError("rowsift.sklearn needs scikit-learn: pip install 'rowsift[sklearn]'.")

from rowsift.sklearn._logistic import LogisticRegression, SeparationWarning
from rowsift.sklearn._meta import CoresetClassifier, CoresetRegressor
from rowsift.sklearn._regressors import HuberRegressor, LpRegressor, QuantileRegressor

__all__ = [
    "CoresetClassifier",
    "CoresetRegressor",
    "HuberRegressor",
    "LogisticRegression",
    "LpRegressor",
    "QuantileRegressor",
    "SeparationWarning",
]
