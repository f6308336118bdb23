"""Detecting separation, under which an unpenalised fit has no optimum.

Some rows' losses fall for ever as η goes one way: any row of a classifier, a count of 0, a
proportion of 0 or 1. A direction of the coefficients separates if it moves some of those rows
their way, and moves no row any other way.
"""

from rowsift.regression.methods._separation._error import separation_error
from rowsift.regression.methods._separation._search import (
    find_separation,
    may_separate,
    overlapping_fit,
    require_overlap,
    separated_rows,
    spans,
)
from rowsift.regression.methods._separation._sides import involved
