"""The report as one HTML page."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

import rowsift as rs
from rowsift._typing import Integers, RngLike
from rowsift.checks import check_count, check_rng
from rowsift.errors import InputError
from rowsift.files import Table, check_output, printable, replacing
from rowsift.losses import Loss, as_loss
from rowsift.report import _drawing, _sentences, _words
from rowsift.report._extra import require_extra
from rowsift.report._findings import FAR, Findings, Model
from rowsift.report._flags import with_flags
from rowsift.report._rows import Reason, largest, shown_cells
from rowsift.rows import ProgressLike

_MOST_COLUMNS = 40
_MOST_COEFFICIENTS = 1000
_LONGEST_CELL = 80
_FIGURE_STYLE = {"font.size": 10.5, "svg.fonttype": "none", "svg.hashsalt": "rowsift"}


def write_report(
    table: Table | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    loss: Loss | str | None = None,
    alpha: float = 0.0,
    top: int = 10,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> None:
    r"""Write one HTML page on the rows that matter in a table. It has no scripts and no links.

    Parameters
    ----------
    table : Table or path
        From `rowsift.scan`. If it has a target, the page also shows a fit and its residuals.
    output : path
        The file appears whole or not at all.
    loss : Loss or str, optional
        The loss of the fit; by default ``"l1"``.
    alpha : float
        The fit's ridge penalty. Separable classes get a penalty of 1, which the page points out.
    top : int
        How many rows to list.
    rng : int, Generator or None
        Seeds the samples. The default gives the same page every time.
    progress : bool or callable
        As in `rowsift.fit`.

    Notes
    -----
    Most of the time goes to drawing up to 45 coresets. For a table beyond the ``memory`` of
    `rowsift.scan`, the figures of its rows go to temporary files.

    Examples
    --------
    >>> import io, pathlib, tempfile
    >>> import rowsift as rs
    >>> from rowsift.report import write_report
    >>> table = rs.scan(io.BytesIO(b"x,y\n1,2\n2,5\n3,6\n4,9\n40,1\n"), target="y")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(table, page := pathlib.Path(folder, "report.html"))
    ...     "Row 5 can pull hardest" in page.read_text("utf-8")
    True
    """
    require_extra()
    if not isinstance(table, Table | str | os.PathLike):
        raise InputError(
            f"table is a {type(table).__name__}, but a report is about a file. Save the data as "
            "CSV or Parquet, and pass the result of rs.scan."
        )
    with nullcontext(table) if isinstance(table, Table) else rs.scan(table) as opened:
        check_output(output, opened, any_format=True)
        page = Page.of(opened, loss, alpha, top, rng, progress)
    with replacing(output) as file:
        file.write(page.html.encode())


@dataclass(frozen=True)
class Page:
    """A finished report, and the main sentence of each of its sections."""

    html: str
    sentences: dict[str, str]

    @classmethod
    def of(
        cls,
        table: Table,
        loss: Loss | str | None,
        alpha: float,
        top: int,
        rng: RngLike,
        progress: ProgressLike,
    ) -> Page:
        import jinja2

        if table.target is None and (loss is not None or alpha):
            raise InputError("A loss or a penalty needs a column to fit; give rs.scan a target.")
        top = check_count("top", top)
        loss, rng = as_loss(loss or "l1"), check_rng(rng)
        findings = Findings.of(table._with_scores_on_disk(), loss, alpha, top, rng, progress)
        environment = jinja2.Environment(
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        )
        template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
        sentences = _sentences.of(findings)
        html = environment.from_string(template).render(_content(findings, top), says=sentences)
        return cls(html, sentences)


@dataclass(frozen=True)
class _Cell:
    text: str
    is_number: bool = False
    is_marked: bool = False


@dataclass(frozen=True)
class _Grid:
    """A table whose first row is its header, with a count of the columns or rows left out."""

    rows: list[list[_Cell]]
    n_left_out: int


def _content(findings: Findings, n_top: int) -> dict[str, Any]:
    table, top, model = findings.table, findings.top, findings.model
    figures = {"leverage": [f"{value:#.3g}" for value in findings.leverage[top.indices]]}
    shown = findings.rare_levels[: _drawing.MOST_LEVELS]
    # A page is passed around, and should not tell where the file was kept.
    path = table._dataset.name
    name = Path(path).name or path
    notices = [notice.replace(path, name) for notice in (table.guessed, *table.notices)]
    return {
        "version": rs.__version__,
        "name": name,
        "table": table,
        "notices": [with_flags(notice) for notice in notices],
        "findings": findings,
        "counted": _words.counted,
        "top_grid": _row_grid(table, top.indices, figures, top.reasons),
        "concentration_plot": _image(lambda ax: _drawing.concentration(ax, findings.shares)),
        "categories_plot": shown
        and _image(lambda ax: _drawing.level_counts(ax, shown), 0.9 + 0.22 * len(shown)),
        "samples_plot": len(findings.trials.sizes)
        and _image(lambda ax: _drawing.errors(ax, findings.trials)),
        "fit": model and _fit_content(findings, model, n_top),
    }


def _fit_content(findings: Findings, model: Model, n_top: int) -> dict[str, Any]:
    table, leverage, residuals = findings.table, findings.leverage, model.residuals
    sizes, target = np.abs(residuals), str(table.target)
    far = largest(sizes, n_top)
    far = far[sizes[far] > FAR]
    figures = {
        "residual": [f"{value:+,.1f}" for value in residuals[far]],
        "leverage": [f"{value:#.3g}" for value in leverage[far]],
    }
    cells = model.summary._cells()
    rows = [[_Cell(text, is_number=k > 0) for k, text in enumerate(row)] for row in cells]
    return {
        "name": _words.model_name(model.fit, target),
        "classifies": model.fit.loss.classifies,
        "notes": [_words.evidence(model.fit), *model.summary.notes],
        "grid": _Grid(rows[: _MOST_COEFFICIENTS + 1], max(len(rows) - _MOST_COEFFICIENTS - 1, 0)),
        "residual_plot": _image(
            lambda ax: _drawing.leverage_residual(ax, leverage, residuals, table.row_numbers)
        ),
        "far_grid": len(far) and _row_grid(table, far, figures, [[] for _ in far]),
    }


def _row_grid(
    table: Table, indices: Integers, figures: dict[str, list[str]], reasons: list[list[Reason]]
) -> _Grid:
    """Lay out rows of the file, and mark the cells that make each unusual."""
    marked = [[reason.column for reason in found] for found in reasons]
    numbers = {"row": [f"{row:,}" for row in table.row_numbers(indices)], **figures}
    columns = [[_Cell(text, True) for text in (name, *texts)] for name, texts in numbers.items()]
    if any(reasons):
        columns.append([*map(_Cell, ["stands out by", *map(_words.reason_phrase, reasons)])])
    own = shown_cells(table, indices, [name for names in marked for name in names])
    for name, texts, is_number in own[:_MOST_COLUMNS]:
        is_marked = [False, *(name in names for names in marked)]
        texts = [_words.shortened(text, _LONGEST_CELL) for text in (name, *texts)]
        columns.append([_Cell(t, is_number, m) for t, m in zip(texts, is_marked, strict=True)])
    return _Grid([*map(list, zip(*columns, strict=True))], max(len(own) - _MOST_COLUMNS, 0))


def _image(draw: Callable[[Any], object], height: float = 3.3) -> str:
    """Return a plot as the address of an SVG image, narrow enough to be read on a phone."""
    from matplotlib import style
    from matplotlib.figure import Figure

    svg = io.BytesIO()
    with style.context(["default", _FIGURE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # The browser has fonts.
        figure = Figure((4.6, height), layout="constrained")
        draw(figure.subplots())
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
