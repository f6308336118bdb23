"""Feasible dual points, and the gaps that they certify."""

from rowsift.regression.duality._certificate import Survey, certify, survey_block
from rowsift.regression.duality._feasibility import make_feasible

balance = make_feasible
