"""The public `coreset`."""

from rowsift._typing import ColumnLike, MatrixLike, RngLike
from rowsift.coresets._draw import draw_sample, essential_rows, pool_for
from rowsift.coresets._excerpt import excerpt
from rowsift.coresets._methods import METHODS, best_method
from rowsift.coresets._pool import every_row
from rowsift.coresets._problem import Problem
from rowsift.coresets._result import Coreset
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.losses._parse import as_loss
from rowsift.rows import ProgressLike, check_choice, check_count, check_rng, open_rows


def coreset(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    loss: Loss | str,
    size: int | None = None,
    method: str = "auto",
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> Coreset:
    """Choose weighted rows whose loss is close to the table's for all coefficients."""
    loss, size, generator = as_loss(loss), check_count("size", size), check_rng(rng)
    check_choice("method", method, ["auto", *METHODS])
    with open_rows(
        X, y, sample_weight=sample_weight, intercept=fit_intercept, progress=progress
    ) as rows:
        problem = Problem.of(rows, loss)
        method = best_method(problem) if method == "auto" else method
        if size < problem.rank:
            raise InputError(
                f"size is {size:,}, below the design's rank of {problem.rank:,}, so no sample "
                "could determine the coefficients. Ask for several times the rank."
            )
        if size >= rows.n_rows:
            sample = every_row(problem.basis.rows)
        else:
            plan = METHODS[method](problem)
            pool = pool_for(problem, plan, size, generator)
            priority = 1 + generator.random(pool.n_rows)
            plain = method == "uniform"
            certain = priority < 0 if plain else essential_rows(problem, pool, priority)
            sample = draw_sample(problem, plan, pool, size, certain, generator, balance=not plain)
        return Coreset(
            sample.index,
            sample.weights,
            *excerpt(problem, X, y, sample.index),
            loss=loss,
            method=method,
            n_rows=rows.n_rows,
            fit_intercept=bool(fit_intercept),
            total_weight=problem.basis.total_weight,
        )
