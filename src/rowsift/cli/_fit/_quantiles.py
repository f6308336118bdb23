"""``rowsift fit --quantiles``."""

from __future__ import annotations

from decimal import Decimal, DecimalException
from typing import TYPE_CHECKING, Any

import click

import rowsift as rs
from rowsift.cli import _input
from rowsift.cli._fit._plot import check_plot, write_plot
from rowsift.cli._flags import with_flags
from rowsift.cli._terminal import say, say_json, say_long_table, stage, tell
from rowsift.tables import columns_of
from rowsift.words import counted, joined

if TYPE_CHECKING:
    from rowsift import ProcessSummary, QuantileProcess, Table

_SHOWN_QUANTILES = 9  # The deciles, which fill a wide terminal.
_MOST_STEPS = 10_000
_BANDS = "std_error", "lower", "upper", "uniform_lower", "uniform_upper"


def fit_quantiles(
    table: Table,
    quantiles: str,
    *,
    fitting: dict[str, Any],
    errors: dict[str, Any] | None,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
    plot: str | None,
) -> None:
    """Read the table, fit the quantiles, and write every result that was asked for.

    ``fitting`` and ``errors`` are the keywords of `quantile_process` and of its summary.
    """
    levels = _parsed(quantiles)
    if plot is not None:
        check_plot(plot)
    terms = {name: fitting[name] for name in ("formula", "offset")}
    _input.read(table, "rowsift:quantile_process", **terms)
    with stage("Fitting") as progress:
        process = rs.quantile_process(table, quantiles=levels, progress=progress, **fitting)
    _ = process.fits[0].coefficients  # Refuses names that the results could not tell apart.
    bands = None
    if errors is not None:
        with stage("Estimating the bands") as progress:
            bands = process.summary(progress=progress, **errors)
    if output is not None:
        from rowsift.files import write_columns

        columns = (bands or process).to_dict()
        tell(*write_columns(table, columns, output, escape_formulas=escape_formulas))
    if plot is not None:
        from matplotlib.figure import Figure

        write_plot((bands or process._curves).plot(None, figure=Figure()), plot)
    if as_json:
        say_json(_record(process, bands))
    elif output != "-":
        _show(process, bands)


def _parsed(text: str) -> list[float]:
    """Read numbers and ranges, in decimal, so that a range's steps are the numbers one expects."""
    levels: list[Decimal] = []
    try:
        for item in text.split(","):
            first, *rest = map(Decimal, item.split(":"))
            last, step = rest or (first, Decimal(1))
            if not (0 < first <= last < 1 and step * _MOST_STEPS > last - first):
                raise ValueError(item)
            levels += [first + step * k for k in range(int((last - first) / step) + 1)]
    except (DecimalException, ValueError):
        raise click.UsageError(
            f"--quantiles is {text!r}. Give numbers strictly between 0 and 1, as in 0.1,0.5,0.9, "
            f"or a range first:last:step of at most {_MOST_STEPS:,}, as in 0.05:0.95:0.05."
        ) from None
    return [float(level) for level in levels]


def _record(process: QuantileProcess, bands: ProcessSummary | None) -> dict[str, Any]:
    """Return the JSON result, in which every list of numbers runs over the quantiles."""
    first, curves = process.fits[0], process._curves

    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(curves.names, values.T.tolist(), strict=True))

    record: dict[str, Any] = {
        "quantiles": process.quantiles.tolist(),
        "coefficients": by_name(curves.estimate),
        "objectives": [fit.objective for fit in process.fits],
        "gaps": [fit.gap for fit in process.fits],
        "converged": process.converged,
        "rows_used": first.n_rows,
        "rows_dropped": first.n_dropped,
        "alpha": first.alpha,
        "lasso": first.lasso,
        "rank": first.rank,
        "aliased": first.aliased,
        "n_passes": sum(fit.n_passes for fit in process.fits),
    }
    if bands is not None:
        record["summary"] = {
            "level": bands.level,
            "vcov": bands.vcov,
            **{key: by_name(getattr(bands, key)) for key in (*_BANDS, "p_constant")},
            "p_equal_slopes": bands.p_equal_slopes,
            "notes": [with_flags(note) for note in bands.notes],
        }
    return record


def _show(process: QuantileProcess, bands: ProcessSummary | None) -> None:
    first, count = process.fits[0], len(process.fits)
    response, gap = first._schema.response_name, max(fit.gap for fit in process.fits)
    say(f"{counted(count, 'quantile')} of {response}, on {counted(first.n_rows, 'row')}", bold=True)
    verdict = "Every fit is exact" if process.converged else "Not every fit converged"
    say(f"{verdict}: the largest gap is {gap:.1e}.", "")
    say_long_table(columns_of((bands or process)._cells(_SHOWN_QUANTILES)))
    notes = [f"Aliased columns: {joined(first.aliased)}."] * bool(first.aliased)
    notes = list(bands._footer()) if bands else notes
    if count > _SHOWN_QUANTILES:
        notes.insert(0, f"These are {_SHOWN_QUANTILES} of the quantiles; -o and --json have all.")
    say(*["", *notes] * bool(notes))
