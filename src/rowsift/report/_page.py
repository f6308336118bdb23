"""The report as one HTML page."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

import rowsift as rs
from rowsift._typing import Integers, RngLike
from rowsift.checks import check_count, check_rng
from rowsift.design import Formula
from rowsift.errors import InputError
from rowsift.files import Table, check_output, name_of, replacing, with_scores_on_disk
from rowsift.findings import (
    FAR,
    Findings,
    Model,
    Reason,
    cell_columns,
    evidence,
    largest,
    model_name,
    reason_phrase,
)
from rowsift.losses import Loss, as_loss
from rowsift.report import _drawing, _sentences
from rowsift.report._extra import require_extra
from rowsift.rows import Data, ProgressLike
from rowsift.tables import Column, as_html, columns_of
from rowsift.words import counted, printable

_MOST_COEFFICIENTS = 1000
_PADDING = 0.4  # Around a plot, in heights of its font.
_FIGURE_STYLE = {"font.size": 10.5, "svg.fonttype": "none", "svg.hashsalt": "rowsift"}


def write_report(
    table: Table | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    loss: Loss | str | None = None,
    formula: str | None = None,
    offset: str | None = None,
    alpha: float = 0.0,
    vcov: str = "auto",
    cluster: str | Sequence[str] | None = None,
    weight_kind: str = "auto",
    top: int = 10,
    rng: RngLike = 0,
    progress: ProgressLike = False,
) -> None:
    r"""Write one HTML page on the rows that matter in a table. It has no scripts and no links.

    Parameters
    ----------
    table : Table or path
        From `rowsift.scan`. If it has a target, the page also shows a fit, its residuals,
        and how few rows would overturn its main conclusions.
    output : path
        The file appears whole or not at all.
    loss : Loss or str, optional
        The loss of the fit; by default ``"l1"``.
    formula, offset : str, optional
        As in `rowsift.fit`. A formula's left side is the target.
    alpha : float
        The fit's ridge penalty. Separable classes get a penalty of 1, which the page points out.
    vcov, cluster, weight_kind
        As in `rowsift.Fit.summary`.
    top : int
        How many rows to list.
    rng : int, Generator or None
        Seeds the samples. The default gives the same page every time.
    progress : bool or callable
        As in `rowsift.fit`.

    Notes
    -----
    Most of the time goes to up to 45 coresets and 3 audits. For a table beyond the ``memory`` of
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
        errors = {"vcov": vcov, "cluster": cluster, "weight_kind": weight_kind}
        data = Data(opened, offset=offset, formula=formula)
        page = Page.of(data, loss, alpha, errors, top, rng, progress)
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
        data: Data,
        loss: Loss | str | None,
        alpha: float,
        errors: Mapping[str, Any],
        top: int,
        rng: RngLike,
        progress: ProgressLike,
        spell: Callable[[str], str] = str,
    ) -> Page:
        """Make the page on the table in ``data``; ``spell`` renders its messages for the reader."""
        import jinja2

        table = data.X
        has_target = table.target or (data.formula is not None and Formula(data.formula).response)
        if not has_target and (loss is not None or alpha):
            raise InputError("A loss or a penalty needs a column to fit; give rs.scan a target.")
        top = check_count("top", top)
        loss, rng = as_loss(loss or "l1"), check_rng(rng)
        data = replace(data, X=with_scores_on_disk(table))
        findings = Findings.of(data, loss, alpha, errors, top, rng, progress)
        # A page is passed around, and should not tell where the file was kept.
        path = name_of(table)
        name = Path(path).name or path

        def shown(value: Any) -> Any:
            if hasattr(value, "__html__"):
                return value
            return printable(spell(value).replace(path, name) if isinstance(value, str) else value)

        environment = jinja2.Environment(
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=shown,
        )
        template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")
        sentences = _sentences.of(findings)
        html = environment.from_string(template).render(
            _content(findings, top), name=name, says=sentences, formula=data.formula
        )
        return cls(html, sentences)


