"""Choosing an estimator of covariance, and saying where it cannot be trusted."""

import warnings
from dataclasses import replace

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.errors import DataWarning
from rowsift.messages import Message
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.inference import _notes
from rowsift.regression.inference._bootstrap import (
    NO_DENSITY,
    bootstrap_errors,
    combined,
    is_pinned,
)
from rowsift.regression.inference._errors import Errors
from rowsift.regression.inference._options import Options
from rowsift.regression.inference._sandwich import Sandwich, Window, has_few_values, sandwich
from rowsift.regression.inference._setting import Setting
from rowsift.regression.inference._survey import Surveyor
from rowsift.rows import Schema

# A kernel estimate is unsound for a coefficient that rests on fewer rows than these, in all or by
# `_short_side`, or whose rows crowd into the window by this share.
_FEW_ROWS, _FEW_IN_TAIL, _CROWDED = 15.0, 8.0, 0.8
_SHARED_VARIANCE = 0.3  # A squared correlation above which an error inherits a weak one's noise.
_ONE_UNIT = 1.5  # Effective rows or clusters. New weights cannot move what only one determines.
# Beyond this many entries or columns a bootstrap takes seconds, so only ties make it the default.
_CHEAP_ENTRIES, _CHEAP_RANK = 5_000_000, 100
# Only clusters with rows on a quantile's short side tell its variance. Set by simulation.
_DF_PER_CLUSTER = 1.5
EXACT_ETA = 1e-7  # What the solver of a likelihood may leave of an exact fit's error in η.
_MOST_GAIN = 2.0  # By which taking weights for counts may shrink the errors without a warning.


def standard_errors(
    problem: Problem, solution: Solution, options: Options, columns: Integers | None = None
) -> Errors:
    """Estimate the errors of a solved problem's coefficients, as a rule in two passes.

    The rows must have been opened with ``groups=options.groups``. ``columns`` count the intercept;
    by default they are all but the absorbed effects.
    """
    rows, coef = problem.rows, solution.coef
    surveyor = Surveyor(rows, solution.loss, coef, solution.objective, problem.basis.from_original)
    survey = surveyor.finish(rows.reduce(surveyor))
    columns = reported_columns(rows.schema) if columns is None else np.asarray(columns)
    return errors_of(Setting(problem, coef, survey, options, columns, rows))


def reported_columns(schema: Schema) -> Integers:
    """Return the columns that a summary shows."""
    return np.delete(np.arange(schema.n_columns), schema.effect_columns)


def errors_of(setting: Setting) -> Errors:
    """Estimate the errors that the options ask for."""
    vcov = _resolved(setting)
    errors = _without_estimate(setting, vcov)
    if errors is None:
        _warn_of_counts(setting)
        with np.errstate(over="ignore", invalid="ignore"):  # A variance may be beyond float64.
            errors = _estimated(setting, vcov)
    return replace(errors, std_error=np.where(setting.aliased, np.nan, errors.std_error))


def _resolved(setting: Setting) -> str:
    """Return the estimator to start from: a likelihood's own, while its assumptions may hold."""
    if setting.options.vcov != "auto":
        return setting.options.vcov
    is_designed = setting.survey.census or setting.weight_kind == "sampling"
    return "iid" if setting.loss.dispersion and not is_designed else "robust"


def _without_estimate(setting: Setting, vcov: str) -> Errors | None:
    """Return the errors of a fit that allows no estimate, if this is one."""
    problem, undefined = setting.problem, "Standard errors: undefined, since "
    if problem.penalty.lasso:
        return setting.constant_errors(np.nan, vcov, _notes.LASSO)
    if problem.rank == 0:
        return setting.constant_errors(np.nan, vcov, f"{undefined}every column is zero.")
    if vcov == "iid" and setting.loss.dispersion == "fixed":  # These errors need no residuals.
        return None
    if setting.n_observations <= problem.rank:
        note = f"{undefined}there are no more rows than coefficients."
        return setting.constant_errors(np.nan, vcov, note)
    if _is_exact(setting):
        return setting.constant_errors(0.0, vcov, _notes.EXACT)
    if setting.loss.scale and _has_no_scale(setting):
        return setting.constant_errors(np.nan, vcov, _notes.NO_SCALE)
    return None


