"""``rowsift sample``."""

from __future__ import annotations

import shlex
from itertools import chain
from typing import TYPE_CHECKING, Any

import click

import rowsift as rs
from rowsift.cli import _input, _options
from rowsift.cli._options import option
from rowsift.cli._terminal import say, say_json, stage, tell
from rowsift.words import percent

if TYPE_CHECKING:
    from collections.abc import Iterator

    from rowsift import Coreset, Distortion
    from rowsift.files import Batches, Table
    from rowsift.losses import Loss

_DEFAULT_SIZE = 5000
_LARGE_DISTORTION = 0.5
_WEIGHT = "weight"
_METHODS = "lewis, multiscale, pilot, augmented, sensitivity, leverage or uniform"


@click.command(cls=_options.Command, short_help="Keep a few weighted rows that stand in for all.")
@_options.column_options
@_options.formula_options
@option(
    "Sample",
    "--size",
    type=click.IntRange(1),
    metavar="N",
    help=f"The number of rows to keep.  [default: {_DEFAULT_SIZE}]",
)
@option(
    "Sample",
    "--eps",
    type=float,
    help="In place of --size: grow the sample until the distortion is within this.",
)
@option("Sample", "--method", default="auto", metavar="NAME", help=f"{_METHODS}.")
@option(
    "Sample",
    "--calibrate",
    is_flag=True,
    help="Tilt the weights so that the sample's fit is the whole table's.",
)
@option("Sample", "--no-distortion", is_flag=True, help="Save the passes that measure it.")
@option(
    "Model",
    "--loss",
    "loss_name",
    metavar="LOSS",
    help=f"{_options.LOSSES}. {_options.DEFAULT_LOSS} Without a target, l2.",
)
@_options.alpha_option("The ridge penalty of the fit that --calibrate matches.")
@_options.intercept_option
@_options.output_options("the rows and their weights")
@_options.reading_options
def sample(
    *,
    size: int | None,
    eps: float | None,
    method: str,
    calibrate: bool,
    no_distortion: bool,
    loss_name: str | None,
    formula: str | None,
    offset: str | None,
    alpha: float,
    intercept: bool,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
    seed: int,
    **reading: Any,
) -> None:
    """Write a coreset of FILE: some of its rows, with every column, and a weight for each.

    A model's weighted loss on those rows is near its loss on all rows, whatever the
    coefficients. The distortion is the largest relative error that a search finds. Without -o
    the rows go to standard output. FILE may be - to read standard input in one pass.

    \b
    Example:
      rowsift sample flights.csv --target arr_delay --size 5000 -o small.csv
      rowsift fit small.csv --target arr_delay --weights weight --weight-kind sampling
    """  # noqa: D301
    terms: dict[str, Any] = {"formula": formula, "offset": offset}
    _input.check_one_result(output, as_json)
    if eps is not None:
        _options.refuse_unused("size no_distortion", "cannot go with --eps; give one of them")
    elif size is None:
        size = _DEFAULT_SIZE
    with _input.opened(output, **reading) as table:
        loss = None if loss_name is None else _input.parsed_loss(loss_name)
        target = _input.target_of(table, formula)
        needs_passes = calibrate or formula or offset or reading["scheduler"]
        if reading["file"] == "-" and size and not needs_passes:
            _options.refuse_unused("alpha", "needs --calibrate")
            rows, coreset = _in_one_pass(table, loss, size, method, intercept, seed)
            _deliver(rows, coreset, target, output, as_json, escape_formulas)
            return
        _input.read(table, "rowsift:coreset", **terms)
        from rowsift.coresets import draw_coreset
        from rowsift.rows import Data

        if loss is None:
            loss = _input.loss_for(None) if target is None else _input.default_loss(table, **terms)
        with stage("Sampling") as progress:
            coreset = draw_coreset(
                Data(table, **terms),
                loss=loss,
                size=size,
                eps=eps,
                method=method,
                calibrate=calibrate,
                alpha=alpha,
                fit_intercept=intercept,
                rng=seed,
                progress=progress,
                measure=not no_distortion,
                with_rows=False,
            )
        _deliver(table, coreset, target, output, as_json, escape_formulas)


def _in_one_pass(
    table: Table, loss: Loss | None, size: int, method: str, intercept: bool, seed: int
) -> tuple[Batches, Coreset]:
    """Sample a stream, holding on to the cells of only those rows that may still be chosen."""
    from rowsift.files import batches

    rows = batches(table)
    unread = iter(rows)
    with stage("Reading"):
        first = next(unread)
    if not rows.features:
        raise rs.InputError("Standard input has no columns to use. Choose some with --features.")
    builder = rs.CoresetBuilder(
        loss=loss or _loss_for(first.y), size=size, method=method, fit_intercept=intercept, rng=seed
    )
    with stage("Sampling") as progress:
        for batch in chain([first], unread):
            builder.update(batch.X, batch.y, sample_weight=batch.sample_weight)
            rows.keep(builder.held_indices)
            if progress:
                progress(1, builder.n_rows, 0)
        coreset = builder.result()
    tell(rows.guessed, *rows.notices)
    return rows, coreset


