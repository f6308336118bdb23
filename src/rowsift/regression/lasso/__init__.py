"""Lasso paths and their cross-validation."""

from rowsift.regression.lasso._path import lasso_path
from rowsift.regression.lasso._result import LassoPath
