"""``rowsift report``."""

from typing import Any

import click

from rowsift.cli import _input, _options
from rowsift.cli._flags import with_flags
from rowsift.cli._options import option
from rowsift.cli._terminal import say, say_json, stage


@click.command(cls=_options.Command, short_help="Write one HTML page that explains a table.")
@_options.column_options
@_options.formula_options
@option(
    "Model",
    "--loss",
    "loss_name",
    metavar="LOSS",
    help=f"{_options.LOSSES}. {_options.DEFAULT_LOSS}",
)
@_options.alpha_option()
@_options.error_options
@_options.output_option("The page to write", default="report.html")
@option("Output", "--json", "as_json", is_flag=True, help="Print the page's findings as JSON.")
@_options.top_option
@_options.reading_options
def report(
    *,
    loss_name: str | None,
    alpha: float,
    output: str,
    as_json: bool,
    top: int,
    seed: int,
    **reading: Any,
) -> None:
    """Write a self-contained page on the rows of FILE that matter, in plain words and plots.

    It shows what makes those rows unusual, the rare categories, and how few rows would do. With
    --target it adds a robust fit, the rows that lie far from it, and how few rows would overturn
    its main conclusions.

    Example: rowsift report flights.csv --target arr_delay -o flights.html
    """
    from rowsift.report import require_extra

    _input.check_one_result(output, as_json)
    require_extra()
    terms = _options.taken("formula offset", reading)
    errors = _options.taken(_options.ERROR_NAMES, reading) | {"rng": seed}
    with _input.opened(output, any_format=True, **reading) as table:
        loss = None if loss_name is None else _input.parsed_loss(loss_name)
        target = _input.target_of(table, terms["formula"])
        if target is None:
            unused = f"loss_name alpha offset {_options.ERROR_NAMES}"
            _options.refuse_unused(unused, "needs --target, the column to predict")
        errors = _input.with_clusters(table, errors)
        _input.read(table, "rowsift:fit", "matplotlib.figure", **terms)
        from rowsift.files import replacing
        from rowsift.report import Page
        from rowsift.rows import Data

        if target is not None:
            loss = loss or _input.default_loss(table, **terms)
        with stage("Fitting and sampling") as progress:
            data = Data(table, **terms)
            page = Page.of(data, loss, alpha, errors, top, seed, progress, with_flags)
        if output == "-":
            click.echo(page.html.encode(), nl=False)
            return
        with replacing(output) as file:
            file.write(page.html.encode())
        if as_json:
            say_json({"output": output, "findings": page.sentences, **_input.row_counts(table)})
        else:
            say(*page.sentences.values(), "", f"Wrote {output}.")
