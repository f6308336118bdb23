"""Results on standard output; notices and progress on standard error.

Nothing here interprets markup, and control characters are spelled out, so users' text stays text.
"""

import json
import math
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import click

from rowsift.report._flags import with_flags

_COLOURS = {"Error": "red", "Warning": "yellow"}
_WIDEST_CELL = 40
_MOST_COLUMNS = 40
_GAP = "  "


def _printable(text: object) -> str:
    from rowsift.files import printable

    return printable(text)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def tell(*notices: str, label: str = "") -> None:
    """Print each notice as one line of standard error."""
    for notice in notices:
        line = _printable(with_flags(notice))
        if label:
            click.echo(click.style(f"{label}: ", _COLOURS[label], bold=True) + line, err=True)
        else:
            click.secho(line, dim=True, err=True)


def say(*lines: str, bold: bool = False) -> None:
    """Print lines of the result. On a terminal they are broken between words."""
    for line in map(_printable, lines):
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


@dataclass(frozen=True)
class Column:
    """A column to print. An optional one has its cells cut short, and may be left out."""

    name: str
    cells: Sequence[object]
    is_text: bool = False
    is_optional: bool = False

    def lines(self) -> list[str]:
        """Return the name and the cells, padded to one width."""
        texts = [_printable("" if cell is None else cell) for cell in (self.name, *self.cells)]
        if self.is_optional:
            from rowsift.report._words import shortened

            texts = [shortened(text, _WIDEST_CELL) for text in texts]
        widest = max(map(_width, texts))
        pads = [" " * (widest - _width(text)) for text in texts]
        return [t + pad if self.is_text else pad + t for t, pad in zip(texts, pads, strict=True)]


def say_table(columns: Sequence[Column]) -> int:
    """Print the columns that fit, and return how many optional ones did not."""
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
    padded = [column.lines() for column in columns]
    needs = [_width(lines[0]) + len(_GAP) for lines in padded]
    room += len(_GAP) - sum(n for n, c in zip(needs, columns, strict=True) if not c.is_optional)
    shown: list[list[str]] = []
    for column, lines, need in zip(columns, padded, needs, strict=True):
        room -= need * column.is_optional
        if not column.is_optional or (room >= 0 and len(shown) < _MOST_COLUMNS):
            shown.append(lines)
    header, *rows = (_GAP.join(cells).rstrip() for cells in zip(*shown, strict=True))
    click.echo("\n".join([click.style(header, bold=True), *rows]))
    return len(columns) - len(shown)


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
