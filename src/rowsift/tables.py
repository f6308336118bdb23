"""The one renderer of tables, as aligned text or as HTML (internal). Cells stay text in both."""

from __future__ import annotations

import html
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from rowsift.words import counted, printable, shortened

_GAP = "  "
_ELLIPSIS = "..."
# What a reader can take in of optional columns, however wide the screen is.
_LONGEST_CELL = {"text": 40, "html": 80}
_MOST_COLUMNS = 40
#: The rows of a result that a terminal or a notebook shows: about a screenful.
SHOWN_ROWS = 60


@dataclass(frozen=True)
class Column:
    """A column to show.

    Attributes
    ----------
    name : str
    cells : sequence
        Shown as by ``str``; None is an empty cell.
    is_text : bool
        Whether it is aligned to the left.
    is_optional : bool
        Whether its cells may be cut short, and the column left out for lack of room.
    marked : collection of int
        The positions of the cells that HTML highlights.
    """

    name: str
    cells: Sequence[object]
    is_text: bool = False
    is_optional: bool = False
    marked: Collection[int] = ()

    def _texts(self, medium: str, max_rows: int | None) -> list[str]:
        """Return the name and the cells, with an ellipsis for any rows beyond ``max_rows``."""
        cells = self.cells
        if max_rows is not None and len(cells) > max_rows:
            cells = [*cells[:max_rows], _ELLIPSIS]
        texts = [printable("" if cell is None else cell) for cell in (self.name, *cells)]
        return [shortened(t, _LONGEST_CELL[medium]) for t in texts] if self.is_optional else texts


def columns_of(rows: Sequence[Sequence[str]]) -> list[Column]:
    """Return the columns of a table that has a header row, and whose first column is text."""
    return [Column(name, cells, not k) for k, (name, *cells) in enumerate(zip(*rows, strict=True))]


def as_text(
    columns: Sequence[Column], *, width: float = math.inf, max_rows: int | None = None
) -> tuple[list[str], int]:
    """Return the lines, the header first, and how many optional columns did not fit."""
    padded = [_padded(column._texts("text", max_rows), column.is_text) for column in columns]
    needs = [_width(texts[0]) + len(_GAP) for texts in padded]
    width += len(_GAP) - sum(n for n, c in zip(needs, columns, strict=True) if not c.is_optional)
    shown: list[list[str]] = []
    for column, texts, need in zip(columns, padded, needs, strict=True):
        width -= need * column.is_optional
        if not column.is_optional or (width >= 0 and len(shown) < _MOST_COLUMNS):
            shown.append(texts)
    lines = [_GAP.join(cells).rstrip() for cells in zip(*shown, strict=True)]
    return lines, len(columns) - len(shown)


def as_html(columns: Sequence[Column], *, max_rows: int | None = None) -> tuple[str, int]:
    """Return a ``table`` element, and how many optional columns were left out."""
    shown = [c for k, c in enumerate(columns) if not c.is_optional or k < _MOST_COLUMNS]
    cells = zip(*(_elements(column, max_rows) for column in shown), strict=True)
    header, *rows = (f"<tr>{' '.join(row)}</tr>\n" for row in cells)
    table = f"<table>\n<thead>{header}</thead>\n<tbody>\n{''.join(rows)}</tbody>\n</table>"
    return table, len(columns) - len(shown)


def as_document(title: str, columns: Sequence[Column], notes: Sequence[str] = ()) -> str:
    """Return a result for a notebook: its title, the first rows of its table, and its notes."""
    table, _ = as_html(columns, max_rows=SHOWN_ROWS)
    if (n_more := len(columns[0].cells) - SHOWN_ROWS) > 0:
        notes = [f"{counted(n_more, 'more row')} not shown.", *notes]
    footer = "<br>\n".join(_escaped(printable(note)) for note in notes)
    return f"<div>\n<p><b>{_escaped(printable(title))}</b></p>\n{table}\n<p>{footer}</p>\n</div>"


def _escaped(text: str) -> str:
    # Notebooks run MathJax, which must not pair up the user's dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def _elements(column: Column, max_rows: int | None) -> list[str]:
    name, *texts = map(_escaped, column._texts("html", max_rows))
    style = f'style="text-align: {"left" if column.is_text else "right"}"'
    cells = (f"<mark>{text}</mark>" if k in column.marked else text for k, text in enumerate(texts))
    return [f'<th scope="col" {style}>{name}</th>', *(f"<td {style}>{cell}</td>" for cell in cells)]


def _padded(texts: list[str], to_the_left: bool) -> list[str]:
    widths = [*map(_width, texts)]
    widest = max(widths)
    pads = [" " * (widest - width) for width in widths]
    return [t + pad if to_the_left else pad + t for t, pad in zip(texts, pads, strict=True)]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
