"""From a fit and its data to its table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Protocol

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.errors import InputError
from rowsift.linalg import whiten_and_reduce
from rowsift.losses import Loss, with_response_for
from rowsift.messages import Message
from rowsift.regression._aliasing import constant_columns
from rowsift.regression._effects import can_keep_levels
from rowsift.regression._problem import Problem
from rowsift.regression._recession import without_rows
from rowsift.regression.inference._choice import errors_of, reported_columns
from rowsift.regression.inference._doubts import sentences
from rowsift.regression.inference._errors import Errors
from rowsift.regression.inference._goodness import NullModel, r_squared_name
from rowsift.regression.inference._options import Options
from rowsift.regression.inference._setting import Setting
from rowsift.regression.inference._summary import Summary
from rowsift.regression.inference._survey import Survey, Surveyor
from rowsift.regression.methods import Coordinates
from rowsift.rows import Data, ProgressLike, Schema
from rowsift.solvers import ElasticNet
from rowsift.words import counted, figure, joined, plain_label

_SAME_OBJECTIVE = 1e-7  # Relative; sums in another order differ by far less.
_MOST_NAMES = 20  # In a note.
_WEIGHT_MEANINGS = {
    "frequency": "counts of repeated rows",
    "precision": "precisions",
    "sampling": "inverse probabilities of being sampled",
}
_CHANGED = Message(
    "These are not the data that the model was fitted on, or they have changed. Pass the same "
    "{$X}, {$y} and {$sample_weight}, or fit it again."
)


class Fitted(Protocol):
    """What a summary needs of a `Fit`."""

    @property
    def loss(self) -> Loss: ...
    @property
    def alpha(self) -> float: ...
    @property
    def lasso(self) -> float: ...
    @property
    def objective(self) -> float: ...
    @property
    def gap(self) -> float: ...
    @property
    def converged(self) -> bool: ...
    @property
    def rank(self) -> int: ...
    @property
    def n_rows(self) -> int: ...
    @property
    def aliased(self) -> tuple[str, ...]: ...
    @property
    def classes(self) -> tuple[Any, ...] | None: ...
    @property
    def _separated_numbers(self) -> Integers: ...
    @property
    def unidentified(self) -> tuple[str, ...]: ...
    @property
    def _schema(self) -> Schema: ...
    @property
    def _all_coef(self) -> Floats: ...


def summary_of(fit: Fitted, data: Data, options: Options, progress: ProgressLike) -> Summary:
    """Build a fit's table, as a rule in two passes; see `Fit.summary`."""
    with data.open(like=fit._schema, groups=options.groups, progress=progress) as rows:
        rows, _ = with_response_for(fit.loss, rows)
        rows = without_rows(rows, fit._separated_numbers)
        surveyor = Surveyor(rows, fit.loss, fit._all_coef, fit.objective)
        keep_levels = can_keep_levels(rows.schema, fit.lasso)
        basis, surveyed = whiten_and_reduce(rows, surveyor, keep_levels=keep_levels)
        problem = Problem(basis, 0, alpha=fit.alpha, lasso=fit.lasso)
        return _summary(fit, problem, surveyor.finish(surveyed), options)


def summary_in(problem: Problem, fit: Fitted, options: Options) -> Summary:
    """Build the table of one of several fits of a problem, opened with ``options.groups``."""
    from_original = problem.basis.from_original
    coef = from_original(fit._all_coef)
    surveyor = Surveyor(problem.rows, fit.loss, coef, fit.objective, from_original)
    return _summary(fit, problem, surveyor.finish(problem.rows.reduce(surveyor)), options)


def _summary(fit: Fitted, problem: Problem, survey: Survey, options: Options) -> Summary:
    columns, coef = reported_columns(fit._schema), problem.basis.from_original(fit._all_coef)
    _require_same_data(fit, problem, coef, survey)
    null = NullModel(problem.rows, survey, bool(constant_columns(problem).any()))
    setting = Setting(problem, coef, survey, options, columns, null)
    errors = errors_of(setting)
    r_squared = null.r_squared()
    names = fit._schema.names
    shown = tuple(names[column] for column in columns)
    estimate = fit._all_coef[columns]
    unknown = np.isin(shown, fit.unidentified) if fit.unidentified else np.zeros(len(shown), bool)
    errors = replace(errors, std_error=np.where(unknown, np.nan, errors.std_error))
    estimate[unknown] = np.nan
    lower, upper = errors.interval(estimate)
    # An undefined error needs its reason, even where the coefficient is of no interest.
    has_error = ~np.isnan(errors.std_error)
    is_told = np.where(has_error, setting.are_of_interest, ~(setting.aliased | unknown))
    doubts = sentences((one.only_of(is_told) for one in errors.doubts), has_error, setting.named)
    remarks = (
        *doubts,
        *_of_weights(setting, errors),
        *_of_goodness(fit.loss, r_squared, null.has_constant),
        *_of_model(fit, shown, setting.aliased),
    )
    evidence = f"gap {fit.gap:.1e}" if fit.loss.convex else "local optimum"
    return Summary(
        names=shown,
        estimate=estimate,
        std_error=errors.std_error,
        statistic=errors.statistics(estimate),
        p_value=errors.p_values(estimate),
        lower=lower,
        upper=upper,
        level=options.level,
        df=float(errors.common_df),
        title=f"{fit.loss} on {fit.n_rows:,} rows, rank {fit.rank}: "
        f"objective {fit.objective:.12g}, {evidence}",
        notes=(*errors.notes, *remarks),
        effective_df=errors.df,
        vcov=errors.vcov,
        n_clusters=tuple(way.count for way in survey.census.ways),
        r_squared=r_squared,
        _covariance=errors.covariance,
        _draws=errors.draws,
        _ratio=fit.loss.link.ratio if fit.loss.link else None,
    )


