"""The lower bound of one round of screening, against HiGHS."""

import numpy as np
import pytest
from support import highs_quantile, with_ones

from rowsift.linalg import whiten
from rowsift.losses import Quantile
from rowsift.regression._problem import Problem
from rowsift.regression.methods._screening import _lower_bound, _Screening, solve_kinked
from rowsift.rows import open_rows


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_holds_where_rounding_picks_the_side_of_a_residual(seed):
    rng = np.random.default_rng(seed)
    X, y, loss = rng.standard_t(2, (2000, 9)), rng.lognormal(0, 2, 2000), Quantile(0.5)
    with open_rows(X, y, intercept=True) as rows:
        problem = Problem(whiten(rows), seed)
        # At the corner itself, ten residuals are nothing but rounding error.
        near = solve_kinked(problem, loss).coef
        through = np.argsort(np.abs(y - with_ones(X) @ near))[:10]
        corner = np.linalg.solve(with_ones(X)[through], y[through])
        rounds = _Screening(problem, loss, band_size=400)
        screen = rounds._screen(corner, problem.pilot(800))
        minimum, _ = rounds._solve_model(screen, screen.jitter, screen.band_width, rough=False)
        bound = _lower_bound(problem, loss, screen, minimum)
    assert bound == pytest.approx(highs_quantile(X, y, 0.5), rel=1e-9)
