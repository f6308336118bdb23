"""Feasible dual points, and the gaps that they certify."""

from rowsift.regression.duality._certificate import certify
from rowsift.regression.duality._feasibility import make_feasible
from rowsift.regression.duality._survey import Survey, survey_block, survey_drawing, survey_keeping
