"""Printing the top rows, and writing all rows with their scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.cli._input import row_counts
from rowsift.cli._rows import say_rows
from rowsift.cli._score._scoring import Request, Scores, totals
from rowsift.cli._terminal import say, say_json, stage, tell
from rowsift.files import Table, write_all
from rowsift.findings import Geometry, cell_records, largest, reason_phrase
from rowsift.tables import Column
from rowsift.words import counted

_MOST_EXPLAINED = 1000


@dataclass(frozen=True)
class Delivery:
    """Where the results about a table should go."""

    table: Table
    top: int
    output: str | None
    as_json: bool
    escape_formulas: bool


def deliver(scores: Scores, request: Request, to: Delivery) -> None:
    """Write the scores if asked to, and print the top rows."""
    table = to.table
    if to.output == "-":
        tell(*write_all(table, scores.columns, "-", escape_formulas=to.escape_formulas))
        return
    if to.output is not None:
        with stage("Writing"):
            notices = write_all(
                table, scores.columns, to.output, escape_formulas=to.escape_formulas
            )
        tell(*notices)

    ranked = next(iter(scores.columns.values()))
    top = largest(ranked, to.top)
    figures = {name: values[top] for name, values in scores.columns.items()}
    facts = totals(ranked) | scores.facts
    reasons = []
    if scores.can_explain and len(top) <= _MOST_EXPLAINED:
        with stage("Explaining") as progress:
            reasons = Geometry.reasons_in(table, top, progress, request.formula)
    phrases = [reason_phrase(found) for found in reasons]
    if to.as_json:
        records = _records(table, top, figures, phrases)
        say_json({**facts, **scored(request), "top": records})
        return

    say(f"The top {len(top):,} of {heading(request)}, by {scores.title}", "", bold=True)
    columns = [Column(name, _spelled(values)) for name, values in figures.items()]
    columns = columns[: scores.n_shown]
    if any(phrases):
        columns.append(Column("stands out by", phrases, is_text=True))
    say_rows(table, top, columns, reasons)
    say("", _summary(facts, table.n_rows), scores.meaning)
    if facts["undefined"]:
        say(
            f"Undefined in {counted(facts['undefined'], 'row')}: either the model cannot be fitted "
            "without the row (leverage 1), or no noise is left to measure by."
        )


def scored(request: Request) -> dict[str, Any]:
    """Return what was scored, for JSON."""
    return {"intercept": request.intercept, **row_counts(request.table)}


def heading(request: Request) -> str:
    """Say what was scored."""
    features = counted(request.n_terms, "feature")
    intercept = "with" if request.intercept else "no"
    return f"{counted(request.table.n_rows, 'row')} ({features}, {intercept} intercept)"


def _spelled(values: Floats) -> list[str]:
    return ["undefined" if np.isnan(value) else f"{value:#.4g}".rstrip(".") for value in values]


def _summary(facts: dict[str, Any], n_rows: int) -> str:
    def figure(name: str) -> str:
        if np.isnan(facts[name]):
            return "undefined"
        if f"{name}_bounds" not in facts:
            return f"{facts[name]:.6g}"
        lower, upper = facts[f"{name}_bounds"]
        doubt = "" if facts.get(f"{name}_certified", True) else ", with 99% confidence"
        return f"{facts[name]:.6g} ({lower:.5g} to {upper:.5g}{doubt})"

    average = facts["total"] / max(n_rows - facts["undefined"], 1)
    return f"Total {figure('total')}, maximum {figure('maximum')}, average {average:.4g}."


def _records(
    table: Table, top: Integers, figures: dict[str, Floats], phrases: list[str]
) -> list[dict[str, Any]]:
    cells = iter(cell_records(table, top))
    return [
        {
            "row": row,
            **{name: float(values[position]) for name, values in figures.items()},
            "stands_out_by": phrases[position] if phrases else None,
            "cells": next(cells),
        }
        for position, row in enumerate(table.row_numbers(top).tolist())
    ]
