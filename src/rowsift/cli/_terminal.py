"""Results on standard output; notices and progress on standard error.

Nothing here interprets markup, and control characters are spelled out, so users' text stays text.
"""

import json
import math
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from rowsift.cli._flags import with_flags
from rowsift.tables import SHOWN_ROWS, Column, as_text
from rowsift.words import counted, printable

_COLOURS = {"Error": "red", "Warning": "yellow"}


def tell(*notices: str, label: str = "") -> None:
    """Print each notice as one line of standard error."""
    for notice in notices:
        line = printable(with_flags(notice))
        if label:
            click.echo(click.style(f"{label}: ", _COLOURS[label], bold=True) + line, err=True)
        else:
            click.secho(line, dim=True, err=True)


def say(*lines: str, bold: bool = False) -> None:
    """Print lines of the result. On a terminal they are broken between words."""
    for line in (printable(with_flags(line)) for line in lines):
        if sys.stdout.isatty():
            line = click.wrap_text(line, min(shutil.get_terminal_size().columns, 100))
        click.secho(line, bold=bold)


def say_json(result: Any) -> None:
    """Print strict JSON, with null for a number that is undefined or infinite."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(strict(result), indent=2, default=str))


def say_long_table(columns: Sequence[Column]) -> None:
    """Print a table that may have any number of rows. A terminal gets only the first screenful."""
    n_more = len(columns[0].cells) - SHOWN_ROWS if sys.stdout.isatty() else 0
    say_table(columns, SHOWN_ROWS if n_more > 0 else None)
    if n_more > 0:
        say(f"({counted(n_more, 'more row')} not shown; -o, --json or a pipe gets them all)")


def say_table(columns: Sequence[Column], max_rows: int | None = None) -> int:
    """Print the columns that fit, and return how many optional ones did not."""
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
    (header, *rows), n_left_out = as_text(columns, width=room, max_rows=max_rows)
    click.echo("\n".join([click.style(header, bold=True), *rows]))
    return n_left_out


@contextmanager
def stage(name: str) -> Iterator[Callable[[int, int, int], object] | None]:
    """Show a bar while the block runs, if on a terminal. Gives the argument for ``progress=``."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=8,
    ) as bar:
        task = bar.add_task(name, total=None, detail="")

        def advance(pass_number: int, done: int, total: int) -> None:
            detail = f"pass {pass_number}" if total else f"{done:,} rows"
            bar.update(task, completed=done, total=total or None, detail=detail)

        yield advance
