"""The parts of a fit with one kink, against HiGHS."""

import numpy as np
import pytest
from support import highs_quantile, with_ones

from rowsift.linalg import whiten
from rowsift.losses import Quantile
from rowsift.regression._problem import Problem
from rowsift.regression.methods._kinked import Screening, solve_kinked
from rowsift.regression.methods._kinked._screen import BandModel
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
        rounds = Screening(problem, loss)
        screen = rounds.screen(corner, problem.pilot(800), 400)
        model = BandModel(problem, loss, screen, None)
        minimum, _ = rounds.minimise(model, model.jittered, screen.band_width, rough=False)
        bound = model.lower_bound(minimum, screen.total)
    assert bound == pytest.approx(highs_quantile(X, y, 0.5), rel=1e-9)
