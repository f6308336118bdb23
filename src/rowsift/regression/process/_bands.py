"""From many fits and their data to their tables, and to draws of all of them together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_rng
from rowsift.linalg import whiten
from rowsift.losses import as_loss, with_response_for
from rowsift.regression._aliasing import constant_columns
from rowsift.regression._problem import Problem
from rowsift.regression._result import Fit
from rowsift.regression.inference import Options, Summary, reported_columns, summary_in
from rowsift.regression.many import DrawWeights, run_together
from rowsift.regression.methods import solve
from rowsift.regression.process._linearised import linearised_draws, require_room
from rowsift.regression.process._simultaneous import Terms
from rowsift.regression.process._summary import ProcessSummary
from rowsift.rows import Data, ProgressLike, new_seed

_MOST_REFITTED = 1e7  # Rows times quantiles times the cost of a row: some seconds for 200 draws.
_ROW_OVERHEAD = 30  # A row costs a draw as much as this many more columns would.
_MAX_PASSES = 100  # Only a bootstrap's own fits could use them up, and those count for themselves.


def summarise(
    quantiles: Floats, fits: Sequence[Fit], data: Data, options: Options, progress: ProgressLike
) -> ProcessSummary:
    """Build the bands in shared passes; see `QuantileProcess.summary`."""
    first, schema = fits[0], fits[0]._schema
    columns = reported_columns(schema)
    require_room(options.n_boot, len(fits), len(columns))
    # One seed gives every quantile the same weights.
    seed = new_seed(check_rng(options.rng))
    work = first.n_rows * len(fits) * (first.rank + _ROW_OVERHEAD)
    refits = options.vcov == "auto" and work <= _MOST_REFITTED
    options = replace(options, rng=seed, vcov="bootstrap" if refits else options.vcov)
    with data.open(like=schema, groups=options.groups, progress=progress) as rows:
        basis = whiten(with_response_for(first.loss, rows)[0], keep_levels=True)
        problem = Problem(basis, seed, alpha=first.alpha, lasso=first.lasso)
        summaries = _tables(problem, fits, options)
        terms: Terms = []
        if any(one.vcov == "bootstrap" for one in summaries):
            terms = _refitted(summaries)
        elif any((one.std_error > 0).any() for one in summaries):
            coefs = np.array([basis.from_original(fit._all_coef) for fit in fits])
            ways = tuple(options.groups)
            cells = [ways[:1], ways[1:], ways] if len(ways) > 1 else [ways]
            weights = [DrawWeights.seeded(seed, options.n_boot, names) for names in cells]
            shown = problem.to_original[columns]
            draws = linearised_draws(problem, quantiles, coefs, weights, shown)
            terms = list(zip([1, 1, -1], draws, strict=False))
        mean = np.full(len(columns), np.nan)
        if not (first.alpha or first.lasso):  # A penalty has another meaning beside squares.
            mean = problem.coefficients(solve(problem, as_loss("l2")))[columns]
        slopes = ~constant_columns(problem)[columns]
    return ProcessSummary._of(quantiles, summaries, terms, mean, slopes)


def _tables(problem: Problem, fits: Sequence[Fit], options: Options) -> list[Summary]:
    """Return each quantile's table. If one needs the bootstrap, all get it."""
    if options.vcov == "bootstrap":  # The draws of one quantile share their passes already.
        return [summary_in(problem, fit, options) for fit in fits]
    jobs = [partial(summary_in, fit=fit, options=options) for fit in fits]
    tables = run_together(problem, jobs, _MAX_PASSES)
    if all(table.vcov != "bootstrap" for table in tables):
        return tables
    drawn = replace(options, vcov="bootstrap")
    return [
        table if table.vcov == "bootstrap" else summary_in(problem, fit, drawn)
        for fit, table in zip(fits, tables, strict=True)
    ]


def _refitted(summaries: Sequence[Summary]) -> Terms:
    """Put the quantiles' draws side by side, and keep those that converged at all of them."""
    drawn = next((one._draws for one in summaries if one._draws), ())
    terms = []
    for number, (sign, like) in enumerate(drawn):
        own = [one._draws[number][1] if one._draws else np.zeros(like.shape) for one in summaries]
        draws = np.stack(own, axis=1)
        terms.append((sign, draws[np.isfinite(draws).all(axis=(1, 2))]))
    return terms