def _content(findings: Findings, n_top: int) -> dict[str, Any]:
    table, top, model = findings.table, findings.top, findings.model
    figures = {"leverage": [f"{value:#.3g}" for value in findings.leverage[top.indices]]}
    audits = findings.fragility.audits if findings.fragility else []
    shown = findings.rare_levels[: _drawing.MOST_LEVELS]
    return {
        "version": rs.__version__,
        "table": table,
        "notices": [table.guessed, *table.notices],
        "findings": findings,
        "counted": counted,
        "top_grid": _row_grid(table, top.indices, figures, top.reasons),
        "concentration_plot": _image(lambda ax: _drawing.concentration(ax, findings.shares)),
        "categories_plot": shown
        and _image(lambda ax: _drawing.level_counts(ax, shown), 0.9 + 0.22 * len(shown)),
        "samples_plot": len(findings.trials.sizes)
        and _image(lambda ax: _drawing.errors(ax, findings.trials)),
        "fit": model and _fit_content(findings, model, n_top),
        "audits": [_audit_content(table, audit, n_top) for audit in audits],
    }


def _audit_content(table: Table, audit: rs.Audit, n_top: int) -> dict[str, Any]:
    listed = np.empty(0, np.int64) if audit.rows is None else audit.rows[:n_top]
    return {
        "name": audit.coefficient,
        "finding": audit.finding(),
        "estimates": audit._estimates(),
        "plot": len(audit.trace) and _image(lambda ax: _drawing.fragility(ax, audit), 2.8),
        "grid": len(listed) and _row_grid(table, listed, {}),
        "n_left_out": (audit.size or 0) - len(listed),
    }


def _fit_content(findings: Findings, model: Model, n_top: int) -> dict[str, Any]:
    table, leverage, residuals = findings.table, findings.leverage, model.residuals
    sizes, target = np.abs(residuals), model.target
    far = largest(sizes, n_top)
    far = far[sizes[far] > FAR]
    figures = {
        "residual": [f"{value:+,.1f}" for value in residuals[far]],
        "leverage": [f"{value:#.3g}" for value in leverage[far]],
    }
    cells = model.summary._cells()
    masked = model.masking.masked[:n_top] if model.masking else far[:0]
    return {
        "name": model_name(model.fit, target),
        "target": target,
        "masked_grid": len(masked) and _row_grid(table, masked, {}),
        "is_deviance": not model.fit.loss.of_residual,
        "notes": [evidence(model.fit), *model.summary.notes],
        "grid": as_html(columns_of(cells), max_rows=_MOST_COEFFICIENTS),
        "n_left_out": max(len(cells) - 1 - _MOST_COEFFICIENTS, 0),
        "residual_plot": _image(
            lambda ax: _drawing.leverage_residual(ax, leverage, residuals, table.row_numbers)
        ),
        "far_grid": len(far) and _row_grid(table, far, figures),
    }


def _row_grid(
    table: Table,
    indices: Integers,
    figures: dict[str, list[str]],
    reasons: Sequence[list[Reason]] = (),
) -> tuple[str, int]:
    """Lay out rows of the file, and mark the cells that make each unusual."""
    numbers = {"row": [f"{row:,}" for row in table.row_numbers(indices)], **figures}
    columns = [Column(name, texts) for name, texts in numbers.items()]
    if any(reasons):
        columns.append(Column("stands out by", [*map(reason_phrase, reasons)], is_text=True))
    return as_html([*columns, *cell_columns(table, indices, reasons)])


def _image(draw: Callable[[Any], object], height: float = 3.3) -> str:
    """Return a plot as the address of an SVG image, narrow enough to be read on a phone."""
    from matplotlib import style
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import TightLayoutEngine

    svg = io.BytesIO()
    with style.context(["default", _FIGURE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # The browser has fonts.
        figure = Figure((4.6, height))
        draw(figure.subplots())
        # A layout engine on the figure would draw it twice more.
        TightLayoutEngine(pad=_PADDING).execute(figure)
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
