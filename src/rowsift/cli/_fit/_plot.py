"""The flag ``--plot``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rowsift.cli._terminal import tell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ".png", ".svg", ".pdf"
_DOTS_PER_INCH = 150


def check_plot(path: str) -> None:
    """Refuse, before the long work, a plot that could not be drawn."""
    from rowsift.regression import require_matplotlib

    if Path(path).suffix.lower() not in _FORMATS:
        raise click.UsageError(f"--plot is {path!r}. End it with one of {', '.join(_FORMATS)}.")
    require_matplotlib()


def write_plot(figure: Figure, path: str) -> None:
    """Write a figure in the format of the name's suffix, whole or not at all."""
    from rowsift.files import replacing

    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=_DOTS_PER_INCH)
    tell(f"Wrote {path}.")
