"""Errors and percentile intervals from exact fits under random weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.checks import check_rng
from rowsift.regression.inference._doubts import Doubt, Topic
from rowsift.regression.inference._errors import Errors, critical_value
from rowsift.regression.inference._setting import Setting
from rowsift.regression.many import bootstrap
from rowsift.rows import new_seed
from rowsift.words import counted

_SAME = 1e-6  # Of a typical residual: fits that differ by less are one vertex, solved twice.
_STEPPED = 0.25  # An estimate that this share of the draws repeat moves in steps.
_MOST_FAILED = 0.5  # The draws that converge are no fair sample once this share has not.
_TRIAL_DRAWS = 12  # What moves in a quarter of all draws moves in these, 97 times in 100.
NO_DENSITY = "so many residuals are zero that they have no density"


def bootstrap_errors(setting: Setting, df: Floats) -> Errors:
    """Refit under ``n_boot`` sets of weights for the rows, or for each clustering.

    Percentile intervals are too short for few rows or clusters, so they are stretched as a t
    interval with ``df`` degrees of freedom is longer than a normal one (Hesterberg 2015).
    """
    options, terms = setting.options, setting.survey.census.terms
    seed = new_seed(check_rng(options.rng))
    # Exponential weights on m units vary less than the units' own mean, by m / (m + 1).
    if terms:
        factors = [(term.count + 1) / (term.count - 1) for term in terms]
    else:
        factors = [(setting.n_observations + 1) / setting.common_df]
    all_draws = [
        _deviations(setting, names, options.n_boot, seed) * np.sqrt(factor)
        for names, factor in zip([t.clustering.names for t in terms] or [()], factors, strict=True)
    ]
    draws = [one[~np.isnan(one).any(axis=1)] for one in all_draws]
    n_draws = min(map(len, draws))
    if n_draws < max(2, (1 - _MOST_FAILED) * options.n_boot):
        note = "Standard errors: undefined, since most draws of the bootstrap did not converge."
        return setting.constant_errors(np.nan, "bootstrap", note)

    signs = [term.clustering.sign for term in terms] or [1]
    parts = np.array(
        [sign * one.var(axis=0, ddof=1) for sign, one in zip(signs, draws, strict=True)]
    )
    std_error = np.sqrt(combined(parts))
    # Two-way intervals take their shape from the way that matters more.
    tails = np.array([1 - options.level, 1 + options.level]) / 2
    ends = np.array([np.quantile(one, tails, axis=0, method="weibull") for one in draws[:2]])
    widest = parts[:2].argmax(axis=0)
    percentiles = np.take_along_axis(ends, widest[None, None], axis=0)[0]
    percentiles *= std_error / np.sqrt(np.where(std_error > 0, parts[:2].max(axis=0), 1.0))
    percentiles *= critical_value(df, options.level) / critical_value(np.inf, options.level)

    notes = []
    if n_draws < options.n_boot:
        notes.append(f"{counted(options.n_boot - n_draws, 'draw')} did not converge, and went.")
    if (n_draws + 1) * tails[0] < 1 - 1e-9:
        percentiles[:] = np.nan
    errors = Errors(
        std_error=std_error,
        df=df,
        common_df=setting.common_df,
        matrix=partial(_covariance, draws, signs),
        notes=tuple(notes),
        vcov="bootstrap",
        weight_kind=setting.weight_kind,
        level=options.level,
        percentiles=percentiles,
        draws=tuple(zip(signs, all_draws, strict=True)),
    )
    return _with_steps(setting, errors, draws[0])


def is_pinned(setting: Setting) -> bool:
    """Tell from a few draws whether ties hold every coefficient in place."""
    cluster = min(setting.survey.census.ways, key=lambda way: way.count, default=None)
    names = cluster.clustering.names if cluster else ()
    deviations = _deviations(setting, names, _TRIAL_DRAWS, new_seed(check_rng(setting.options.rng)))
    return bool(_repeats(setting, deviations).all())


def combined(parts: Floats) -> Floats:
    """Add the terms of clustered variances. Where two ways cancel, take the larger way alone."""
    total = parts.sum(axis=0)
    return np.maximum(np.where(total > 0, total, parts[:2].max(axis=0)), 0.0)


def _deviations(setting: Setting, cluster: tuple[str, ...], n_draws: int, seed: int) -> Floats:
    """Return how far each draw moves each wanted coefficient; NaN if it did not converge."""
    draws = bootstrap(
        setting.problem,
        setting.loss,
        setting.coef,
        n_draws=n_draws,
        seed=seed,
        cluster=cluster,
        frequencies=setting.frequencies,
    )
    deviations = (setting.to_columns @ (draws.coefs - setting.coef).T).T
    deviations[~draws.converged] = np.nan
    return deviations


def _covariance(draws: list[Floats], signs: list[int]) -> Floats:
    terms = (sign * np.cov(one, rowvar=False) for sign, one in zip(signs, draws, strict=True))
    return np.atleast_2d(sum(terms))


def _repeats(setting: Setting, deviations: Floats) -> Flags:
    """Tell where a draw has the very estimate."""
    basis = setting.problem.basis
    moves = np.abs(deviations) * basis.column_norms[setting.columns] / np.sqrt(basis.total_weight)
    return moves <= setting.noise + _SAME * setting.typical


def _with_steps(setting: Setting, errors: Errors, deviations: Floats) -> Errors:
    """Say where the estimate sits on ties. An interval of no width would claim certainty."""
    if not setting.loss.piecewise_linear:
        return errors
    repeated = _repeats(setting, deviations).mean(axis=0)
    stuck = (repeated >= max(errors.level, 0.95)) & ~setting.aliased
    doubts = (
        Doubt(
            Topic.UNDEFINED,
            stuck,
            "The errors are undefined for {names}, which the draws hardly ever move: "
            f"{NO_DENSITY}.",
        ),
        Doubt(
            Topic.STEPS,
            repeated >= _STEPPED,
            "Ties make the estimates of {names} move in steps, so their intervals need not have "
            "the stated coverage, and their p-values are only a guide.",
        ),
    )
    return replace(errors, std_error=np.where(stuck, np.nan, errors.std_error), doubts=doubts)
