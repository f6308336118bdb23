"""A conclusion about one coefficient, and how far a refit is from overturning it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import EPSILON
from rowsift.regression.audit._refits import Refit
from rowsift.regression.inference import Options, critical_value, standard_errors

_DRAW_ERRORS = 2.0  # A bootstrap's verdict must hold by this many of its own standard errors.
_VERTEX_NOISE = 1e-8  # Of the full estimate: what an interior point leaves of an exact zero.


@dataclass(frozen=True, eq=False)
class Verdict:
    """A conclusion under one refit.

    Attributes
    ----------
    margin : float
        ``per_estimate * estimate + per_error * std_error``, plus any rounding error. The
        conclusion is overturned where that is negative. It is NaN if the refit cannot tell.
    vcov : str or None
        The kind of standard error, never "auto".
    is_random : bool
        Whether that is from a bootstrap.
    """

    refit: Refit
    estimate: float
    margin: float
    per_estimate: float
    per_error: float = 0.0
    std_error: float = np.nan
    p_value: float = np.nan
    vcov: str | None = None
    is_random: bool = False

    @property
    def overturned(self) -> bool:
        return bool(self.margin < 0)

    @property
    def size(self) -> int:
        return len(self.refit.removed)


@dataclass(frozen=True, eq=False)
class Conclusion:
    """That a coefficient has a sign or, with ``options``, that it is or is not significant.

    Attributes
    ----------
    direction : float
        The coefficient's sign or, if it is not significant, that with which it should become so.
    full : Refit
    """

    column: int
    direction: float
    full: Refit
    options: Options | None = None
    significant: bool = False

    def verdict(self, refit: Refit) -> Verdict:
        estimate = float(refit.coefficients[self.column])
        if refit.unidentified[self.column] or not refit.solution.converged:
            return Verdict(refit, estimate, np.nan, self.direction)
        noise = self.noise(refit)
        if self.options is None:
            return Verdict(refit, estimate, self.direction * estimate + noise, self.direction)
        errors = standard_errors(
            refit.problem, refit.solution, self.options, np.array([self.column])
        )
        critical = float(critical_value(errors.df, errors.level)[0])
        error, p_value = float(errors.std_error[0]), float(errors.p_values(np.array([estimate]))[0])
        if self.significant:
            per_estimate, per_error = np.copysign(1.0, estimate), -critical
        else:
            per_estimate, per_error = -self.direction, critical
        if is_random := bool(errors.draws):  # Other draws should come to the same conclusion.
            per_error += _DRAW_ERRORS * critical / np.sqrt(2 * self.options.n_boot)
        margin = per_estimate * estimate + per_error * error + noise if error > 0 else np.nan
        test = error, p_value, errors.vcov, is_random
        return Verdict(refit, estimate, margin, per_estimate, per_error, *test)

    def noise(self, refit: Refit) -> float:
        """Return about the most by which a refit's coefficient can differ from the optimum's."""
        full, solution = self.full, refit.solution
        if solution.loss.piecewise_linear:
            least = _VERTEX_NOISE * abs(full.coefficients[self.column])
            return max(least, _rounding(refit, self.column))
        functional = full.functional(self.column)
        variance = float(functional @ full.model.system.solve(functional))
        excess = 0.0 if solution.loss.quadratic else solution.gap * solution.objective
        return float(np.sqrt(2 * excess * variance)) + _rounding(refit, self.column)

    def reversed(self) -> Conclusion:
        return replace(self, direction=-self.direction)


def _rounding(refit: Refit, column: int) -> float:
    """Return how far rounding errors in the predictions can move a least-squares coefficient."""
    basis, coef = refit.problem.basis, refit.solution.coef
    spread = float(np.linalg.norm(refit.functional(column) @ basis.whitener))
    terms = float(np.abs(coef) @ np.sqrt(basis.gram.diagonal()))
    solution, noise = refit.solution, 8 * EPSILON * terms
    if solution.loss.quadratic:
        noise += basis.resolution * np.sqrt(solution.objective)
    elif solution.loss.piecewise_linear:  # All coefficients may be 0, as under many zero responses.
        noise += (solution.gap + 8 * EPSILON) * solution.objective / np.sqrt(basis.total_weight)
    return spread * noise
