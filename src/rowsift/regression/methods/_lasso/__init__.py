"""Exact fits with a lasso penalty, which stays in the coordinates of the given columns."""

from rowsift.regression.methods._lasso._coordinates import PROHIBITIVE, Coordinates
from rowsift.regression.methods._lasso._solve import Lasso, solve_lasso, with_own_threshold
from rowsift.regression.methods._lasso._surveys import Folds, Target, arguments
