"""Standard errors."""

from typing import Any

import numpy as np
from scipy import special

from rowsift._typing import Floats
from rowsift.checks import check_choice, check_number
from rowsift.errors import InputError
from rowsift.linalg import Cholesky, whiten
from rowsift.losses import with_response_for
from rowsift.regression._problem import Problem
from rowsift.regression.inference._sandwich import Setting, degrees_of_freedom, sandwich
from rowsift.regression.inference._summary import Summary
from rowsift.rows import Block, Data, ProgressLike


def summarise(
    fit: Any, data: Data, level: float, weight_kind: str, progress: ProgressLike
) -> Summary:
    """Build a fit's table; see `Fit.summary`."""
    level = check_number("level", level, above=0, below=1)
    check_choice("weight_kind", weight_kind, ["auto", "frequency", "precision"])
    with data.open(like=fit._schema, progress=progress) as rows:
        rows, _ = with_response_for(fit.loss, rows)
        problem = Problem(whiten(rows), np.random.default_rng(0), alpha=fit.alpha)
        setting = _setting(fit, problem, weight_kind)
        if fit.rank == 0:
            covariance, method = np.empty((0, 0)), "undefined, since every column is zero"
        elif setting.n_observations > fit.rank:
            with np.errstate(over="ignore", invalid="ignore"):
                covariance, method = _covariance(setting)
        else:
            covariance = np.full((fit.rank, fit.rank), np.nan)
            method = "undefined, since there are no more rows than coefficients"
    covariance = problem.to_original @ covariance @ problem.to_original.T
    if not fit.alpha:
        covariance[problem.basis.aliased] = covariance[:, problem.basis.aliased] = np.nan

    notes = [f"Standard errors: {method}."]
    if setting.n_observations != problem.basis.total_weight or setting.n_observations != fit.n_rows:
        meaning = "counts of repeated rows" if setting.frequencies else "precisions"
        notes.append(f"Sample weights are taken as {meaning}.")
        if not setting.frequencies and fit.loss.dispersion:
            notes.append("These errors do not hold for the weights of a survey or a coreset.")
    if fit.aliased:
        fate = "share their coefficients" if fit.alpha else "have coefficient 0"
        notes.append(f"Aliased columns, which {fate}: {', '.join(fit.aliased)}.")
    if fit.alpha:
        notes.append("The intervals do not allow for the bias of the penalty.")
    if fit.local:
        notes.append("The loss is not convex: this is the local optimum reached from the ℓ1 fit.")
    if not fit.converged:
        notes.append("The fit did not converge.")
    return _table(fit, covariance, level, degrees_of_freedom(setting), tuple(notes))


def _setting(fit: Any, problem: Problem, weight_kind: str) -> Setting:
    """Map the coefficients into the basis, and make sure that these are the fit's data."""
    changed = InputError(
        "These are not the data that the model was fitted on, or they have changed. Pass the same "
        "X, y and sample_weight, or fit it again."
    )
    rows, loss = problem.rows, fit.loss
    if rows.schema.n_columns != fit._schema.n_columns or problem.rank != fit.rank:
        raise changed
    coef = problem.basis.from_original(fit._all_coef)

    noise = problem.resolution(coef)

    def totals(block: Block) -> tuple[float, float, int, int]:
        own, t = loss._on(block), loss._argument(block, coef)
        values, shift = own._value(t), noise + 1e-14 * np.abs(block.y)
        leeway = np.abs(own._value(t + shift) - values) + np.abs(own._value(t - shift) - values)
        counts = int(np.count_nonzero(block.weights)), int(np.count_nonzero(block.weights % 1))
        return float(block.weights @ values), float(block.weights @ leeway), *counts

    total, leeway, n_used, n_fractional = rows.reduce(totals)
    error = abs(total + problem.penalty.value(coef) - fit.objective)
    if not error <= (1e-7 + problem.basis.resolution) * fit.objective + 10 * leeway:
        raise changed
    frequencies = not n_fractional if weight_kind == "auto" else weight_kind == "frequency"
    n_observations = problem.basis.total_weight if frequencies else n_used
    return Setting(problem, loss, coef, frequencies, n_observations, total)


def _covariance(setting: Setting) -> tuple[Floats, str]:
    problem, loss, coef = setting.problem, setting.loss, setting.coef
    if loss.quadratic:
        variance = setting.total_loss / (setting.n_observations - problem.rank)
        bread, meat = 2 * problem.basis.gram, 4 * variance * problem.basis.gram
        method = "least squares, for noise of equal variance"
    elif loss.dispersion:

        def information(block: Block) -> Floats:
            return block.gram(
                block.weights * loss.information(block.y, block.linear_predictor(coef))
            )

        bread = meat = problem.rows.reduce(information)
        method = "inverse information"
    else:
        bread, meat, method = sandwich(setting)
    undefined = np.full(bread.shape, np.nan)
    if np.isnan(bread).all():
        return undefined, method
    try:
        system = Cholesky(bread + problem.penalty.matrix)
    except np.linalg.LinAlgError:
        system = None
    if system is None or system.shifted:
        return undefined, "undefined, since too few residuals lie where the loss curves upward"
    return system.solve(system.solve(meat).T), method


def _table(
    fit: Any, covariance: Floats, level: float, df: float, notes: tuple[str, ...]
) -> Summary:
    estimate, std_error = fit._all_coef, np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / std_error
    margin = special.stdtrit(min(df, 1e15), (1 + level) / 2) * std_error
    evidence = "local optimum" if fit.local else f"gap {fit.gap:.1e}"
    return Summary(
        names=fit._schema.names,
        estimate=estimate,
        std_error=std_error,
        statistic=statistic,
        p_value=2 * special.stdtr(min(df, 1e15), -np.abs(statistic)),
        lower=estimate - margin,
        upper=estimate + margin,
        covariance=covariance,
        level=level,
        df=float(df),
        title=f"{fit.loss} on {fit.n_rows:,} rows, rank {fit.rank}: "
        f"objective {fit.objective:.12g}, {evidence}",
        notes=notes,
    )
