"""The flags of ``rowsift fit``, and the call that they make."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import rowsift as rs
from rowsift.cli import _input, _options
from rowsift.cli._fit import _coefficients
from rowsift.cli._options import option, refuse_unused, taken
from rowsift.cli._terminal import stage, tell

if TYPE_CHECKING:
    from rowsift import Fit, Table

_CROSS_VALIDATED = "cv"


def _lasso(context: click.Context, parameter: click.Parameter, text: str) -> float | str:
    try:
        return text if text == _CROSS_VALIDATED else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor cv.") from None


@click.command(cls=_options.Command, short_help="Fit a linear model exactly, with its errors.")
@_options.column_options
@_options.formula_options
@option(
    "Model",
    "--loss",
    "loss_names",
    metavar="LOSS",
    multiple=True,
    help=f"{_options.LOSSES}. {_options.DEFAULT_LOSS} May be repeated.",
)
@option(
    "Model",
    "--quantiles",
    metavar="LIST",
    help="Fit many quantiles at once: 0.1,0.5,0.9, or first:last:step as in 0.05:0.95:0.05.",
)
@_options.alpha_option()
@option(
    "Model",
    "--lasso",
    default="0",
    metavar="FLOAT|cv",
    callback=_lasso,
    help="The lasso penalty, or cv to choose it by cross-validation.",
)
@option("Model", "--cv", default=5, metavar="K", help="For --lasso cv: the number of folds.")
@option("Model", "--n-penalties", default=50, metavar="N", help="For --lasso cv: how many to try.")
@option(
    "Model",
    "--standardize",
    is_flag=True,
    help="For --lasso cv: penalise columns as if their standard deviations were 1.",
)
@_options.intercept_option
@_options.separation_option
@option("Model", "--tol", type=float, default=1e-9, help="The relative duality gap to reach.")
@option("Model", "--max-passes", default=100, metavar="N", help="Give up after about this many.")
@_options.error_options
@option("Standard errors", "--no-std-errors", is_flag=True, help="Save the passes that they take.")
@_options.output_options("the table of coefficients")
@option("Output", "--ratios", is_flag=True, help="Show exp(coefficient): odds or rate ratios.")
@option("Output", "--save", metavar="PATH", help="Write the model as JSON, for rowsift predict.")
@option(
    "Output",
    "--plot",
    metavar="PATH",
    help="For --quantiles or --lasso cv: draw the coefficients as .png, .svg or .pdf.",
)
@_options.reading_options
def fit(
    *,
    loss_names: tuple[str, ...],
    quantiles: str | None,
    on_separation: str,
    no_std_errors: bool,
    ratios: bool,
    save: str | None,
    plot: str | None,
    **values: Any,
) -> None:
    """Fit a linear model to all rows of FILE, and print its coefficients with their errors.

    The answer is the exact optimum, and the gap proves how near it is. The exit status is 3 if
    the gap did not reach --tol.

    \b
    Examples:
      rowsift fit flights.csv --target arr_delay --loss quantile:0.9
      rowsift fit wages.csv --formula "log(wage) ~ school + I(age**2) | year" --cluster firm
    """  # noqa: D301
    terms = taken("formula offset", values)
    fitting = terms | taken("alpha lasso tol max_passes", values)
    fitting |= {"fit_intercept": values.pop("intercept"), "rng": values.pop("seed")}
    asked = taken(_options.ERROR_NAMES, values) | {"rng": fitting["rng"]}
    path = taken("cv n_penalties standardize", values)
    delivery = taken("output as_json escape_formulas", values)
    is_path = fitting["lasso"] == _CROSS_VALIDATED
    _check_combination(len(loss_names), quantiles, is_path, no_std_errors, asked, delivery)
    with _input.opened(delivery["output"], **values) as table:
        target = _input.require_target(table, "A fit", terms["formula"])
        _check_other_outputs(table, delivery["output"], save, plot)
        errors = None if no_std_errors else _input.with_clusters(table, asked)
        if quantiles is not None:
            from rowsift.cli._fit._quantiles import fit_quantiles

            fit_quantiles(table, quantiles, fitting=fitting, errors=errors, plot=plot, **delivery)
            return
        losses = [_input.parsed_loss(name) for name in loss_names]
        _input.read(table, "rowsift:fit", **terms)
        losses = losses or [_input.default_loss(table, **terms)]
        if ratios:
            _coefficients.require_ratios(losses)
        fitting["on_separation"] = on_separation
        if is_path:
            from rowsift.cli._fit._lasso import cross_validated

            del fitting["lasso"]
            models, facts = cross_validated(table, losses[0], fitting | path, plot)
        else:
            models, facts = _fitted(table, losses, fitting), {}
        if save is not None:  # First, so that a refusal of the errors loses nothing.
            models[0].save(save)
            tell(f"Saved the model as {save}.")
        with stage("Estimating standard errors") as progress:
            summaries = [
                None if errors is None else model.summary(**errors, progress=progress)
                for model in models
            ]
        pairs = zip(models, summaries, strict=True)
        results = [_coefficients.Result(*pair, ratios, facts) for pair in pairs]
        _coefficients.deliver(table, target, results, **delivery)


def _fitted(table: Table, losses: list[Any], arguments: dict[str, Any]) -> list[Fit]:
    with stage("Fitting") as progress:
        return rs.fit(table, loss=losses, **arguments, progress=progress)


def _check_combination(
    n_losses: int,
    quantiles: str | None,
    is_path: bool,
    no_std_errors: bool,
    errors: dict[str, Any],
    delivery: dict[str, Any],
) -> None:
    _input.check_one_result(delivery["output"], delivery["as_json"])
    if delivery["output"] is None:
        refuse_unused("escape_formulas", "needs -o")
    if no_std_errors:
        refuse_unused(_options.ERROR_NAMES, "has no effect with --no-std-errors")
    if errors["vcov"] not in ("auto", "bootstrap"):
        refuse_unused("n_boot", "is only for --vcov bootstrap")
    if quantiles is not None:
        refuse_unused("loss_names on_separation ratios save", "cannot go with --quantiles")
    if not is_path:
        refuse_unused("cv n_penalties standardize", "is only for --lasso cv")
    elif quantiles is not None or n_losses > 1:
        raise click.UsageError("--lasso cv needs a single --loss.")
    if quantiles is None and not is_path:
        refuse_unused("plot", "is only for --quantiles or --lasso cv")
    if n_losses > 1:
        refuse_unused("save", "writes one model, so it needs a single --loss")


def _check_other_outputs(table: Table, *paths: str | None) -> None:
    """Refuse, before the long work, a model or a plot that could not be written or kept."""
    from pathlib import Path

    from rowsift.files import check_output

    for path in filter(None, paths[1:]):
        if path == "-":
            raise click.UsageError("--save and --plot need the name of a file.")
        check_output(path, table, any_format=True)
    places = [Path(path).resolve() for path in paths if path is not None]
    if len(set(places)) < len(places):
        raise click.UsageError("-o, --save and --plot must name different files.")
