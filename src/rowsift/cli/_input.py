"""From a command's file and flags to a table."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import click

import rowsift as rs
from rowsift.cli._terminal import stage, tell

if TYPE_CHECKING:
    from rowsift.files import Batches, Table
    from rowsift.losses import Loss

_ALWAYS_NEEDED = "scipy.linalg", "numba", "rowsift.rows.blocks.kernels.dense"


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


def read(table: Table, *needed_next: str) -> None:
    """Read all of the file and say how. Meanwhile, import what any work needs and these modules."""
    modules = *_ALWAYS_NEEDED, *needed_next
    helper = ThreadPoolExecutor(1)
    try:
        # Parsing text releases the GIL. Other formats import SciPy, which two threads must not.
        imports = (helper.map if table._dataset.first.is_text else map)(import_module, modules)
        with stage("Reading"):
            notices = table.guessed, *table.notices
        tell(*notices)
        with stage("Loading kernels (slow only the first time)"):
            list(imports)
    finally:
        helper.shutdown(cancel_futures=True)


def require_target(table: Table, purpose: str) -> str:
    """Return the target's name, or say how to give one."""
    from rowsift.files import listing

    if table.target is None:
        raise rs.InputError(
            f"{purpose} needs --target, the column to predict. "
            f"The columns are {listing(table.columns, 20)}."
        )
    return table.target


def require_distinct(names: Sequence[str]) -> None:
    """Refuse coefficients that results could not tell apart, such as R's column (Intercept)."""
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise rs.InputError(
            f"Two coefficients would be named {name!r}. Rename the file's column of that name, "
            "or leave it out with --features."
        )


def parsed_loss(text: str) -> Loss:
    """Return the loss that ``--loss`` names."""
    from rowsift.losses import as_loss

    return as_loss(text)


def default_loss(table: Table) -> Loss:
    """Choose a loss from the target, and say so."""
    from rowsift.losses import with_signed_labels
    from rowsift.rows import open_rows

    if table.target is None:
        return loss_for(None)
    with open_rows(table, intercept=True) as rows:
        try:
            with_signed_labels(rows)
        except rs.InputError:
            return loss_for("numbers")
    return loss_for("labels")


def loss_for(target: Literal["labels", "numbers"] | None) -> Loss:
    """Return the default loss for a kind of target, and say which it is."""
    if target is None:
        return parsed_loss("l2")
    if target == "labels":
        name, reason = "logistic", "since the target has two values"
    else:
        name, reason = "l1", "which fits the median"
    tell(f"Using the {name} loss, {reason}. Choose another with --loss.")
    return parsed_loss(name)


def row_counts(table: Table | Batches) -> dict[str, int]:
    """Return the counts that all JSON results have."""
    return {"rows_used": table.n_rows, "rows_dropped": table.n_dropped}
