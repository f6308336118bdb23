"""Printing and writing the results of ``rowsift fit``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import click

from rowsift.cli._flags import with_flags
from rowsift.cli._input import row_counts
from rowsift.cli._terminal import say, say_json, say_long_table, tell
from rowsift.tables import columns_of
from rowsift.words import counted, joined

if TYPE_CHECKING:
    from rowsift import Fit, Summary, Table
    from rowsift.losses import Loss

_MOST_NAMED = 12


@dataclass(frozen=True)
class Result:
    """A fit, with any standard errors.

    Attributes
    ----------
    as_ratios : bool
        Whether its table shows ``exp(coefficient)``.
    facts : dict
        What else belongs in its JSON.
    """

    model: Fit
    summary: Summary | None
    as_ratios: bool
    facts: dict[str, Any]

    @cached_property
    def shown(self) -> Summary | None:
        return self.summary.ratios() if self.summary and self.as_ratios else self.summary

    @cached_property
    def columns(self) -> dict[str, Any]:
        """The table of coefficients."""
        import numpy as np

        named = self.model.coefficients  # It refuses names that repeat.
        if self.shown is not None:
            return self.shown.to_dict()
        values = np.array([np.nan if n in self.model.unidentified else named[n] for n in named])
        with np.errstate(over="ignore"):
            values = np.exp(values) if self.as_ratios else values
        return {"name": list(named), "estimate": values.tolist()}


def require_ratios(losses: Sequence[Loss]) -> None:
    """Refuse ``--ratios`` where the exponential of a coefficient means nothing."""
    if not all(loss.link and loss.link.ratio for loss in losses):
        raise click.UsageError("--ratios needs a --loss such as logistic, binomial or poisson.")


def deliver(
    table: Table,
    target: str,
    results: Sequence[Result],
    *,
    output: str | None,
    as_json: bool,
    escape_formulas: bool,
) -> None:
    """Write the coefficients if asked to, and print them."""
    if output is not None:
        from rowsift.files import write_columns

        tell(*write_columns(table, _stacked(results), output, escape_formulas=escape_formulas))
    if as_json:
        records = [_record(table, result) for result in results]
        say_json(records if len(records) > 1 else records[0])
    elif output != "-":
        for number, result in enumerate(results):
            say(*[""] * bool(number))
            _show(table, target, result)


def _stacked(results: Sequence[Result]) -> dict[str, list[Any]]:
    """Return one table for all fits, which names each row's loss if there are several."""
    stacked: dict[str, list[Any]] = {}
    for result in results:
        columns = result.columns
        if len(results) > 1:
            columns = {"loss": [str(result.model.loss)] * len(columns["name"]), **columns}
        for name, values in columns.items():
            stacked.setdefault(name, []).extend(values)
    return stacked


def _record(table: Table, result: Result) -> dict[str, Any]:
    model, summary = result.model, result.summary
    record: dict[str, Any] = {
        "loss": str(model.loss),
        "formula": model._schema.formula,
        "coefficients": model.coefficients,
        "effects": {
            column: {str(level): value for level, value in levels.items()}
            for column, levels in model.effects.items()
        },
        "objective": model.objective,
        "gap": model.gap,
        "converged": model.converged,
        **row_counts(table),
        "alpha": model.alpha,
        "lasso": model.lasso,
        "rank": model.rank,
        "aliased": model.aliased,
        "separated": table.row_numbers(model.separated).tolist(),
        "unidentified": model.unidentified,
        "classes": model.classes,
        "n_passes": model.n_passes,
        **result.facts,
    }
    if result.as_ratios:
        record["ratios"] = _by_name(result.columns)
    if summary is not None:
        record["summary"] = {
            "level": summary.level,
            "vcov": summary.vcov,
            "n_clusters": summary.n_clusters,
            "r_squared": summary.r_squared,
            **_by_name(summary.to_dict()),
            "notes": [with_flags(note) for note in summary.notes],
        }
    return record


def _by_name(columns: dict[str, Any]) -> dict[str, dict[str, float]]:
    return {
        key: dict(zip(columns["name"], values, strict=True))
        for key, values in columns.items()
        if key != "name"
    }


def _show(table: Table, target: str, result: Result) -> None:
    from rowsift.findings import evidence, model_name

    model, columns = result.model, result.columns
    say(f"{model_name(model, target)}, on {counted(model.n_rows, 'row')}", bold=True)
    say(evidence(model), "")
    if result.shown is not None:
        rows, notes = result.shown._cells(), list(result.shown.notes)
    else:
        link = model.loss.link
        heading = link.ratio if link and result.as_ratios else "estimate"
        estimates = [f"{value:.6g}".replace("nan", "-") for value in columns["estimate"]]
        rows = [["", heading], *map(list, zip(columns["name"], estimates, strict=True))]
        notes = [f"Aliased columns: {joined(model.aliased, _MOST_NAMED)}."] * bool(model.aliased)
        if model.unidentified:
            notes.append(f"Not identified: {joined(model.unidentified, _MOST_NAMED)}.")
    if len(model.separated):
        numbers = [f"{row:,}" for row in table.row_numbers(model.separated)]
        notes.append(f"Separated rows, left out of the fit: {joined(numbers, _MOST_NAMED)}.")
    say_long_table(columns_of(rows))
    say(*["", *notes] * bool(notes))