def _loss_for(first_targets: Any) -> Loss:
    """Choose the loss from a stream's first batch, which may have only one of two labels."""
    if first_targets is None:
        return _input.loss_for(None)
    values = set(first_targets.tolist())
    is_text = first_targets.dtype.kind != "f"
    are_labels = len(values) == 2 or (len(values) == 1 and (is_text or values <= {-1, 0, 1}))
    return _input.loss_for("labels" if are_labels else "numbers")


def _deliver(
    table: Table | Batches,
    coreset: Coreset,
    target: str | None,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
) -> None:
    from rowsift.files import write_chosen

    distortion = coreset.distortion
    if output is not None or not as_json:
        weights = {_WEIGHT: coreset.weights}
        tell(
            *write_chosen(table, coreset.indices, weights, output, escape_formulas=escape_formulas)
        )
        if not as_json:
            (tell if output in (None, "-") else say)(*_description(coreset, distortion))
        tell(_how_to_use(coreset, table, target, output))
        tell(*_differences(table, output) if target else ())
    if not as_json:
        return
    record = {
        "loss": str(coreset.loss),
        "method": coreset.method,
        "size": coreset.size,
        "distortion": distortion and distortion.worst,
        "distortion_exact": distortion and distortion.exact,
        "calibrated": coreset.calibrated,
        **_input.row_counts(table),
    }
    if output is None:
        record["rows"] = table.row_numbers(coreset.indices).tolist()
        record["weights"] = coreset.weights.tolist()
    say_json(record)


def _description(coreset: Coreset, distortion: Distortion | None) -> list[str]:
    kept = (
        f"Kept {coreset.size:,} of {coreset.n_rows:,} rows for the {coreset.loss} loss "
        f"(method: {coreset.method}{', calibrated' * coreset.calibrated})."
    )
    if distortion is None:
        return [kept, "The distortion was not measured, which would take more passes."]
    error = percent(distortion.worst)
    if distortion.exact:
        meaning = f"the weighted loss is within {error} of the table's for all coefficients"
    else:
        meaning = f"the worst error that a search found in the weighted loss is {error}"
    if not (coreset.loss.of_residual or coreset.loss.of_margin or distortion.exact):
        meaning += ", where no linear predictor is more than 1 from the table's fit"
    advice = " For less, raise --size or set --eps." * (distortion.worst > _LARGE_DISTORTION)
    return [kept, f"Distortion {distortion.worst:.3g}: {meaning}.{advice}"]


def _how_to_use(
    coreset: Coreset, table: Table | Batches, target: str | None, output: str | None
) -> str:
    """Give the command that fits the same model to the sample."""
    from rowsift.design import Formula
    from rowsift.files import identifiers, unused

    weights = unused(_WEIGHT, table.columns)
    if target is None:
        return f"Each row stands for as many as its column {weights!r} says; pass it as --weights."
    given = click.get_current_context().params
    words = ["rowsift", "fit", "FILE" if output in (None, "-") else str(output)]
    words += ["--target", target] * (not given["formula"] or bool(given["target"]))
    for name in "formula", "offset", "features", "exclude", "categorical", "not_missing", "alpha":
        values = given[name] if isinstance(given[name], tuple) else [given[name]]
        for value in filter(None, values):
            words += ["--" + name.replace("_", "-"), str(value)]
    if not given["features"] and (not given["formula"] or Formula(given["formula"]).has_dot):
        # The new weights include the old, and a sample may hide that a column has many levels.
        for name in filter(None, [given["weights"], *identifiers(table)]):
            words += ["--exclude", name]
    words += ["--no-intercept"] * (not given["intercept"])
    words += ["--loss", str(coreset.loss), "--weights", weights, "--weight-kind", "sampling"]
    return f"Fit it with: {shlex.join(words)}"


def _differences(table: Table | Batches, output: str | None) -> Iterator[str]:
    """Say what a fit of the written sample cannot take over from the table."""
    from rowsift.design import Formula
    from rowsift.files import declared_orders, keeps_orders, listing

    formula = click.get_current_context().params["formula"]
    if formula and (terms := Formula(formula).learned()):
        yield (
            f"That fit learns the means and knots of {listing(terms)} anew, so its coefficients "
            "will not be the table's. To avoid that, write such numbers into --formula."
        )
    if not keeps_orders(output) and (columns := declared_orders(table)):
        yield (
            f"The output does not store the order of the levels of {listing(columns)}, so a "
            "baseline or the positive class may change. To keep it, write Parquet."
        )
