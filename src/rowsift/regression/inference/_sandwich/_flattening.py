"""Wider errors where a loss that is not convex flattens within a coefficient's interval.

A sandwich takes the objective to be quadratic. If rows of high leverage lie near a bounded loss's
threshold, the fit settles in a dip that they make, and the curvature there overstates its
precision. So the curvature is averaged along each coefficient's own direction.
"""

from collections.abc import Callable

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.regression.inference._sandwich._scores import Scorer
from rowsift.regression.inference._setting import Setting
from rowsift.rows.blocks import dense
from rowsift.sampling import Sample

_REACH = 4.0  # Standard errors on each side. In simulations, 2 or 3 left intervals too short.
_NOTABLE = 1.2  # Lesser factors arise in any small table, whose intervals hold without them.
_MOST = 4.0  # The factor where the objective is flat on average.


def widening(
    setting: Setting,
    scorer: Scorer,
    sample: Sample,
    system: Cholesky,
    variances: Floats,
    covariance: Callable[[], Floats],
) -> Floats:
    """Return the factor, as a rule 1, by which each wanted column's error is too small."""
    factors = np.ones(len(variances))
    if setting.loss.convex:
        return factors
    block = sample.weighted
    scores = scorer(sample.block)
    own_reach = scorer.window.reach(scores.leverage)
    for column in np.flatnonzero((variances > 0) & np.isfinite(variances) & ~setting.are_levels):
        to_column = dense(setting.to_columns[[column]])[0]
        # This step moves the coefficient by 1, and raises the objective as little as any can.
        step = system.solve(to_column)
        curvature = 1 / (to_column @ step)
        moves = curvature * block.matvec(step)
        reach = np.maximum(_REACH * np.sqrt(variances[column]) * np.abs(moves), own_reach)
        lost = scores.curvatures - scores.loss.curvature(block.y, scores.eta, reach)
        factors[column] = 1 / max(1 - (block.weights * lost) @ moves**2 / curvature, 1 / _MOST)
    factors[factors <= _NOTABLE] = 1.0
    has_intercept = setting.problem.rows.schema.intercept and setting.columns[0] == 0
    if has_intercept and variances[0] > 0 and len(flat := np.flatnonzero(factors > 1)):
        # A slope turns about the middle of the rows, and takes the intercept with it.
        shares = covariance()[0, flat] ** 2 / (variances[0] * variances[flat])
        factor = np.sqrt(1 + np.max((factors[flat] ** 2 - 1) * np.minimum(shares, 1.0)))
        factors[0] = factor if factor > _NOTABLE else 1.0
    return factors
