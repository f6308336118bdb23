"""The solution of least norm to an under-determined system."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import ColumnLike, Floats, MatrixLike, RngLike
from rowsift.checks import as_real_array, check_choice, check_number, check_rng, finite_vector
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis, in_row_space, whiten
from rowsift.losses import Lp
from rowsift.regression._problem import Problem
from rowsift.regression.methods import solve_smooth
from rowsift.regression.min_norm._sampled import sample_basis, sampled_solution
from rowsift.rows import Block, ProgressLike, RowFunction, open_rows


@dataclass(frozen=True, eq=False)
class MinNorm:
    """The result of `min_norm`.

    Attributes
    ----------
    solution : ndarray of shape (n,)
        Lazy for Dask input.
    objective : float
        Its ℓq norm.
    gap : float
        An upper bound on ``(objective - optimum) / objective``. For the sampled method it also
        bounds, with high probability, the distance from the exact solution over ``objective``.
    converged : bool
    """

    solution: Any
    objective: float
    gap: float
    converged: bool


def min_norm(
    A: MatrixLike,
    c: ArrayLike,
    *,
    q: float = 2,
    method: str = "exact",
    eps: float = 0.1,
    tol: float = 1e-9,
    sample_weight: ColumnLike = None,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> MinNorm:
    """Minimise ``|y|_q`` subject to ``A.T @ y = c``.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
    c : array of shape (d,)
        Must lie in the row space of ``A``.
    q : float
        Finite and above 1.
    method : {'exact', 'sampled'}
        'sampled' is for q = 2 only, and never forms ``A.T @ A``.
    eps : float
        For 'sampled': the distance allowed from the exact solution, as a share of its norm.
    tol : float
        For 'exact': the relative duality gap to reach.
    sample_weight : array of shape (n,) or str, optional
        A row of weight w stands for w copies that share its entry of y equally, so the norm is
        that of ``sum(w * |y / w|^q)``. Weight 0 forces the entry to 0.
    rng : int, Generator or None
        Seeds the samples, which affect only the speed of the exact method.
    progress : bool or callable

    Returns
    -------
    MinNorm
        ``gap`` bounds the solution's excess norm. It meets the constraint to rounding error, or
        only to about ``eps`` if it is sampled.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` or ``eps`` was not reached.

    Notes
    -----
    This is Theorem 1.3 of Jambulapati, Lee, Liu and Sidford (2024), extended to q < 2: y is the
    dual point of an ℓp problem with 1/p + 1/q = 1, which is refined as in `fit` and at that cost.

    'sampled' is Algorithm 6 of Drineas, Magdon-Ismail, Mahoney and Woodruff (2012). It costs
    `leverage_scores` at ``eps=0.5`` and a Gram matrix of O(d log d + d / eps²) rows. It departs
    from the paper in drawing far fewer rows, independently, and in measuring its error and
    reducing that by gradient steps where it is too large.

    Examples
    --------
    >>> import rowsift as rs
    >>> rs.min_norm([[1], [1], [8]], [18], q=4).solution.round(4)
    array([1., 1., 2.])
    """
    q, tol = check_number("q", q, above=1), check_number("tol", tol, above=0)
    eps = check_number("eps", eps, above=0, below=1)
    sampled = check_choice("method", method, ("exact", "sampled")) == "sampled"
    if sampled and q != 2:
        raise InputError(f"method 'sampled' needs q=2, but q is {q:g}. Use method 'exact'.")
    generator, target = check_rng(rng), as_real_array("c", c)
    with open_rows(A, sample_weight=sample_weight, argument="A", progress=progress) as rows:
        if target.shape != (rows.n_columns,):
            raise InputError(
                f"c has shape {target.shape} but A has {rows.n_columns} columns; "
                "pass one value for each column."
            )
        target = finite_vector("c", target)
        rows = rows.transformed(lambda block: block.replace(y=np.zeros(block.n_rows)))
        basis = sample_basis(rows, eps, generator) if sampled else whiten(rows)
        if not in_row_space(rows, basis, target[None])[0]:
            raise InputError(
                "A.T @ y = c has no solution: some columns of A are combinations of others "
                f"(such as column {rows.schema.describe(basis.aliased[0])}), and c does not "
                "combine in the same way. Drop those columns, or correct c."
            )
        if not target.any():
            return MinNorm(rows.per_row(lambda block: np.zeros(block.n_rows)), 0.0, 0.0, True)
        if sampled:
            result = MinNorm(*sampled_solution(rows, basis, target, eps))
        else:
            result = _solve(basis, target @ basis.to_original, q, tol, generator)
    if not result.converged:
        advice = (
            f"eps={eps:g}. Raise eps, or use method 'exact'"
            if sampled
            else f"tol={tol:g}. Raise tol, or choose q nearer to 2"
        )
        warnings.warn(
            f"min_norm reached a gap of {result.gap:.1e}, not {advice}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _solve(basis: Basis, target: Floats, q: float, tol: float, rng: np.random.Generator) -> MinNorm:
    """Minimise ``|A x|_p^p - c x`` for a multiple of c at which the powers stay in range."""
    loss, problem = Lp(q / (q - 1)), Problem(basis, rng, tol=tol / max(q, 2))
    start = basis.whitener @ (target @ basis.whitener)
    start /= basis.rows.reduce(
        lambda b: float(np.abs(b.matvec(start) * (b.weights > 0)).max()), max
    )
    multiple = loss.p * problem.objective(loss, start) / float(target @ start)
    found = solve_smooth(problem, loss, start, multiple * target)
    assert found.duals is not None
    coef, feasible = found.coef, _feasible(basis, found.duals, -multiple * target)

    def powers(block: Block) -> tuple[float, float]:
        shares = feasible(block) / np.where(block.weights > 0, block.weights, 1.0) / loss.p
        return float(block.weights @ np.abs(shares) ** q), loss._total(block, coef)

    dual_power, primal_power = basis.rows.reduce(powers)
    objective = loss.p * dual_power ** (1 / q) / multiple
    # Hölder's inequality gives every x a lower bound.
    gap = max(1 - float(target @ coef) / primal_power ** (1 / loss.p) / objective, 0.0)
    solution = basis.rows.per_row(lambda block: -feasible(block) / multiple)
    return MinNorm(solution, objective, gap, gap <= tol)


def _feasible(basis: Basis, duals: RowFunction, target: Floats) -> RowFunction:
    """Add the least correction that makes ``A.T @ duals`` the target, however the solve ended."""
    missing = target - basis.rows.reduce(lambda block: block.rmatvec(duals(block)))
    correction = basis.whitener @ (missing @ basis.whitener)
    return lambda block: duals(block) + block.weights * block.matvec(correction)
