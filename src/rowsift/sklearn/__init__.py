"""Estimators for scikit-learn: exact linear models, and any estimator fitted on a coreset."""

from importlib.util import find_spec as _find_spec

if _find_spec("sklearn") is None:
    raise ImportError("rowsift.sklearn needs scikit-learn: pip install 'rowsift[sklearn]'.")

from rowsift.sklearn._base import SeparationWarning
from rowsift.sklearn._glm import (
    BinomialRegressor,
    GammaRegressor,
    PoissonRegressor,
    TweedieRegressor,
)
from rowsift.sklearn._logistic import LogisticRegression
from rowsift.sklearn._meta import CoresetClassifier, CoresetRegressor
from rowsift.sklearn._regressors import HuberRegressor, LpRegressor, QuantileRegressor
from rowsift.sklearn._scoring import pinball_scorer

__all__ = [
    "BinomialRegressor",
    "CoresetClassifier",
    "CoresetRegressor",
    "GammaRegressor",
    "HuberRegressor",
    "LogisticRegression",
    "LpRegressor",
    "PoissonRegressor",
    "QuantileRegressor",
    "SeparationWarning",
    "TweedieRegressor",
    "pinball_scorer",
]
