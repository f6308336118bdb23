"""The methods that minimise a loss over all rows."""

from rowsift.regression.methods._huber_scale import THRESHOLD_PER_MEDIAN
from rowsift.regression.methods._kinked import Screen, Screening, screening_pays, solve_kinked
from rowsift.regression.methods._lasso import (
    PROHIBITIVE,
    Coordinates,
    Folds,
    Lasso,
    Target,
    arguments,
    with_own_threshold,
)
from rowsift.regression.methods._local import descend_from
from rowsift.regression.methods._refinement import solve_smooth
from rowsift.regression.methods._separation import (
    find_separation,
    involved,
    may_separate,
    require_overlap,
    separated_rows,
    separation_error,
)
from rowsift.regression.methods._solve import centred, require_fittable, solve
