"""Choosing the method for a loss: the entry for callers that already hold a row source.

::

    rows, labels = with_response_for(loss, rows)
    problem = Problem(whiten(rows), rng)
    solution = solve(problem, loss)  # Its coef are for blocks of problem.rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.messages import Message
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._centring import with_centred_response
from rowsift.regression.methods._huber_scale import solve_with_own_scale
from rowsift.regression.methods._kinked import solve_kinked
from rowsift.regression.methods._lasso import solve_lasso
from rowsift.regression.methods._least_squares import solve_least_squares
from rowsift.regression.methods._local import solve_local
from rowsift.regression.methods._mm import solve_mm
from rowsift.regression.methods._separation import may_separate, require_overlap
from rowsift.regression.methods._smooth import solve_likelihood, solve_residual


class Method(NamedTuple):
    """A function ``solve(problem, loss, start)``, and what it needs.

    Attributes
    ----------
    solve : callable
    needs : str
        The traits that the loss must have, apart by spaces; "!convex" is one that it must lack.
    lasso : bool
        Whether it is for problems with a lasso penalty, or for those without.
    finds_separation : bool
        Whether it raises `SeparationError` by itself. Otherwise that is checked first.
    """

    solve: Callable[[Problem, Any, Floats | None], Solution]
    needs: str
    lasso: bool = False
    finds_separation: bool = False

    def suits(self, loss: Loss, lasso: bool) -> bool:
        return lasso == self.lasso and all(
            getattr(loss, trait.lstrip("!")) != trait.startswith("!")
            for trait in self.needs.split()
        )


def method_for(loss: Loss, lasso: bool = False) -> Method:
    """Return the first method that suits, or refuse a loss that has none."""
    if loss.refusal:
        raise InputError(loss.refusal)
    for method in _METHODS:
        if method.suits(loss, lasso):
            return method
    template = "{$lasso} needs a convex loss, which {loss} is not."
    raise InputError(Message(template, loss=loss) if lasso else f"No method fits the {loss} loss.")


def require_fittable(loss: Loss, lasso: bool = False) -> None:
    """Refuse a loss that no method can minimise."""
    method_for(loss, lasso)


def solve(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise any loss that `require_fittable` accepts. A ``start`` is only a hint."""
    if problem.rank == 0:
        return _without_columns(problem, loss)
    method = method_for(loss, problem.penalty.lasso > 0)
    if may_separate(problem, loss) and not method.finds_separation:
        require_overlap(problem, loss)
    found = method.solve(problem, loss, start)
    return with_centred_response(problem, found, lambda rest, at: method.solve(rest, loss, at))


def centred(problem: Problem, loss: Loss, found: Solution) -> Solution:
    """Return a loss's solution, found again about its predictions if they dwarf its residuals."""
    method = method_for(loss, problem.penalty.lasso > 0)
    return with_centred_response(problem, found, lambda rest, at: method.solve(rest, loss, at))


def _without_columns(problem: Problem, loss: Loss) -> Solution:
    coef = np.empty(0)
    if loss.lacks_threshold:
        raise InputError("X is zero everywhere and there is no intercept: there is nothing to fit.")
    return Solution(coef, problem.objective(loss, coef), 0.0, True, loss)


_METHODS = (
    Method(solve_lasso, "convex", lasso=True),
    Method(solve_likelihood, "smooth !of_residual", finds_separation=True),
    Method(solve_mm, "high_breakdown"),
    Method(solve_local, "of_residual !convex"),
    Method(solve_with_own_scale, "lacks_threshold"),
    Method(lambda problem, loss, _: solve_least_squares(problem, loss), "quadratic"),
    Method(solve_kinked, "piecewise_linear"),
    Method(solve_residual, "convex"),
)
