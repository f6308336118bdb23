"""The flags of ``rowsift score``, and the call that they make."""

from typing import Any

import click

from rowsift.cli import _input, _options
from rowsift.cli._options import option, refuse_unused
from rowsift.cli._terminal import stage

_METHODS = {
    "leverage": "exact, sketch or bilinear",
    "sensitivity": "exact, embedding or hashed",
}


@click.command(cls=_options.Command, short_help="Show the rows that can move a model most.")
@_options.column_options
@_options.formula_options
@option(
    "Score",
    "--score",
    "kind",
    type=click.Choice(["leverage", "lewis", "sensitivity", "influence"]),
    default="leverage",
    metavar="NAME",
    help="leverage, lewis, sensitivity, or influence, which needs --target.",
)
@option("Score", "-p", default=1.0, help="For lewis and sensitivity: the power of the loss.")
@option(
    "Score",
    "--method",
    default="auto",
    metavar="NAME",
    help=" ".join(f"For {kind}: {methods}." for kind, methods in _METHODS.items()),
)
@option("Score", "--eps", type=float, help="Sketch the leverage, allowing this relative error.")
@option("Score", "--rank", type=int, metavar="K", help="Leverage in the K strongest directions.")
@option("Score", "--pairs", is_flag=True, help="List pairs of rows that mask each other.")
@option("Score", "--threshold", type=float, help="For --pairs: the least cross-leverage to find.")
@option(
    "Score",
    "--loss",
    "loss_name",
    default="l2",
    metavar="LOSS",
    help="For influence: any convex loss, such as l2, huber, logistic or poisson.",
)
@option("Score", "--dfbetas", is_flag=True, help="For influence: a column for each coefficient.")
@option(
    "Score",
    "--intercept/--no-intercept",
    default=None,
    help="Whether to add a constant column. By default only with a target and without --rank.",
)
@_options.top_option
@_options.output_options("all rows with their scores")
@_options.reading_options
def score(
    *,
    kind: str,
    p: float,
    method: str,
    eps: float | None,
    rank: int | None,
    pairs: bool,
    threshold: float | None,
    loss_name: str,
    dfbetas: bool,
    formula: str | None,
    offset: str | None,
    intercept: bool | None,
    top: int,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
    seed: int,
    **reading: Any,
) -> None:
    """Print the rows of FILE that can move a linear model most, with their own cells.

    Leverage is a row's weight in its own least-squares prediction, from 0 to 1. Lewis weights and
    sensitivities are the like for other powers of the residual. Influence also looks at the
    target, and tells how far deleting the row would move the fit.

    Example: rowsift score flights.csv --features dep_delay,distance,carrier -o scored.csv
    """
    _input.check_one_result(output, as_json)
    if output is None:
        refuse_unused("escape_formulas", "needs -o")
    _check_combination(kind, pairs, eps is not None or method == "sketch", threshold)
    if formula is not None:
        refuse_unused("intercept", "cannot go with --formula, which has one unless it says 0 +")
    with _input.opened(output, **reading) as table:
        target = _input.require_target(table, "Influence", formula) if kind == "influence" else None
        loss = _input.parsed_loss(loss_name) if kind == "influence" else None
        features = _input.read(table, formula=formula, offset=offset)
        from rowsift.cli._score import _pairs, _ranking, _scoring
        from rowsift.design import Formula
        from rowsift.files import with_scores_on_disk

        n_terms = len(features)
        if formula is not None:
            layout = Formula(formula).layout(features)
            n_terms, intercept = len(layout.products) + len(layout.effects), layout.intercept
        elif intercept is None:
            intercept = table.target is not None and rank is None
        delivery = _ranking.Delivery(table, top, output, as_json, escape_formulas)
        with stage("Scoring") as progress:
            request = _scoring.Request(
                with_scores_on_disk(table), formula, n_terms, intercept, method, seed, progress
            )
            if pairs:
                found = _pairs.find(request, threshold, eps, top)
            elif kind == "leverage":
                scores = _scoring.leverage(request, eps, rank)
            elif target is not None and loss is not None:
                scores = _scoring.influence(request, target, loss, offset, dfbetas)
            else:
                scores = (_scoring.lewis if kind == "lewis" else _scoring.sensitivity)(request, p)
        if pairs:
            _pairs.deliver(found, request, delivery)
        else:
            _ranking.deliver(scores, request, delivery)


def _check_combination(kind: str, pairs: bool, sketches: bool, threshold: float | None) -> None:
    if kind != "leverage":
        refuse_unused("eps rank pairs", "is only for --score leverage")
    if kind not in ("lewis", "sensitivity"):
        refuse_unused("p", "is only for --score lewis or --score sensitivity")
    if kind not in _METHODS:
        refuse_unused("method", "is only for --score leverage or --score sensitivity")
    if kind != "influence":
        refuse_unused("dfbetas loss_name offset", "is only for --score influence")
    if not pairs:
        refuse_unused("threshold", "is only for --pairs")
        return
    refuse_unused("rank", "cannot go with --pairs")
    if sketches and threshold is None:
        raise click.UsageError("A sketched search for --pairs needs a --threshold, such as 0.1.")
