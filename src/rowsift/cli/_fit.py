"""``rowsift fit``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import rowsift as rs
from rowsift.cli import _input, _options
from rowsift.cli._options import option
from rowsift.cli._terminal import say, say_json, say_table, stage, tell
from rowsift.tables import columns_of
from rowsift.words import counted

if TYPE_CHECKING:
    from rowsift import Fit, Summary, Table


@click.command(cls=_options.Command, short_help="Fit a robust or logistic model exactly.")
@_options.column_options
@option(
    "Model",
    "--loss",
    "loss_names",
    metavar="LOSS",
    multiple=True,
    help=f"{_options.LOSSES}. {_options.DEFAULT_LOSS} May be repeated.",
)
@_options.alpha_option()
@_options.intercept_option
@option("Model", "--tol", type=float, default=1e-9, help="The relative duality gap to reach.")
@option("Model", "--max-passes", default=100, metavar="N", help="Give up after about this many.")
@_options.output_options("the table of coefficients")
@option(
    "Output",
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    metavar="FLOAT",
    help="The coverage of the confidence intervals.",
)
@option("Output", "--no-std-errors", is_flag=True, help="Save the passes that they take.")
@_options.reading_options
def fit(
    *,
    loss_names: tuple[str, ...],
    alpha: float,
    intercept: bool,
    tol: float,
    max_passes: int,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
    level: float,
    no_std_errors: bool,
    seed: int,
    **reading: Any,
) -> None:
    """Fit a linear model to all rows of FILE, and print its coefficients with their errors.

    The answer is the exact optimum, and the gap proves how near it is. The exit status is 3 if
    the gap did not reach --tol.

    Example: rowsift fit flights.csv --target arr_delay --loss quantile:0.9
    """
    _input.check_one_result(output, as_json)
    if output is None:
        _options.refuse_unused("escape_formulas", "needs -o")
    if no_std_errors:
        _options.refuse_unused("level", "has no effect with --no-std-errors")
    with _input.opened(output, **reading) as table:
        target = _input.require_target(table, "A fit")
        losses = [_input.parsed_loss(name) for name in loss_names]
        _input.read(table, "rowsift.regression._fit", "rowsift.regression.inference._inference")
        losses = losses or [_input.default_loss(table)]
        with stage("Fitting") as progress:
            models = rs.fit(
                table,
                loss=losses,
                alpha=alpha,
                tol=tol,
                fit_intercept=intercept,
                max_passes=max_passes,
                rng=seed,
                progress=progress,
            )
        _input.require_distinct(models[0]._schema.names)
        with stage("Estimating standard errors") as progress:
            results = [
                (model, None if no_std_errors else model.summary(level=level, progress=progress))
                for model in models
            ]
        if output is not None:
            from rowsift.files import write_columns

            tell(*write_columns(table, _stacked(results), output, escape_formulas=escape_formulas))
        if as_json:
            records = [_record(table, *result) for result in results]
            say_json(records if len(records) > 1 else records[0])
        elif output != "-":
            for number, result in enumerate(results):
                say(*[""] * bool(number))
                _show(target, *result)


def _columns(model: Fit, summary: Summary | None) -> dict[str, Any]:
    if summary is None:
        return {"name": list(model.coefficients), "estimate": list(model.coefficients.values())}
    return summary.to_dict()


def _stacked(results: list[tuple[Fit, Summary | None]]) -> dict[str, list[Any]]:
    """Return one table for all fits, which names each row's loss if there are several."""
    stacked: dict[str, list[Any]] = {}
    for model, summary in results:
        columns = _columns(model, summary)
        if len(results) > 1:
            columns = {"loss": [str(model.loss)] * len(columns["name"]), **columns}
        for name, values in columns.items():
            stacked.setdefault(name, []).extend(values)
    return stacked


def _record(table: Table, model: Fit, summary: Summary | None) -> dict[str, Any]:
    record: dict[str, Any] = {
        "loss": str(model.loss),
        "coefficients": model.coefficients,
        "objective": model.objective,
        "gap": model.gap,
        "converged": model.converged,
        **_input.row_counts(table),
        "alpha": model.alpha,
        "rank": model.rank,
        "aliased": model.aliased,
        "classes": model.classes,
        "n_passes": model.n_passes,
    }
    if summary is not None:
        columns = _columns(model, summary)
        names = columns.pop("name")
        record["summary"] = {
            "level": summary.level,
            **{key: dict(zip(names, values, strict=True)) for key, values in columns.items()},
            "notes": summary.notes,
        }
    return record


def _show(target: str, model: Fit, summary: Summary | None) -> None:
    from rowsift.findings import evidence, model_name

    rows_used = counted(model.n_rows, "row")
    say(f"{model_name(model, target)}, on {rows_used}", bold=True)
    say(evidence(model), "")
    if summary is None:
        estimates = [f"{value:.6g}" for value in model.coefficients.values()]
        rows = [["", "estimate"], *map(list, zip(model.coefficients, estimates, strict=True))]
        notes = [f"Aliased columns: {', '.join(model.aliased)}."] * bool(model.aliased)
    else:
        rows, notes = summary._cells(), list(summary.notes)
    say_table(columns_of(rows))
    say(*["", *notes] * bool(notes))