def _is_exact(setting: Setting) -> bool:
    """Tell whether rounding error alone could account for the whole loss."""
    loss, survey = setting.loss, setting.survey
    if loss.of_margin:
        return False
    if not loss.of_residual:
        return survey.total_loss <= survey.leeway(EXACT_ETA)
    # A robust loss can be near zero while it ignores large residuals.
    largest = np.abs(survey.sample.y - survey.sample.eta).max()
    noise = setting.noise + 1e-10 * float(np.ptp(np.quantile(survey.sample.y, [0.1, 0.9])))
    return bool(largest <= 10 * noise and survey.total_loss <= survey.leeway(noise))


def _has_no_scale(setting: Setting) -> bool:
    """Tell whether all rows that a bounded loss keeps are fitted exactly."""
    sizes = np.abs(setting.survey.sample.y - setting.survey.sample.eta)
    return bool(sizes.max(where=sizes < setting.loss.threshold, initial=0.0) <= setting.noise)


def _warn_of_counts(setting: Setting) -> None:
    survey = setting.survey
    gain = np.sqrt(survey.total_square_weight / survey.total_weight)
    is_guess = setting.options.weight_kind == "auto" and setting.frequencies
    if is_guess and gain > _MOST_GAIN and not survey.census:
        warning = Message(
            "The sample weights are whole numbers, so they are taken as counts of repeated rows, "
            "which makes the errors about {gain:,.3g} times smaller. For a survey or a coreset, "
            "pass {$weight_kind='sampling'}; if they are counts, {$weight_kind='frequency'}.",
            gain=float(gain),
        )
        warnings.warn(warning, DataWarning, stacklevel=6)


def _estimated(setting: Setting, vcov: str) -> Errors:
    window = Window.of(setting)
    found = sandwich(setting, "robust" if vcov == "bootstrap" else vcov, window)
    if vcov == "bootstrap":
        return _bootstrapped(setting, found)
    errors = _from_sandwich(setting, vcov, window, found)
    if not setting.loss.piecewise_linear:
        return errors
    is_coarse, weak = window.is_lumpy or has_few_values(setting), _weak(setting, window, found)
    n_rows, rank = setting.problem.rows.n_rows, setting.problem.rank
    is_cheap = n_rows * rank <= _CHEAP_ENTRIES and rank <= _CHEAP_RANK
    if setting.options.vcov == "auto" and not (window.is_empty and is_pinned(setting)):
        if window.is_empty or window.is_lumpy or (is_coarse and is_cheap):
            return _bootstrapped(setting, found, _notes.BECAUSE_OF_TIES)
        if weak.any() and is_cheap:
            return _partly_bootstrapped(setting, errors, found, weak)
    if window.is_empty:
        return errors
    if is_coarse:
        return replace(errors, notes=(*errors.notes, _notes.UNSOUND))
    return replace(errors, doubts=(_notes.of_kernel(weak), *errors.doubts))


def _from_sandwich(setting: Setting, vcov: str, window: Window, found: Sandwich) -> Errors:
    loss, census = setting.loss, setting.survey.census
    if window.is_empty:
        note = f"Standard errors: undefined, since {NO_DENSITY}."
        if setting.options.vcov != "auto" and loss.piecewise_linear:
            note += Message(" Try {$vcov='bootstrap'}.")
        return setting.constant_errors(np.nan, vcov, note)
    common_df = _common_df(setting, vcov)
    if loss.quantile_level:
        # A density from a count of m rows is as noisy as a deviation with m / 2 degrees of freedom.
        common_df = min(common_df, max(window.n_rows / 2, 1.0))
    df = np.full(len(setting.columns), common_df)
    if vcov == "robust" and (loss.piecewise_linear or not census):
        of_clusters = _DF_PER_CLUSTER * _short_side(setting, found.support.clusters)
        df = np.clip(np.minimum(found.support.df, of_clusters), 1.0, common_df)
    variances = np.where(found.bread.undefined, np.nan, combined(found.variances))
    return Errors(
        std_error=np.sqrt(variances) * (found.widening if vcov == "robust" else 1.0),
        df=df,
        common_df=common_df,
        matrix=found.matrix,
        notes=tuple(_notes.of_sandwich(setting, vcov, found)),
        vcov=vcov,
        weight_kind=setting.weight_kind,
        level=setting.options.level,
        doubts=tuple(_notes.sandwich_doubts(setting, vcov, found)),
    )