def _require_same_data(fit: Fitted, problem: Problem, coef: Floats, survey: Survey) -> None:
    if problem.rank != fit.rank or not len(survey.sample.y):
        raise InputError(_CHANGED)
    allowed = (_SAME_OBJECTIVE + problem.basis.resolution) * fit.objective
    allowed += 10 * survey.leeway(problem.resolution(coef))
    gaps = (abs(survey.total_loss + one - fit.objective) for one in _penalties(fit, problem, coef))
    if not any(gap <= allowed for gap in gaps):
        raise InputError(_CHANGED)


def _penalties(fit: Fitted, problem: Problem, coef: Floats) -> Iterator[float]:
    """Yield what the fit's penalty may have been, since a lasso may have standardised columns."""
    if not fit.lasso:
        yield problem.penalty.value(coef)
        return
    net, penalised = ElasticNet(fit.lasso, fit.alpha), fit._all_coef[problem.penalised]
    yield net.value(penalised)
    if not problem.basis.has_levels or can_keep_levels(fit._schema, fit.lasso):
        yield net.value(penalised * Coordinates(problem, standardize=True).scales)


def _of_weights(setting: Setting, errors: Errors) -> Iterator[str]:
    if not setting.survey.n_weighted:
        if setting.options.weight_kind != "auto":
            yield Message("{$weight_kind} is given, but all rows in use have the weight 1.")
        return
    yield f"Sample weights are taken as {_WEIGHT_MEANINGS[errors.weight_kind]}."
    is_modelled = errors.vcov == "iid" and (errors.std_error > 0).any()
    if errors.weight_kind == "precision" and is_modelled and setting.survey.n_fractional:
        yield Message(
            "These errors do not hold for the weights of a survey or a coreset; for those, pass "
            "{$weight_kind='sampling'}."
        )


def _of_goodness(loss: Loss, r_squared: float, has_constant: bool) -> Iterator[str]:
    if np.isfinite(r_squared):
        yield f"{r_squared_name(loss)}{', uncentred' * (not has_constant)}: {r_squared:z.4f}."


def _of_model(fit: Fitted, shown: Sequence[str], is_void: Flags) -> Iterator[str]:
    """Say what a reader must know to interpret the coefficients."""
    schema = fit._schema
    if fit.classes is not None:
        negative, positive = map(plain_label, fit.classes)
        yield f"The positive class is {positive!r}; a positive effect favours it over {negative!r}."
    if baselines := [f"{column} = {level}" for column, level in schema.baselines.items()]:
        yield f"Baselines: {joined(baselines, _MOST_NAMES)}."
    terms = schema.design.terms if schema.design else ()
    if absorbed := [
        f"{term.name} ({counted(len(term.factors[0].levels or ()), 'level')})"
        for term in terms
        if term.is_effect
    ]:
        yield f"Absorbed effects: {joined(absorbed)}."
    yield from _of_aliasing(fit, shown, is_void)
    if n_separated := len(fit._separated_numbers):
        yield (
            f"Separation left out {counted(n_separated, 'row')}. The others do not identify "
            f"{joined(fit.unidentified, _MOST_NAMES)}."
        )
    if fit.alpha and not fit.lasso:
        yield "The intervals do not allow for the bias of the penalty."
    if fit.loss.scale:
        yield (
            f"Robust scale: {figure(fit.loss.scale)}. Rows with a residual beyond "
            f"±{figure(fit.loss.threshold)} have no weight."
        )
    if not (fit.loss.convex or fit.loss.high_breakdown):
        yield "The loss is not convex: this is the local optimum reached from the ℓ1 fit."
    if not fit.converged:
        yield "The fit did not converge."


def _of_aliasing(fit: Fitted, shown: Sequence[str], is_void: Flags) -> Iterator[str]:
    aliased = set(fit.aliased).difference(fit.unidentified)
    is_penalised = fit.alpha or fit.lasso
    void = set(compress(shown, is_void)).difference(fit.unidentified) if is_penalised else aliased
    otherwise = "share their coefficients" if fit.alpha else "compete with others for a coefficient"
    for fate, names in ("have coefficient 0", void), (otherwise, aliased - void):
        if found := [name for name in shown if name in names]:
            listed = joined(found, _MOST_NAMES) if len(found) > _MOST_NAMES else ", ".join(found)
            yield f"Aliased columns, which {fate}: {listed}."
