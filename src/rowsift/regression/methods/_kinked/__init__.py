"""Exact fits for losses with one kink: quantile, ℓ1 and hinge."""

from rowsift.regression.methods._kinked._screen import Screen
from rowsift.regression.methods._kinked._screening import Screening, screening_pays, solve_kinked
