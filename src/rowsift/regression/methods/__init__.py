"""The methods that minimise a loss over all rows."""

from rowsift.regression.methods._huber_scale import THRESHOLD_PER_MEDIAN
from rowsift.regression.methods._local import descend_from
from rowsift.regression.methods._refinement import solve_smooth
from rowsift.regression.methods._solve import require_fittable, solve