def _common_df(setting: Setting, vcov: str) -> float:
    """Return the degrees of freedom that the field uses: a z test for labels and counts."""
    loss = setting.loss
    is_normal = loss.of_margin or loss.dispersion == "fixed"
    return np.inf if is_normal and not setting.survey.census else setting.common_df


def _short_side(setting: Setting, counts: Floats) -> Floats:
    """Return twice the part of these rows or clusters on the side of the fit that has fewer."""
    level = setting.loss.quantile_level or 0.5
    return 2 * min(level, 1 - level) * counts


def _weak(setting: Setting, window: Window, found: Sandwich) -> Flags:
    """Tell for which coefficients a kernel estimate is unsound, and a bootstrap is not."""
    is_wide = window.n_rows > _CROWDED / 2 * setting.n_observations
    crowded = (found.support.in_window > _CROWDED) & (not is_wide)
    rows = found.support.rows
    few = (rows < _FEW_ROWS) | (_short_side(setting, rows) < _FEW_IN_TAIL)
    weak = few | crowded | found.bread.rough
    return weak & setting.are_of_interest & ~_rests_on_one(found)


def _rests_on_one(found: Sandwich) -> Flags:
    return np.minimum(found.support.rows, found.support.clusters) < _ONE_UNIT


def _bootstrap_df(setting: Setting, found: Sandwich) -> Floats:
    common = np.full(len(setting.columns), _common_df(setting, "bootstrap"))
    if setting.loss.piecewise_linear:
        return np.clip(_short_side(setting, found.support.rows), 1.0, common)
    return common if setting.survey.census else np.clip(found.support.df, 1.0, common)


def _bootstrapped(setting: Setting, found: Sandwich, reason: str = "") -> Errors:
    errors = bootstrap_errors(setting, _bootstrap_df(setting, found))
    if errors.percentiles is None:
        return errors
    lone = _rests_on_one(found) & ~setting.aliased
    has_percentiles = not np.isnan(errors.percentiles).all()
    notes = *_notes.of_bootstrap(setting, reason, has_percentiles), *errors.notes
    return replace(
        errors,
        std_error=np.where(lone, np.nan, errors.std_error),
        common_df=_common_df(setting, "bootstrap"),
        notes=notes if has_percentiles else (*notes, _notes.NO_PERCENTILES),
        doubts=(
            _notes.of_lone(setting, lone),
            *errors.doubts,
            _notes.of_support(setting, found),
            _notes.of_flattening(found),
        ),
    )


def _partly_bootstrapped(setting: Setting, kernel: Errors, found: Sandwich, weak: Flags) -> Errors:
    """Keep the kernel estimate where it is sound, since it is the less noisy of the two."""
    drawn = bootstrap_errors(setting, _bootstrap_df(setting, found))
    replaced = _with_correlated(weak, drawn) & np.isfinite(drawn.std_error)
    replaced &= ~(_rests_on_one(found) | setting.aliased)
    notes = kernel.notes
    doubts = [
        _notes.of_kernel(weak & ~replaced, has_tried_bootstrap=True),
        *(doubt.only_of(~replaced) for doubt in kernel.doubts),
        *(doubt.only_of(replaced) for doubt in drawn.doubts),
    ]
    if (replaced | setting.aliased).all():
        notes = tuple(_notes.of_bootstrap(setting, _notes.BECAUSE_OF_FEW, has_percentiles=False))
        doubts.append(_notes.of_support(setting, found))
    else:
        doubts += _notes.of_partial_bootstrap(setting, found, replaced)
    return replace(
        kernel,
        std_error=np.where(replaced, drawn.std_error, kernel.std_error),
        df=np.where(replaced, drawn.df, kernel.df),
        notes=notes + drawn.notes if replaced.any() else notes,
        doubts=tuple(doubts),
    )


def _with_correlated(weak: Flags, drawn: Errors) -> Flags:
    """Add the coefficients whose kernel estimate is mostly that of a weak one."""
    variances = np.where(drawn.std_error > 0, drawn.std_error**2, np.nan)
    shares = drawn.covariance()[weak] ** 2 / np.outer(variances[weak], variances)
    return weak | (shares > _SHARED_VARIANCE).any(axis=0)
