"""From a command's file and flags to a table."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

import click

import rowsift as rs
from rowsift.cli._options import refuse_unused, was_given
from rowsift.cli._terminal import stage, tell

if TYPE_CHECKING:
    from rowsift.files import Batches, Table
    from rowsift.losses import Loss

_DEFAULT_REASONS = {
    "logistic": "since the target has two values",
    "l1": "which fits the median",
    "l2": "which fits the mean",
}


def check_one_result(output: str | None, as_json: bool) -> None:
    """Refuse to mix two formats on standard output."""
    if output == "-" and as_json:
        raise click.UsageError("--json and -o - would share standard output. Give -o a file.")


@contextmanager
def opened(
    output: str | None,
    *,
    file: str,
    any_format: bool = False,
    scheduler: str | None = None,
    **options: Any,
) -> Iterator[Table]:
    """Open the file, and refuse an unusable output or scheduler before reading on."""
    if file == "-" and sys.stdin.isatty():
        raise click.UsageError("- reads standard input, but nothing is piped in.")
    options["features"] = options.get("features") or None
    with stage("Opening"):
        from rowsift.files import check_output

        table = rs.scan(file, **options)
    with table:
        check_output(output, table, any_format=any_format)
        with rs.on_scheduler(scheduler):
            yield table


def with_clusters(table: Table, errors: dict[str, Any]) -> dict[str, Any]:
    """Check the flags on standard errors before the long work; return them as arguments."""
    from rowsift.files import set_aside
    from rowsift.regression.inference import Options

    if table.weights is None:
        refuse_unused("weight_kind", "needs --weights, the column that holds them")
    errors = errors | {"cluster": set_aside(table, "cluster", errors["cluster"]) or None}
    Options(**errors)
    return errors


def read(
    table: Table, *needed_next: str, formula: str | None = None, offset: str | None = None
) -> list[str]:
    """Read the columns of a model and say how. Meanwhile, import what any work needs and these.

    Return the features, or what a formula's dot stands for.
    """
    from rowsift.files import is_matrix, quiet_notices, read_ahead
    from rowsift.rows import Data, wanted_by

    wanted = wanted_by(Data(table, offset=offset, formula=formula))
    if not wanted.features:
        refuse_unused("features exclude", "has no effect on a --formula without a dot")
    names, overlaps = ("scipy.linalg", *needed_next), not is_matrix(table)
    helper = ThreadPoolExecutor(1)
    try:
        # Reading releases the GIL. But a matrix may import SciPy, which two threads must not.
        imports = (helper.map if overlaps else map)(resolve_name, names)
        # Only a table that is still being read by then is large enough to need Numba.
        numba = helper.submit(resolve_name, "numba") if overlaps else Future()
        with stage("Reading"):
            features = read_ahead(table, wanted)
        numba.cancel()
        # What the table has warned of is printed last, where it is seen.
        tell(table.guessed, *quiet_notices(table))
        with stage("Loading"):
            list(imports)
    finally:
        helper.shutdown(cancel_futures=True)
    return features


def target_of(table: Table, formula: str | None = None) -> str | None:
    """Return what is predicted: a formula's left side, or else the table's target."""
    from rowsift.design import Formula

    response = None if formula is None else Formula(formula).response
    if response is None:
        return table.target
    if was_given("target") and response.column != table.target:
        raise click.UsageError(f"--formula has the target {response.name}, so omit --target.")
    return response.name


def require_target(table: Table, purpose: str, formula: str | None = None) -> str:
    """Return the target's name, or say how to give one."""
    from rowsift.files import listing

    if (target := target_of(table, formula)) is None:
        raise rs.InputError(
            f"{purpose} needs --target, the column to predict. "
            f"The columns are {listing(table.columns, 20)}. Or give a --formula, as in 'y ~ x'."
        )
    return target


def parsed_loss(text: str) -> Loss:
    """Return the loss that ``--loss`` names."""
    from rowsift.losses import as_loss

    return as_loss(text)


def default_loss(
    table: Table, *, formula: str | None = None, offset: str | None = None, for_numbers: str = "l1"
) -> Loss:
    """Choose a loss from the values of the target, which must exist, and say so."""
    from rowsift.losses import with_signed_labels
    from rowsift.rows import open_rows

    with open_rows(table, formula=formula, offset=offset, intercept=True) as rows:
        try:
            with_signed_labels(rows)
        except rs.InputError:
            return loss_for("numbers", for_numbers)
    return loss_for("labels")


def loss_for(target: Literal["labels", "numbers"] | None, for_numbers: str = "l1") -> Loss:
    """Return the default loss for a kind of target, and say which it is."""
    if target is None:
        return parsed_loss("l2")
    name = "logistic" if target == "labels" else for_numbers
    tell(f"Using the {name} loss, {_DEFAULT_REASONS[name]}. Choose another with --loss.")
    return parsed_loss(name)


def row_counts(table: Table | Batches) -> dict[str, int]:
    """Return the counts that all JSON results have."""
    return {"rows_used": table.n_rows, "rows_dropped": table.n_dropped}
